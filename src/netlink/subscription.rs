//! Multicast groups, as a stream.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};
use netlink_packet_core::NetlinkHeader;
use netlink_packet_route::RouteNetlinkMessage;

use super::driver::{Driver, Pacing, State};
use super::{Error, Group};

/// A change that the kernel announces.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notification {
    /// The group that it was sent to.
    pub group: Group,
    /// Its flags tell a route that replaces another from one that is added.
    pub header: NetlinkHeader,
    /// What has changed.
    pub message: RouteNetlinkMessage,
}

/// The notifications of some groups, from [`Connection::subscribe`](super::Connection::subscribe).
///
/// The stream never ends, and goes on after an error. It queues up to 4 MiB of messages. When that
/// or the socket overflows, it drops what it holds and gives [`Error::EventsLost`].
///
/// Dropping it leaves the groups that nobody else needs.
///
/// # Cancel safety
///
/// Dropping a call to `next` loses nothing.
///
/// # Examples
///
/// ```no_run
/// use futures::StreamExt;
/// use sdev::netlink::{Connection, Error, Group};
///
/// # sdev::block_on(async {
/// let mut changes = Connection::open()?.subscribe([Group::LINK, Group::IPV4_ADDRESS])?;
/// while let Some(change) = changes.next().await {
///     match change {
///         Err(Error::EventsLost) => println!("time to dump again"),
///         change => println!("{:?}", change?.message),
///     }
/// }
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Debug)]
#[must_use = "dropping a subscription ends it"]
pub struct Subscription {
    driver: Arc<Driver>,
    key: usize,
    pacing: Pacing,
}

impl Subscription {
    pub(super) fn new(driver: Arc<Driver>, groups: Vec<Group>) -> io::Result<Self> {
        driver.check_process()?;
        if groups.is_empty() {
            let reason = "a netlink subscription needs at least one group";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, reason));
        }
        let key = driver.with(|state| {
            // What an earlier subscriber left unread is followed by a gap.
            let rejoins = groups.iter().any(|group| state.router.left_groups.contains(group));
            let skipping = state.router.congested || (rejoins && !state.socket.is_empty());
            for (joined, &group) in groups.iter().enumerate() {
                state.socket.join(group).inspect_err(|_| leave(state, &groups[..joined]))?;
            }
            io::Result::Ok(state.router.subscribe(groups, skipping))
        })?;
        Ok(Self { driver, key, pacing: Pacing::Wait(None) })
    }
}

fn leave(State { socket, router }: &mut State, groups: &[Group]) {
    router.left_groups.extend(groups.iter().filter(|&&group| socket.leave(group)));
}

impl Stream for Subscription {
    type Item = Result<Notification, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { driver, key, pacing } = self.get_mut();
        let (group, frame) = ready!(driver.poll(cx, pacing, |router| {
            let subscriber = &mut router.subscribers[*key];
            (subscriber.take(), &mut subscriber.waker)
        }))??;
        Poll::Ready(Some(Ok(Notification { group, header: frame.header, message: frame.parse()? })))
    }
}

impl FusedStream for Subscription {
    fn is_terminated(&self) -> bool {
        false
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if self.driver.check_process().is_ok() {
            self.driver.with(|state| {
                let subscriber = state.router.subscribers.remove(self.key);
                leave(state, &subscriber.groups);
                // Its waker is dropped after the lock.
                subscriber
            });
        }
    }
}
