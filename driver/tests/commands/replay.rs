//! `termline replay`: where it starts and ends, following, and reading without a driver.

use std::fs;
use std::io::Read;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use rustix::pty::{self, OpenptFlags};
use termline_client::{Replay, ReplayOptions};
use termline_log::archive::Timestamp;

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

#[test]
fn a_replay_starts_at_a_time() {
    let host = Host::without_driver();
    // A message an hour from 2001-09-09T00:00:00Z, with the clock a day behind for ten of them.
    let hour =
        |number: u64| SystemTime::UNIX_EPOCH + Duration::from_secs(999_993_600 + number * 3600);
    let stepped = |number| if (500..510).contains(&number) { number - 24 } else { number };
    let an_hour_ago = Timestamp::now().saturating_sub(Duration::from_secs(3600));
    let time = |number| if number < 1000 { hour(stepped(number)).into() } else { an_hour_ago };
    host.write_tape(4096, 0..1002, time);
    for (since, first) in [
        ("1900-01-01", 0),
        ("2001-09-09T05:00:00Z", 5),
        ("2001-09-09T05:00:00.1+02:00", 4),
        ("2001-09-29", 477),
        ("2001-09-10 12:00", 33),
        ("90m ago", 1000),
        ("10m", 1002),
        ("9000-01-01", 1002),
    ] {
        let mut command = host.command(&["replay", "tape", "--since", since, "--archive"]);
        let replayed = Process::spawn(command.arg(host.archive()).env("TZ", "MSK-3")).finish();
        assert_eq!(replayed.text(), numbered_lines("", first..1002), "{since}");
    }
    for bad in ["noon", "10", "2001-13-01"] {
        host.run(&["replay", "tape", "--since", bad]).error(2, &[bad, "RFC 3339", "10m"]);
    }
    host.run(&["replay", "tape", "--since", "1h", "--from", "1"]).error(2, &["--since", "--from"]);

    let options = ReplayOptions::new().since(hour(499));
    let mut replay = Replay::open_with(host.archive(), "tape", options).unwrap();
    let (message, time) = replay.try_recv_timed().unwrap().unwrap();
    assert_eq!((message.payload(), time), (&b"499"[..], hour(499)));
    let (message, time) = replay.recv_timed(DEADLINE).unwrap();
    assert_eq!((message.payload(), time), (&b"500"[..], hour(476)));
}

/// What a terminal shows of a replay whose standard output is `stdout`, or else that terminal.
fn on_a_terminal(host: &Host, stdout: Option<Stdio>) -> String {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let screen = pty::openpt(flags).unwrap();
    pty::unlockpt(&screen).unwrap();
    let terminal = || Stdio::from(pty::ioctl_tiocgptpeer(&screen, flags).unwrap());
    let mut command = host.command(&["replay", "tape", "--archive"]);
    command.arg(host.archive()).env("TERM", "xterm").env_remove("NO_COLOR");
    command.stderr(terminal()).stdout(stdout.unwrap_or_else(terminal));
    Process::spawn(&mut command).finish().success();
    drop(command);
    // The end of a terminal's output is an error.
    let mut shown = Vec::new();
    let _ = fs::File::from(screen).read_to_end(&mut shown);
    String::from_utf8(shown).unwrap()
}

#[test]
fn the_progress_bar_is_only_on_a_terminal_that_no_message_reaches() {
    let host = Host::without_driver();
    host.write_tape(4096, 0..3, |_| Timestamp(0));
    let file = host.root().join("output");
    let shown = on_a_terminal(&host, Some(fs::File::create(&file).unwrap().into()));
    assert!(shown.contains("/3 messages"), "{shown:?}");
    assert_eq!(fs::read(file).unwrap(), b"0\n1\n2\n");

    assert_eq!(on_a_terminal(&host, None), "0\r\n1\r\n2\r\n");
    assert_eq!(on_a_terminal(&host, Some(Stdio::piped())), "");
    assert_eq!(host.run_on_files(&["replay", "tape"]).exited(0).stderr, "");
}
