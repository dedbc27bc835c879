//! `termline replay`: where it starts and ends, following, and reading without a driver.

use std::fs;

use crate::record::{archive, assert_holds, publish, recording};
use crate::support::*;

#[test]
fn a_replay_starts_at_a_sequence_and_stops_at_a_count() {
    let host = recording("ipc");
    assert_eq!(host.run(&["replay", "tape"]).text(), "");
    publish(&host, "ipc", 0..40_000);
    publish(&host, "ipc", 40_000..50_000);
    for (args, expected) in [
        (&[][..], 0..50_000),
        (&["--from", "39990"], 39_990..50_000),
        (&["--from", "39999", "--count", "2"], 39_999..40_001),
        (&["--from", "49999", "--count", "5"], 49_999..50_000),
        (&["--from", "50000"], 0..0),
        (&["--count", "0"], 0..0),
    ] {
        let replayed = host.run(&[&["replay", "tape"], args].concat());
        assert_same(replayed.success(), numbered_lines("", expected));
    }
    let framed = host.run(&["replay", "tape", "--count", "2", "--format", "len32"]);
    assert_eq!(framed.success(), len32(["0", "1"]));
    host.run(&["replay", "tape", "--from", "50001"]).error(1, &["50000 messages", "--follow"]);
}

#[test]
fn without_a_driver_a_replay_needs_only_the_archive() {
    let mut host = Host::start_with(&["--archive", "kept"]);
    host.run(&["record", "start", "tape", "ipc"]).success();
    publish(&host, "ipc", 0..3);
    // The driver's relative path means the same to a client in another directory.
    assert_eq!(host.client().replay("tape").unwrap().end().unwrap().0, 3);
    host.stop_driver(Signal::TERM).success();

    assert_eq!(host.run(&["replay", "tape", "--archive", "kept"]).text(), "0\n1\n2\n");
    host.run(&["replay", "tape"]).error(1, &["no driver is running", "--archive"]);
    host.run(&["replay", "tape", "--archive", "absent"]).error(1, &["no recording named tape"]);
}

#[test]
fn a_follower_stays_live_across_restarts_of_the_driver() {
    let mut host = recording("ipc");
    publish(&host, "ipc", 0..100);
    let follower = host.spawn(&["replay", "tape", "--follow", "--from", "50"]);
    let counting = host.spawn(&["replay", "tape", "--follow", "--from", "150", "--count", "100"]);
    let has =
        |end| follower.wait_for_output(|output| output == numbered_lines("", 50..end).as_bytes());
    has(100);
    publish(&host, "ipc", 100..200);
    has(200);
    // The second follower must have found the archive before the driver goes.
    counting.wait_for_output(|output| !output.is_empty());
    for (signal, end) in [(Signal::TERM, 300), (Signal::KILL, 400)] {
        let _ = host.stop_driver(signal);
        host.start_driver(&[]);
        publish(&host, "ipc", end - 100..end);
        has(end);
    }
    follower.signal(Signal::INT);
    assert_eq!(follower.finish().text(), numbered_lines("", 50..400));
    assert_eq!(counting.finish().text(), numbered_lines("", 150..250));
}

#[test]
fn a_replay_stops_at_damage_having_printed_all_before_it() {
    let host = recording("ipc");
    publish(&host, "ipc", 1_000_000..1_000_100);
    host.run(&["record", "stop", "tape"]).success();
    assert_holds(&host, 1_000_000..1_000_100);

    let term = archive(&host).join("tape/000000000000.term");
    let mut bytes = fs::read(&term).unwrap();
    let at = bytes.windows(7).position(|payload| payload == b"1000060").unwrap();
    bytes[at] ^= 1;
    fs::write(&term, bytes).unwrap();
    let printed = host.run(&["replay", "tape"]).error(1, &["000000000000.term", "message 60"]);
    assert_same(printed, numbered_lines("", 1_000_000..1_000_060));
}
