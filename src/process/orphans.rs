//! Reaps the children whose `Child` was dropped while they ran.
//!
//! Each gets a task that nothing can starve. One that has no running loop at hand, or outlives
//! its loop, waits in a queue until any loop of the process adopts it.

use std::future::poll_fn;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use super::sigchld::Waiter;
use super::unreaped::{Interest, Unreaped};
use crate::report::warning;
use crate::sync::lock;
use crate::sys::fork::PerProcess;
use crate::task;
use crate::task::context;
use crate::task::inbox::broadcast;

const RETRY: Duration = Duration::from_secs(1);

/// A static, because children belong to the process, and may outlive every loop and thread.
static QUEUE: PerProcess<Mutex<Queue>> = PerProcess::new();

#[derive(Default)]
struct Queue {
    children: Vec<Unreaped>,
    /// The length at which those that have ended are next reaped.
    next_sweep: usize,
}

/// Goes back to the queue if it is dropped before it is reaped.
struct Orphan(Option<Unreaped>);

pub(super) fn reap_eventually(child: Unreaped) {
    if is_settled(&child) {
        return;
    }
    if context::executor().is_some() && context::is_loop_running() {
        adopt(child);
    } else {
        enqueue(child);
    }
}

/// Whether there is nothing left for this process to reap.
fn is_settled(child: &Unreaped) -> bool {
    child.is_inherited() || matches!(child.try_reap(), Ok(Some(_)))
}

fn adopt(child: Unreaped) {
    let mut orphan = Orphan(Some(child));
    drop(task::Builder::internal("reap a dropped child").spawn(async move { orphan.reap().await }));
}

impl Orphan {
    async fn reap(&mut self) {
        let mut has_warned = false;
        while let Some(child) = self.0.as_mut().filter(|child| !child.is_inherited()) {
            let (pid, mut waiter) = (child.pid(), Waiter::new(Interest::End));
            match poll_fn(move |cx| child.poll_news(cx, &mut waiter)).await {
                Ok(_) => self.0 = None,
                Err(error) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        warning!("trying every {RETRY:?} to reap dropped child {pid}: {error}");
                    }
                    crate::time::sleep(RETRY).await;
                }
            }
        }
    }
}

impl Drop for Orphan {
    fn drop(&mut self) {
        if let Some(child) = self.0.take().filter(|child| !is_settled(child)) {
            enqueue(child);
        }
    }
}

fn lock_queue() -> MutexGuard<'static, Queue> {
    lock(QUEUE.get().expect("forks are watched since the first child was started"))
}

fn enqueue(mut child: Unreaped) {
    child.leave_loop();
    let mut queue = lock_queue();
    // Keeps the queue short in a process that runs no loop. Waiting until it has doubled keeps the
    // cost for each child constant.
    if queue.children.len() >= queue.next_sweep {
        queue.children.retain(|child| !is_settled(child));
        queue.next_sweep = 2 * queue.children.len();
    }
    queue.children.push(child);
    let is_first = queue.children.len() == 1;
    drop(queue);
    if is_first {
        broadcast(|| {
            let queue = std::mem::take(&mut *lock_queue());
            queue.children.into_iter().for_each(adopt);
        });
    }
}
