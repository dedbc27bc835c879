//! `termline sub`: when it ends, and with which status.

use std::fs::File;
use std::io::Read;

use crate::support::{DEADLINE, Host, Process, Signal, free_address, numbered_lines, wait_until};

#[test]
fn each_message_is_printed_as_soon_as_it_is_published() {
    let host = Host::start();
    // With port 0 the system chooses, and the subscriber says what it chose.
    let sub = host.spawn(&["sub", "udp://127.0.0.1:0"]);
    let ready = sub.wait_for_note("ready");
    let (_, address) = ready.split_once("listening at ").unwrap();
    let mut publisher = host.spawn(&["pub", &format!("udp://{address}")]);
    for line in ["one\n", "two\n"] {
        publisher.write(line);
        sub.wait_for_output(|output| output.ends_with(line.as_bytes()));
    }
    publisher.finish().success();
    sub.signal(Signal::INT);
    assert_eq!(sub.wait().text(), "one\ntwo\n");
}

#[test]
fn it_takes_no_more_than_its_count() {
    let host = Host::start();
    assert_eq!(host.run(&["sub", "ipc", "--count", "0"]).text(), "");
    let sub = host.spawn(&["sub", "ipc", "--count", "2"]).ready();
    sub.pause();
    let mut publication = host.client().publish("ipc", 1).unwrap();
    for message in ["a", "b", "c"] {
        publication.send(message.as_bytes(), DEADLINE).unwrap();
    }
    sub.signal(Signal::CONT);
    assert_eq!(sub.finish().text(), "a\nb\n");
    assert!(matches!(publication.flush(DEADLINE), Err(termline_client::Error::Undelivered)));
}

#[test]
fn it_outlives_its_publishers_and_hears_only_its_stream() {
    let host = Host::start();
    let sub = host.spawn(&["sub", "ipc", "--count", "2"]).ready();
    host.feed(&["pub", "ipc"], "one\n").success();
    host.feed(&["pub", "ipc", "--stream", "2", "--subscribers", "0"], "other\n").success();
    host.feed(&["pub", "ipc"], "two\n").success();
    assert_eq!(sub.finish().text(), "one\ntwo\n");
}

#[test]
fn a_dropped_subscriber_reports_exactly_what_it_missed() {
    const SENT: u64 = 100_000;
    let host = Host::start();
    let sub = host.spawn(&["sub", "ipc?tether=false", "--until-eos"]).ready();
    let mut publisher = host.spawn(&["pub", "ipc?term-length=64k"]);
    publisher.write("0\n");
    sub.wait_for_output(|output| output == b"0\n");
    sub.pause();
    publisher.write(numbered_lines("", 1..SENT));
    publisher.finish().error(1, &["only 0 of 1 receiver"]);
    sub.signal(Signal::CONT);

    let outcome = sub.finish().exited(1);
    let losses = outcome.stderr.lines().filter_map(|line| line.strip_prefix("error: lost "));
    let lost: u64 =
        losses.map(|rest| rest.split(' ').next().unwrap().parse::<u64>().unwrap()).sum();
    assert!(lost > SENT / 2, "{}", outcome.stderr);
    let expected = format!("0\n{}", numbered_lines("", 1 + lost..SENT));
    assert_eq!(String::from_utf8(outcome.stdout).unwrap(), expected);
}

#[test]
fn a_killed_publisher_makes_the_status_one() {
    let host = Host::start();
    for channel in ["ipc".into(), format!("udp://{}", free_address())] {
        let sub = host.spawn(&["sub", &channel, "--until-eos"]).ready();
        let mut publisher = host.spawn(&["pub", &channel]);
        publisher.write("one\n");
        sub.wait_for_output(|output| output == b"one\n");
        publisher.signal(Signal::KILL);
        assert_eq!(sub.finish().error(1, &["broke off", "the publisher died"]), b"one\n");
    }
}

#[test]
fn the_drivers_end_is_an_error_even_with_no_session() {
    let mut host = Host::start();
    let sub = host.spawn(&["sub", "ipc", "--until-eos"]).ready();
    host.stop_driver(Signal::TERM).success();
    sub.finish().error(1, &["the driver has stopped"]);
}

#[test]
fn after_a_signal_it_prints_all_that_it_has_taken() {
    let host = Host::start();
    let (mut reader, writer) = std::io::pipe().unwrap();
    let sub = Process::spawn(host.command(&["sub", "ipc"]).stdout(writer)).ready();
    sub.pause();
    // This is more than the pipe and the subscriber's buffer hold, and nobody reads the pipe yet.
    let (input, mut output) = (numbered_lines(&"x".repeat(100), 0..10_000), String::new());
    host.write("input", &input);
    let _publisher = host.spawn(&["pub", "ipc", "input"]);
    wait_until("a backlog", || host.stats().sessions.iter().any(|log| log.sequence == 10_000));
    sub.signal(Signal::CONT);
    wait_until("output", || rustix::io::ioctl_fionread(&reader).unwrap() > 0);
    sub.signal(Signal::TERM);
    reader.read_to_string(&mut output).unwrap();
    sub.wait().success();
    assert!(output.ends_with('\n') && input.starts_with(&output));
}

#[test]
fn a_closed_pipe_ends_it_quietly_whether_busy_or_idle() {
    let host = Host::start();
    for (stream, lines) in [("1", 1), ("2", 500_000)] {
        let (mut reader, writer) = std::io::pipe().unwrap();
        let sub = Process::spawn(host.command(&["sub", "ipc", "--stream", stream]).stdout(writer));
        host.write("input", numbered_lines("", 0..lines));
        let _publisher = host.spawn(&["pub", "ipc", "input", "--stream", stream]);
        wait_until("output", || rustix::io::ioctl_fionread(&reader).unwrap() > 0);
        reader.read_exact(&mut [0; 2]).unwrap();
        drop(reader);
        assert_eq!(sub.wait().exited(0).stderr.lines().count(), 1);
    }
}

#[test]
fn a_full_disk_is_an_error() {
    let host = Host::start();
    let full = File::options().write(true).open("/dev/full").unwrap();
    let sub = Process::spawn(host.command(&["sub", "ipc", "--count", "1"]).stdout(full));
    host.feed(&["pub", "ipc"], "one\n").error(1, &["may have reached nobody"]);
    sub.finish().error(1, &["standard output", "No space left"]);
}
