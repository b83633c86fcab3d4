//! What a real kernel cannot be made to do in a test: wrap the counter, or send bad lengths.

use netlink_packet_core::{NLM_F_ACK_TLVS, NLM_F_DUMP_INTR, NLMSG_DONE, NLMSG_ERROR};
use netlink_packet_route::RouteNetlinkMessage;

use super::*;
use crate::netlink::queues::{NOTIFICATIONS_BOUND, REPLIES_BOUND, Reply};

const LINK: u16 = libc::RTM_NEWLINK;

fn message(kind: u16, flags: u16, sequence: u32, payload: &[u8]) -> Vec<u8> {
    let length = (16 + payload.len() as u32).to_ne_bytes();
    let (kind, flags) = (kind.to_ne_bytes(), flags.to_ne_bytes());
    [&length[..], &kind, &flags, &sequence.to_ne_bytes(), &[0; 4], payload].concat()
}

/// Sends a request, and gives the sequence number that went out.
fn send(router: &mut Router, kind: Kind) -> u32 {
    let request = wire::encode(&RouteNetlinkMessage::GetLink(Default::default()), 0).unwrap();
    router.begin(kind, request);
    let mut sequence = None;
    router.send_next(true, |bytes| {
        sequence = Some(wire::frames(bytes).next().unwrap().unwrap().header.sequence_number);
        Ok(())
    });
    sequence.unwrap()
}

fn take(router: &mut Router, sequence: u32) -> Option<Reply> {
    router.exchanges.get_mut(&sequence).unwrap().take()
}

fn subscribe(router: &mut Router, group: Group) -> usize {
    router.subscribe(vec![group], false)
}

#[test]
fn a_counter_that_wraps_skips_zero_and_the_numbers_in_use() {
    let mut router = Router::default();
    assert_eq!([Kind::Request, Kind::Dump].map(|kind| send(&mut router, kind)), [1, 2]);
    router.forget(2);
    router.last_sequence = u32::MAX - 1;
    assert_eq!([(); 2].map(|()| send(&mut router, Kind::Request)), [u32::MAX, 3]);
}

#[test]
fn a_reply_with_sequence_zero_and_a_broadcast_acknowledgement_complete_nothing() {
    let mut router = Router::default();
    let sequence = send(&mut router, Kind::Request);
    router.route_reply(&message(NLMSG_ERROR, 0, 0, &[0; 20]));
    router.route_broadcast(Group::LINK, &message(NLMSG_ERROR, 0, sequence, &[0; 20]));
    router.route_reply(&message(NLMSG_NOOP, 0, sequence, &[]));
    assert!(take(&mut router, sequence).is_none());
}

#[test]
fn an_interruption_counts_on_any_part_of_a_dump() {
    for (part, done) in [(NLM_F_DUMP_INTR, 0), (0, NLM_F_DUMP_INTR)] {
        let mut router = Router::default();
        let dump = send(&mut router, Kind::Dump);
        router.route_reply(&message(LINK, part, dump, &[0; 16]));
        router.route_reply(&message(NLMSG_DONE, done, dump, &[0; 4]));
        assert!(matches!(take(&mut router, dump), Some(Reply::Part(_))));
        assert!(matches!(take(&mut router, dump), Some(Reply::End(Err(Error::DumpInterrupted)))));
    }
}

#[test]
fn an_answer_that_an_overrun_took_is_reported_once_the_socket_is_empty() {
    let mut router = Router::default();
    let [answered, dropped] = [(); 2].map(|()| send(&mut router, Kind::Request));
    router.note_overrun();
    router.route_reply(&message(NLMSG_ERROR, 0, answered, &[0; 20]));
    router.note_empty();
    assert!(matches!(take(&mut router, answered), Some(Reply::End(Ok(())))));
    assert!(matches!(take(&mut router, dropped), Some(Reply::End(Err(Error::ReplyLost)))));
}

#[test]
fn a_dump_overflows_one_part_over_its_bound() {
    for over in [0, 1] {
        let mut router = Router::default();
        let dump = send(&mut router, Kind::Dump);
        let part = message(LINK, 0, dump, &vec![0; (1 << 20) - 16]);
        (0..(REPLIES_BOUND >> 20) + over).for_each(|_| router.route_reply(&part));
        router.route_reply(&message(NLMSG_DONE, 0, dump, &[0; 4]));
        let first = take(&mut router, dump).unwrap();
        assert_eq!(matches!(first, Reply::End(Err(Error::DumpOverflowed))), over == 1);
        send(&mut router, Kind::Dump);
    }
}

#[test]
fn a_subscriber_overflows_one_message_over_its_bound() {
    for over in [0, 1] {
        let mut router = Router::default();
        let key = subscribe(&mut router, Group::LINK);
        let change = message(LINK, 0, 0, &[0; 1024 - 16]);
        let fit = NOTIFICATIONS_BOUND / 1024;
        (0..fit + over).for_each(|_| router.route_broadcast(Group::LINK, &change));
        let heard: Vec<_> = std::iter::from_fn(|| router.subscribers[key].take()).collect();
        match over {
            0 => assert_eq!(heard.iter().flatten().count(), fit),
            _ => assert!(matches!(heard[..], [Err(Error::EventsLost), Ok(_)])),
        }
    }
}

#[test]
fn a_bad_length_fails_only_those_whom_the_message_is_for() {
    for length in [0, 15, 33, u32::MAX] {
        let mut router = Router::default();
        let [hit, spared] = [(); 2].map(|()| send(&mut router, Kind::Request));
        let [link, other] = [Group::LINK, Group::NEIGHBOUR].map(|it| subscribe(&mut router, it));
        let mut bad = message(LINK, 0, hit, &[0; 16]);
        bad[..4].copy_from_slice(&length.to_ne_bytes());
        router.route_reply(&bad);
        router.route_broadcast(Group::LINK, &bad);
        assert!(matches!(take(&mut router, hit), Some(Reply::End(Err(Error::Malformed { .. })))));
        assert!(matches!(router.subscribers[link].take(), Some(Err(Error::Malformed { .. }))));
        assert!(take(&mut router, spared).is_none() && router.subscribers[other].take().is_none());
    }
}

/// Attributes, some of them nested, whose lengths are mostly true.
fn attributes(random: &mut fastrand::Rng, depth: u8) -> Vec<u8> {
    let mut bytes = Vec::new();
    for _ in 0..random.usize(..4) {
        let value = match random.bool() && depth > 0 {
            true => attributes(random, depth - 1),
            false => (0..random.usize(..24)).map(|_| random.u8(..4)).collect(),
        };
        let length = if random.u8(..8) == 0 { random.u16(..40) } else { 4 + value.len() as u16 };
        let kind = if random.bool() { random.u16(..12) } else { random.u16(..72) };
        bytes.extend([&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &value].concat());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}

fn damaged_datagram(random: &mut fastrand::Rng, sequence: u32) -> Vec<u8> {
    let mut datagram = Vec::new();
    for _ in 0..random.usize(1..4) {
        // Each type with the length of its fixed part.
        let kinds = [(2, 20), (3, 4), (16, 16), (20, 8), (24, 12), (28, 12), (32, 12), (36, 20)];
        let (kind, fixed) = random.choice(kinds).unwrap();
        let mut payload = vec![0; fixed];
        payload[0] = random.choice([0, 2, 7, 10]).unwrap();
        if kind <= NLMSG_DONE {
            payload[..4].copy_from_slice(&random.choice([0, -1, i32::MIN]).unwrap().to_ne_bytes());
        }
        payload.extend(attributes(random, 3));
        let mut bytes = message(kind, NLM_F_ACK_TLVS | random.u16(..) & 0x100, sequence, &payload);
        if random.u8(..6) == 0 {
            let length = if random.bool() { random.u32(..64) } else { random.u32(..) };
            bytes[..4].copy_from_slice(&length.to_ne_bytes());
        }
        datagram.extend(bytes);
    }
    if random.u8(..6) == 0 {
        datagram.truncate(random.usize(..datagram.len()));
    }
    datagram
}

#[test]
fn damaged_datagrams_give_errors_and_never_a_panic_or_an_endless_loop() {
    let (mut parsed, mut malformed) = (0, 0);
    for seed in 0..20_000 {
        let mut router = Router::default();
        let (dump, key) = (send(&mut router, Kind::Dump), subscribe(&mut router, Group::LINK));
        let datagram = damaged_datagram(&mut fastrand::Rng::with_seed(seed), dump);
        let most = datagram.len() / 16 + 1;
        assert!(wire::frames(&datagram).take(most + 1).count() <= most, "seed {seed}");
        router.route_reply(&datagram);
        router.route_broadcast(Group::LINK, &datagram);
        while let Some(item) = router.subscribers[key].take() {
            match item.and_then(|(_, frame)| frame.parse()) {
                Ok(_) => parsed += 1,
                Err(Error::Malformed { .. }) => malformed += 1,
                Err(other) => panic!("seed {seed}: {other}"),
            }
        }
    }
    assert!(parsed > 1000 && malformed > 1000, "{parsed} parsed, {malformed} malformed");
}

#[test]
fn the_end_of_a_dump_wakes_only_the_next_and_one_that_is_dropped_passes_its_turn_on() {
    let mut router = Router::default();
    let running = send(&mut router, Kind::Dump);
    let request = wire::encode(&RouteNetlinkMessage::GetLink(Default::default()), 0).unwrap();
    let queued: Vec<_> = (0..1000).map(|_| router.begin(Kind::Dump, request.clone())).collect();
    for sequence in &queued {
        router.exchanges.get_mut(sequence).unwrap().waker = Some(Waker::noop().clone());
    }
    router.route_reply(&message(NLMSG_DONE, 0, running, &[0; 4]));
    for sequence in queued {
        assert_eq!(mem::take(&mut router.woken).len(), 1);
        assert!(router.forget(sequence).unwrap().waker.is_none());
    }
    assert!(!router.send_next(true, |_| panic!("all were dropped")));
}
