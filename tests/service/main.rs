//! A program under a service manager, which these tests play on sockets of their own.

#[path = "../support/mod.rs"]
mod support;

mod activation;
mod awaited;
mod backlog;
mod http;
mod load;
mod manager;
mod notifications;
mod restart;
mod tools;
mod watchdog;
