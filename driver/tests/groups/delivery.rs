//! Addressing, long messages and flow control.

use std::time::Duration;

use termline_client::group::{Group, GroupError, GroupEvent, GroupOptions, To};
use termline_client::{Error, OfferError};

use crate::support::{DEADLINE, Host, Mesh, noise};
use crate::{ORDERS, gather, message, next};

fn address_each_way([a, b, c]: [Group; 3]) {
    let red = || To::Subgroup("red".into());
    c.join_subgroup("red", DEADLINE).unwrap();
    for group in [&a, &b, &c] {
        assert_eq!(next(group), GroupEvent::JoinedSubgroup(c.id(), "red".into()));
    }
    let long = noise(700_000, 1);
    a.send(To::Member(b.id()), b"for b", DEADLINE).unwrap();
    a.send(red(), b"", DEADLINE).unwrap();
    a.send(To::All, &long, DEADLINE).unwrap();
    assert_eq!(message(&b), (a.id(), b"for b".into()));
    assert_eq!(message(&c), (a.id(), Vec::new()));
    assert!([&a, &b, &c].into_iter().all(|group| message(group).1 == long));

    // The answer depends on a message that `c` did not get.
    a.send(To::Member(b.id()), b"question", DEADLINE).unwrap();
    assert_eq!(message(&b).1, b"question");
    b.send(red(), b"answer", DEADLINE).unwrap();
    assert_eq!(message(&c), (b.id(), b"answer".into()));

    c.leave_subgroup("red", DEADLINE).unwrap();
    for group in [&a, &c] {
        assert_eq!(next(group), GroupEvent::LeftSubgroup(c.id(), "red".into()));
    }
    a.send(red(), b"for nobody", DEADLINE).unwrap();
    a.send(To::Member(c.id()), b"last", DEADLINE).unwrap();
    assert_eq!(message(&c).1, b"last");

    let refused = a.send(To::All, &vec![0; Group::MAX_MESSAGE + 1], DEADLINE);
    assert!(matches!(refused, Err(Error::Offer(OfferError::TooLong { .. }))));
}

#[test]
fn messages_reach_their_addressees_without_a_mesh() {
    let host = Host::start();
    for order in ORDERS {
        address_each_way(gather([&host; 3], &GroupOptions::new(order)));
    }
}

#[test]
fn messages_reach_their_addressees_across_a_mesh() {
    let mesh = Mesh::start("ab bc");
    for order in ORDERS {
        let options = GroupOptions::new(order).home("b");
        address_each_way(gather(["a", "a", "c"].map(|node| &mesh[node]), &options));
    }
}

#[test]
fn a_slow_member_holds_senders_back_and_loses_nothing() {
    let mesh = Mesh::start("ab");
    for order in ORDERS {
        let [fast, slow] = gather([&mesh["a"], &mesh["b"]], &GroupOptions::new(order).home("a"));
        let (to, mut sent) = (To::Member(slow.id()), 0u8);
        loop {
            match fast.send(to.clone(), &[sent; 100_000], Duration::from_millis(300)) {
                Ok(()) => sent = sent.checked_add(1).expect("back pressure"),
                Err(Error::TimedOut(_)) => break,
                Err(error) => panic!("{error}"),
            }
        }
        (0..sent).for_each(|number| assert!(message(&slow).1 == [number; 100_000]));
        fast.send(to, b"next", DEADLINE).unwrap();
        assert_eq!(message(&slow).1, b"next");
    }
}

#[test]
fn a_member_that_only_sends_is_told_to_receive() {
    let host = Host::start();
    for order in ORDERS {
        let [group] = gather([&host], &GroupOptions::new(order));
        let send = |number| group.send(To::All, &[number; 100_000], DEADLINE);
        let (sent, error) = (0..=255).find_map(|at| Some((at, send(at).err()?))).unwrap();
        assert!(matches!(error, Error::Group(GroupError::Backlog)), "{error}");
        (0..sent).for_each(|number| assert!(message(&group).1 == [number; 100_000]));
        send(0).unwrap();
    }
}
