//! Several taps of one log, as at a branch of a circuit.

mod common;

use common::*;
use termline_log::*;

fn tapped() -> (Tap, Writer) {
    let log = log(datagram_params(LogKind::Exclusive));
    (
        Tap::attach(log.clone()).unwrap(),
        Writer::attach(log.clone(), log.writers().add().unwrap(), true).unwrap(),
    )
}

#[test]
fn a_fork_starts_at_any_frame_that_its_parent_has_followed_and_no_further() {
    let (mut keeper, mut writer) = tapped();
    publish(&mut writer, 0..10, 1000);
    let mut first = keeper.fork(Position(u64::MAX)).unwrap();
    let sent = datagrams(&mut first, 1408);
    assert_eq!((sent.len(), keeper.scanned()), (10, Position(0)));

    let (mut unrelated, _) = tapped();
    unrelated.follow(&first);
    assert_eq!(unrelated.scanned(), Position(0));

    keeper.follow(&first);
    let mut second = keeper.fork(sent[4].0).unwrap();
    keeper.follow(&second);
    assert_eq!(keeper.scanned(), first.scanned());
    assert_eq!(datagrams(&mut second, 1408), sent[4..]);
}

#[test]
fn a_fork_holds_the_log_until_it_is_dropped() {
    let (mut keeper, mut writer) = tapped();
    let fork = keeper.fork(Position(0)).unwrap();
    assert!(fill(&mut writer, 1000) > 0);
    datagrams(&mut keeper, 1408);
    keeper.release_to(keeper.scanned());
    assert_eq!(fill(&mut writer, 1000), 0);
    drop(fork);
    assert!(fill(&mut writer, 1000) > 0);
}

#[test]
fn no_fork_is_made_behind_a_writer_that_is_looking_for_holders() {
    let exposed = Exposed::new(datagram_params(LogKind::Exclusive));
    let keeper = Tap::attach(exposed.log.clone()).unwrap();
    // As a writer leaves the floor between its first look and the end of its second.
    exposed.write(exposed.trailer + 2 * 128, TERM as u64);
    assert_eq!(exposed.log.floor(), Position(TERM as u64));
    assert!(matches!(keeper.fork(Position(0)), Err(JoinError::Overtaken)));
    drop(keeper);
    assert_eq!(exposed.log.receivers().status().slowest, None);
}

#[test]
fn a_tap_skips_no_open_claim_and_knows_the_number_of_its_message() {
    for before in [0, 3] {
        let log = log(datagram_params(LogKind::Shared));
        let mut tap = Tap::attach(log.clone()).unwrap();
        let attach = || Writer::attach(log.clone(), log.writers().add().unwrap(), true).unwrap();
        let (mut slow, mut quick) = (attach(), attach());
        publish(&mut quick, 0..before, 100);
        let open = log.tail().position;
        let claim = slow.claim(100).unwrap();
        quick.offer(b"before the tail").unwrap();
        let tail = log.tail().position;
        quick.offer(b"after the tail").unwrap();

        assert!(!tap.skip_to(tail));
        assert_eq!((tap.scanned(), tap.sequence_from(open)), (open, Sequence(before)));
        claim.commit();
        assert!(tap.skip_to(tail));
        assert_eq!((tap.scanned(), tap.sequence_from(tail)), (tail, Sequence(before + 2)));
    }
}

#[test]
fn a_tap_is_in_the_way_a_term_before_it_stops_the_writer() {
    let (mut tap, mut writer) = tapped();
    while !tap.is_in_the_way() {
        writer.offer(&[0; 992]).unwrap();
    }
    let term = tap.log().params().term_length;
    assert_eq!(fill(&mut writer, 992), term / 1024);
    assert!(tap.skip_to(tap.log().tail().position));
    tap.release_to(Position(2 * term as u64));
    assert!(tap.is_in_the_way());
    tap.release_to(Position(2 * term as u64 + 1));
    assert!(!tap.is_in_the_way());
}
