//! Opening, inheriting, sharing and freeing a connection.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;

use futures::{StreamExt, poll};
use rustix::net::netlink::{self, SocketAddrNetlink};
use rustix::net::{self, AddressFamily, SendFlags, SocketType, sockopt};
use sdev::block_on;
use sdev::netlink::packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage};
use sdev::netlink::{Connection, Dump, Error, Group, Notification, Subscription};

use crate::messages::*;
use crate::namespace::{add_pairs, change_mtu, in_namespace, ip, with_ip};
use crate::sockets::{address, exposed_connection, route_socket};
use crate::support::open_descriptors;

#[test]
fn the_receive_buffer_is_8_mib_or_as_near_as_the_user_may_have() {
    let (_connection, socket) = exposed_connection();
    let granted = route_socket();
    sockopt::set_socket_recv_buffer_size_force(&granted, 8 << 20)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(&granted, 8 << 20))
        .unwrap();
    let size = |socket| sockopt::socket_recv_buffer_size(socket).unwrap();
    assert_eq!(size(&socket), size(&granted));
}

#[test]
fn an_inherited_socket_keeps_its_groups_and_the_notifications_that_wait_in_it() {
    with_ip(|| {
        let socket = route_socket();
        net::bind(&socket, &SocketAddrNetlink::new(4242, 1)).unwrap();
        ip("link set lo mtu 2000");
        let connection = Connection::from_fd(socket.try_clone().unwrap()).unwrap();
        let mut changes = connection.subscribe([Group::LINK, Group::NEIGHBOUR]).unwrap();
        assert_eq!(block_on(next_mtu(&mut changes)).unwrap(), 2000);
        drop((changes, connection));
        assert_eq!(address(&socket), SocketAddrNetlink::new(4242, 1));
    });
}

#[test]
fn a_dump_that_the_sockets_last_owner_left_running_is_not_taken_for_a_reply() {
    with_ip(|| {
        add_pairs(50);
        let (socket, mut request) = (route_socket(), NetlinkMessage::from(all_links()));
        request.header.flags = NLM_F_REQUEST | NLM_F_DUMP;
        request.header.sequence_number = 1;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        net::send(&socket, &bytes, SendFlags::empty()).unwrap();

        let connection = Connection::from_fd(socket).unwrap();
        assert_eq!(block_on(connection.request(get_link(LOOPBACK), 0)).unwrap().len(), 1);
        assert_eq!(block_on(count_links(&connection)).unwrap(), ip("link").lines().count());
    });
}

#[test]
fn a_descriptor_of_another_kind_is_refused() {
    let generic = net::socket(AddressFamily::NETLINK, SocketType::RAW, Some(netlink::GENERIC));
    let unix = std::os::unix::net::UnixDatagram::unbound().unwrap();
    let others: [OwnedFd; 3] = [generic.unwrap(), unix.into(), std::io::pipe().unwrap().0.into()];
    for other in others {
        let error = Connection::from_fd(other).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains("not a NETLINK_ROUTE socket"), "{error}");
    }
}

#[test]
fn the_source_has_a_description_on_every_loop_that_it_moves_to() {
    in_namespace(|| {
        let mut changes = Connection::open().unwrap().subscribe([Group::LINK]).unwrap();
        let mut check = move || {
            block_on(async {
                assert!(poll!(changes.next()).is_pending());
                let sources = sdev::runtime::dump();
                assert!(sources.contains(r#"source "route netlink""#), "{sources}");
            });
        };
        check();
        std::thread::spawn(check).join().unwrap();
    });
}

#[test]
fn the_last_handle_frees_the_connection_whatever_is_queued() {
    with_ip(|| {
        add_pairs(50);
        let at_first = open_descriptors();
        block_on(async {
            let without = open_descriptors();
            let connection = Connection::open().unwrap();
            let changes = connection.subscribe([Group::LINK]).unwrap();
            let [mut running, mut queued] = [(); 2].map(|()| connection.dump(all_links()));
            running.next().await.unwrap().unwrap();
            change_mtu(40);
            let _ = poll!(queued.next());
            let _ = poll!(Box::pin(connection.request(get_link(LOOPBACK), 0)));
            drop((connection, changes, running));
            assert_eq!(open_descriptors(), without + 1);
            drop(queued);
            assert_eq!(open_descriptors(), without);
            assert!(!sdev::runtime::dump().contains("netlink\""));
        });
        assert_eq!(open_descriptors(), at_first);
    });
}

#[test]
fn threads_share_a_connection() {
    fn check<T: Send + Sync + Unpin>() {}
    check::<(Connection, Dump, Subscription, Notification, Error)>();
    with_ip(|| {
        add_pairs(20);
        let (connection, links) = (Connection::open().unwrap(), ip("link").lines().count());
        let threads = [(); 4].map(|()| {
            let connection = connection.clone();
            let work = async move {
                for _ in 0..25 {
                    assert_eq!(connection.request(get_link(LOOPBACK), 0).await.unwrap().len(), 1);
                    assert_eq!(
                        connection.dump(all_links()).map(Result::unwrap).count().await,
                        links
                    );
                }
            };
            std::thread::spawn(|| block_on(work))
        });
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn a_forked_child_gets_errors_and_leaves_its_parents_subscription_alone() {
    with_ip(|| {
        let connection = Connection::open().unwrap();
        let mut changes = Some(connection.subscribe([Group::LINK]).unwrap());
        ip("link set lo mtu 2000");
        let child = crate::support::fork_in_use(|| {
            let heard = block_on(next_mtu(&mut changes.take().unwrap())).unwrap_err();
            let asked = block_on(connection.request(get_link(LOOPBACK), 0)).unwrap_err();
            for error in [heard, asked] {
                assert!(error.to_string().contains("opened before a fork"), "{error}");
            }
        });
        let output = child.wait();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        ip("link set lo mtu 2001");
        for mtu in [2000, 2001] {
            assert_eq!(block_on(next_mtu(changes.as_mut().unwrap())).unwrap(), mtu);
        }
    });
}

#[test]
fn an_overflow_has_the_kind_that_it_has_elsewhere() {
    use sdev::netlink::Error;
    for overflow in [Error::EventsLost, Error::ReplyLost, Error::DumpOverflowed] {
        assert_eq!(std::io::Error::from(overflow).kind(), ErrorKind::QuotaExceeded);
    }
}
