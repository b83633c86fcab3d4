//! Dumps: taking turns, back-pressure and interruptions.

use std::cell::Cell;
use std::time::Duration;

use futures::future::{join, join_all};
use futures::stream::FusedStream;
use futures::{StreamExt, TryStreamExt};
use rustix::net::sockopt;
use sdev::block_on;
use sdev::netlink::packet_route::RouteNetlinkMessage as Message;
use sdev::netlink::packet_route::address::AddressMessage;
use sdev::netlink::{Connection, Error, Group};
use sdev::time::sleep;

use crate::messages::*;
use crate::namespace::{add_pairs, in_namespace, ip, ip_for_each, with_ip};
use crate::sockets::{exposed_connection, has_input};

/// Makes the list of links longer than a dump may queue at ease, and gives its length.
fn add_many_links() -> usize {
    add_pairs(200);
    ip("link").lines().count()
}

/// A connection whose socket holds only a few parts of a dump.
fn narrow_connection() -> (Connection, std::os::fd::OwnedFd) {
    let (connection, socket) = exposed_connection();
    sockopt::set_socket_recv_buffer_size(&socket, 64 << 10).unwrap();
    (connection, socket)
}

#[test]
fn dumps_take_turns_in_order_also_behind_one_that_was_abandoned() {
    with_ip(|| {
        let links = add_many_links();
        block_on(async {
            let (connection, _) = narrow_connection();
            let mut abandoned = connection.dump(all_links());
            abandoned.try_next().await.unwrap().unwrap();
            drop(abandoned);
            let finished = Cell::new(0);
            join_all((0..5).map(async |turn| {
                assert_eq!(count_links(&connection).await.unwrap(), links);
                assert_eq!(finished.replace(turn + 1), turn);
            }))
            .await;
        });
    });
}

#[test]
fn the_reader_of_a_dump_may_make_requests_and_other_dumps() {
    with_ip(|| {
        let links = add_many_links();
        block_on(async {
            let (connection, _) = narrow_connection();
            let (mut dump, mut seen) = (connection.dump(all_links()), 0);
            while let Some(entry) = dump.try_next().await.unwrap() {
                if seen == 0 {
                    assert_eq!(count_links(&connection).await.unwrap(), links);
                }
                seen += 1;
                assert_eq!(as_link(&entry).header.index > 1, seen > 1);
            }
            assert!(dump.is_terminated() && dump.next().await.is_none());
            let ask = async |entry: Message| {
                let index = as_link(&entry).header.index;
                connection.request(get_link(index), 0).await
            };
            let asked: Vec<_> =
                connection.dump(all_links()).and_then(ask).try_collect().await.unwrap();
            assert_eq!((seen, asked.len()), (links, links));
        });
    });
}

#[test]
fn a_dump_stays_with_the_kernel_until_it_is_read_although_a_subscriber_waits() {
    with_ip(|| {
        let links = add_many_links();
        block_on(async {
            let (connection, socket) = narrow_connection();
            let mut changes = connection.subscribe([Group::LINK]).unwrap();
            let listener = sdev::spawn(async move { next_mtu(&mut changes).await });
            let mut dump = connection.dump(all_links());
            for _ in 0..50 {
                dump.try_next().await.unwrap().unwrap();
                sleep(Duration::from_millis(1)).await;
            }
            assert!(has_input(&socket), "the subscriber has read the whole dump");

            // A reader that has stopped holds nobody back, and loses nothing.
            ip("link set lo mtu 2000");
            assert_eq!(listener.await.unwrap().unwrap(), 2000);
            assert_eq!(dump.try_collect::<Vec<_>>().await.unwrap().len(), links - 50);
        });
    });
}

#[test]
fn a_subscriber_hears_of_changes_past_a_dump_that_nobody_reads() {
    with_ip(|| {
        add_many_links();
        block_on(async {
            let (connection, _) = narrow_connection();
            let mut changes = connection.subscribe([Group::LINK]).unwrap();
            let mut dump = connection.dump(all_links());
            dump.try_next().await.unwrap();
            let change = async {
                sleep(Duration::from_millis(10)).await;
                ip("link set lo mtu 2000");
            };
            assert_eq!(join(next_mtu(&mut changes), change).await.0.unwrap(), 2000);
        });
    });
}

#[test]
fn a_dump_that_a_change_interrupts_says_so_last() {
    with_ip(|| {
        let links = add_many_links();
        block_on(async {
            let (connection, _) = narrow_connection();
            let mut dump = connection.dump(all_links());
            dump.try_next().await.unwrap();
            ip("link add late type veth");
            let mut rest: Vec<_> = dump.collect().await;
            assert!(matches!(rest.pop(), Some(Err(Error::DumpInterrupted))));
            assert!(rest.iter().all(Result::is_ok));
            assert_eq!(count_links(&connection).await.unwrap(), links + 2);
        });
    });
}

#[test]
fn a_dump_is_filtered_by_its_fields_and_a_bad_filter_is_refused() {
    with_ip(|| {
        add_pairs(1);
        ip_for_each(5, |n| format!("address add 192.0.2.{n} dev {}", ["lo", "a0"][n % 2]));
        block_on(async {
            let connection = Connection::open().unwrap();
            let mut filter = AddressMessage::default();
            filter.header.family = sdev::netlink::packet_route::AddressFamily::Inet;
            filter.header.index = LOOPBACK;
            let dump = connection.dump(Message::GetAddress(filter.clone()));
            assert_eq!(dump.try_collect::<Vec<_>>().await.unwrap().len(), 3);

            filter.header.prefix_len = 8;
            let items: Vec<_> = connection.dump(Message::GetAddress(filter)).collect().await;
            let [Err(Error::Refused { errno: libc::EINVAL, explanation: Some(words), .. })] =
                &items[..]
            else {
                panic!("{items:?}")
            };
            assert!(words.contains("Invalid values in header"), "{words}");
        });
    });
}

#[test]
fn a_dump_gets_through_a_socket_that_is_smaller_than_its_parts() {
    with_ip(|| {
        add_pairs(50);
        let (connection, socket) = exposed_connection();
        for size in [0, 8 << 10, 16 << 10, 32 << 10] {
            sockopt::set_socket_recv_buffer_size(&socket, size).unwrap();
            assert_eq!(block_on(count_links(&connection)).unwrap(), ip("link").lines().count());
        }
    });
}

#[test]
fn an_empty_table_is_an_empty_stream() {
    in_namespace(|| {
        let addresses = Message::GetAddress(Default::default());
        assert_eq!(block_on(Connection::open().unwrap().dump(addresses).count()), 0);
    });
}
