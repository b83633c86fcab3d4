//! Feeds the same random calls to the system's libsystemd and to `libsdev_event.so`.
//!
//! A sequence is invented while it runs on libsystemd, and then replayed. Callbacks, their order and
//! arguments, return values, the state of the loop and of every source after each call, and the armed
//! timers must be the same. `ties` and `known` hold the exceptions.
//!
//! `SDEV_SEQUENCES` is the number of sequences, and `SDEV_SEED` the seed of the first. `SDEV_TRACE`
//! prints every entry of a trace as it is made.

#[macro_use]
mod library;

mod compare;
mod crash;
mod generator;
mod kernel;
mod known;
mod mutants;
mod profile;
mod session;
#[path = "../support/mod.rs"]
mod support;
mod ties;
mod trace;
mod world;

use std::sync::{Mutex, PoisonError};

use compare::{Difference, Tally, compare};
use library::Library;
use trace::Entry;

/// Runs `test` alone, since signals and descriptor numbers belong to the whole process.
fn with_libsystemd(test: impl FnOnce(Library)) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    match Library::systemd() {
        Some(systemd) => test(systemd),
        None => support::skip("libsystemd.so.0 is missing, or older than 250"),
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

fn assert_agree(reference: Library, subject: Library, default_count: u64) -> Tally {
    let (first, count) = (setting("SDEV_SEED", 0), setting("SDEV_SEQUENCES", default_count));
    let mut tally = Tally::default();
    for seed in (0..count).map(|offset| first.wrapping_add(offset)) {
        if let Err(difference) = compare(reference, subject, seed, &mut tally) {
            panic!("{difference}");
        }
    }
    support::report(&format!("{tally:?}"));
    assert!(count < 100 || tally.complete > count * 9 / 10, "too few sequences ran to their end");
    assert!(count < 100 || tally.armed_timers > count, "too few armed timers were seen");
    tally
}

fn assert_caught(mutant: fn() -> Library, is_the_fault: fn(&Difference) -> bool) {
    with_libsystemd(|systemd| {
        let outcomes =
            (0..2000).map(|seed| compare(systemd, mutant(), seed, &mut Tally::default()));
        assert!(outcomes.filter_map(Result::err).any(|found| is_the_fault(&found)));
    });
}

fn another_callback_ran(difference: &Difference) -> bool {
    matches!(
        (&difference.expected, &difference.found),
        (Some(Entry::Enter(expected, ..)), Some(Entry::Enter(found, ..))) if expected != found
    )
}

#[test]
fn sdev_agrees_with_libsystemd() {
    with_libsystemd(|systemd| {
        assert_eq!(assert_agree(systemd, Library::sdev(), 2000).leaked_descriptors, 0);
    });
}

#[test]
fn libsystemd_agrees_with_itself() {
    with_libsystemd(|systemd| _ = assert_agree(systemd, systemd, 300));
}

#[test]
fn a_wrong_order_of_priorities_is_caught() {
    assert_caught(mutants::reversed_priorities, another_callback_ran);
}

#[test]
fn a_wrong_order_among_equals_is_caught() {
    assert_caught(mutants::timers_jump_the_queue, another_callback_ran);
}

#[test]
fn a_wrong_wake_up_time_is_caught() {
    assert_caught(mutants::late_wake_ups, |found| matches!(found.expected, Some(Entry::Asleep(_))));
}
