//! Large amounts of data, byte for byte, over every path.

use std::sync::LazyLock;

use crate::support::{
    Host, LossyProxy, Signal, assert_same, free_address, len32, mixed_messages, noise,
    numbered_lines,
};

static MIXED: LazyLock<Vec<u8>> = LazyLock::new(|| mixed_messages(100_000_000, 1));

/// Publishes `input` as a file on one host, and checks what a subscriber prints on another.
#[track_caller]
fn carry(input: &[u8], (sender, to): (&Host, &str), (receiver, at): (&Host, &str)) {
    sender.write("input", input);
    let sub = receiver.spawn(&["sub", at, "--format", "len32", "--until-eos"]).ready();
    sender.run(&["pub", to, "input", "--format", "len32"]).success();
    assert_same(sub.finish().success(), input);
}

#[test]
fn a_hundred_megabytes_cross_ipc() {
    let host = Host::start();
    carry(&MIXED, (&host, "ipc"), (&host, "aeron:ipc"));
}

#[test]
fn a_hundred_megabytes_cross_udp() {
    let (sender, receiver, address) = (Host::start(), Host::start(), free_address());
    let (ours, aerons) = (format!("udp://{address}"), format!("aeron:udp?endpoint={address}"));
    carry(&MIXED, (&sender, &ours), (&receiver, &aerons));
    assert!(receiver.stats().counters["bytes_received"] >= MIXED.len() as u64);
}

#[test]
fn a_hundred_megabytes_cross_udp_with_five_percent_lost_both_ways() {
    let (sender, receiver, address) = (Host::start(), Host::start(), free_address());
    let proxy = LossyProxy::start(address, 0.05, 7);
    let (to, at) = (format!("udp://{}?mtu=1408", proxy.address()), format!("udp://{address}"));
    carry(&MIXED, (&sender, &to), (&receiver, &at));

    // The data fills over 70,000 datagrams, of which a twentieth is 3,500.
    let [forward, back] = proxy.dropped();
    assert!(forward > 3000 && back > 0, "dropped {forward} and {back}");
    assert!(sender.stats().counters["bytes_resent"] > 0);
    assert_eq!(receiver.stats().counters["bytes_lost"], 0);
}

#[test]
fn a_hundred_megabytes_come_out_of_replay() {
    let udp = format!("udp://{}", free_address());
    for channel in ["ipc", &udp] {
        let mut host = Host::start();
        host.write("input", &*MIXED);
        host.run(&["record", "start", "tape", channel]).success();
        host.run(&["pub", channel, "input", "--format", "len32"]).success();
        // Nothing may be left to write once `pub` has exited.
        let _ = host.stop_driver(Signal::KILL);
        host.start_driver(&[]);
        assert_same(host.run(&["replay", "tape", "--format", "len32"]).success(), &*MIXED);
    }
}

#[test]
fn udp_works_on_dedicated_threads_without_offload() {
    let flags = ["--no-offload", "--threading", "dedicated"];
    let (sender, receiver) = (Host::start_with(&flags), Host::start_with(&flags));
    let channel = format!("udp://{}", free_address());
    carry(&mixed_messages(20_000_000, 2), (&sender, &channel), (&receiver, &channel));
    assert_eq!(sender.stats().counters["gso_sends"], 0);
    assert_eq!(receiver.stats().counters["gro_receives"], 0);
}

#[test]
fn a_message_of_64_mib_crosses_ipc_and_udp() {
    let (sender, receiver) = (Host::start(), Host::start());
    let input = len32([&b"before"[..], &noise(64 << 20, 3), b"after"]);
    carry(&input, (&sender, "ipc"), (&sender, "ipc"));
    let channel = format!("udp://{}", free_address());
    carry(&input, (&sender, &channel), (&receiver, &channel));
}

#[test]
fn ipc_keeps_flowing_while_the_driver_is_stopped() {
    const TERM: usize = 64 << 10;
    let host = Host::start();
    let lines = numbered_lines("line ", 0..500_000);
    assert!(lines.len() > 80 * TERM);
    let sub = host.spawn(&["sub", "ipc", "--count", "500001"]).ready();
    let mut publisher = host.spawn(&["pub", "ipc?term-length=64k"]);
    publisher.write("first\n");
    sub.wait_for_output(|output| output == b"first\n");

    host.driver().pause();
    publisher.write(&lines);
    publisher.finish().success();
    assert_same(sub.finish().success(), format!("first\n{lines}"));
    assert!(host.driver().is_paused());
}
