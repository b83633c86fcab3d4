//! System calls that fail.

use std::time::Duration;

use futures::StreamExt;
use libc::{EINTR, ENOMEM, EPERM};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities};
use sdev::block_on;
use sdev::netlink::packet_core::NLM_F_CREATE;
use sdev::netlink::packet_route::{RouteNetlinkMessage, link::LinkFlags};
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
            // An option that is refused is done without.
            let is_option = [libc::SYS_setsockopt, libc::SYS_getsockopt].contains(&call);
            for errno in [ENOMEM, if is_option { libc::ENOBUFS } else { EPERM }] {
                assert_says(&failing(call, errno, Connection::open).unwrap_err(), action, errno);
                assert_eq!(open_descriptors(), before);
            }
        }
    });
}

#[test]
fn everything_works_where_all_socket_options_are_refused() {
    for errno in [libc::ENOPROTOOPT, EPERM, libc::ENOSYS] {
        in_namespace(|| {
            fail_system_call(libc::SYS_setsockopt, errno);
            fail_system_call(libc::SYS_getsockopt, errno);
            let connection = Connection::open().unwrap();
            let mut links = connection.subscribe([Group::LINK]).unwrap();
            let mut addresses = connection.subscribe([Group::IPV4_ADDRESS]).unwrap();
            block_on(async {
                assert!(count_links(&connection).await.unwrap() >= 1);
                let refusal = connection.request(get_link(2_000_000_000), 0).await;
                assert!(matches!(refusal, Err(Error::Refused { errno: libc::ENODEV, .. })));

                connection.request(add_address(1), NLM_F_CREATE).await.unwrap();
                assert_eq!(addresses.next().await.unwrap().unwrap().group, Group::IPV4_ADDRESS);
                drop(addresses);
                let mut up = link(LOOPBACK, []);
                (up.header.flags, up.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
                connection.request(RouteNetlinkMessage::SetLink(up), 0).await.unwrap();
                assert_eq!(links.next().await.unwrap().unwrap().group, Group::LINK);
            });
            let memberships = std::fs::read_to_string("/proc/self/net/netlink").unwrap();
            assert!(memberships.contains(" 00000001 "), "{memberships}");
            let error = connection.subscribe([Group::new(33)]).unwrap_err();
            assert!(error.to_string().contains("NETLINK_PKTINFO is refused"), "{error}");
        });
    }
}

#[test]
fn a_group_that_cannot_be_left_is_reported() {
    in_namespace(|| {
        let logs = crate::support::capture_logs();
        let changes = Connection::open().unwrap().subscribe([Group::LINK]).unwrap();
        fail_system_call(libc::SYS_setsockopt, ENOMEM);
        drop(changes);
        assert!(logs.contains("cannot leave netlink group 1"));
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
