//! Each mistake gets one clear error, and what was accepted before it is still delivered.

use std::net::UdpSocket;

use crate::support::{Host, Outcome, assert_same, free_address, len32, numbered_lines, wait_until};

#[test]
fn without_a_driver_every_command_says_how_to_start_one() {
    let host = Host::without_driver();
    for command in [&["pub", "ipc"][..], &["sub", "ipc"], &["stat"]] {
        host.run(command).error(1, &["no driver", host.dir().to_str().unwrap(), "termline driver"]);
    }
}

#[test]
fn a_malformed_channel_is_wrong_usage_even_without_a_driver() {
    let host = Host::without_driver();
    for (channel, remedy) in [
        ("tcp://127.0.0.1:7000", "udp://HOST:PORT"),
        ("udp://127.0.0.1", "write HOST:PORT"),
        ("ipc?term-lenght=64k", "did you mean term-length?"),
        ("ipc?tags=1", "an Aeron option"),
    ] {
        host.run(&["pub", channel]).error(2, &[channel, remedy]);
        host.run(&["sub", channel]).error(2, &[channel, remedy]);
    }
    host.run(&["sub", "ipc?alias=\u{1b}[2J"]).error(2, &[r"\u{1b}[2J", "control character"]);
}

#[test]
fn malformed_arguments_are_wrong_usage() {
    let host = Host::without_driver();
    host.run(&["sub", "ipc", "--from", "start"]).error(2, &["start", "earliest"]);
    host.run(&["pub", "ipc", "--format", "csv"]).error(2, &["csv"]);
    host.run(&["sub", "ipc", "--destination", "127.0.0.1:1"]).error(2, &["control-mode=manual"]);
    host.run(&["sub", "aeron:udp?control-mode=manual"]).error(2, &["--destination"]);
    host.run(&["pub", "ipc", "--destination", "127.0.0.1:1"]).error(2, &["control-mode=manual"]);
    host.run(&["driver", "--cpus", "0,1"]).error(2, &["--threading dedicated"]);
    host.run(&["driver", "--group", "no such group"]).error(2, &["no such group"]);
}

#[test]
fn a_port_in_use_is_named_and_works_once_it_is_free() {
    let (host, address) = (Host::start(), free_address());
    let (squatter, channel) = (UdpSocket::bind(address).unwrap(), format!("udp://{address}"));
    let sub = ["sub", &channel, "--count", "0"];
    host.run(&sub).error(1, &[&address.to_string(), "in use", "choose another"]);
    drop(squatter);
    // A child that another test is starting can hold the socket for a moment longer.
    wait_until("the port to work", || host.run(&sub).status.success());
}

#[test]
fn an_unreadable_file_is_refused_without_waiting_for_a_receiver() {
    let host = Host::start();
    host.run(&["pub", "ipc", "missing"]).error(1, &["\"missing\"", "No such file"]);
    host.run(&["pub", "ipc", "."]).error(1, &["Is a directory"]);
}

/// Publishes `good` and then `bad`, and checks that exactly `good` arrives, in a closed session.
#[track_caller]
fn publish(channel: &str, flags: &[&str], format: &str, good: &[u8], bad: &[u8]) -> Outcome {
    let host = Host::start();
    let sub = host.spawn(&["sub", channel, "--format", format, "--until-eos"]).ready();
    let command = [&["pub", channel, "--format", format], flags].concat();
    let outcome = host.feed(&command, [good, bad].concat());
    assert_same(sub.finish().success(), good);
    outcome
}

#[test]
fn a_line_over_the_limit_ends_the_input() {
    let good = numbered_lines("", 0..50_000);
    let bad = "x".repeat(1025) + "\nnever\n";
    for base in ["ipc".into(), format!("udp://{}", free_address())] {
        publish(&format!("{base}?max-message=1k"), &[], "lines", good.as_bytes(), bad.as_bytes())
            .error(1, &["message 50001", "is 1025 bytes", "limit of 1024", "max-message"]);
    }
}

#[test]
fn one_byte_over_the_default_limit_is_refused() {
    let bad = len32([vec![0; (64 << 20) + 1]]);
    publish("ipc", &[], "len32", &len32(["one"]), &bad)
        .error(1, &["message 2", "67108865 bytes", "limit of 67108864", "max-message"]);
}

#[test]
fn the_limit_of_a_shared_publication_is_blamed_on_the_term() {
    publish("ipc?term-length=64k", &["--shared"], "lines", b"one\n", &[b'x'; 40_000])
        .error(1, &["message 2", "40000 bytes", "term-length", "--shared"]);
}

#[test]
fn a_claimed_length_over_the_limit_is_refused_without_its_bytes() {
    publish("ipc", &[], "len32", &len32(["one", ""]), &[0xff; 4])
        .error(1, &["message 3", "4294967295 bytes", "len32"]);
}

#[test]
fn cut_off_input_is_reported_after_its_whole_messages() {
    let (good, last) = (len32(["one", "", "three"]), len32(["four"]));
    publish("ipc", &[], "len32", &good, &last[..6])
        .error(1, &["cut off in message 4", "2 of its 4 bytes"]);
    publish(&format!("udp://{}", free_address()), &[], "len32", &good, &last[..3])
        .error(1, &["cut off in message 4", "3 of the 4 bytes of its length"]);
}
