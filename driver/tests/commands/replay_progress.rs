//! A replay that ends early says how far it got, in the recording's numbers.

use std::time::{Duration, Instant};

use termline_log::archive::Timestamp;

use crate::support::*;

const DAY: i64 = 86_400_000_000_000;

/// Twenty messages, with a day's pause after the first ten.
fn taped() -> Host {
    let host = Host::start();
    host.write_tape(1 << 20, 0..20, |number| Timestamp(number as i64 + number as i64 / 10 * DAY));
    host
}

#[track_caller]
fn assert_progress(outcome: Outcome, code: i32, progress: &str) {
    let stderr = outcome.exited(code).stderr;
    assert!(stderr.ends_with(&format!("progress: {progress}\n")), "{stderr}");
}

#[test]
fn a_signal_fails_any_replay_but_an_endless_one() {
    let host = taped();
    for (args, code) in [
        (&["--from", "4"][..], 1),
        (&["--since", "1970-01-01T00:00:00.000000004Z"], 1),
        (&["--from", "4", "--follow", "--count", "7"], 1),
        (&["--from", "4", "--follow"], 0),
    ] {
        let replay = host.spawn(&[&["replay", "tape", "--pace"], args].concat());
        replay.wait_for_output(|output| output.ends_with(b"9\n"));
        replay.signal(Signal::TERM);
        let progress = "messages 4 to 9 are certain; none is in doubt; resume at message 10";
        assert_progress(replay.finish(), code, progress);
    }
}

#[test]
fn what_no_receiver_has_confirmed_is_in_doubt() {
    let host = taped();
    let subscriber = host.spawn(&["sub", "ipc"]).ready();
    subscriber.pause();
    let replay = host.spawn(&["replay", "tape", "--from", "15", "--follow", "--to", "ipc"]);
    wait_until("the messages", || host.stats().sessions.iter().any(|it| it.sequence == 5));
    replay.signal(Signal::INT);
    let progress = "none is certain; messages 15 to 19 are in doubt; resume at message 15";
    assert_progress(replay.finish(), 1, progress);
}

#[test]
fn a_paced_replay_that_was_paused_sends_no_burst() {
    let host = Host::start();
    host.write_tape(1 << 20, 0..20, |number| Timestamp(number as i64 * 100_000_000));
    let replay = host.spawn(&["replay", "tape", "--pace"]);
    replay.wait_for_output(|output| !output.is_empty());
    replay.pause();
    // The pause is what is tested: it outlasts the whole recording.
    std::thread::sleep(Duration::from_millis(2500));
    let printed = std::cell::Cell::new(0);
    replay.wait_for_output(|output| {
        printed.set(output.iter().filter(|&&byte| byte == b'\n').count() as u32);
        true
    });
    let continued = Instant::now();
    replay.signal(Signal::CONT);
    assert_eq!(replay.finish().text(), numbered_lines("", 0..20));
    // Two more may have been on their way.
    let pauses = 18u32.saturating_sub(printed.get());
    assert!(continued.elapsed() >= Duration::from_millis(100) * pauses);
}
