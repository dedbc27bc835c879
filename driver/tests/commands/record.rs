//! `termline record`: what a recording takes, and starting and stopping one.

use std::fs;
use std::net::UdpSocket;
use std::ops::Range;
use std::path::PathBuf;

use termline_client::{Client, EndReason, Error, Reason, Sequence};
use termline_driver::stats::RecordingStats;
use termline_driver::{Driver, DriverOptions};
use termline_log::archive::{Archive, Entry, Mark, Seek};

use crate::support::*;

/// The default archive of the host's driver.
pub fn archive(host: &Host) -> PathBuf {
    host.root().join("data/termline/archive")
}

/// A host that records `channel` as `tape`.
pub fn recording(channel: &str) -> Host {
    let host = Host::start();
    host.run(&["record", "start", "tape", channel]).success();
    host
}

/// Publishes a message for each number as one session, and waits until all have been taken.
pub fn publish(host: &Host, channel: &str, numbers: Range<u64>) {
    let mut publication = host.client().publish(channel, 1).unwrap();
    for number in numbers {
        publication.send(number.to_string().as_bytes(), DEADLINE).unwrap();
    }
    publication.flush(DEADLINE).unwrap();
}

#[track_caller]
pub fn assert_holds(host: &Host, numbers: Range<u64>) {
    let replayed = host.run(&["replay", "tape", "--archive", archive(host).to_str().unwrap()]);
    assert_same(replayed.success(), numbered_lines("", numbers));
}

/// The marks in `tape` other than bookmarks, each with the number of the message after it.
pub fn marks(host: &Host) -> Vec<(u64, Mark)> {
    let reader = Archive::new(archive(host)).reader(&"tape".parse().unwrap(), Seek::Earliest);
    let (mut reader, mut marks) = (reader.unwrap(), Vec::new());
    while let Some(entry) = reader.read().unwrap() {
        if let Entry::Mark { mark, sequence, .. } = entry
            && !matches!(mark, Mark::Bookmark(_))
        {
            marks.push((sequence.0, mark));
        }
    }
    marks
}

pub fn status(host: &Host) -> RecordingStats {
    host.stats().recordings.remove(0)
}

#[test]
fn a_message_can_be_replayed_as_soon_as_its_flush_returns() {
    let udp = format!("udp://{}", free_address());
    for channel in ["ipc", &udp] {
        let host = recording(channel);
        let client = host.client();
        let (mut publication, mut replay) =
            (client.publish(channel, 1).unwrap(), client.replay("tape").unwrap());
        // Long messages take long enough to write that an early release would show.
        for number in 0..200 {
            let sent = noise(100_000, number);
            publication.send(&sent, DEADLINE).unwrap();
            assert_eq!(publication.flush(DEADLINE).unwrap(), 1);
            let message = replay.try_recv().unwrap().expect("the flushed message");
            assert_eq!(message.sequence(), Sequence(number));
            assert_same(message, sent);
        }
    }
}

#[test]
fn sessions_follow_each_other_with_their_starts_and_ends_marked() {
    let host = recording("ipc");
    publish(&host, "ipc", 0..10);
    wait_until("the first session's end", || marks(&host).len() == 2);
    publish(&host, "ipc", 10..25);
    wait_until("both logs to be let go", || host.stats().sessions.is_empty());
    assert_holds(&host, 0..25);
    let marks = marks(&host);
    assert!(
        matches!(marks[..], [
            (0, Mark::SessionBegan { session: a, first: Sequence(0) }),
            (10, Mark::SessionEnded { session: b, reason: EndReason::Closed }),
            (10, Mark::SessionBegan { session: c, first: Sequence(0) }),
            (25, Mark::SessionEnded { session: d, reason: EndReason::Closed }),
        ] if a == b && b != c && c == d),
        "{marks:?}"
    );
}

#[test]
fn a_spy_records_what_its_driver_sends() {
    let channel = format!("udp://{}?ssc=true", free_address());
    let host = recording(&format!("aeron-spy:{channel}"));
    publish(&host, &channel, 0..1000);
    assert_holds(&host, 0..1000);
}

#[test]
fn a_droppable_recording_marks_its_gap_and_replay_tells_of_it() {
    let host = recording("ipc?tether=false");
    let mut publication = host.client().publish("ipc?term-length=64k", 1).unwrap();
    publication.send(b"first", DEADLINE).unwrap();
    wait_until("the first message", || status(&host).written == 1);
    host.driver().pause();
    (0..20_000).for_each(|_| _ = publication.send(b"later", DEADLINE).unwrap());
    host.driver().signal(Signal::CONT);
    host.run(&["record", "stop", "tape"]).success();

    let replayed = host.run(&["replay", "tape"]).exited(0);
    let lost = 20_001 - replayed.stdout.len() / b"later\n".len();
    let told = format!("gap here: the recorder lost {lost} messages");
    assert!(replayed.stderr.contains(&told), "{}", replayed.stderr);
}

#[test]
fn a_quiet_recording_is_synced_and_then_sleeps() {
    let host = recording("ipc");
    let mut publication = host.client().publish("ipc", 1).unwrap();
    publication.send(b"one", DEADLINE).unwrap();
    wait_until("the sync", || status(&host).durable == 1);
    let RecordingStats { name, channel, state, appended, written, error, .. } = status(&host);
    assert_eq!([name, channel, state], ["tape", "ipc", "recording"]);
    assert_eq!((appended, written, error), (1, 1, None));
    assert_eq!(host.stats().sessions[0].readers[0].name, "recording tape");
    wait_until(
        "the recorder to sleep",
        || matches!(&recorder_threads(&host)[..], [thread] if thread.contains("State:\tS")),
    );
}

fn recorder_threads(host: &Host) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", host.driver().id())).unwrap().flatten();
    let statuses = threads.flat_map(|thread| fs::read_to_string(thread.path().join("status")));
    statuses.filter(|status| status.contains("termline-record")).collect()
}

#[test]
fn stopping_stores_what_was_published_without_a_flush() {
    let host = recording("ipc");
    let client = host.client();
    let mut publication = client.publish("ipc", 1).unwrap();
    host.driver().pause();
    for number in 0..30_000 {
        publication.send(number.to_string().as_bytes(), DEADLINE).unwrap();
    }
    host.driver().signal(Signal::CONT);
    client.stop_recording("tape").unwrap();

    let summary = Archive::new(archive(&host)).summary(&"tape".parse().unwrap()).unwrap();
    assert_eq!((summary.durable, summary.being_written), (Sequence(30_000), false));
    assert_eq!(publication.receivers(), 0);
    assert_holds(&host, 0..30_000);
    wait_until("the recorder's thread to end", || recorder_threads(&host).is_empty());
}

#[test]
fn starting_or_stopping_twice_is_harmless_and_a_new_start_appends() {
    let host = recording("ipc");
    host.run(&["record", "start", "tape", "aeron:ipc"]).success();
    let other = host.run(&["record", "start", "tape", "ipc", "--stream", "2"]);
    other.error(1, &["tape", "stream 1 of \"ipc\"", "stop it first"]);
    publish(&host, "ipc", 0..5);
    for action in [&["stop", "tape"][..], &["stop", "tape"], &["start", "tape", "ipc"]] {
        host.run(&[&["record"], action].concat()).success();
    }
    publish(&host, "ipc", 5..9);
    assert_holds(&host, 0..9);
}

#[test]
fn bad_names_and_unknown_recordings_are_refused_and_make_no_files() {
    let host = Host::start();
    for name in ["../escape", "a/b", ".hidden", "", "a b", "a\u{1b}[2J\n"] {
        for args in
            [&["record", "start", name, "ipc"][..], &["record", "stop", name], &["replay", name]]
        {
            host.run(args).error(2, &["cannot name a recording"]);
        }
        // The driver does not rely on its clients to check.
        let (name, channel) = (name.into(), "ipc".into());
        let start = termline_client::control::Command::StartRecording { name, channel, stream: 1 };
        let refused = host.client().request(start);
        assert!(matches!(refused, Err(Error::Refused { reason: Reason::Invalid, .. })));
    }
    host.run(&["record", "stop", "absent"]).error(1, &["no recording named absent"]);
    host.run(&["replay", "absent"]).error(1, &["no recording named absent"]);
    host.run(&["record", "start", "tape", "udp://127.0.0.1:0"]).error(1, &["other than 0"]);
    assert!(!host.root().join("data").exists());
}

#[test]
fn a_start_that_cannot_bind_leaves_the_archive_as_it_was() {
    let mut host = recording("ipc");
    host.run(&["record", "stop", "tape"]).success();
    let taken = UdpSocket::bind(free_address()).unwrap();
    let channel = format!("udp://{}", taken.local_addr().unwrap());
    for name in ["tape", "new"] {
        host.run(&["record", "start", name, &channel]).error(1, &[&channel, "choose another"]);
    }
    assert!(archive(&host).join("tape").exists() && !archive(&host).join("new").exists());
    host.stop_driver(Signal::TERM).success();
    host.start_driver(&[]);
    assert!(host.stats().recordings.is_empty());
}

#[test]
fn a_write_error_holds_the_publisher_until_it_is_mended() {
    let host = recording("ipc");
    // A directory under the first term's name makes every attempt to begin that term fail.
    let obstacle = archive(&host).join("tape/000000000000.term");
    fs::create_dir(&obstacle).unwrap();
    let mut publication = host.client().publish("ipc", 1).unwrap();
    publication.send(b"0", DEADLINE).unwrap();
    let error = wait_for("the error", || status(&host).error);
    assert!(error.contains("000000000000.term") && status(&host).state == "stalled", "{error}");
    let shown = host.run(&["stat"]).text();
    let row = shown.lines().find(|line| line.trim_start().starts_with("tape "));
    assert!(row.is_some_and(|row| row.ends_with(&format!("stalled: {error}"))), "{shown}");
    assert!(matches!(publication.flush(DEADLINE), Err(Error::RecordingStalled(_))));

    fs::remove_dir(&obstacle).unwrap();
    publication.flush(DEADLINE).unwrap();
    assert_holds(&host, 0..1);
    wait_until("the error to be cleared", || status(&host).state == "recording");
}

#[test]
fn an_embedded_driver_records_only_if_it_is_given_an_archive() {
    let host = Host::without_driver();
    let options = DriverOptions::new().dir(host.dir());
    let driver = Driver::start(options.clone()).unwrap();
    let client = Client::connect_to(driver.dir()).unwrap();
    for error in
        [client.start_recording("tape", "ipc", 1).unwrap_err(), client.replay("tape").unwrap_err()]
    {
        assert!(error.to_string().contains("no archive"), "{error}");
    }
    drop(driver);

    let _driver = Driver::start(options.archive(archive(&host))).unwrap();
    host.client().start_recording("tape", "ipc", 1).unwrap();
    publish(&host, "ipc", 0..3);
    assert_holds(&host, 0..3);
}
