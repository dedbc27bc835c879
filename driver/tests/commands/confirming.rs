//! What `pub` and `sub` claim to have delivered, against what arrived.

use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::support::{
    Host, LossyProxy, Mesh, Outcome, Process, Signal, free_address, numbered_lines, wait_until,
};

fn lines(numbers: std::ops::Range<u64>) -> String {
    numbered_lines("", numbers)
}

/// Waits until `sub` has printed the numbers up to `last`.
fn wait_for_line(sub: &Process, last: u64) {
    sub.wait_for_output(|output| output.ends_with(format!("{last}\n").as_bytes()));
}

/// Checks that a command failed with `error`, and ended with this account of its progress.
#[track_caller]
fn assert_progress(outcome: Outcome, error: &str, progress: &str) {
    assert_eq!(outcome.stderr.lines().last(), Some(&*format!("progress: {progress}")));
    outcome.error(1, &[error]);
}

/// Runs `test` with a publishing host, a subscribing host and a channel: over IPC, UDP and a relay.
fn on_each_medium(test: impl Fn(&Host, &Host, &str)) {
    let mesh = Mesh::start("ab bc");
    test(&mesh["a"], &mesh["a"], "ipc?term-length=64k");
    test(&mesh["a"], &mesh["c"], &format!("udp://{}?term-length=64k", free_address()));
    test(&mesh["a"], &mesh["c"], "relay://c?term-length=64k");
}

/// Waits until the driver has told its publisher of `count` receivers, all past what is published.
fn wait_for_receivers(host: &Host, count: usize) {
    wait_until("the receivers to be counted", || {
        let stats = host.stats();
        let mut sending = stats.sessions.iter().filter(|session| !session.publishers.is_empty());
        sending.any(|session| session.receivers == count)
    });
}

#[test]
fn a_latecomer_does_not_stand_in_for_a_receiver_that_left() {
    on_each_medium(|from, to, channel| {
        let steady = to.spawn(&["sub", channel, "--until-eos"]).ready();
        let early = to.spawn(&["sub", channel, "--count", "10"]).ready();
        let mut publisher = from.spawn(&["pub", channel, "--subscribers", "2"]);
        publisher.write(lines(0..10));
        early.finish().success();
        wait_for_receivers(from, 1);
        let late = to.spawn(&["sub", channel, "--count", "10"]).ready();
        wait_for_receivers(from, 2);
        publisher.write(lines(10..20));
        assert_eq!(late.finish().text(), lines(10..20));
        assert_progress(
            publisher.finish(),
            "only 1 of 2 receivers",
            "messages 1 to 10 are certain; messages 11 to 20 are in doubt; resume at message 11",
        );
        assert_eq!(steady.finish().text(), lines(0..20));
    });
}

#[test]
fn a_droppable_subscriber_counts_until_it_is_overtaken() {
    on_each_medium(|from, to, channel| {
        let droppable = format!("{channel}&tether=false");
        let sub = to.spawn(&["sub", &droppable]).ready();
        from.feed(&["pub", channel], lines(0..100)).success();

        let mut publisher = from.spawn(&["pub", channel, "--keep-waiting"]);
        publisher.write(lines(100..110));
        wait_for_line(&sub, 109);
        sub.pause();
        publisher.write(lines(110..30_000));
        publisher.finish().error(1, &["only 0 of 1 receiver"]);
    });
}

#[test]
fn a_message_that_the_receiver_finds_too_long_fails_the_publisher() {
    let mesh = Mesh::start("ab bc");
    for channel in [&format!("udp://{}", free_address()), "relay://c"] {
        let narrow = format!("{channel}?max-message=2k");
        let sub = mesh["c"].spawn(&["sub", &narrow, "--count", "2"]).ready();
        let input = format!("first\n{}\nlast\n", "x".repeat(5000));
        mesh["a"].feed(&["pub", channel], input).error(1, &["lost them"]);
        assert_eq!(sub.finish().error(1, &["lost 1 messages"]), b"first\nlast\n");
    }
}

#[test]
fn a_receiver_that_a_faster_one_left_behind_is_not_counted() {
    let hosts = [Host::start(), Host::start(), Host::start()];
    let places = [free_address().to_string(), free_address().to_string()];
    let [fast, slow] = [1, 2].map(|host| {
        hosts[host].spawn(&["sub", &format!("udp://{}", places[host - 1]), "--until-eos"]).ready()
    });
    let channel = "aeron:udp?control-mode=manual|term-length=64k";
    let destinations = ["--destination", &places[0], "--destination", &places[1]];
    let mut publisher =
        hosts[0].spawn(&[&["pub", channel, "--subscribers", "2"], &destinations[..]].concat());
    publisher.write(lines(0..10));
    wait_for_line(&slow, 9);
    slow.pause();
    publisher.write(lines(10..30_000));
    wait_for_line(&fast, 29_999);
    slow.signal(Signal::CONT);
    publisher.finish().error(1, &["only 1 of 2 receivers"]);
    assert!(slow.finish().exited(1).stderr.contains("error: lost"));
}

#[test]
fn when_the_path_dies_all_that_was_not_confirmed_is_in_doubt() {
    let (sender, receiver, address) = (Host::start(), Host::start(), free_address());
    let cut = Arc::new(AtomicBool::new(false));
    let rule = || {
        let cut = Arc::clone(&cut);
        move |_: &[u8]| cut.load(Relaxed)
    };
    let proxy = LossyProxy::with_rules(address, [rule(), rule()]);
    let sub = receiver.spawn(&["sub", &format!("udp://{address}")]).ready();
    let mut publisher = sender.spawn(&["pub", &format!("udp://{}", proxy.address())]);
    publisher.write(lines(0..5));
    wait_for_line(&sub, 4);
    wait_until("the confirmation", || {
        let session = &sender.stats().sessions[0];
        session.readers.iter().any(|it| it.name == "remote" && it.position == session.position)
    });
    cut.store(true, Relaxed);
    publisher.write(lines(5..50));
    assert_progress(
        publisher.finish(),
        "check whether those in doubt arrived",
        "messages 1 to 5 are certain; messages 6 to 50 are in doubt; resume at message 6",
    );
}

#[test]
fn a_held_up_publisher_says_so_and_tells_its_progress_at_a_signal() {
    let host = Host::start();
    let sub = host.spawn(&["sub", "ipc", "--count", "3"]).ready();
    let paused = host.spawn(&["sub", "ipc"]).ready();
    paused.pause();
    host.write("input", lines(0..8));
    let publisher = host.spawn(&["pub", "ipc", "input"]);
    sub.finish().success();
    publisher.wait_for_note("waiting for the receivers");
    publisher.signal(Signal::TERM);
    assert_progress(
        publisher.finish(),
        "interrupted",
        "messages 1 to 3 are certain; messages 4 to 8 are in doubt; resume at message 4",
    );
}

#[test]
fn sub_confirms_only_what_it_has_written() {
    let host = Host::start();
    let mut sub = host.command(&["sub", "ipc"]).stdin(Stdio::null()).spawn().unwrap();
    BufReader::new(sub.stderr.take().unwrap()).read_line(&mut String::new()).unwrap();
    // More than a pipe holds, and less than the log and the output buffer do.
    host.write("input", lines(0..30_000));
    let publisher = host.spawn(&["pub", "ipc", "input"]);
    publisher.wait_for_note("waiting for the receivers");
    sub.kill().unwrap();
    sub.wait().unwrap();
    let mut written = String::new();
    sub.stdout.take().unwrap().read_to_string(&mut written).unwrap();

    let outcome = publisher.finish().exited(1);
    let resume: usize = outcome.stderr.trim_end().rsplit(' ').next().unwrap().parse().unwrap();
    assert!(resume - 1 <= written.matches('\n').count(), "{}", outcome.stderr);
}

#[test]
fn a_signal_fails_a_subscriber_only_if_it_was_to_end_by_itself() {
    let host = Host::start();
    let flags: [&[&str]; 3] = [&[], &["--count", "9"], &["--until-eos"]];
    let [endless, counting, waiting] =
        flags.map(|flags| host.spawn(&[&["sub", "ipc"], flags].concat()).ready());
    let mut publisher = host.spawn(&["pub", "ipc", "--subscribers", "3"]);
    publisher.write(lines(0..4));
    for sub in [&endless, &counting, &waiting] {
        wait_for_line(sub, 3);
        sub.signal(Signal::INT);
    }
    endless.finish().success();
    for (sub, error) in [(counting, "5 messages still to come"), (waiting, "before the end")] {
        let outcome = sub.finish();
        assert!(outcome.stderr.contains("goes on with --from 4"), "{}", outcome.stderr);
        let progress = "messages 1 to 4 are certain; none is in doubt; resume at message 5";
        assert_progress(outcome, error, progress);
    }
}

#[test]
fn a_new_relayed_subscriber_is_warned_of_what_an_earlier_one_may_have_had() {
    let mesh = Mesh::start("ab");
    let old = mesh["b"].spawn(&["sub", "relay://b"]).ready();
    let mut publisher = mesh["a"].spawn(&["pub", "relay://b", "--keep-waiting"]);
    publisher.write(lines(0..10));
    wait_for_line(&old, 9);
    assert!(!old.notes().contains("warning"), "{}", old.notes());
    old.pause();
    publisher.write(lines(10..20));
    wait_until("the messages", || mesh["b"].stats().sessions[0].sequence == 20);
    drop(old);

    let new = mesh["b"].spawn(&["sub", "relay://b", "--until-eos"]).ready();
    let warning = new.wait_for_note("may repeat");
    assert!(warning.contains(" to 19 of session"), "{warning}");
    publisher.finish().success();
    assert!(new.finish().text().ends_with(&lines(10..20)));
}

#[test]
fn a_session_that_is_first_met_after_reattaching_is_announced_as_a_possible_repeat() {
    let (sender, mut receiver) = (Host::start(), Host::start());
    let channel = format!("udp://{}", free_address());
    let earlier = receiver.spawn(&["sub", &channel, "--count", "10"]).ready();
    let mut publisher = sender.spawn(&["pub", &channel, "--keep-waiting"]);
    publisher.write(lines(0..10));
    earlier.finish().success();
    wait_for_receivers(&sender, 0);

    sender.driver().pause();
    let sub = receiver.spawn(&["sub", &channel, "--reattach"]).ready();
    receiver.stop_driver(Signal::TERM).success();
    receiver.start_driver(&[]);
    sub.wait_for_note("reattached");
    sender.driver().signal(Signal::CONT);
    assert!(sub.wait_for_note("may repeat").contains("sequences 0 to 9"));
    wait_for_line(&sub, 9);
}
