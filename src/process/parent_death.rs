//! Starts a child that gets a signal when this process ends.
//!
//! The kernel sends that signal when the *thread* that started the child ends. Only the main thread
//! is sure to last, so any other has a new thread start the child and stay until the child has
//! ended. One shared thread would be cheaper, but a child must inherit the namespaces, seccomp
//! filter and signal mask of the thread that asks for it.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::process::{Child, Command};
use std::sync::{Arc, Barrier, Mutex};
use std::time::Duration;
use std::{io, mem, thread};

use super::unreaped::is_no_child;
use crate::error::Doing;
use crate::signal::Signal;
use crate::sync::lock;
use crate::sys::child::{exists, wait_by_number};
use crate::sys::parent_death::Request;
use crate::sys::signal::Mask;

#[derive(Debug)]
pub(super) struct ParentDeath {
    request: Arc<Request>,
    /// No other `pre_exec` hook can follow ours. One that changes the user clears the signal.
    is_last_hook: bool,
}

impl ParentDeath {
    pub(super) fn new(command: &mut Command, signal: Signal) -> Self {
        let request = Request::new(signal);
        request.add_hook_to(command);
        Self { request, is_last_hook: true }
    }

    pub(super) fn set_signal(&mut self, signal: Signal) {
        self.request.set_signal(signal);
    }

    /// The command is lent out, to be given more hooks or to be started by std.
    pub(super) fn before_lending(&mut self) {
        self.request.note_parent();
        self.is_last_hook = false;
    }

    pub(super) fn spawn(&mut self, command: &mut Command) -> io::Result<Child> {
        self.request.note_parent();
        if !mem::replace(&mut self.is_last_hook, true) {
            self.request.add_hook_to(command);
        }
        let is_main_thread = rustix::thread::gettid() == rustix::process::getpid();
        if is_main_thread { command.spawn() } else { spawn_from_lasting_thread(command) }
    }
}

/// What the caller lends the thread, and gets back.
struct Loan {
    command: Command,
    spawned: Option<thread::Result<io::Result<Child>>>,
}

fn spawn_from_lasting_thread(command: &mut Command) -> io::Result<Child> {
    let loan = Loan { command: mem::replace(command, Command::new("")), spawned: None };
    let ours = Arc::new((Mutex::new(loan), Barrier::new(2)));
    let theirs = Arc::clone(&ours);
    let parent = move || {
        let mut loan = lock(&theirs.0);
        let spawned = catch_unwind(AssertUnwindSafe(|| loan.command.spawn()));
        let pid = spawned.iter().flatten().map(Child::id).next();
        loan.spawned = Some(spawned);
        drop(loan);
        // Signals that the program means to block in every thread must not come to this one.
        Mask::all().during(|| {
            theirs.1.wait();
            pid.into_iter().for_each(outlast);
        });
    };
    let started = thread::Builder::new().name("sdev-parent".into()).spawn(parent);
    let started = started.map(|_| ours.1.wait());
    let mut loan = lock(&ours.0);
    mem::swap(command, &mut loan.command);
    started.doing("start a thread to be the child's parent")?;
    let spawned = loan.spawned.take().expect("the thread has passed the barrier");
    spawned.unwrap_or_else(|panic| resume_unwind(panic))
}

/// Blocks until the child has ended, and does not reap it.
fn outlast(pid: u32) {
    loop {
        match wait_by_number(Some(pid), libc::WEXITED | libc::WNOWAIT) {
            Ok(Some(change)) if change.has_ended() => return,
            Err(error) if is_no_child(&error) || !exists(pid) => return,
            // The call is refused, or tells of a traced child's stop. Returning would signal it.
            _ => thread::sleep(Duration::from_secs(1)),
        }
    }
}
