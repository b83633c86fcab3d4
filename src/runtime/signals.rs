//! What signals do to a program's life.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{io, mem};

use super::shutdown::exit;
use crate::error::Doing;
use crate::event::Loop;
use crate::signal::{self, Signal, Signals};
use crate::sys::catch::StopRequest;
use crate::{report, task};

/// Starts the task that begins the shutdown on `TERM` or `INT`.
pub(super) fn shut_down_on_signal(event_loop: Loop, ends_process: bool) -> io::Result<()> {
    let mut heeded = Vec::new();
    for signal in [Signal::TERM, Signal::INT] {
        if !signal::is_ignored(signal).doing(format_args!("learn whether {signal} is ignored"))? {
            heeded.push(signal);
        }
    }
    let mut requests: Vec<_> = heeded.iter().copied().map(StopRequest::new).collect();
    let mut signals = Signals::new(heeded)?;
    if ends_process {
        // A second signal must end the process also while exit sources and destructors run.
        mem::take(&mut requests).into_iter().for_each(mem::forget);
    }
    drop(task::Builder::internal("shut down on a signal").spawn(async move {
        let _requests = requests;
        // Goes on after the first, since only a listener collects a signal that is blocked.
        loop {
            match signals.recv().await {
                Ok(_) if event_loop.exit_code().is_none() => exit(0),
                Ok(_) => {}
                Err(error) => return report::error!("cannot wait for TERM or INT: {error}"),
            }
        }
    }));
    Ok(())
}

pin_project_lite::pin_project! {
    /// The main task. Its listeners are dropped as it returns, which leaves the process open to
    /// their signals, so this covers it again before anything else runs.
    pub(super) struct Main<F> {
        #[pin]
        pub(super) future: F,
        pub(super) ends_process: bool,
    }
}

impl<F: Future> Future for Main<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let output = ready!(this.future.poll(cx));
        if *this.ends_process {
            signal::swallow_until_exit();
        }
        Poll::Ready(output)
    }
}
