//! The callback API, with no futures: a timer feeds a pipe, a source reads it, and an exit source
//! has the last word. Ctrl-C ends it early.

use std::io::{self, Read, Write};
use std::rc::Rc;
use std::time::Duration;

use sdev::Priority;
use sdev::event::{Clock, Events, Loop, Mode};

const PERIOD: Duration = Duration::from_millis(100);
const ACCURACY: Duration = Duration::from_millis(1);

fn main() -> io::Result<()> {
    let event_loop = Loop::new()?;
    event_loop.set_signal_exit(true)?;
    let (reader, mut writer) = io::pipe()?;

    let mut countdown = ["three", "two", "one"].into_iter();
    let timer =
        event_loop.add_time_relative(Clock::Monotonic, PERIOD, ACCURACY, move |timer, due| {
            let Some(word) = countdown.next() else { return timer.event_loop()?.exit(0) };
            writeln!(writer, "{word}")?;
            timer.set_deadline(due + PERIOD)?;
            timer.set_mode(Mode::Oneshot)
        })?;
    timer.set_description(Some("countdown"));
    timer.set_exit_on_failure(true);

    let reader = Rc::new(reader);
    let relay = event_loop.add_io(Rc::clone(&reader), Events::IN, move |_, _| {
        let mut buffer = [0; 64];
        let length = (&*reader).read(&mut buffer)?;
        io::stdout().write_all(&buffer[..length])
    })?;
    // When both are ready, the pipe is read before the timer runs.
    relay.set_priority(Priority::IMPORTANT)?;

    event_loop.add_exit(|_| writeln!(io::stdout(), "goodbye"))?.detach();
    match event_loop.run_to_exit()? {
        0 => Ok(()),
        code => Err(io::Error::from_raw_os_error(-code)),
    }
}
