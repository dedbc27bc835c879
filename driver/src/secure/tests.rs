//! What encryption does when the wire loses, repeats or alters datagrams.

use super::pair::{Pair, SOCKET, address, encryption, forge_sealed, keys};
use super::*;

impl Pair {
    fn count(&self, end: usize, counter: Counter) -> u64 {
        self.ends[end].counters.get(counter)
    }
}

#[test]
fn the_first_datagram_waits_for_the_handshake_and_nothing_travels_in_the_clear() {
    let mut pair = Pair::new([&[1], &[1]]);
    assert!(pair.talk() && pair.talk());
    assert!(pair.overheard.iter().all(|(_, bytes)| !bytes.windows(6).any(|it| it == b"secret")));
}

#[test]
fn no_altered_replayed_or_reflected_datagram_is_opened_or_does_harm() {
    let mut pair = Pair::new([&[1], &[1]]);
    assert!(pair.talk() && pair.talk());
    pair.opened = Default::default();
    for (to, datagram) in pair.overheard.clone() {
        pair.now = pair.now + HELLO_PERIOD;
        pair.deliver(to, &datagram);
        pair.deliver(1 - to, &datagram);
        pair.settle();
    }
    assert!(pair.count(0, Counter::Replayed) >= 2 && pair.count(1, Counter::Replayed) >= 2);

    pair.post(0, b"genuine");
    let genuine = pair.sent[0].pop().unwrap();
    for bit in 0..genuine.len() * 8 {
        let mut altered = genuine.clone();
        altered[bit / 8] ^= 1 << (bit % 8);
        pair.deliver(1, &altered);
        pair.deliver(1, &genuine[..bit / 8]);
    }
    assert_eq!(pair.opened, <[Vec<Vec<u8>>; 2]>::default());
    pair.deliver(1, &genuine);
    assert_eq!(pair.opened[1], [b"genuine"]);
}

#[test]
fn a_recorded_connection_is_worthless_against_a_restarted_peer_which_is_soon_called_again() {
    let mut pair = Pair::new([&[1], &[1]]);
    assert!(pair.talk());
    (pair.ends[1], pair.opened) = (encryption(&[1]), Default::default());
    for (_, datagram) in pair.overheard.clone().into_iter().filter(|(to, _)| *to == 1) {
        pair.deliver(1, &datagram);
    }
    pair.settle();
    assert!(pair.opened[1].is_empty());
    for _ in 0..15 {
        pair.now = pair.now + Duration::from_millis(100);
        pair.post(0, b"again");
        pair.settle();
    }
    assert_eq!(pair.opened[1].last().unwrap(), b"again");
}

#[test]
fn a_forged_welcome_does_not_spoil_the_call() {
    let mut pair = Pair::new([&[1], &[1]]);
    pair.post(0, b"first");
    let hello = pair.sent[0].pop().unwrap();
    pair.deliver(1, &hello);
    let mut forged = pair.sent[1][0].clone();
    forged[20] ^= 1;
    pair.deliver(0, &forged);
    pair.settle();
    assert_eq!(
        (pair.count(0, Counter::Unauthentic), &pair.opened[1][..]),
        (1, &[b"first".to_vec()][..])
    );
}

#[test]
fn a_wrong_key_is_named_at_both_ends() {
    let mut pair = Pair::new([&[1], &[2]]);
    pair.post(0, b"lost");
    pair.settle();
    assert!(pair.opened[1].is_empty());
    assert!(pair.ends.iter().all(|encryption| encryption.problems[0].contains("wrong key")));
}

#[test]
fn keys_are_changed_and_sessions_renewed_without_losing_a_datagram() {
    let mut pair = Pair::new([&[1], &[1]]);
    assert!(pair.talk());
    for (end, held) in [(0, &[1, 2][..]), (1, &[1, 2]), (0, &[2]), (1, &[2])] {
        pair.ends[end].set_keys(keys(held), pair.now);
        assert!((0..1300).all(|_| pair.talk()), "with {held:?} at end {end}");
    }
    assert!(pair.count(0, Counter::Handshakes) >= 5);
    assert!(pair.ends.iter().all(|encryption| encryption.by_id.len() <= 8));
}

#[test]
fn a_peer_whose_key_is_removed_is_cut_off() {
    let mut pair = Pair::new([&[1, 2], &[1]]);
    assert!((0..3).any(|_| pair.talk()));
    pair.ends[0].set_keys(keys(&[2]), pair.now);
    pair.now = pair.now + peer::GRACE;
    for _ in 0..20 {
        pair.talk();
        assert!(pair.opened.iter().all(Vec::is_empty));
    }
}

#[test]
fn copies_of_a_hello_from_many_addresses_take_bounded_room_and_time() {
    let mut pair = Pair::new([&[1], &[1]]);
    assert!(pair.talk());
    let hello = pair.overheard[0].1.clone();
    for port in 0..20_000 {
        let from = (SOCKET, SocketAddr::from(([192, 0, 2, 9], port)).into());
        pair.ends[1].open(from, &hello, &mut [], pair.now, &mut Vec::new());
    }
    assert!(pair.ends[1].remotes.len() <= HELLO_BUDGET as usize && pair.talk());
}

#[test]
fn no_datagram_that_is_cut_short_or_padded_is_opened_or_parts_the_peers() {
    for length in [0, 3, 4, 8, 11, 12, 27, 28, 59, 63, 65, 65_507] {
        forge_sealed(&Vec::from_iter((0..24).map(|choice| (choice, Some(length), Vec::new()))));
    }
}

#[test]
fn a_forged_refusal_that_comes_before_the_welcome_does_not_spoil_the_call() {
    for held in [&[1][..], &[1, 2]] {
        let mut pair = Pair::new([held, held]);
        pair.post(0, b"first");
        let refusal = [b"TLK3", &pair.sent[0][0][4..8]].concat();
        pair.deliver(0, &refusal);
        pair.settle();
        assert_eq!(pair.opened[1], [b"first"]);
    }
}

#[test]
fn a_copy_of_a_hello_neither_moves_a_link_nor_keeps_it_alive() {
    let mut pair = Pair::new([&[1], &[1]]);
    pair.post(0, b"first");
    pair.settle();
    let moved = Peer { local: Some([192, 0, 2, 7].into()), ..address(0) };
    let (hello, later) = (&pair.overheard[0].1, pair.now + Duration::from_secs(100));
    pair.ends[1].open((SOCKET, moved), hello, &mut [], later, &mut Vec::new());
    let remote = &pair.ends[1].remotes[0];
    assert_eq!((remote.peer, remote.used_at), (address(0), pair.now));
}

#[test]
fn a_welcome_that_is_lost_for_minutes_is_not_repeated_once_it_has_expired() {
    let mut pair = Pair::new([&[1], &[1]]);
    for _ in 0..200 {
        pair.post(0, b"lost");
        let hello = pair.sent[0].pop().unwrap();
        pair.deliver(1, &hello);
        pair.sent[1].clear();
        pair.now = pair.now + Duration::from_secs(1);
    }
    pair.post(0, b"through");
    pair.settle();
    assert_eq!(pair.opened[1], [b"through"]);
}

#[test]
fn a_call_that_the_peers_own_has_overtaken_is_not_completed_later() {
    let mut pair = Pair::new([&[1], &[1]]);
    pair.post(0, b"first");
    let hello = pair.sent[0].pop().unwrap();
    pair.deliver(1, &hello);
    let late = pair.sent[1].pop().unwrap();
    pair.post(1, b"second");
    pair.settle();
    // From here on end 1 is the first to call.
    for _ in 0..2 {
        pair.now = pair.now + Duration::from_secs(121);
        pair.post(1, b"renew");
        pair.settle();
    }
    pair.deliver(0, &late);
    assert!(pair.talk());
}

#[test]
fn a_node_answers_its_own_hello_only_if_it_has_called_itself() {
    let mut pair = Pair::new([&[1], &[1]]);
    pair.post(0, b"for the other");
    let (node, own, mut wire) = (&mut pair.ends[0], (SOCKET, address(0)), Vec::new());
    node.allow_loop(SOCKET, own.1.address);
    node.open(own, &pair.sent[0][0], &mut [], pair.now, &mut wire);
    assert!(wire.is_empty());

    node.send(own, &mut std::iter::once(Part { bytes: b"own", last: true }), pair.now, &mut wire);
    let mut out = [0; 3];
    while !wire.is_empty() {
        node.open(own, &wire.remove(0), &mut out, pair.now, &mut wire);
    }
    assert_eq!(&out, b"own");
}

#[test]
fn a_hello_that_is_too_short_draws_no_answer_and_is_no_wrong_key() {
    let mut pair = Pair::new([&[1], &[1]]);
    pair.post(0, b"first");
    let hello = pair.sent[0].pop().unwrap();
    (0..hello.len()).for_each(|length| pair.deliver(1, &hello[..length]));
    assert_eq!((pair.sent[1].len(), pair.count(1, Counter::WrongKey)), (0, 0));
}
