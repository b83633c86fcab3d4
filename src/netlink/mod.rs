//! Route netlink: asking the kernel about links, addresses and routes, and hearing of changes.
//!
//! This is the transport. The messages are those of [`packet_route`], and their flags are in
//! [`packet_core`]. Start with [`Connection`]. It needs the feature `netlink`.

mod connection;
mod driver;
mod dump;
mod error;
mod exchange;
mod group;
mod queues;
mod router;
mod socket;
mod subscription;
mod wire;

pub use connection::Connection;
pub use dump::Dump;
pub use error::Error;
pub use group::Group;
pub use netlink_packet_core as packet_core;
pub use netlink_packet_route as packet_route;
pub use subscription::{Notification, Subscription};
