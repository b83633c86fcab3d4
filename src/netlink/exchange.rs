//! One request and its replies, under a timeout.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::Error;
use super::driver::{Driver, Pacing};
use super::queues::Reply;
use super::router::Kind;
use crate::time::{Sleep, sleep};

#[derive(Debug)]
pub(super) struct Exchange {
    driver: Arc<Driver>,
    sequence: u32,
    pacing: Pacing,
    timeout: Duration,
    /// Runs while the next reply is waited for.
    timer: Option<Sleep>,
}

impl Exchange {
    pub(super) fn begin(
        driver: Arc<Driver>,
        kind: Kind,
        request: Vec<u8>,
        timeout: Duration,
    ) -> Result<Self, Error> {
        driver.check_process()?;
        let sequence = driver.with(|state| state.router.begin(kind, request));
        let pacing = match kind {
            Kind::Request => Pacing::ReadOn,
            Kind::Dump => Pacing::Wait(None),
        };
        Ok(Self { driver, sequence, pacing, timeout, timer: None })
    }

    pub(super) fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<Reply> {
        let polled = self.driver.poll(cx, &mut self.pacing, |router| {
            let replies = router.exchanges.get_mut(&self.sequence).expect("only `drop` removes it");
            (replies.take(), &mut replies.waker)
        });
        if let Poll::Ready(reply) = polled {
            self.timer = None;
            return Poll::Ready(reply.unwrap_or_else(|error| Reply::End(Err(error.into()))));
        }
        let timer = self.timer.get_or_insert_with(|| sleep(self.timeout));
        // A poll alone would never be ready in a task that keeps using up its budget.
        if timer.is_elapsed() || Pin::new(timer).poll(cx).is_ready() {
            return Poll::Ready(Reply::End(Err(Error::TimedOut)));
        }
        Poll::Pending
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if self.driver.check_process().is_ok() {
            self.driver.with(|state| state.router.forget(self.sequence));
        }
    }
}
