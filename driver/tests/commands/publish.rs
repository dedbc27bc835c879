//! `termline pub`: waiting, delivering and failing.

use crate::support::{Host, Signal, assert_same, free_address, numbered_lines, wait_until};

#[test]
fn it_says_that_it_waits_and_starts_once_all_receivers_are_there() {
    let host = Host::start();
    host.write("input", "one\ntwo\n");
    let publisher = host.spawn(&["pub", "ipc", "input", "--stream", "-7", "--subscribers", "2"]);
    publisher.wait_for_note("waiting for 2 receivers");
    let subscribe = || host.spawn(&["sub", "ipc", "--stream", "-7", "--until-eos"]).ready();
    let first = subscribe();
    assert_eq!(host.stats().sessions[0].sequence, 0);
    let second = subscribe();
    assert_eq!(publisher.finish().success(), b"");
    assert_eq!([first, second].map(|sub| sub.finish().text()), ["one\ntwo\n"; 2]);
}

#[test]
fn over_udp_the_publisher_may_start_first() {
    let (sender, receiver) = (Host::start(), Host::start());
    let channel = format!("udp://{}", free_address());
    sender.write("input", "early\n");
    let publisher = sender.spawn(&["pub", &channel, "input"]);
    publisher.wait_for_note("waiting for 1 receiver");
    assert_eq!(receiver.run(&["sub", &channel, "--count", "1"]).text(), "early\n");
    publisher.finish().success();
}

#[test]
fn lines_pass_untouched_and_the_last_needs_no_newline() {
    let host = Host::start();
    let sub = host.spawn(&["sub", "ipc", "--until-eos"]).ready();
    let input = b"\xef\xbb\xbfmark\r\n\n\n \t\0\xff\x1b[2J\nlast";
    host.feed(&["pub", "ipc"], input).success();
    assert_eq!(sub.finish().success(), [&input[..], b"\n"].concat());
}

#[test]
fn empty_input_is_a_session_without_messages() {
    let host = Host::start();
    for channel in ["ipc".into(), format!("udp://{}", free_address())] {
        let sub = host.spawn(&["sub", &channel, "--until-eos"]).ready();
        host.run(&["pub", &channel]).success();
        assert_eq!(sub.finish().success(), b"");
    }
}

#[test]
fn with_no_subscribers_wanted_it_publishes_to_nobody() {
    let host = Host::start();
    for channel in ["ipc".into(), format!("udp://{}", free_address())] {
        let input = numbered_lines("", 0..500_000);
        assert_eq!(host.feed(&["pub", &channel, "--subscribers", "0"], input).exited(0).stderr, "");
    }
}

#[test]
fn it_ends_only_once_the_receiver_has_everything() {
    let host = Host::start();
    let sub = host.spawn(&["sub", "ipc", "--until-eos"]).ready();
    sub.pause();
    host.write("input", "one\n");
    let mut publisher = host.spawn(&["pub", "ipc", "input"]);
    wait_until("the message", || host.stats().sessions.iter().any(|log| log.sequence == 1));
    assert!(publisher.is_running());
    sub.signal(Signal::KILL);
    publisher.finish().error(1, &["reached nobody"]);
}

#[test]
fn it_fails_if_one_of_the_wanted_receivers_leaves_early() {
    let host = Host::start();
    let stays = host.spawn(&["sub", "ipc", "--until-eos"]).ready();
    let _leaves = host.spawn(&["sub", "ipc", "--count", "1"]).ready();
    host.feed(&["pub", "ipc", "--subscribers", "2"], "a\nb\n").error(1, &["only 1 of 2"]);
    assert_eq!(stays.finish().text(), "a\nb\n");
}

#[test]
fn when_all_receivers_leave_it_fails_unless_told_to_wait() {
    let host = Host::start();
    let deserted = |flags: &[&str]| {
        let mut publisher = host.spawn(&[&["pub", "ipc"], flags].concat());
        publisher.write("one\n");
        assert_eq!(host.run(&["sub", "ipc", "--count", "1"]).text(), "one\n");
        wait_until("the receiver to be gone", || host.stats().subscriptions.is_empty());
        publisher.write("two\n");
        publisher
    };
    deserted(&[]).wait().error(1, &["every receiver left", "message 2", "--keep-waiting"]);

    let publisher = deserted(&["--keep-waiting"]);
    assert_eq!(host.run(&["sub", "ipc", "--count", "1"]).text(), "two\n");
    publisher.finish().success();
}

#[test]
fn a_signal_closes_the_session_cleanly() {
    let host = Host::start();
    for signal in [Signal::INT, Signal::TERM] {
        let sub = host.spawn(&["sub", "ipc", "--until-eos"]).ready();
        let mut publisher = host.spawn(&["pub", "ipc"]);
        publisher.write("one\nunfinished");
        sub.wait_for_output(|output| output == b"one\n");
        publisher.signal(signal);
        publisher.wait().error(1, &["interrupted after publishing 1 message"]);
        assert_eq!(sub.finish().text(), "one\n");
    }
}

#[test]
fn a_signal_ends_a_publisher_that_is_held_back() {
    let host = Host::start();
    let (sub, input) = (host.spawn(&["sub", "ipc", "--until-eos"]), numbered_lines("", 0..100_000));
    let sub = sub.ready();
    sub.pause();
    host.write("input", &input);
    let publisher = host.spawn(&["pub", "ipc?term-length=64k", "input"]);
    wait_until("a full log", || host.stats().sessions.iter().any(|log| log.lag > 128 << 10));
    publisher.signal(Signal::TERM);
    let outcome = publisher.wait();
    sub.signal(Signal::CONT);
    let output = sub.finish().text();
    outcome.error(1, &[&format!("after publishing {} messages", output.lines().count())]);
    assert_same(&output, &input[..output.len()]);
}

#[test]
fn the_drivers_death_ends_every_wait() {
    let mut host = Host::start();
    let sub = host.spawn(&["sub", "ipc"]).ready();
    let mut on_input = host.spawn(&["pub", "ipc"]);
    on_input.write("one\n");
    sub.wait_for_output(|output| output == b"one\n");
    let on_receiver = host.spawn(&["pub", "ipc", "--stream", "2"]);
    on_receiver.wait_for_note("waiting");

    let _ = host.stop_driver(Signal::KILL);
    on_input.wait().error(1, &["the driver has stopped"]);
    on_receiver.wait().error(1, &["the driver has stopped"]);
    let sub = sub.wait().exited(1);
    assert!(sub.stderr.contains("the driver has stopped"), "{}", sub.stderr);
    assert_eq!(sub.stdout, b"one\n");
}

#[test]
fn each_destination_gets_everything() {
    let (sender, receiver) = (Host::start(), Host::start());
    let [a, b] = [(); 2].map(|()| free_address().to_string());
    let subs = [&a, &b].map(|at| receiver.spawn(&["sub", &format!("udp://{at}"), "--until-eos"]));
    let input = numbered_lines("", 0..50_000);
    let channel = "aeron:udp?control-mode=manual|fc=min";
    let command = ["pub", channel, "--subscribers", "2", "--destination", &a, "--destination", &b];
    sender.feed(&command, &input).success();
    subs.into_iter().for_each(|sub| assert_same(sub.finish().success(), &input));
}
