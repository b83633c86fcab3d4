//! System calls that fail.

use std::time::Duration;

use futures::StreamExt;
use libc::{EINTR, ENOMEM, EPERM};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities};
use sdev::block_on;
use sdev::netlink::{Connection, Error, Group};

use crate::messages::*;
use crate::namespace::in_namespace;
use crate::support::{fail_system_call, open_descriptors, spare_descriptors};

/// Runs `body` on a thread on which a system call fails.
fn failing<T: Send>(call: libc::c_long, errno: i32, body: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            fail_system_call(call, errno);
            body()
        });
        thread.join().unwrap()
    })
}

#[track_caller]
fn assert_says(error: &dyn std::error::Error, action: &str, errno: i32) {
    let text = error.to_string();
    assert!(text.contains(action) && text.ends_with(&format!("(os error {errno})")), "{text}");
}

#[test]
fn opening_with_few_descriptors_works_or_says_why_and_leaks_none() {
    in_namespace(|| {
        let before = open_descriptors();
        let opened: Vec<_> = (0..8)
            .map(|spare| {
                let limit = spare_descriptors(spare);
                let opened = Connection::open().map(drop);
                drop(limit);
                assert_eq!(open_descriptors(), before);
                opened.inspect_err(|error| assert_says(error, "cannot ", libc::EMFILE)).is_ok()
            })
            .collect();
        assert!(!opened[0] && opened[7]);
    });
}

#[test]
fn each_step_of_opening_says_what_it_was_doing_and_leaks_nothing() {
    in_namespace(|| {
        let before = open_descriptors();
        for (call, action) in [
            (libc::SYS_socket, "open a netlink socket"),
            (libc::SYS_setsockopt, "set NETLINK_PKTINFO"),
            (libc::SYS_getsockopt, "size the buffer"),
            (libc::SYS_getsockname, "read the address"),
            (libc::SYS_bind, "bind a netlink socket"),
            (libc::SYS_epoll_ctl, "start the event loop"),
        ] {
            for errno in [ENOMEM, EPERM] {
                assert_says(&failing(call, errno, Connection::open).unwrap_err(), action, errno);
                assert_eq!(open_descriptors(), before);
            }
        }
    });
}

#[test]
fn a_send_or_a_read_that_fails_says_so_and_the_connection_goes_on() {
    in_namespace(|| {
        let connection = Connection::open().unwrap();
        for (call, action) in [
            (libc::SYS_sendto, "send a netlink request"),
            (libc::SYS_recvfrom, "read from a netlink socket"),
            (libc::SYS_recvmsg, "read from a netlink socket"),
        ] {
            for errno in [ENOMEM, EPERM] {
                failing(call, errno, || {
                    let asked = block_on(connection.request(get_link(LOOPBACK), 0));
                    assert_says(&asked.unwrap_err(), action, errno);
                    assert_says(&block_on(count_links(&connection)).unwrap_err(), action, errno);
                });
                assert!(block_on(count_links(&connection)).unwrap() >= 1);
            }
        }
    });
}

#[test]
fn interrupted_calls_are_tried_again_until_the_timeout() {
    in_namespace(|| {
        let connection = Connection::open().unwrap();
        let hasty = connection.with_timeout(Duration::from_millis(20));
        for call in [libc::SYS_sendto, libc::SYS_recvfrom, libc::SYS_recvmsg] {
            let asked = failing(call, EINTR, || block_on(hasty.request(get_link(LOOPBACK), 0)));
            assert!(matches!(asked, Err(Error::TimedOut)), "{asked:?}");
            assert!(block_on(count_links(&connection)).unwrap() >= 1);
        }
    });
}

#[test]
fn a_subscriber_whose_read_fails_hears_why_and_then_that_it_may_have_missed_something() {
    in_namespace(|| {
        let mut changes = Connection::open().unwrap().subscribe([Group::LINK]).unwrap();
        let heard = failing(libc::SYS_recvfrom, ENOMEM, || block_on(changes.next()));
        assert_says(&heard.unwrap().unwrap_err(), "read from a netlink socket", ENOMEM);
        assert!(matches!(block_on(changes.next()), Some(Err(Error::EventsLost))));
    });
}

#[test]
fn without_privileges_a_change_is_refused_and_asking_works() {
    in_namespace(|| {
        let none = CapabilitySet::empty();
        let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
        set_capabilities(None, sets).unwrap();
        let connection = Connection::open().unwrap();
        let refusal = block_on(connection.request(set_mtu(2000), 0));
        assert!(matches!(refusal, Err(Error::Refused { errno: EPERM, .. })), "{refusal:?}");
        assert!(block_on(count_links(&connection)).unwrap() >= 1);
    });
}
