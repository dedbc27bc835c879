//! Which receivers a flush counts, and what it leaves in doubt.

use termline_client::{Error, PublishOptions, Sequence, Start, SubscribeOptions};

use crate::support::{DEADLINE, wait_until};
use crate::{assert_flows, connect, on_both_media};

#[test]
fn a_receiver_that_joined_late_counts_only_if_it_went_back_to_the_start() {
    on_both_media("", |here, there, channel| {
        let (mut publication, mut first) = connect(here, there, channel);
        assert_flows(&mut publication, [&mut first]);
        let mut late = there.subscribe(channel, 1).unwrap();
        let from_start = SubscribeOptions::new().start(Start::Earliest);
        let mut thorough = there.subscribe_with(channel, 1, from_start).unwrap();
        thorough.recv(DEADLINE).unwrap();
        publication.wait_for_receivers(3, DEADLINE).unwrap();
        assert_flows(&mut publication, [&mut first, &mut late, &mut thorough]);
        assert_eq!(publication.flush(DEADLINE).unwrap(), 2);
    });
}

#[test]
fn a_shared_publishers_run_starts_with_its_own_first_message() {
    on_both_media("", |here, there, channel| {
        let shared = PublishOptions::new().shared(true);
        let [mut one, mut two] = [(); 2].map(|()| here.publish_with(channel, 1, shared).unwrap());
        let mut first = there.subscribe(channel, 1).unwrap();
        assert_flows(&mut one, [&mut first]);
        let mut late = there.subscribe(channel, 1).unwrap();
        two.wait_for_receivers(2, DEADLINE).unwrap();
        assert_flows(&mut two, [&mut first, &mut late]);
        assert_eq!((one.flush(DEADLINE).unwrap(), two.flush(DEADLINE).unwrap()), (1, 2));
    });
}

#[test]
fn a_failed_flush_leaves_exactly_the_unread_messages_in_doubt() {
    on_both_media("", |here, there, channel| {
        let (mut publication, mut subscription) = connect(here, there, channel);
        (0..3).for_each(|_| assert_flows(&mut publication, [&mut subscription]));
        (0..4).for_each(|_| _ = publication.send(b"unread", DEADLINE).unwrap());
        drop(subscription);
        wait_until("the departure", || publication.receivers() == 0);
        assert!(matches!(publication.flush(DEADLINE), Err(Error::Undelivered)));
        assert_eq!(publication.unconfirmed(), Sequence(3)..Sequence(7));
    });
}

#[test]
fn messages_that_fell_between_two_receivers_stay_in_doubt_after_the_flush_has_failed() {
    on_both_media("", |here, there, channel| {
        let (mut publication, mut first) = connect(here, there, channel);
        (0..3).for_each(|_| assert_flows(&mut publication, [&mut first]));
        assert_eq!(publication.flush(DEADLINE).unwrap(), 1);
        (0..4).for_each(|_| _ = publication.send(b"unread", DEADLINE).unwrap());
        wait_until("all four to arrive", || {
            there.stats().sessions.iter().all(|it| it.position == publication.position().0)
        });
        let mut second = there.subscribe(channel, 1).unwrap();
        publication.wait_for_receivers(2, DEADLINE).unwrap();
        drop(first);
        publication.send(b"read", DEADLINE).unwrap();
        assert_eq!(second.recv(DEADLINE).unwrap().sequence(), Sequence(7));

        let flushed = publication.flush(DEADLINE);
        assert!(matches!(flushed, Err(Error::Undelivered)), "{channel}: {flushed:?}");
        assert_eq!(publication.unconfirmed(), Sequence(3)..Sequence(8), "{channel}");

        publication.send(b"read", DEADLINE).unwrap();
        second.recv(DEADLINE).unwrap();
        assert_eq!(publication.flush(DEADLINE).unwrap(), 0);
        assert_eq!(publication.unconfirmed(), Sequence(9)..Sequence(9));
    });
}
