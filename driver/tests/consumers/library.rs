//! Consumers on the recording's own host.

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};

use termline_client::{
    ArchiveError, Consumer, ConsumerError, Error, Place, Replay, ReplayOptions, Sequence,
};

use crate::support::*;
use crate::{next, tape};

fn open(host: &Host) -> Consumer {
    Consumer::open(host.archive(), "tape", "c").unwrap()
}

#[test]
fn exactly_what_was_handed_out_and_not_committed_is_marked() {
    let host = Host::without_driver();
    tape(&host, 0..10);
    let mut consumer = open(&host);
    assert_eq!([(); 4].map(|()| next(&mut consumer)), [0, 1, 2, 3].map(|it| (it, false)));
    consumer.commit_to(Place::from_u64(2), DEADLINE).unwrap();
    drop(consumer);
    // A holder that gets less far leaves the marks as they were.
    assert_eq!(next(&mut open(&host)), (2, true));
    let mut consumer = open(&host);
    assert_eq!([(); 3].map(|()| next(&mut consumer)), [(2, true), (3, true), (4, false)]);
    consumer.commit_durably(DEADLINE).unwrap();
    drop(consumer);
    assert_eq!(next(&mut open(&host)), (5, false));
}

#[test]
fn a_release_commits_and_a_panic_does_not() {
    let host = Host::without_driver();
    tape(&host, 0..10);
    assert_eq!(next(&mut open(&host).commit_on_release()), (0, false));
    let panicked = catch_unwind(AssertUnwindSafe(|| {
        let mut consumer = open(&host).commit_on_release();
        while next(&mut consumer).0 < 3 {}
        panic!("message 3 cannot be handled");
    }));
    assert!(panicked.is_err());
    assert_eq!(next(&mut open(&host)), (3, true));
}

#[test]
fn the_start_applies_only_to_a_new_consumer() {
    let host = Host::without_driver();
    tape(&host, 0..10);
    let from = |first| {
        let options = ReplayOptions::new().start_at(Sequence(first));
        Consumer::open_with(host.archive(), "tape", "c", options)
    };
    let beyond = from(11).unwrap_err();
    assert!(matches!(
        beyond,
        Error::Archive(ArchiveError::Consumer(ConsumerError::BeyondEnd { .. }))
    ));
    drop(from(4).unwrap());
    assert_eq!(next(&mut from(8).unwrap()), (4, false));
}

#[test]
fn only_a_replayed_message_has_a_place() {
    let host = Host::start();
    tape(&host, 0..3);
    let client = host.client();
    let place = client.replay("tape").unwrap().try_recv().unwrap().unwrap().place().unwrap();
    let options = ReplayOptions::new().resume_from(Place::from_bytes(place.to_bytes()));
    let mut replay = Replay::open_with(host.archive(), "tape", options).unwrap();
    assert_eq!(replay.try_recv().unwrap().unwrap().payload(), b"1");

    let mut subscription = client.subscribe("ipc", 2).unwrap();
    let mut publication = client.publish("ipc", 2).unwrap();
    publication.send(b"live", DEADLINE).unwrap();
    assert_eq!(subscription.recv(DEADLINE).unwrap().place(), None);
}

#[test]
fn retention_that_overtakes_a_consumer_is_reported_until_it_is_skipped() {
    let host = Host::start();
    tape(&host, 0..300);
    drop(open(&host));
    fs::remove_file(host.tape_term(0)).unwrap();
    let shown = host.stats().consumers.remove(0);
    assert!(shown.lag == 300 && shown.expired > 0, "{shown:?}");
    assert!(host.run(&["stat"]).text().contains("overtaken: retention has removed"));

    let mut consumer = open(&host);
    for _ in 0..2 {
        let Err(Error::Archive(ArchiveError::Expired { messages, .. })) = consumer.try_recv()
        else {
            panic!("nothing has expired");
        };
        assert_eq!(messages, Sequence(0)..Sequence(shown.expired));
        consumer.commit(DEADLINE).unwrap();
        assert_eq!(consumer.place(), Place::START);
    }
    consumer.skip();
    consumer.commit(DEADLINE).unwrap();
    assert_eq!(host.stats().consumers[0].expired, 0);
    assert_eq!(next(&mut consumer), (shown.expired, false));
}

#[test]
fn a_consumer_beyond_a_cut_is_told_and_misses_no_new_message() {
    let host = Host::without_driver();
    tape(&host, 0..5);
    let earlier = host.tape_files();
    tape(&host, 5..10);
    let mut consumer = open(&host).commit_on_release();
    while next(&mut consumer).0 < 9 {}
    drop(consumer);
    // As after a power loss, which the place has survived and the last messages have not.
    fs::remove_file(host.tape_term(1)).unwrap();
    earlier.iter().for_each(|(file, bytes)| fs::write(file, bytes).unwrap());
    tape(&host, 100..120);

    for _ in 0..2 {
        let error = open(&host).try_recv().unwrap_err();
        assert!(matches!(error, Error::Archive(ArchiveError::Rewound { to: Sequence(5), .. })));
    }
    let mut consumer = open(&host);
    consumer.skip();
    assert_eq!(next(&mut consumer), (100, false));
}
