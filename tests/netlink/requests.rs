//! Requests, their acknowledgements and their timeouts.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use futures::{StreamExt, poll};
use rustix::net::{SendFlags, sendto, sockopt};
use sdev::netlink::packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLMSG_ERROR};
use sdev::netlink::packet_route::RouteNetlinkMessage as Message;
use sdev::netlink::packet_route::link::{LinkAttribute, Prop};
use sdev::netlink::{Connection, Error, Group};
use sdev::time::sleep;
use sdev::{Priority, block_on};

use crate::messages::*;
use crate::namespace::{add_pairs, change_mtu, in_namespace, ip, ip_for_each, with_ip};
use crate::sockets::{address, exposed_connection, route_socket, set_deaf};

#[test]
fn a_change_is_acknowledged_and_a_refusal_has_its_errno_and_the_kernels_words() {
    in_namespace(|| {
        block_on(async {
            let connection = Connection::open().unwrap();
            let flags = NLM_F_CREATE | NLM_F_EXCL;
            assert_eq!(connection.request(add_address(1), flags).await.unwrap(), []);
            let again = connection.request(add_address(1), flags).await.unwrap_err();
            assert!(matches!(again, Error::Refused { errno: libc::EEXIST, .. }), "{again}");
            assert_eq!(io::Error::from(again).kind(), ErrorKind::AlreadyExists);

            let error = connection.request(set_mtu(u32::MAX), 0).await.unwrap_err();
            assert!(matches!(error, Error::Refused { errno: libc::EINVAL, .. }), "{error}");
            assert!(error.to_string().contains("mtu less than device minimum: Invalid"), "{error}");
        });
    });
}

#[test]
fn thousands_of_requests_from_many_tasks_each_get_their_own_reply_through_a_small_buffer() {
    with_ip(|| {
        add_pairs(10);
        block_on(async {
            let (connection, socket) = exposed_connection();
            sockopt::set_socket_recv_buffer_size(&socket, 16 << 10).unwrap();
            let dump = connection.dump(all_links());
            let indices: Vec<_> = dump.map(|it| as_link(&it.unwrap()).header.index).collect().await;
            let tasks = (0..10).map(|_| {
                let (connection, indices) = (connection.clone(), indices.clone());
                sdev::spawn(async move {
                    let ask = async |&index| {
                        let replies = connection.request(get_link(index), 0).await.unwrap();
                        assert_eq!((replies.len(), as_link(&replies[0]).header.index), (1, index));
                    };
                    join_all(indices.iter().cycle().take(300).map(ask)).await.len()
                })
            });
            assert_eq!(join_all(tasks).await.into_iter().flatten().sum::<usize>(), 3000);
        });
    });
}

#[test]
fn an_unanswered_request_or_dump_times_out_and_the_next_one_works() {
    in_namespace(|| {
        block_on(async {
            let (connection, socket) = exposed_connection();
            let hasty = connection.with_timeout(Duration::from_millis(30));
            set_deaf(&socket, true);
            let start = Instant::now();
            assert!(matches!(hasty.request(get_link(LOOPBACK), 0).await, Err(Error::TimedOut)));
            assert!(start.elapsed() >= Duration::from_millis(30));
            let no_addresses = Message::GetAddress(Default::default());
            let items: Vec<_> = hasty.dump(no_addresses).collect().await;
            assert!(matches!(items[..], [Err(Error::TimedOut)]), "{items:?}");
            set_deaf(&socket, false);
            assert!(count_links(&connection.with_timeout(Duration::MAX)).await.unwrap() >= 1);
        });
    });
}

#[test]
fn a_request_that_is_dropped_at_any_point_leaves_the_next_its_own_answer() {
    with_ip(|| {
        let mut carried_out = Vec::new();
        // Behind more notifications, a first poll gets less far.
        for backlog in 25..40 {
            block_on(async {
                let connection = Connection::open().unwrap();
                let _changes = connection.subscribe([Group::LINK]).unwrap();
                change_mtu(backlog);
                let finished = poll!(Box::pin(connection.request(set_mtu(9000), 0))).is_ready();
                let refusal = connection.request(get_link(999), 0).await;
                assert!(matches!(refusal, Err(Error::Refused { errno: libc::ENODEV, .. })));
                carried_out.push((finished, loopback_mtu(&connection).await == 9000));
            });
        }
        carried_out.dedup();
        assert_eq!(carried_out, [(true, true), (false, true), (false, false)]);
    });
}

#[test]
fn messages_that_are_not_from_the_kernel_are_dropped() {
    in_namespace(|| {
        block_on(async {
            let (connection, socket) = exposed_connection();
            let mut changes = connection.subscribe([Group::LINK]).unwrap();
            let hasty = connection.with_timeout(Duration::from_millis(200));
            let mut request = Box::pin(hasty.request(get_link(LOOPBACK), 0));
            set_deaf(&socket, true);
            assert!(poll!(&mut request).is_pending());
            set_deaf(&socket, false);

            // As an acknowledgement of the first request, and as a link, to the port and the group.
            let (other, port_and_group) = (route_socket(), address(&socket));
            assert_eq!(port_and_group.groups(), 1);
            for (kind, length) in [(NLMSG_ERROR, 36), (libc::RTM_NEWLINK, 32)] {
                let mut message = vec![0; length];
                message[..4].copy_from_slice(&(length as u32).to_ne_bytes());
                message[4..6].copy_from_slice(&kind.to_ne_bytes());
                message[8..12].copy_from_slice(&1_u32.to_ne_bytes());
                sendto(&other, &message, SendFlags::empty(), &port_and_group).unwrap();
            }
            assert!(matches!(request.await, Err(Error::TimedOut)));
            assert_silent(&connection, &mut changes).await;
        });
    });
}

#[test]
fn a_message_larger_than_the_read_buffer_arrives_whole() {
    with_ip(|| {
        block_on(async {
            let connection = Connection::open().unwrap();
            ip_for_each(400, |n| format!("link property add dev lo altname {n:x>120}"));
            let mut changes = connection.subscribe([Group::LINK]).unwrap();
            ip("link set lo mtu 2000");
            let heard = changes.next().await.unwrap().unwrap();
            assert!(heard.header.length > 48 << 10);
            let asked = connection.request(get_link(LOOPBACK), 0).await.unwrap();
            let listed = connection.dump(all_links()).next().await;
            for message in [&heard.message, &asked[0], &listed.unwrap().unwrap()] {
                let names = as_link(message).attributes.iter().flat_map(|it| match it {
                    LinkAttribute::PropList(names) => &names[..],
                    _ => &[],
                });
                assert_eq!(names.filter(|it| matches!(it, Prop::AltIfName(_))).count(), 400);
            }
        });
    });
}

#[test]
fn a_request_that_cannot_be_sent_as_it_is_says_why_and_changes_nothing() {
    in_namespace(|| {
        block_on(async {
            let connection = Connection::open().unwrap();
            let before = loopback_mtu(&connection).await;
            let long = |length| LinkAttribute::IfAlias("x".repeat(length));
            let change = |extra: Vec<_>| {
                Message::SetLink(link(
                    LOOPBACK,
                    extra.into_iter().chain([LinkAttribute::Mtu(2000)]),
                ))
            };
            for (message, flags, words) in [
                (all_links(), NLM_F_DUMP, "call `dump`"),
                (change(vec![long(65_531)]), 0, "too long"),
                (change(vec![long(70_000)]), 0, "too long"),
                (change(vec![long(60_000); 500]), 0, "send a netlink request: Message too long"),
            ] {
                let error = connection.request(message, flags).await.unwrap_err();
                assert!(error.to_string().contains(words), "{error}");
            }
            let items: Vec<_> = connection.dump(set_mtu(2000)).collect().await;
            assert!(
                matches!(&items[..], [Err(Error::Io(e))] if e.kind() == ErrorKind::InvalidInput)
            );
            assert_eq!(loopback_mtu(&connection).await, before);
        });
    });
}

#[test]
fn a_notification_takes_the_priority_of_the_task_that_awaits_it() {
    with_ip(|| {
        block_on(async {
            let connection = Connection::open().unwrap();
            let order = Rc::new(RefCell::new(Vec::new()));
            let tasks = [Priority::IDLE, Priority::IMPORTANT, Priority::NORMAL].map(|priority| {
                let (mut changes, order) =
                    (connection.subscribe([Group::LINK]).unwrap(), order.clone());
                sdev::task::Builder::new().priority(priority).spawn(async move {
                    next_mtu(&mut changes).await.unwrap();
                    order.borrow_mut().push(priority);
                })
            });
            sleep(Duration::from_millis(20)).await;
            ip("link set lo mtu 2000");
            join_all(tasks).await;
            assert_eq!(*order.borrow(), [Priority::IMPORTANT, Priority::NORMAL, Priority::IDLE]);
        });
    });
}
