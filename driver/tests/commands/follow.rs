//! `termline replay --follow`, across term files and restarts, and with many followers.

use termline_log::archive::Timestamp;

use crate::record::publish;
use crate::support::*;

/// A host that records `ipc` as `tape` in terms of 64 KiB, from message 1 on.
fn recording_in_short_terms() -> Host {
    let mut host = Host::without_driver();
    host.write_tape(64 << 10, 0..1, |_| Timestamp::now());
    let name = "tape".parse().unwrap();
    let archive = termline_log::archive::Archive::new(host.archive());
    let mut settings = archive.settings(&name).unwrap().unwrap();
    settings.started = true;
    archive.lock().unwrap().store_settings(&name, &settings).unwrap();
    host.start_driver(&[]);
    host
}

fn follower(host: &Host) -> Process {
    let follower = host.spawn(&["replay", "tape", "--follow"]);
    follower.wait_for_output(|output| !output.is_empty());
    follower
}

#[track_caller]
fn assert_ends_with_exactly(follower: Process, expected: &[u8]) {
    follower.wait_for_output(|output| output.len() >= expected.len());
    follower.signal(Signal::TERM);
    assert_same(follower.finish().success(), expected);
}

#[test]
fn a_stopped_follower_holds_nobody_back_and_misses_nothing() {
    let host = recording_in_short_terms();
    let (stopped, mut others) = (follower(&host), vec![]);
    stopped.pause();
    for round in 0..8 {
        others.push(follower(&host));
        publish(&host, "ipc", 1 + round * 5000..1 + (round + 1) * 5000);
    }
    assert!(host.tape_term(20).exists());
    let expected = numbered_lines("", 0..40_001);
    others.into_iter().for_each(|other| assert_ends_with_exactly(other, expected.as_bytes()));
    stopped.signal(Signal::CONT);
    assert_ends_with_exactly(stopped, expected.as_bytes());
}

#[test]
fn a_follower_sees_exactly_the_recording_when_the_recorder_dies_in_mid_flow() {
    let mut host = recording_in_short_terms();
    let follower = follower(&host);
    host.write("input", numbered_lines("", 0..2_000_000));
    for signal in [Signal::KILL, Signal::TERM, Signal::KILL, Signal::KILL] {
        let replay = host.client().replay("tape").unwrap();
        let target = replay.end().unwrap().0 + 5000;
        let publisher = host.spawn(&["pub", "ipc?term-length=64k", "input"]);
        wait_until("some terms to be recorded", || replay.end().unwrap().0 > target);
        let _ = host.stop_driver(signal);
        drop(publisher);
        host.start_driver(&[]);
    }
    publish(&host, "ipc", 77..78);
    let recorded = host.run(&["replay", "tape"]).success();
    assert!(recorded.ends_with(b"\n77\n"));
    assert_ends_with_exactly(follower, &recorded);
}

#[test]
fn an_idle_follower_sleeps_in_the_kernel() {
    let host = recording_in_short_terms();
    let follower = follower(&host);
    follower.wait_until_asleep(1100);
    publish(&host, "ipc", 1..2);
    assert_ends_with_exactly(follower, b"0\n1\n");
}

#[test]
fn a_follower_is_told_when_its_recording_is_deleted() {
    let host = recording_in_short_terms();
    let follower = follower(&host);
    host.run(&["record", "stop", "tape"]).success();
    host.run(&["archive", "delete", "tape"]).success();
    assert_eq!(follower.finish().error(1, &["no recording named tape"]), b"0\n");
}

fn truncate(term: &std::path::Path, length: u64) {
    std::fs::File::options().write(true).open(term).unwrap().set_len(length).unwrap();
}

#[test]
fn a_follower_is_told_when_its_term_is_truncated() {
    let host = recording_in_short_terms();
    let follower = follower(&host);
    publish(&host, "ipc", 1..3);
    follower.wait_for_output(|output| output.ends_with(b"2\n"));
    truncate(&host.tape_term(1), 0);
    assert_eq!(follower.finish().error(1, &["cut while in use"]), b"0\n1\n2\n");
}

#[test]
fn a_lent_message_outlasts_the_truncation_of_its_file() {
    let host = Host::without_driver();
    host.write_tape(64 << 20, 0..50_000, |_| Timestamp(0));
    let mut replay = termline_client::Replay::open(host.archive(), "tape").unwrap();
    let lent = replay.try_recv().unwrap().unwrap();
    truncate(&host.tape_term(0), 0);
    assert_eq!(lent.payload(), b"0");
    let mut next = |number: u64| {
        replay.try_recv().map(|it| assert_eq!(it.unwrap().payload(), number.to_string().as_bytes()))
    };
    let error = (1..50_000).find_map(|number| next(number).err()).unwrap();
    assert!(error.to_string().contains("cut while in use"), "{error}");
}

#[test]
fn a_replay_whose_term_is_truncated_prints_only_right_messages_and_fails() {
    let host = Host::without_driver();
    host.write_tape(64 << 20, 0..50_000, |number| Timestamp(number.min(1) as i64 * 1_000_000_000));
    let archive = host.archive();
    let replay = host.spawn(&["replay", "tape", "--pace", "--archive", archive.to_str().unwrap()]);
    replay.wait_for_output(|output| !output.is_empty());
    replay.pause();
    truncate(&host.tape_term(0), 1_000_001);
    replay.signal(Signal::CONT);
    let printed = replay.finish().error(1, &["cut while in use"]);
    assert!(numbered_lines("", 0..50_000).as_bytes().starts_with(&printed));
}
