//! Failures that have no caller are told, whether the program has a logger, none or a broken one.

use std::future::pending;
use std::io;
use std::panic::panic_any;

use log::{LevelFilter, Log, Metadata, Record};
use sdev::event::Loop;
use sdev::runtime::{self, Outcome, ShutdownGuard};
use sdev::task::{self, Handle, spawn_blocking};
use sdev::time::sleep;
use sdev::{Priority, spawn};

use crate::support::{holding, isolated, on_drop, stderr_of, this_line};
use crate::{SECOND, paused};

struct Logger<F>(F);

impl<F: Fn(&Record<'_>) + Send + Sync> Log for Logger<F> {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        self.0(record);
    }

    fn flush(&self) {}
}

fn install(level: LevelFilter, log: impl Fn(&Record<'_>) + Send + Sync + 'static) {
    log::set_logger(Box::leak(Box::new(Logger(log)))).unwrap();
    log::set_max_level(level);
}

/// Prints the parts that one line of standard error must have.
fn expect(parts: &[&str]) {
    eprintln!("expect\t{}", parts.join("\t"));
}

/// A program in which everything fails that has nobody to tell, and which runs on all the same.
fn failing_program() {
    let outcome = paused().exit_deadline(SECOND / 100).run(async {
        let (event_loop, fail) = (Loop::thread_default().unwrap(), io::Error::other);
        let (source, line) = (event_loop.add_defer(move |_| Err(fail("no disk"))), this_line());
        source.as_ref().unwrap().set_description(Some("saver"));
        expect(&["no disk", "\"saver\"", &line]);

        let named = task::Builder::new().name("poller");
        let ((), line) = (drop(named.clone().spawn(async { panic!("in a task") })), this_line());
        expect(&["in a task", "\"poller\"", &line]);
        let (handle, remote) = (Handle::current().unwrap(), async { panic!("by handle") });
        let ((), line) = (drop(named.spawn_on(remote, &handle)), this_line());
        expect(&["by handle", "\"poller\"", &line]);
        let ((), line) = (drop(spawn_blocking(|| panic!("in a job"))), this_line());
        expect(&["in a job", &line]);
        let ((), line) = (drop(spawn(holding(on_drop(|| panic!("in a drop"))))), this_line());
        expect(&["in a drop", &line]);

        let ((), line) = (runtime::on_exit(Priority::NORMAL, pending()), this_line());
        expect(&["an exit hook did not finish", &line]);
        let ((), line) = (runtime::on_exit(Priority::IDLE, async {}), this_line());
        expect(&["no time left", &line]);
        let (guard, line) = (ShutdownGuard::current(), this_line());
        expect(&["guarded work did not finish", &line]);
        sleep(SECOND).await;
        guard
    });
    assert!(matches!(outcome, Ok(Outcome::Returned(Some(_)))));
}

/// Checks that each line of `expect` is met by exactly one line that starts with `prefix`.
#[track_caller]
fn assert_told(stderr: &str, prefix: &str) {
    let expected: Vec<_> = stderr.lines().filter_map(|it| it.strip_prefix("expect\t")).collect();
    assert_eq!(expected.len(), 8, "{stderr}");
    for parts in expected {
        let is_met = |line: &&str| parts.split('\t').all(|part| line.contains(part));
        let told = stderr.lines().filter(|line| line.starts_with(prefix)).filter(is_met);
        assert_eq!(told.count(), 1, "{parts:?} in:\n{stderr}");
    }
}

/// The standard error of the failing program, without the text of the panics themselves.
fn stderr_with(set_up: fn()) -> String {
    stderr_of(|| {
        std::panic::set_hook(Box::new(|_| ()));
        set_up();
        failing_program();
        // The pool's idle thread is still there.
        crate::support::skip_leak_check();
    })
}

#[test]
fn without_a_logger_they_go_to_standard_error() {
    isolated(|| assert_told(&stderr_with(|| ()), "sdev: "));
}

#[test]
fn with_a_logger_they_go_there_alone() {
    isolated(|| {
        let stderr =
            stderr_with(|| install(LevelFilter::Warn, |it| eprintln!("log: {}", it.args())));
        assert_told(&stderr, "log: ");
        assert!(!stderr.contains("sdev: "), "{stderr}");
    });
}

#[test]
fn a_logger_that_wants_nothing_is_respected() {
    isolated(|| {
        let stderr = stderr_with(|| install(LevelFilter::Off, |_| eprintln!("logged")));
        assert!(stderr.lines().all(|line| line.starts_with("expect\t")), "{stderr}");
    });
}

#[test]
fn with_a_logger_that_panics_they_go_to_standard_error() {
    isolated(|| {
        assert_told(&stderr_with(|| install(LevelFilter::Trace, |_| panic!("logger"))), "sdev: ");
    });
}

#[test]
fn so_they_do_if_the_payload_of_the_logger_s_panic_panics_too() {
    isolated(|| {
        let set_up = || install(LevelFilter::Warn, |_| panic_any(on_drop(|| panic!("payload"))));
        assert_told(&stderr_with(set_up), "sdev: ");
    });
}

#[test]
fn a_logger_may_spawn_although_the_loop_is_closing_or_gone() {
    let loggers: [fn(); 2] = [
        || install(LevelFilter::Warn, |_| drop(spawn(async {}))),
        || {
            let handle = Handle::current().unwrap();
            install(LevelFilter::Warn, move |_| drop(handle.spawn(async {})));
        },
    ];
    isolated(|| {
        for set_up in loggers {
            let stderr = stderr_with(set_up);
            assert!(stderr.contains("was not started"), "{stderr}");
        }
    });
}

#[test]
fn a_standard_error_that_is_broken_stops_nothing() {
    isolated(|| {
        let stderr = stderr_of(|| {
            let (_, writer) = io::pipe().unwrap();
            rustix::stdio::dup2_stderr(writer).unwrap();
            let main = async { runtime::on_exit(Priority::NORMAL, pending()) };
            assert_eq!(paused().run(main).unwrap(), Outcome::Returned(()));
        });
        assert_eq!(stderr, "");
    });
}

#[test]
fn a_name_or_a_message_cannot_forge_a_line() {
    isolated(|| {
        let stderr = stderr_of(|| {
            std::panic::set_hook(Box::new(|_| ()));
            task::Builder::new().name("one\ntwo").spawn(async { panic!("three\nfour") });
            sdev::block_on(async {});
        });
        assert!(stderr.contains("four") && stderr.lines().count() == 1, "{stderr}");
    });
}
