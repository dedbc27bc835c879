//! Publishers that are killed or paused at the worst moments.

use std::time::Duration;

use termline_client::{EndReason, Error, OfferError};

use crate::log_file::LogFile;
use crate::messages::{message, number_of, on_both_media, publish};
use crate::role;
use crate::support::{DEADLINE, Host, Process, Signal, free_address, wait_until};

/// Claims message 7 on a channel and stream, and commits it when told to.
fn claimant(client: termline_client::Client, words: &[&str]) {
    let mut publication = publish(&client, words[0], words[1].parse().unwrap(), words[2] == "true");
    let mut claim = publication.try_claim(1000).unwrap();
    claim.copy_from_slice(&message(7, 1000));
    role::hold("claimed");
    claim.commit();
    publication.flush(DEADLINE).unwrap();
}

fn cast_claimant(host: &Host, channel: &str, stream: i32, shared: bool) -> Process {
    let claimant = role::cast(host, &[channel, &stream.to_string(), &shared.to_string()]);
    claimant.wait_for_note("claimed");
    claimant
}

#[track_caller]
fn assert_stat_names(host: &Host, process: &Process, doing: &str) {
    let text = host.run(&["stat"]).text();
    let wanted = format!("[{}], {doing}", process.id());
    let line = text.lines().find(|line| line.contains("waiting for") && line.contains(&wanted));
    assert!(line.is_some(), "{text}");
}

#[test]
fn one_killed_inside_a_claim_leaves_only_a_count() {
    role::play(claimant);
    on_both_media("", |from, to, channel| {
        let mut subscription = to.client().subscribe(channel, 1).unwrap();
        let mut survivor = publish(&from.client(), channel, 1, true);
        let victim = cast_claimant(from, channel, 1, true);
        survivor.send(b"after", DEADLINE).unwrap();
        victim.signal(Signal::KILL);
        assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"after");
        assert_eq!(["publishers_died", "claims_repaired"].map(|name| from.counter(name)), [1, 1]);
    });
}

#[test]
fn nothing_is_delivered_of_a_large_message_whose_publisher_is_killed() {
    role::play(|client, words| {
        let mut publication = publish(&client, words[0], 1, false);
        publication.send(b"before", DEADLINE).unwrap();
        publication.send(&message(1, 4 << 20), DEADLINE).unwrap();
    });
    on_both_media("term-length=64k", |from, to, channel| {
        let mut subscription = to.client().subscribe(channel, 1).unwrap();
        let victim = role::cast(from, &[channel]);
        let begun = || from.stats().sessions.iter().any(|session| session.position > 128 << 10);
        wait_until("the first fragments", begun);
        victim.signal(Signal::KILL);
        assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"before");
        let end = subscription.recv(DEADLINE).map(|message| message.len());
        let died =
            matches!(end, Err(Error::SessionBroken { reason: EndReason::PublisherDied, .. }));
        assert!(died, "{end:?}");
        assert_eq!(from.counter("publishers_died"), 1);
    });
}

/// Every second message ends a term, so the kills fall in claims, between fragments and in rotations.
#[test]
fn shared_publishers_killed_at_any_moment_tear_no_message_and_stop_nobody() {
    const KILLS: u64 = 25;
    role::play(|client, words| {
        let (mut publication, large) = (publish(&client, words[0], 1, true), message(0, 24_000));
        loop {
            publication.send(&large, DEADLINE).unwrap();
        }
    });
    on_both_media("term-length=64k", |from, to, channel| {
        let mut subscription = to.client().subscribe(channel, 1).unwrap();
        let mut survivor = publish(&from.client(), channel, 1, true);
        let mut next = || number_of(&subscription.recv(DEADLINE).unwrap());
        for round in 1..=KILLS {
            let victim = role::cast(from, &[channel]);
            (0..fastrand::u32(1..200)).for_each(|_| assert_eq!(next(), 0));
            victim.signal(Signal::KILL);
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    wait_until("the count", || from.counter("publishers_died") == round);
                    survivor.send(&message(round, 24_000), DEADLINE).unwrap();
                });
                assert_eq!(std::iter::repeat_with(&mut next).find(|&it| it != 0), Some(round));
            });
        }
    });
}

#[test]
fn one_that_stops_while_opening_a_term_is_named_and_its_death_frees_the_others() {
    role::play(|client, _| {
        let _publication = publish(&client, "ipc", 1, true);
        role::hold("joined");
    });
    let host = Host::start();
    let mut subscription = host.client().subscribe("ipc", 1).unwrap();
    let mut survivor = publish(&host.client(), "ipc?term-length=64k", 1, true);
    let victim = role::cast(&host, &[]);
    victim.wait_for_note("joined");
    // No signal can be aimed at those few instructions, so the second writer is given the turn.
    LogFile::of(&host, 1).set_in_trailer(2, 1, 2);
    (0..2).for_each(|number| _ = survivor.offer(&message(number, 30_000)).unwrap());
    assert_eq!(survivor.offer(&message(2, 30_000)), Err(OfferError::BackPressure));
    assert_stat_names(&host, &victim, "opening a term");

    victim.signal(Signal::KILL);
    survivor.send(&message(2, 30_000), DEADLINE).unwrap();
    (0..3).for_each(|number| assert_eq!(number_of(&subscription.recv(DEADLINE).unwrap()), number));
}

#[test]
fn one_paused_inside_a_claim_is_named_and_loses_nothing() {
    /// More than it takes for a silent peer or a request to time out.
    const PAUSE: Duration = Duration::from_secs(12);
    role::play(claimant);
    let (host, udp) = (Host::start(), format!("udp://{}", free_address()));
    let cases = [("ipc", 1, true), ("ipc", 2, false), (&udp, 3, true), (&udp, 4, false)];
    let paused = cases.map(|(channel, stream, shared)| {
        let subscription = host.client().subscribe(channel, stream).unwrap();
        let claimant = cast_claimant(&host, channel, stream, shared);
        claimant.pause();
        (subscription, claimant)
    });
    // The repair of a claim behind it must wait too.
    cast_claimant(&host, "ipc", 1, true).signal(Signal::KILL);
    let mut other = publish(&host.client(), "ipc", 1, true);
    other.send(&message(8, 100), DEADLINE).unwrap();
    std::thread::sleep(PAUSE);
    // The subscribers have nothing that they could take.
    assert!(!host.run(&["stat"]).text().contains("held by"));

    let mut subscriptions = paused.map(|(mut subscription, mut claimant)| {
        assert!(subscription.try_recv().unwrap().is_none());
        assert_stat_names(&host, &claimant, "in a claim at 0");
        claimant.signal(Signal::CONT);
        claimant.write("\n");
        assert_eq!(number_of(&subscription.recv(DEADLINE).unwrap()), 7);
        claimant.finish().success();
        subscription
    });
    assert_eq!(number_of(&subscriptions[0].recv(DEADLINE).unwrap()), 8);
    assert_eq!(["publishers_died", "claims_repaired"].map(|name| host.counter(name)), [1, 1]);
}

#[test]
fn an_exclusive_claim_is_shown_only_while_it_is_open() {
    let host = Host::start();
    let _subscription = host.client().subscribe("ipc", 1).unwrap();
    let mut publication = publish(&host.client(), "ipc", 1, false);
    let shown = || host.stats().sessions[0].publishers[0].claim;
    for (position, commit) in [(0, true), (64, false)] {
        let claim = publication.try_claim(8).unwrap();
        assert_eq!(shown(), Some(position));
        if commit {
            _ = claim.commit()
        } else {
            drop(claim)
        }
        assert_eq!(shown(), None);
    }
}
