//! `sub --latest`.

use std::io::{BufRead, BufReader, Read};

use super::near_and_far;
use crate::support::{Host, Process, Signal, free_address, numbered_lines, wait_until};

#[test]
fn a_slow_reader_of_the_output_gets_no_backlog() {
    let host = Host::start();
    for channel in ["topic:n", "ipc"] {
        let (reader, writer) = std::io::pipe().unwrap();
        let mut command = host.command(&["sub", channel, "--latest", "--until-eos"]);
        let sub = Process::spawn(command.stdout(writer)).ready();
        drop(command);
        let mut publisher = host.spawn(&["pub", channel]);
        publisher.write("0\n");
        wait_until("output", || rustix::io::ioctl_fionread(&reader).unwrap() > 0);
        for number in 1..=20 {
            publisher.write(format!("{number}\n"));
            wait_until("a message", || host.stats().sessions.iter().any(|it| it.sequence > number));
        }
        publisher.finish().success();

        let lines = Vec::from_iter(BufReader::new(reader).lines().map(Result::unwrap));
        assert_eq!(lines, ["0", "20"]);
        assert!(sub.wait().exited(0).stderr.ends_with("skipped 19 messages for newer ones\n"));
        wait_until("the session's end", || host.stats().sessions.is_empty());
    }
}

/// Publishes far more than the log holds to a subscriber that is paused throughout.
fn overtake(from: &Host, to: &Host, channel: &str) {
    const SENT: u64 = 50_000;
    let sub = to.spawn(&["sub", channel, "--latest", "--until-eos"]).ready();
    sub.pause();
    from.write("input", numbered_lines("", 0..SENT));
    from.run(&["pub", &format!("{channel}?term-length=64k"), "input"]).success();
    sub.signal(Signal::CONT);
    let outcome = sub.finish().exited(0);
    let printed = String::from_utf8(outcome.stdout).unwrap();
    assert_eq!(printed.lines().last(), Some("49999"));
    let skipped = format!("skipped {} messages", SENT - printed.lines().count() as u64);
    assert!(outcome.stderr.contains(&skipped), "{skipped}: {}", outcome.stderr);
}

#[test]
fn a_paused_subscriber_neither_holds_back_nor_fails_the_publisher() {
    near_and_far(|from, to| overtake(from, to, "topic:n"));
    let host = Host::start();
    overtake(&host, &host, "ipc");
    overtake(&host, &host, &format!("udp://{}", free_address()));
}

#[test]
fn it_gives_the_newest_of_each_name() {
    let host = Host::start();
    let sub = host.spawn(&["sub", "topic:p/*", "--latest", "--with-topic", "--until-eos"]).ready();
    sub.pause();
    host.feed(&["pub", "topic:p/*", "--with-topic"], "p/a\t1\np/b\t2\np/a\t3\n").success();
    sub.signal(Signal::CONT);
    assert_eq!(sub.finish().text(), "p/b\t2\np/a\t3\n");
}

#[test]
fn a_signal_or_a_closed_pipe_ends_the_wait_for_the_reader() {
    let host = Host::start();
    host.feed(&["pub", "topic:r", "--retain"], "value\n").success();
    for close in [false, true] {
        let (mut reader, writer) = std::io::pipe().unwrap();
        let sub = Process::spawn(host.command(&["sub", "topic:r", "--latest"]).stdout(writer));
        reader.read_exact(&mut [0]).unwrap();
        let _kept = (!close).then_some(reader).inspect(|_| sub.signal(Signal::INT));
        sub.wait().success();
    }
}
