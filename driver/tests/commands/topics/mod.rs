//! Topics, through `pub`, `sub` and `topics`.

mod bad_input;
mod latest;
mod seeing;

use crate::support::{
    Host, Mesh, Signal, assert_same, len32, links, noise, numbered_lines, wait_until,
};

/// Calls `test` with the publisher's and the subscriber's host: one host, and then two nodes that
/// meet only through a third.
fn near_and_far(test: impl Fn(&Host, &Host)) {
    let host = Host::start();
    test(&host, &host);
    let mesh = Mesh::start("ab bc");
    test(&mesh["a"], &mesh["c"]);
}

#[test]
fn either_side_may_come_first_and_no_stream_is_shown() {
    near_and_far(|from, to| {
        let input = numbered_lines("", 0..10_000);
        from.write("input", &input);
        let publisher = from.spawn(&["pub", "topic:/a/b", "input", "--stream", "7"]);
        assert_eq!(publisher.wait_for_note("waiting"), "waiting for 1 receiver on topic:a/b");
        let outcome = to.run(&["sub", "topic:a/b", "--until-eos"]).exited(0);
        assert_eq!(outcome.stderr, "ready: subscribed to topic:a/b\n");
        assert_same(outcome.stdout, input);
        publisher.finish().success();

        let sub = to.spawn(&["sub", "topic:c/*", "--with-topic", "--count", "1"]).ready();
        from.feed(&["pub", "topic:c/d"], "one\n").success();
        assert_eq!(sub.finish().text(), "c/d\tone\n");
    });
}

#[test]
fn each_subscriber_gets_its_names_of_one_log() {
    near_and_far(|from, to| {
        let all = to.spawn(&["sub", "topic:**", "--with-topic", "--until-eos"]).ready();
        let one = to.spawn(&["sub", "topic:p/温 度", "--until-eos"]).ready();
        let input = "p/温 度\t1\t2\np/a/b\t\np/温 度\t3\np\t4\n";
        from.feed(&["pub", "topic:p/**", "--with-topic", "--subscribers", "2"], input).success();
        assert_eq!(all.finish().text(), input);
        assert_eq!(one.finish().text(), "1\t2\n3\n");
    });
}

#[test]
fn a_first_message_longer_than_a_term_moves_every_receiver_to_a_larger_log() {
    near_and_far(|from, to| {
        let frame = |seed| [b"cam/front\t", &noise(6_000_000, seed)[..]].concat();
        let (first, rest) = (len32([frame(0)]), len32([frame(1), frame(2)]));
        let args = ["topic:cam/*", "--with-topic", "--format", "len32"];
        let subscribe = |host: &Host| host.spawn(&[&["sub", "--until-eos"], &args[..]].concat());
        let subs = [from, to].map(|host| subscribe(host).ready());
        let mut publisher = from.spawn(&[&["pub", "--subscribers", "2"], &args[..]].concat());
        publisher.write(&first);
        wait_until("a larger log", || {
            from.stats().sessions.iter().any(|it| it.term_length == 8 << 20 && it.sequence == 1)
        });
        publisher.write(&rest);
        publisher.finish().success();
        for sub in subs {
            assert_same(sub.finish().success(), [&first[..], &rest].concat());
        }
    });
}

#[test]
fn a_retained_value_outlives_its_publisher_until_it_is_cleared() {
    near_and_far(|from, to| {
        let publish = ["pub", "topic:r/*", "--with-topic", "--retain"];
        assert_eq!(from.feed(&publish, "r/a\told\nr/b\tb\nr/a\tnew\n").exited(0).stderr, "");
        let outcome = to.run(&["sub", "topic:r/a", "--count", "1"]).exited(0);
        assert_eq!((&*outcome.stdout, outcome.stderr.lines().count()), (&b"new\n"[..], 1));

        let cleared = to.run(&["topics", "--clear", "r/a"]).exited(0);
        assert_eq!(cleared.stderr, "cleared 1 retained value\n");
        let sub = to.spawn(&["sub", "topic:r/*", "--with-topic", "--count", "2"]).ready();
        sub.wait_for_output(|output| !output.is_empty());
        from.feed(&["pub", "topic:r/c"], "live\n").success();
        assert_eq!(sub.finish().text(), "r/b\tb\nr/c\tlive\n");
    });
}

#[test]
fn a_retained_value_is_no_late_start() {
    let mut mesh = Mesh::without_drivers("ab", &links("ab"));
    mesh.start_node("b", &[]);
    let sub = mesh["b"].spawn(&["sub", "topic:r", "--count", "2"]).ready();
    // Only a session that comes more than 2 s after the subscriber can be late.
    let since = mesh["b"].stats().uptime_seconds;
    wait_until("2 s to pass", || mesh["b"].stats().uptime_seconds > since + 2.1);
    mesh["b"].driver().pause();
    mesh.start_node("a", &[]);
    let mut publisher = mesh["a"].spawn(&["pub", "topic:r", "--retain"]);
    publisher.write("one\ntwo\n");
    wait_until("messages", || mesh["a"].stats().sessions.iter().any(|it| it.sequence == 2));
    mesh["b"].driver().signal(Signal::CONT);
    sub.wait_for_output(|output| !output.is_empty());
    publisher.write("three\n");
    let outcome = sub.finish().exited(0);
    assert_eq!(outcome.stderr, "ready: subscribed to topic:r\n");
    assert_eq!(outcome.stdout, b"two\nthree\n");
}

#[test]
fn the_driver_that_retains_is_not_one_of_the_subscribers() {
    let host = Host::start();
    let mut publisher = host.spawn(&["pub", "topic:r", "--retain", "--subscribers", "1"]);
    publisher.write("one\n");
    publisher.wait_for_note("waiting for 1 receiver on");
    assert_eq!(host.run(&["sub", "topic:r", "--count", "1"]).text(), "one\n");
    publisher.write("two\n");
    publisher.finish().error(1, &["only 0 of 1 receiver took"]);
}

#[test]
fn a_subscriber_that_reattaches_finds_the_topic_again() {
    let mut host = Host::start();
    let sub = host.spawn(&["sub", "topic:a", "--reattach", "--count", "1"]).ready();
    host.stop_driver(Signal::TERM).success();
    host.start_driver(&[]);
    host.feed(&["pub", "topic:a"], "one\n").success();
    assert_eq!(sub.finish().text(), "one\n");
}
