//! sdev on a kernel that refuses things, and in surroundings that lack them.

#[path = "../support/mod.rs"]
mod support;

mod files;
mod injector;
mod namespaces;
#[cfg(feature = "netlink")]
mod netlink;
mod sandbox;
mod scenarios;
mod services;
mod sockets;
mod steps;
mod surroundings;
mod sweep;
