//! Notifications: who hears them, and what is said when some are lost.

use std::io::ErrorKind;
use std::time::Duration;

use futures::StreamExt;
use rustix::net::sockopt;
use sdev::block_on;
use sdev::netlink::packet_core::{NLM_F_CREATE, NLM_F_ECHO};
use sdev::netlink::packet_route::RouteNetlinkMessage as Message;
use sdev::netlink::{Connection, Error, Group};

use crate::messages::*;
use crate::namespace::{change_mtu, in_namespace, ip, with_ip};
use crate::sockets::{address, exposed_connection};
use crate::support::cpu_time;

#[test]
fn a_broadcast_with_the_port_and_sequence_of_a_pending_request_is_still_a_broadcast() {
    in_namespace(|| {
        block_on(async {
            let (connection, socket) = exposed_connection();
            let mut addresses = connection.subscribe([Group::IPV4_ADDRESS]).unwrap();
            let mut links = connection.subscribe([Group::LINK]).unwrap();
            for (sequence, flags) in [(1, NLM_F_CREATE), (2, NLM_F_CREATE | NLM_F_ECHO)] {
                assert_eq!(connection.request(add_address(sequence), flags).await.unwrap(), []);
                let heard = addresses.next().await.unwrap().unwrap();
                assert!(matches!(heard.message, Message::NewAddress(_)));
                assert_eq!(heard.group, Group::IPV4_ADDRESS);
                assert_eq!(heard.header.sequence_number, u32::from(sequence));
                assert_eq!(heard.header.port_number, address(&socket).pid());
            }
            assert_silent(&connection, &mut links).await;
        });
    });
}

#[test]
fn a_burst_from_another_process_is_heard_whole_and_in_order_by_every_subscriber() {
    with_ip(|| {
        block_on(async {
            let connection = Connection::open().unwrap();
            let subscribers = [(); 2].map(|()| connection.subscribe([Group::LINK; 2]).unwrap());
            // Few enough for the buffer that an ordinary user gets.
            change_mtu(50);
            for mut changes in subscribers {
                for mtu in 2000..2050 {
                    assert_eq!(next_mtu(&mut changes).await.unwrap(), mtu);
                }
                assert_silent(&connection, &mut changes).await;
            }
        });
    });
}

#[test]
fn a_long_burst_has_no_gap_that_is_not_reported() {
    with_ip(|| {
        block_on(async {
            let connection = Connection::open().unwrap();
            let mut changes = connection.subscribe([Group::LINK]).unwrap();
            let burst = std::thread::spawn(|| change_mtu(10_000));
            let mut last = Some(1999);
            while last != Some(11_999) {
                match next_mtu(&mut changes).await {
                    Ok(mtu) => assert!(last.replace(mtu).is_none_or(|last| mtu == last + 1)),
                    Err(Error::EventsLost) if loopback_mtu(&connection).await == 11_999 => break,
                    Err(Error::EventsLost) => last = None,
                    Err(error) => panic!("{error}"),
                }
            }
            burst.join().unwrap();
        });
    });
}

#[test]
fn an_overrun_is_reported_to_every_subscriber_with_nothing_stale_after_it() {
    with_ip(|| {
        block_on(async {
            let (connection, socket) = exposed_connection();
            sockopt::set_socket_recv_buffer_size(&socket, 16 << 10).unwrap();
            let mut subscribers = [(); 2].map(|()| connection.subscribe([Group::LINK]).unwrap());
            for _ in 0..2 {
                change_mtu(100);
                // The kernel would drop the answer if this were sent at once.
                connection.request(set_mtu(9000), 0).await.unwrap();
                for changes in &mut subscribers {
                    let loss = next_mtu(changes).await.unwrap_err();
                    assert!(loss.to_string().contains("events were lost"), "{loss}");
                    assert_eq!(next_mtu(changes).await.unwrap(), 9000);
                }
            }
        });
    });
}

#[test]
fn a_subscriber_that_falls_behind_is_told_and_the_others_lose_nothing() {
    in_namespace(|| {
        block_on(async {
            let connection = Connection::open().unwrap();
            let [mut slow, mut quick] =
                [(); 2].map(|()| connection.subscribe([Group::LINK]).unwrap());
            for mtu in 2000..7000 {
                connection.request(set_mtu(mtu), 0).await.unwrap();
                assert_eq!(next_mtu(&mut quick).await.unwrap(), mtu);
            }
            assert!(matches!(next_mtu(&mut slow).await, Err(Error::EventsLost)));
            for mtu in next_mtu(&mut slow).await.unwrap() + 1..7000 {
                assert_eq!(next_mtu(&mut slow).await.unwrap(), mtu);
            }
        });
    });
}

#[test]
fn a_new_subscriber_never_takes_what_an_old_one_left_for_the_latest() {
    with_ip(|| {
        block_on(async {
            let connection = Connection::open().unwrap();
            let old = connection.subscribe([Group::LINK]).unwrap();
            ip("link set lo mtu 2000");
            drop(old);
            ip("link set lo mtu 3000");
            let mut new = connection.subscribe([Group::LINK]).unwrap();
            assert!(matches!(next_mtu(&mut new).await, Err(Error::EventsLost)));
            drop(new);
            let mut newest = connection.subscribe([Group::LINK]).unwrap();
            ip("link set lo mtu 4000");
            assert_eq!(next_mtu(&mut newest).await.unwrap(), 4000);
        });
    });
}

#[test]
fn a_group_is_left_with_its_last_subscriber_and_a_failed_subscription_joins_none() {
    in_namespace(|| {
        let (connection, socket) = exposed_connection();
        let both = connection.subscribe([Group::LINK, Group::NEIGHBOUR]).unwrap();
        let one = connection.subscribe([Group::LINK]).unwrap();
        assert_eq!(address(&socket).groups(), 0b101);
        drop(both);
        for unknown in [0, 9999] {
            let groups = [Group::LINK, Group::IPV4_ROUTE, Group::new(unknown)];
            let error = connection.subscribe(groups).unwrap_err();
            assert!(
                error.to_string().contains(&format!("join netlink group {unknown}")),
                "{error}"
            );
        }
        assert_eq!(connection.subscribe([]).unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(address(&socket).groups(), 0b1);
        drop(one);
        assert_eq!(address(&socket).groups(), 0);
    });
}

#[test]
fn a_message_that_cannot_be_parsed_is_one_error_in_its_place() {
    with_ip(|| {
        block_on(async {
            let connection = Connection::open().unwrap();
            let mut changes = connection.subscribe([Group::LINK]).unwrap();
            let links = count_links(&connection).await.unwrap();
            // The parser insists on UTF-8, which the kernel does not.
            ip(b"link add \xff index 50 type veth peer name fine index 51\nlink set lo mtu 2000");
            let heard: Vec<_> = changes.by_ref().take(3).collect().await;
            assert!(matches!(heard[..], [Ok(_), Err(Error::Malformed { .. }), Ok(_)]), "{heard:?}");

            let listed: Vec<_> = connection.dump(all_links()).collect().await;
            assert!(matches!(listed[links..], [Err(Error::Malformed { .. }), Ok(_)]), "{listed:?}");
            let error = connection.request(get_link(50), 0).await.unwrap_err();
            assert!(error.to_string().contains("cannot parse a netlink message"), "{error}");
            assert_eq!(loopback_mtu(&connection).await, 2000);
        });
    });
}

#[test]
fn a_consumer_that_panics_affects_no_other() {
    with_ip(|| {
        block_on(async {
            let connection = Connection::open().unwrap();
            let [mut doomed, mut other] =
                [(); 2].map(|()| connection.subscribe([Group::LINK]).unwrap());
            let mut dump = connection.dump(all_links());
            let consumer = sdev::spawn(async move {
                let read = (dump.next().await, doomed.next().await);
                panic!("a consumer fails on {}", read.0.is_some());
            });
            change_mtu(2);
            assert!(consumer.await.unwrap_err().is_panic());
            assert_eq!(next_mtu(&mut other).await.unwrap(), 2000);
            assert_eq!(next_mtu(&mut other).await.unwrap(), 2001);
            assert!(count_links(&connection).await.unwrap() >= 1);
        });
    });
}

#[test]
fn waiting_subscribers_and_unread_notifications_cost_no_time() {
    with_ip(|| {
        block_on(async {
            let [unread, mut waiting] = [Group::LINK, Group::IPV4_RULE]
                .map(|group| Connection::open().unwrap().subscribe([group]).unwrap());
            change_mtu(10);
            let before = cpu_time();
            assert!(sdev::time::timeout(Duration::from_millis(300), waiting.next()).await.is_err());
            assert!(cpu_time() - before < Duration::from_millis(100));
            drop(unread);
        });
    });
}
