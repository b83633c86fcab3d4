//! The handle to a route netlink socket.

use std::future::poll_fn;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP};
use netlink_packet_route::RouteNetlinkMessage;

use super::driver::Driver;
use super::exchange::Exchange;
use super::queues::Reply;
use super::router::Kind;
use super::socket::Socket;
use super::{Dump, Error, Group, Subscription, wire};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(25);

/// A route netlink socket, which any number of tasks and threads may use at once.
///
/// Clones share the socket. It is closed when the last clone, [`Dump`] and [`Subscription`] are
/// gone, whatever is unread. In a forked child they all give errors, and leave the parent's alone.
///
/// ```
/// use sdev::netlink::Connection;
/// use sdev::netlink::packet_route::{RouteNetlinkMessage, link::LinkMessage};
///
/// # sdev::block_on(async {
/// let mut loopback = LinkMessage::default();
/// loopback.header.index = 1;
/// let replies = Connection::open()?.request(RouteNetlinkMessage::GetLink(loopback), 0).await?;
/// assert!(matches!(replies[..], [RouteNetlinkMessage::NewLink(_)]));
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
#[doc(alias = "sd_netlink", alias = "sd_rtnl")]
pub struct Connection {
    driver: Arc<Driver>,
    timeout: Duration,
}

impl Connection {
    /// Opens a socket in this thread's network namespace, on this thread's default loop.
    ///
    /// # Errors
    ///
    /// If descriptors or memory have run out, or a sandbox forbids `AF_NETLINK`.
    #[track_caller]
    pub fn open() -> io::Result<Self> {
        Self::new(Socket::open()?)
    }

    /// Takes over a socket, such as one from socket activation, and binds it if need be.
    ///
    /// It stays in the groups that it has joined. Subscribe before the first request to hear the
    /// notifications that are waiting in it. Nothing else may read from it.
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](io::ErrorKind::InvalidInput) unless it is a `NETLINK_ROUTE` socket, and
    /// those of [`open`](Self::open). The descriptor is then closed.
    #[track_caller]
    pub fn from_fd(fd: OwnedFd) -> io::Result<Self> {
        Self::new(Socket::adopt(fd)?)
    }

    #[track_caller]
    fn new(socket: Socket) -> io::Result<Self> {
        Ok(Self { driver: Arc::new(Driver::new(socket)?), timeout: DEFAULT_TIMEOUT })
    }

    /// A clone whose requests and dumps wait this long for each reply, in place of 25 seconds.
    /// A dump's wait for its turn counts. [`Duration::MAX`] is for ever.
    #[must_use = "only the clone has the new timeout"]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    /// Sends a request and waits for its acknowledgement. It gives the replies that came before
    /// that: one for a `Get` message, and as a rule none for a change.
    ///
    /// `flags` are the `NLM_F_*` of [`packet_core`](super::packet_core), such as `NLM_F_CREATE`.
    /// `NLM_F_REQUEST` and `NLM_F_ACK` are always set.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future disturbs nothing else. Once it has been polled, the request may have
    /// been carried out.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] with the kernel's errno, [`Error::TimedOut`], [`Error::ReplyLost`] and
    /// [`Error::Malformed`]. [`Error::Io`] if a system call fails or `flags` ask for a dump.
    pub async fn request(
        &self,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> Result<Vec<RouteNetlinkMessage>, Error> {
        if wire::is_get(&message) && flags & NLM_F_DUMP != 0 {
            return Err(Error::invalid_input("these netlink flags ask for a dump: call `dump`"));
        }
        let (driver, request) = (self.driver.clone(), wire::encode(&message, flags | NLM_F_ACK)?);
        let mut exchange = Exchange::begin(driver, Kind::Request, request, self.timeout)?;
        let mut replies = Vec::new();
        loop {
            match poll_fn(|cx| exchange.poll_reply(cx)).await {
                Reply::Part(frame) => replies.push(frame.parse()?),
                Reply::End(verdict) => return verdict.map(|()| replies),
            }
        }
    }

    /// Lists a table. `message` is a `Get` message, whose fields are empty or filter the table.
    ///
    /// The kernel runs one dump at a time on a socket, so dumps take turns in the order of their
    /// first polls. Errors come through the stream.
    pub fn dump(&self, mut message: RouteNetlinkMessage) -> Dump {
        wire::make_room_for_large_links(&mut message);
        let request = if wire::is_get(&message) {
            wire::encode(&message, NLM_F_DUMP)
        } else {
            // The kernel would read the flags as those of a change, and make it.
            Err(Error::invalid_input("a netlink dump needs a `Get` message"))
        };
        Dump::new(self.driver.clone(), request, self.timeout)
    }

    /// Hears every notification that `groups` get from now on. To track a table, subscribe first
    /// and then dump it.
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](io::ErrorKind::InvalidInput) if there is no group or the kernel does not
    /// know one, and [`PermissionDenied`](io::ErrorKind::PermissionDenied) if one needs
    /// `CAP_NET_ADMIN`. [`Unsupported`](io::ErrorKind::Unsupported) for a group above 32 where a
    /// sandbox refuses `NETLINK_PKTINFO`. No group is then joined.
    pub fn subscribe(&self, groups: impl IntoIterator<Item = Group>) -> io::Result<Subscription> {
        Subscription::new(self.driver.clone(), groups.into_iter().collect())
    }
}
