//! A recording's durability and retention, and what its publishers are told of a stall.

use std::fs;

use termline_client::{ArchiveError, Error, Stall};
use termline_log::archive::{Archive, Summary};

use crate::record::{assert_holds, publish, recording, status};
use crate::support::*;

fn summary(host: &Host) -> Summary {
    Archive::new(host.archive()).summary(&"tape".parse().unwrap()).unwrap()
}

/// The sizes of the term files.
fn terms(host: &Host) -> Vec<u64> {
    let files = fs::read_dir(host.archive().join("tape")).unwrap().flatten();
    let terms = files.filter(|file| file.path().extension().is_some_and(|it| it == "term"));
    terms.flat_map(|file| file.metadata()).map(|it| it.len()).collect()
}

#[test]
fn with_sync_always_what_is_acknowledged_is_durable() {
    let udp = format!("udp://{}", free_address());
    for channel in ["ipc", &udp] {
        let host = Host::start();
        host.run(&["record", "start", "tape", channel, "--sync", "always"]).success();
        let mut publication = host.client().publish(channel, 1).unwrap();
        for number in 1..=30 {
            publication.send(b"entry", DEADLINE).unwrap();
            publication.flush(DEADLINE).unwrap();
            assert_eq!(summary(&host).durable.0, number);
        }
        host.feed(&["pub", channel], "last\n").success();
        assert_eq!(summary(&host).durable.0, 31);
    }
}

#[test]
fn under_an_interval_a_sync_can_be_asked_for() {
    let host = Host::start();
    host.run(&["record", "start", "tape", "ipc", "--sync", "1h"]).success();
    publish(&host, "ipc", 0..10);
    assert_eq!((status(&host).written, status(&host).durable), (10, 0));
    host.run(&["record", "sync", "tape"]).success();
    assert_eq!((status(&host).durable, summary(&host).durable.0), (10, 10));
    host.run(&["record", "sync", "other"]).error(1, &["not recording other"]);
}

#[test]
fn policies_are_stored_and_change_only_when_given() {
    let mut host = Host::start();
    let start = |host: &Host, flags: &[&str]| {
        host.run(&[&["record", "start", "tape", "ipc"], flags].concat())
    };
    let policies = |host: &Host| {
        let found = status(host);
        (found.sync_seconds, found.max_age_seconds, found.max_bytes)
    };
    start(&host, &["--sync", "250ms", "--max-age", "2h", "--max-size", "3g"]).success();
    let _ = host.stop_driver(Signal::KILL);
    host.start_driver(&[]);
    assert_eq!(policies(&host), (Some(0.25), Some(7200.0), Some(3 << 30)));
    start(&host, &["--max-age", "120m"]).success();
    start(&host, &["--max-age", "none"]).error(1, &["other policies", "stop it first"]);
    host.run(&["record", "stop", "tape"]).success();
    start(&host, &["--max-age", "none"]).success();
    assert_eq!(policies(&host), (Some(0.25), None, Some(3 << 30)));
    for (flags, cause) in [
        (["--sync", "5"], "no unit"),
        (["--max-age", "0s"], "more than 0"),
        (["--max-size", "99999999999t"], "64 bits"),
    ] {
        start(&host, &flags).error(2, &[flags[0], cause]);
    }
}

#[test]
fn a_size_limit_removes_the_oldest_and_a_running_replay_is_told() {
    let host = Host::start();
    host.run(&["record", "start", "tape", "ipc", "--max-size", "1m"]).success();
    publish(&host, "ipc", 0..10);
    let mut replay = host.client().replay("tape").unwrap();
    assert_eq!(*replay.try_recv().unwrap().unwrap(), *b"0");
    publish(&host, "ipc", 10..100_000);
    wait_until("the oldest to go", || terms(&host).iter().sum::<u64>() <= (1 << 20) + (129 << 10));

    let mut next = 1;
    let error = loop {
        match replay.try_recv() {
            Ok(message) => assert_eq!(*message.unwrap(), *next.to_string().as_bytes()),
            Err(error) => break error,
        }
        next += 1;
    };
    assert!(matches!(error, Error::Archive(ArchiveError::Expired { .. })), "{error}");
    host.run(&["record", "stop", "tape"]).success();
    let kept = host.run(&["replay", "tape"]).text();
    let first = kept.lines().next().unwrap().parse().unwrap();
    assert!((70_000..90_000).contains(&first), "{first}");
    assert_same(kept, numbered_lines("", first..100_000));
}

#[test]
fn an_age_limit_empties_a_quiet_recording_and_its_numbers_go_on() {
    let host = Host::start();
    host.run(&["record", "start", "tape", "ipc", "--max-age", "300ms"]).success();
    publish(&host, "ipc", 0..100);
    wait_until("the expiry", || !host.archive().join("tape/000000000000.term").exists());
    assert_holds(&host, 0..0);
    publish(&host, "ipc", 100..101);
    assert_eq!(status(&host).written, 101);
}

#[test]
fn a_publisher_on_another_host_is_told_of_a_stall_and_goes_on_after_it() {
    let channel = format!("udp://{}", free_address());
    let (host, sender) = (recording(&channel), Host::start());
    // A directory under the first term's name makes every attempt to begin that term fail.
    let obstacle = host.archive().join("tape/000000000000.term");
    fs::create_dir(&obstacle).unwrap();
    let mut publication = sender.client().publish(&channel, 1).unwrap();
    publication.send(b"0", DEADLINE).unwrap();
    let outcome = publication.flush(DEADLINE);
    assert!(matches!(outcome, Err(Error::RecordingStalled(Stall::DiskFailed))), "{outcome:?}");
    sender.write("one", "0\n");
    let command = sender.spawn(&["pub", &channel, "one", "--keep-waiting"]);
    command.wait_for_note("a recording of the stream has stopped writing");

    fs::remove_dir(&obstacle).unwrap();
    publication.flush(DEADLINE).unwrap();
    command.finish().success();
    wait_until("the stall to lift", || publication.recording_stall().is_none());
    assert_eq!(host.run(&["replay", "tape"]).text(), "0\n0\n");
}
