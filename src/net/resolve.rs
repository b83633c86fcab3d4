//! From what names an address to the addresses.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};

use rustix::net::{AddressFamily, SocketType};

use self::sealed::{Sealed, Target};
use super::race::{interleave, race};
use super::socket::open;
use crate::error::Doing;
use crate::task::blocking;

/// An address, a list of them, or a host name and a port: the types that have
/// [`std::net::ToSocketAddrs`].
///
/// A host name is resolved by the C library, on threads that do nothing else. A literal address
/// starts no thread, also when it is given as text. One of IPv6 may have a zone, which is the name or
/// the index of an interface: `"[fe80::1%eth0]:80"`.
pub trait ToSocketAddrs: Sealed {}

impl<T: Sealed + ?Sized> ToSocketAddrs for T {}

mod sealed {
    use std::io;
    use std::net::SocketAddr;

    #[derive(Debug)]
    pub enum Target {
        One(SocketAddr),
        Several(Vec<SocketAddr>),
        Host(String, u16),
    }

    pub trait Sealed {
        fn target(&self) -> io::Result<Target>;
    }
}

macro_rules! targets {
    ($($($type:ty),+ => |$this:ident| $target:expr;)*) => {$($(
        impl Sealed for $type {
            fn target(&self) -> io::Result<Target> {
                let $this = self;
                $target
            }
        }
    )+)*};
}

targets! {
    SocketAddr, SocketAddrV4, SocketAddrV6, (IpAddr, u16), (Ipv4Addr, u16), (Ipv6Addr, u16) =>
        |address| Ok(Target::One(std::convert::Into::into(*address)));
    [SocketAddr] => |addresses| Ok(Target::Several(addresses.to_vec()));
    (&str, u16) => |pair| host_and_port(pair.0, pair.1);
    (String, u16) => |pair| host_and_port(&pair.0, pair.1);
    str, String => |text| parse(text);
}

impl<T: Sealed + ?Sized> Sealed for &T {
    fn target(&self) -> io::Result<Target> {
        T::target(self)
    }
}

fn host_and_port(host: &str, port: u16) -> io::Result<Target> {
    if let Ok(ip) = host.parse() {
        return Ok(Target::One(SocketAddr::new(ip, port)));
    }
    let bare = host.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(host);
    Ok(match bare.split_once('%').and_then(|(ip, zone)| Some((ip.parse().ok()?, zone))) {
        Some((ip, zone)) => Target::One(SocketAddrV6::new(ip, port, 0, interface(zone)?).into()),
        None => Target::Host(host.to_owned(), port),
    })
}

fn interface(zone: &str) -> io::Result<u32> {
    let by_name = || {
        // Any socket will do for asking, but a unit may forbid all families that it does not use.
        let socket = open(AddressFamily::INET6, SocketType::DGRAM)?;
        io::Result::Ok(rustix::net::netdevice::name_to_index(socket, zone)?)
    };
    zone.parse().or_else(|_| by_name().doing(format_args!("find the network interface {zone:?}")))
}

fn parse(text: &str) -> io::Result<Target> {
    if let Ok(address) = text.parse() {
        return Ok(Target::One(address));
    }
    let parts = text.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
    let (host, port) = parts.ok_or_else(|| {
        let message = format!("{text:?} is not HOST:PORT with a port from 0 to 65535");
        io::Error::new(io::ErrorKind::InvalidInput, message)
    })?;
    host_and_port(host, port)
}

/// Gives the addresses that `host` stands for, in the order in which to try them.
///
/// ```
/// # sdev::block_on(async {
/// let mut addresses = sdev::net::lookup_host("localhost:80").await?;
/// assert!(addresses.all(|address| address.ip().is_loopback()));
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Errors
///
/// If `host` is malformed or cannot be resolved. The message names it.
///
/// # Cancel safety
///
/// Dropping the future cancels a lookup that has not begun. One that has finishes unseen.
pub async fn lookup_host(host: impl ToSocketAddrs) -> io::Result<std::vec::IntoIter<SocketAddr>> {
    let addresses = match host.target()? {
        Target::One(address) => vec![address],
        Target::Several(addresses) => addresses,
        Target::Host(host, port) => resolve(&host, port).await?,
    };
    Ok(addresses.into_iter())
}

async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let query = (host.to_owned(), port);
    let lookup = move || std::net::ToSocketAddrs::to_socket_addrs(&query).map(Vec::from_iter);
    blocking::lookup(lookup).await.doing(format_args!("resolve {host:?}"))
}

/// Tries each address until `attempt` succeeds. If none does, the last error counts.
pub(super) async fn try_each<T, F: Future<Output = io::Result<T>>>(
    addresses: impl ToSocketAddrs,
    action: &str,
    attempt: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    match addresses.target()? {
        Target::One(address) => attempt(address).await,
        target => for_several(target, action, |all, _| first_success(all, attempt)).await,
    }
}

/// [`try_each`] where an attempt that takes long does not hold up the next. A list keeps its order.
pub(super) async fn race_each<T, F: Future<Output = io::Result<T>>>(
    addresses: impl ToSocketAddrs,
    action: &str,
    attempt: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let in_order = |all, is_host| if is_host { interleave(all) } else { all };
    match addresses.target()? {
        Target::One(address) => attempt(address).await,
        target => {
            for_several(target, action, |all, is_host| race(in_order(all, is_host), attempt)).await
        }
    }
}

/// Gives `try_all` the addresses, and whether they are a host name's. Its error is bare for literal
/// addresses, and otherwise says that we could not `action` that host.
async fn for_several<T, F: Future<Output = io::Result<T>>>(
    target: Target,
    action: &str,
    try_all: impl FnOnce(Vec<SocketAddr>, bool) -> F,
) -> io::Result<T> {
    match target {
        Target::One(address) => try_all(vec![address], false).await,
        Target::Several(addresses) => try_all(addresses, false).await,
        Target::Host(host, port) => {
            let result = try_all(resolve(&host, port).await?, true).await;
            result.doing(format_args!("{action} {host:?}, port {port}"))
        }
    }
}

pub(super) fn no_address() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "there is no address to try")
}

async fn first_success<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    attempt: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let mut last = None;
    for address in addresses {
        match attempt(address).await {
            Ok(output) => return Ok(output),
            Err(error) => last = Some(error),
        }
    }
    Err(last.unwrap_or_else(no_address))
}
