//! A table of the kernel's, as a stream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_core::{FusedStream, Stream};
use netlink_packet_route::RouteNetlinkMessage;

use super::Error;
use super::driver::Driver;
use super::exchange::Exchange;
use super::queues::Reply;
use super::router::Kind;

/// The entries of a table, from [`Connection::dump`](super::Connection::dump).
///
/// An entry that cannot be parsed is an [`Error::Malformed`] in its place, and the dump goes on.
/// Any other error is the last item.
///
/// The kernel is asked for more only as the stream is read. Subscriptions and other dumps on the
/// same connection wait for a reader that is 256 KiB behind, unless it takes nothing for 100 ms.
/// Requests never wait. What others read past is queued here, up to 64 MiB, beyond which the dump
/// ends with [`Error::DumpOverflowed`].
///
/// # Cancel safety
///
/// Dropping a call to `next` loses nothing. Dropping the stream abandons the dump.
///
/// # Examples
///
/// ```
/// use futures::TryStreamExt;
/// use sdev::netlink::Connection;
/// use sdev::netlink::packet_route::RouteNetlinkMessage;
///
/// # sdev::block_on(async {
/// let mut routes = Connection::open()?.dump(RouteNetlinkMessage::GetRoute(Default::default()));
/// while let Some(route) = routes.try_next().await? {
///     println!("{route:?}");
/// }
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Debug)]
#[must_use = "a dump does nothing unless it is read"]
pub struct Dump {
    /// Until the first poll.
    plan: Option<Plan>,
    /// From the first poll until the last item.
    exchange: Option<Exchange>,
}

#[derive(Debug)]
struct Plan {
    driver: Arc<Driver>,
    request: Result<Vec<u8>, Error>,
    timeout: Duration,
}

impl Dump {
    pub(super) fn new(
        driver: Arc<Driver>,
        request: Result<Vec<u8>, Error>,
        timeout: Duration,
    ) -> Self {
        Self { plan: Some(Plan { driver, request, timeout }), exchange: None }
    }
}

impl Stream for Dump {
    type Item = Result<RouteNetlinkMessage, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if let Some(Plan { driver, request, timeout }) = self.plan.take() {
            self.exchange = Some(Exchange::begin(driver, Kind::Dump, request?, timeout)?);
        }
        let Some(exchange) = &mut self.exchange else { return Poll::Ready(None) };
        match ready!(exchange.poll_reply(cx)) {
            Reply::Part(frame) => Poll::Ready(Some(frame.parse())),
            Reply::End(verdict) => {
                self.exchange = None;
                Poll::Ready(verdict.err().map(Err))
            }
        }
    }
}

impl FusedStream for Dump {
    fn is_terminated(&self) -> bool {
        self.plan.is_none() && self.exchange.is_none()
    }
}
