//! `termline replay --to`, and the recorded pace.

use std::time::{Duration, Instant};

use termline_log::archive::Timestamp;

use crate::support::*;

fn taped(messages: u64, nanoseconds_apart: i64) -> Host {
    let host = Host::start();
    host.write_tape(1 << 20, 0..messages, |number| Timestamp(number as i64 * nanoseconds_apart));
    host
}

#[test]
fn a_replay_waits_for_a_receiver_on_any_channel() {
    let host = taped(50_000, 1_000_000_000);
    for channel in ["ipc?term-length=64k", &format!("udp://{}", free_address())] {
        let replay =
            host.spawn(&["replay", "tape", "--from", "10", "--to", channel, "--stream", "7"]);
        replay.wait_for_note("waiting for 1 receiver");
        let received = host.run(&["sub", channel, "--stream", "7", "--until-eos"]);
        assert_same(received.success(), numbered_lines("", 10..50_000));
        assert_eq!(replay.finish().success(), b"");
    }
}

#[test]
fn a_replay_fails_if_its_receiver_leaves_without_the_messages() {
    let host = taped(10, 0);
    let subscriber = host.spawn(&["sub", "ipc"]).ready();
    subscriber.pause();
    let replay = host.spawn(&["replay", "tape", "--to", "ipc"]);
    wait_until("the messages", || host.stats().sessions.iter().any(|it| it.sequence == 10));
    drop(subscriber);
    replay.finish().error(1, &["left early"]);
}

#[test]
fn the_recorded_pace_is_never_outrun() {
    let host = taped(4, 200_000_000);
    for (pace, least) in [(&["--pace"][..], 600), (&["--speed", "2"], 300)] {
        let began = Instant::now();
        assert_eq!(host.run(&[&["replay", "tape"], pace].concat()).text(), "0\n1\n2\n3\n");
        assert!(began.elapsed() >= Duration::from_millis(least));
    }
}

#[test]
fn a_long_pause_holds_back_no_earlier_message_and_no_signal() {
    let host = taped(2, 86_400_000_000_000);
    host.spawn(&["replay", "tape", "--pace"]).wait_for_output(|output| output == b"0\n");

    let subscriber = host.spawn(&["sub", "ipc"]).ready();
    let replay = host.spawn(&["replay", "tape", "--pace", "--to", "ipc"]);
    subscriber.wait_for_output(|output| output == b"0\n");
    replay.signal(Signal::INT);
    replay.finish().error(1, &["interrupted after publishing 1 message"]);
}

#[test]
fn options_that_make_no_sense_are_wrong_usage() {
    let host = Host::without_driver();
    host.run(&["replay", "tape", "--speed", "0"]).error(2, &["above 0"]);
    host.run(&["replay", "tape", "--stream", "2"]).error(2, &["required"]);
    host.run(&["replay", "tape", "--to", "pigeon"]).error(2, &["pigeon"]);
}
