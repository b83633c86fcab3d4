//! Connections, timers, children, signals and other threads, all at once and all accounted for.
//!
//! `SDEV_SOAK_SECONDS=600 cargo test --test soak -- --nocapture` runs it for ten minutes.

#[path = "../support/mod.rs"]
mod support;

mod loads;
mod memory;

use std::rc::Rc;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sdev::runtime::{Builder, Outcome};
use sdev::signal::Signals;

use loads::Totals;

const CONNECTIONS: u64 = 5000;
const TIMERS: u64 = 100_000;
/// For the loop, the children's pipes and the harness.
const OTHER_DESCRIPTORS: u64 = 100;
/// For the small tables, whose size depends on how events fall together. Those of timers and tasks
/// grow by megabytes at a time.
const SLACK: isize = 1 << 20;

fn length() -> Duration {
    let parse = |text: String| text.parse().expect("SDEV_SOAK_SECONDS is a number of seconds");
    Duration::from_secs(std::env::var("SDEV_SOAK_SECONDS").map_or(3, parse))
}

/// Raises the limit on descriptors as far as it goes, and tells how many connections fit.
fn room_for_connections() -> u64 {
    let limit = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: limit, maximum: limit }).unwrap();
    // Each has two ends, and the server may still hold the end of the one before.
    let room = limit.map_or(CONNECTIONS, |limit| limit.saturating_sub(OTHER_DESCRIPTORS) / 3);
    if room < CONNECTIONS {
        support::skip(&format!("the descriptor limit allows {room} of {CONNECTIONS} connections"));
    }
    room.min(CONNECTIONS)
}

/// The heap in use once the loop has given back its spare memory, for which it has a timer.
async fn heap_when_tidy() -> isize {
    loop {
        sdev::time::sleep(Duration::from_millis(20)).await;
        if sdev::runtime::metrics().timers == 0 {
            return memory::in_use();
        }
    }
}

/// Runs every load for `length`, and returns when all have wound down.
async fn round(connections: u64, length: Duration) -> Rc<Totals> {
    let totals = Rc::new(Totals::default());
    let network = loads::Network::connect(connections, &totals).await;
    let end = Instant::now() + length;
    futures::join!(
        network.run(end, &totals),
        loads::timers(TIMERS, end, &totals),
        loads::children(end, &totals),
        loads::signals(end, &totals),
        loads::threads(end, &totals),
    );
    // Only the loop reaps the children that were dropped.
    while support::children() != 0 {
        sdev::time::sleep(Duration::from_millis(10)).await;
    }
    totals.assert_all_were_busy();
    totals
}

#[test]
fn nothing_is_lost_and_nothing_is_left_under_every_load_at_once() {
    let length = length();
    support::isolated_within(length + Duration::from_secs(300), || {
        let connections = room_for_connections();
        // The record of a signal's deliveries stays for the life of the process.
        drop(Signals::new([loads::signal()]).unwrap());
        println!("{connections} connections and {TIMERS} timers for {length:?}");
        let (descriptors, threads) = (support::open_descriptors(), support::threads());
        let heap = memory::in_use();

        let outcome = Builder::new().exit_on_panic(true).run(async {
            // A leak that the end of the loop would sweep away shows as growth from round to round.
            round(connections, length / 10).await;
            let (settled, descriptors) =
                (heap_when_tidy().await - heap, support::open_descriptors());
            println!("{:#?}", round(connections, length).await);
            let kept = heap_when_tidy().await - heap;
            println!("the idle loop keeps {kept} bytes, and kept {settled} after the first round");
            assert!(kept <= settled + SLACK);
            assert_eq!(support::open_descriptors(), descriptors);
        });
        assert_eq!(outcome.unwrap(), Outcome::Returned(()));

        while support::threads() > threads {
            std::thread::sleep(Duration::from_millis(20));
        }
        let left = memory::in_use() - heap;
        println!("{left} bytes are left");
        assert!(left < 4096, "more than the empty blocking pool and std's caches");
        assert_eq!((support::open_descriptors(), support::children()), (descriptors, 0));
    });
}
