//! Recordings across restarts of the driver, and drivers that share an archive.

use std::net::UdpSocket;
use std::ops::Range;

use termline_client::{EndReason, Publication, PublishOptions, Unattended};
use termline_log::archive::Mark;

use crate::record::{archive, assert_holds, marks, publish, recording, status};
use crate::support::*;

#[test]
fn a_started_recording_is_a_receiver_again_once_the_driver_serves() {
    let mut host = recording("ipc");
    publish(&host, "ipc", 0..100);
    for (signal, end) in [(Signal::TERM, 200), (Signal::KILL, 300), (Signal::KILL, 400)] {
        let _ = host.stop_driver(signal);
        assert_holds(&host, 0..end - 100);
        host.start_driver(&[]);
        assert_eq!(host.client().publish("ipc", 1).unwrap().receivers(), 1);
        publish(&host, "ipc", end - 100..end);
    }
    assert_holds(&host, 0..400);
    let resumed = marks(&host).into_iter().filter(|(_, mark)| matches!(mark, Mark::Resumed(_)));
    assert_eq!(resumed.map(|(at, _)| at).collect::<Vec<_>>(), [100, 200, 300]);
}

#[test]
fn a_recording_of_the_network_resumes_under_its_host_name() {
    let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let channel = format!("udp://localhost:{port}");
    let (mut host, sender) = (recording(&channel), Host::start());
    publish(&sender, &channel, 0..1000);
    for (signal, end) in [(Signal::TERM, 2000), (Signal::KILL, 3000)] {
        let _ = host.stop_driver(signal);
        host.start_driver(&[]);
        publish(&sender, &channel, end - 1000..end);
    }
    assert_holds(&host, 0..3000);
}

#[test]
fn a_stopping_driver_stores_all_that_was_committed() {
    let mut host = recording("ipc");
    let mut publication = host.client().publish("ipc", 1).unwrap();
    host.driver().pause();
    for number in 0..30_000 {
        publication.send(number.to_string().as_bytes(), DEADLINE).unwrap();
    }
    host.driver().signal(Signal::TERM);
    host.stop_driver(Signal::CONT).success();
    assert_holds(&host, 0..30_000);
    let last = marks(&host).pop();
    let reason = EndReason::DriverStopped;
    assert!(matches!(last, Some((30_000, Mark::SessionEnded { reason: it, .. })) if it == reason));
}

#[test]
fn a_stopped_recording_stays_stopped() {
    let mut host = recording("ipc");
    host.run(&["record", "stop", "tape"]).success();
    let _ = host.stop_driver(Signal::KILL);
    host.start_driver(&[]);
    assert!(host.stats().recordings.is_empty());
    assert_eq!(host.client().publish("ipc", 1).unwrap().receivers(), 0);
}

#[test]
fn a_recording_that_cannot_resume_is_reported_and_can_be_started_or_stopped() {
    let (address, other) = (free_address(), free_address());
    let channel = format!("udp://{address}");
    let mut host = recording(&channel);
    host.run(&["record", "start", "unwanted", &format!("udp://{other}")]).success();
    host.stop_driver(Signal::TERM).success();
    let taken = [address, other].map(|address| UdpSocket::bind(address).unwrap());
    host.start_driver(&[]);
    let warning = host.driver().wait_for_note("the recording tape cannot resume");
    assert!(warning.contains(&channel) && !warning.contains("ready"), "{warning}");
    assert_eq!(status(&host).state, "failed");

    drop(taken);
    // A child that another test is starting may hold the socket for a moment.
    wait_until("the port", || host.client().start_recording("tape", &channel, 1).is_ok());
    publish(&host, &channel, 0..10);
    assert_holds(&host, 0..10);
    host.run(&["record", "stop", "unwanted"]).success();
    host.stop_driver(Signal::TERM).success();
    host.start_driver(&[]);
    assert_eq!(host.stats().recordings.len(), 1);
}

#[test]
fn drivers_share_an_archive_and_one_at_a_time_records_into_it() {
    let first = recording("ipc");
    publish(&first, "ipc", 0..3);
    let second = Host::start_with(&["--archive", archive(&first).to_str().unwrap()]);
    assert!(status(&second).error.unwrap().contains("another driver is writing"));
    assert_eq!(second.run(&["replay", "tape"]).text(), "0\n1\n2\n");
    for action in [&["start", "other", "ipc"][..], &["stop", "tape"]] {
        second.run(&[&["record"], action].concat()).error(1, &["another driver is writing"]);
    }

    first.run(&["record", "stop", "tape"]).success();
    second.run(&["record", "start", "tape", "ipc"]).success();
    publish(&second, "ipc", 3..6);
    assert_holds(&first, 0..6);
}

#[test]
fn what_was_sent_while_the_recorders_driver_was_dead_is_recorded_once() {
    let channel = format!("udp://{}", free_address());
    let (mut host, sender) = (recording(&channel), Host::start());
    let mut publication = sender.client().publish(&channel, 1).unwrap();
    send(&mut publication, 0..100);
    wait_until("the first messages", || status(&host).written == 100);
    host.driver().pause();
    send(&mut publication, 100..110);
    wait_until("the rest to be sent", || {
        sender.stats().sessions.iter().all(|session| session.sent == Some(session.position))
    });
    let _ = host.stop_driver(Signal::KILL);
    host.start_driver(&[]);
    send(&mut publication, 110..200);

    assert_eq!(publication.flush(DEADLINE).unwrap(), 1);
    assert_holds(&host, 0..200);
    assert!(matches!(marks(&host)[..], [(0, Mark::SessionBegan { .. }), (100, Mark::Resumed(_))]));
}

#[test]
fn what_the_sender_no_longer_has_is_marked_as_a_gap_of_its_size() {
    let channel = format!("udp://{}?term-length=64k", free_address());
    let (mut host, sender) = (recording(&channel), Host::start());
    let options = PublishOptions::new().unattended(Unattended::Publish);
    let mut publication = sender.client().publish_with(&channel, 1, options).unwrap();
    publication.wait_for_receivers(1, DEADLINE).unwrap();
    send(&mut publication, 0..100);
    publication.flush(DEADLINE).unwrap();
    host.stop_driver(Signal::TERM).success();
    send(&mut publication, 100..20_000);
    host.start_driver(&[]);
    publication.wait_for_receivers(1, DEADLINE).unwrap();
    send(&mut publication, 20_000..20_010);
    publication.flush(DEADLINE).unwrap();

    let Some((100, Mark::Gap(gap))) = marks(&host).pop() else { panic!("{:?}", marks(&host)) };
    let lost = gap.messages.unwrap();
    assert!(lost > 10_000 && gap.bytes >= lost * 64, "{gap}");
    let replayed = host.run(&["replay", "tape"]).stdout;
    assert_same(replayed, numbered_lines("", 0..100) + &numbered_lines("", 100 + lost..20_010));
}

#[test]
fn a_quiet_session_keeps_its_place_while_another_fills_many_terms() {
    let channel = format!("udp://{}", free_address());
    let (mut host, sender) = (Host::start(), Host::start());
    host.run(&["record", "start", "tape", &channel, "--max-size", "1m"]).success();
    let mut quiet = sender.client().publish(&channel, 1).unwrap();
    send(&mut quiet, 0..10);
    quiet.flush(DEADLINE).unwrap();
    for end in [50_010, 100_020] {
        publish(&sender, &channel, 0..50_000);
        wait_until("the busy session's end", || host.stats().sessions.len() == 1);
        host.driver().pause();
        send(&mut quiet, end..end + 10);
        let _ = host.stop_driver(Signal::KILL);
        host.start_driver(&[]);
        quiet.flush(DEADLINE).unwrap();
        let replayed = host.run(&["replay", "tape", "--from", &end.to_string()]).text();
        assert_eq!(replayed, numbered_lines("", end..end + 10));
    }
}

fn send(publication: &mut Publication, numbers: Range<u64>) {
    for number in numbers {
        publication.send(number.to_string().as_bytes(), DEADLINE).unwrap();
    }
}

#[test]
fn a_resumed_recording_counts_as_a_receiver_only_if_it_has_the_whole_session() {
    for (unrecorded, receivers) in [(0, 1), (3, 0)] {
        let (sender, mut host) = (Host::start(), Host::start());
        let channel = format!("udp://{}", free_address());
        let options = PublishOptions::new().unattended(Unattended::Publish);
        let mut publication = sender.client().publish_with(&channel, 1, options).unwrap();
        (0..unrecorded).for_each(|_| _ = publication.send(b"early", DEADLINE).unwrap());
        wait_until("the sender", || {
            sender.stats().sessions[0].sent == Some(publication.position().0)
        });
        host.run(&["record", "start", "tape", &channel]).success();
        for round in 0..3 {
            let recorded = || host.run(&["replay", "tape"]).text().lines().count();
            publication.wait_for_receivers(1, DEADLINE).unwrap();
            publication.send(b"recorded", DEADLINE).unwrap();
            wait_until("the message", || recorded() > round);
            assert_eq!(publication.flush(DEADLINE).unwrap(), receivers, "round {round}");
            host.stop_driver(Signal::TERM).success();
            wait_until("the departure", || publication.receivers() == 0);
            host.start_driver(&[]);
        }
    }
}
