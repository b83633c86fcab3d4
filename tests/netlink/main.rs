//! `sdev::netlink`, against the kernel, in network namespaces of the tests' own.
#![cfg(feature = "netlink")]

#[path = "../support/mod.rs"]
mod support;

mod connections;
mod dumps;
mod faults;
#[cfg(feature = "macros")]
mod links_example;
mod messages;
mod namespace;
mod requests;
mod sockets;
mod subscriptions;
