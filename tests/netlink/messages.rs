//! Messages to send, and readings of those that come back.

use std::net::Ipv4Addr;

use futures::{FutureExt, StreamExt, TryStreamExt};
use sdev::netlink::packet_route::address::{AddressAttribute, AddressMessage};
use sdev::netlink::packet_route::link::{LinkAttribute, LinkMessage};
use sdev::netlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use sdev::netlink::{Connection, Error, Subscription};

pub const LOOPBACK: u32 = 1;

pub fn link(index: u32, attributes: impl IntoIterator<Item = LinkAttribute>) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link.attributes.extend(attributes);
    link
}

pub fn get_link(index: u32) -> Message {
    Message::GetLink(link(index, []))
}

pub fn all_links() -> Message {
    get_link(0)
}

pub fn set_mtu(mtu: u32) -> Message {
    Message::SetLink(link(LOOPBACK, [LinkAttribute::Mtu(mtu)]))
}

pub fn add_address(last_byte: u8) -> Message {
    let mut address = AddressMessage::default();
    address.header.family = AddressFamily::Inet;
    address.header.index = LOOPBACK;
    address.header.prefix_len = 32;
    address.attributes.push(AddressAttribute::Local(Ipv4Addr::new(192, 0, 2, last_byte).into()));
    Message::NewAddress(address)
}

#[track_caller]
pub fn as_link(message: &Message) -> &LinkMessage {
    let Message::NewLink(link) = message else { panic!("not a link: {message:?}") };
    link
}

#[track_caller]
pub fn mtu(message: &Message) -> u32 {
    let mtu = |it: &_| if let &LinkAttribute::Mtu(mtu) = it { Some(mtu) } else { None };
    as_link(message).attributes.iter().find_map(mtu).unwrap()
}

pub async fn loopback_mtu(connection: &Connection) -> u32 {
    mtu(&connection.request(get_link(LOOPBACK), 0).await.unwrap()[0])
}

pub async fn count_links(connection: &Connection) -> Result<usize, Error> {
    connection.dump(all_links()).try_fold(0, async |count, _| Ok(count + 1)).await
}

pub async fn next_mtu(changes: &mut Subscription) -> Result<u32, Error> {
    Ok(mtu(&changes.next().await.unwrap()?.message))
}

/// The request reads everything that the kernel has queued.
pub async fn assert_silent(connection: &Connection, changes: &mut Subscription) {
    loopback_mtu(connection).await;
    sdev::task::yield_now().await;
    let heard = changes.next().now_or_never();
    assert!(heard.is_none(), "{heard:?}");
}
