//! A thousand timers, due a millisecond apart, wake the thread about four times. Each may be 250 ms
//! late, so the loop serves them together, at the instants at which systemd's daemons wake too.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use sdev::event::{Clock, Loop};
use sdev::time::sleep;

const TIMERS: u64 = 1000;
const ACCURACY: Duration = Duration::from_millis(250);

fn main() -> io::Result<()> {
    let event_loop = Loop::thread_default()?;
    let start = Clock::Monotonic.now();
    // By the number of the wake-up: when it was, and how many timers it served.
    let wake_ups = RefCell::new(BTreeMap::new());
    let nap = async |millis| {
        sleep(Duration::from_millis(100 + millis)).accuracy(ACCURACY).await;
        let first = (Clock::Monotonic.now() - start, 0);
        wake_ups.borrow_mut().entry(event_loop.wake_ups()).or_insert(first).1 += 1;
    };
    sdev::block_on(futures::future::join_all((0..TIMERS).map(nap)));

    for (time, timers) in wake_ups.take().into_values() {
        println!("{timers:4} timers at {:.3} s", time.as_secs_f64());
    }
    Ok(())
}
