//! Sending a file of mixed messages, and checking every byte of it.

use std::sync::LazyLock;

use crate::support::{Host, Process, assert_same, mixed_messages};

/// Each has empty, odd-sized and fragmented messages, and one that is longer than a term.
pub static SMALL: LazyLock<Vec<u8>> = LazyLock::new(|| mixed_messages(6_000_000, 2));
pub static LARGE: LazyLock<Vec<u8>> = LazyLock::new(|| mixed_messages(50_000_000, 1));

/// Starts a subscriber that prints one session.
#[track_caller]
pub fn subscribe(host: &Host, channel: &str) -> Process {
    host.spawn(&["sub", channel, "--format", "len32", "--until-eos"]).ready()
}

/// Starts publishing `input`. The channel is the first of `args`.
pub fn publish(host: &Host, args: &[&str], input: &[u8]) -> Process {
    host.write("input", input);
    host.spawn(&[&["pub"], args, &["input", "--format", "len32"]].concat())
}

/// Checks that all of them succeed, and that each subscriber has printed `input`.
#[track_caller]
pub fn assert_delivered(publisher: Process, subs: impl IntoIterator<Item = Process>, input: &[u8]) {
    publisher.finish().success();
    for sub in subs {
        assert_same(sub.finish().success(), input);
    }
}

/// Publishes `input` on one host, and checks what a subscriber prints on another.
#[track_caller]
pub fn carry(input: &[u8], (sender, to): (&Host, &str), (receiver, at): (&Host, &str)) {
    let sub = subscribe(receiver, at);
    assert_delivered(publish(sender, &[to], input), [sub], input);
}

/// The share of the bytes that a driver has sent which were resends.
pub fn resent_share(sender: &Host) -> f64 {
    sender.counter("bytes_resent") as f64 / sender.counter("bytes_sent") as f64
}
