//! The sweep of the netlink client, in a network namespace of its own.

use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, TryStreamExt};
use libc::*;
use rustix::net::{AddressFamily, SocketType, socket};
use sdev::netlink::packet_route::RouteNetlinkMessage::{GetLink, NewLink, SetLink};
use sdev::netlink::packet_route::link::{LinkAttribute, LinkMessage};
use sdev::netlink::{Connection, Error, Group};

use crate::injector::{spared, struck};
use crate::namespaces::unshare;
use crate::steps::{run, twice};
use crate::sweep::sweep_in;

/// A change is announced, or the subscriber is told that it may have missed one.
fn scenario() -> io::Result<()> {
    static MTU: AtomicU32 = AtomicU32::new(2000);
    run(async {
        let adopt = async || {
            Connection::from_fd(spared(|| socket(AddressFamily::NETLINK, SocketType::RAW, None))?)
        };
        let listening = twice(&[], adopt).await?;
        let mut changes = twice(&[], async || listening.subscribe([Group::LINK])).await?;
        let connection = twice(&[], async || Connection::open()).await?;

        let mtu = LinkAttribute::Mtu(MTU.fetch_add(1, Relaxed));
        let mut loopback = LinkMessage::default();
        loopback.header.index = 1;
        loopback.attributes.push(mtu.clone());
        twice(&[], async || Ok(connection.request(SetLink(loopback.clone()), 0).await?)).await?;
        let has_mtu = |message: &_| matches!(message, NewLink(it) if it.attributes.contains(&mtu));

        let dump = || connection.dump(GetLink(LinkMessage::default())).try_collect::<Vec<_>>();
        assert!(twice(&[], async || Ok(dump().await?)).await?.iter().any(has_mtu));
        let heard = twice(&[], async || match changes.next().await.unwrap() {
            Err(Error::EventsLost) => Ok(struck().is_some()),
            change => Ok(has_mtu(&change?.message)),
        });
        assert!(heard.await?);
        Ok(())
    })
}

#[test]
fn requests_dumps_and_subscriptions() {
    let calls = &[SYS_socket, SYS_setsockopt, SYS_bind, SYS_sendto, SYS_recvfrom, SYS_recvmsg];
    sweep_in(|| unshare(CLONE_NEWNET), scenario, calls);
}

#[test]
fn the_same_without_setsockopt() {
    let prepare =
        || unshare(CLONE_NEWNET).map(|()| crate::support::fail_system_call(SYS_setsockopt, EPERM));
    sweep_in(prepare, scenario, &[SYS_bind, SYS_sendto, SYS_recvmsg]);
}
