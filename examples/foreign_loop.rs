//! Another loop drives sdev's sources, timers and tasks through one descriptor, with no helper
//! thread. Here it is plain poll(2); GLib or tokio would do the same.

use std::io::{self, Write};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use sdev::event::{Clock, Events, Loop, State};

const DELAY: Duration = Duration::from_millis(50);

fn main() -> io::Result<()> {
    // Tasks run on the thread's default loop.
    let event_loop = Loop::thread_default()?;
    let (reader, mut writer) = io::pipe()?;
    let (hand_over, handed) = futures::channel::oneshot::channel();

    let _timer = event_loop.add_time_relative(Clock::Monotonic, DELAY, DELAY, move |_, _| {
        println!("the timer writes to the pipe");
        writer.write_all(b"x")
    })?;
    let mut hand_over = Some(hand_over);
    let _source = event_loop.add_io(reader, Events::IN | Events::EDGE, move |_, _| {
        println!("the pipe wakes the task");
        hand_over.take().map(|sender| sender.send(()));
        Ok(())
    })?;
    sdev::spawn(async {
        let _ = handed.await;
        sdev::time::sleep(DELAY).await;
        println!("the task has slept");
        Loop::thread_default()?.exit(0)
    });

    while event_loop.state() != State::Finished {
        let mut pending = event_loop.prepare()?;
        if !pending {
            // The foreign loop's own descriptors would go here too.
            let mut descriptors = [PollFd::new(&event_loop, PollFlags::IN)];
            rustix::io::retry_on_intr(|| poll(&mut descriptors, None))?;
            pending = event_loop.wait(Some(Duration::ZERO))?;
        }
        if pending {
            event_loop.dispatch()?;
        }
    }
    println!("threads: {}", std::fs::read_dir("/proc/self/task")?.count());
    Ok(())
}
