//! What is said when a member's messages are held up, or may not have arrived.

use std::fs::File;
use std::process::Stdio;
use std::time::Duration;

use termline_client::Error;
use termline_client::group::{GroupError, GroupEvent, GroupOptions, Order, To};
use termline_client::service::group::Home;

use crate::support::{DEADLINE, Host, Process, Signal, wait_until};
use crate::{ORDERS, gather, next};

fn chat(host: &Host, order: Order, args: &[&str]) -> std::process::Command {
    host.command(&[&["group", "chat", "g", "--order", &order.to_string()], args].concat())
}

/// A member whose whole input is `count` lines of 1,000 bytes.
fn talker(host: &Host, order: Order, count: usize, args: &[&str]) -> Process {
    host.write("input", ("x".repeat(999) + "\n").repeat(count));
    let input = File::open(host.root().join("input")).unwrap();
    Process::spawn(chat(host, order, args).stdin(input)).ready()
}

#[track_caller]
fn assert_says(notes: &str, part: &str) {
    assert!(notes.contains(part), "no {part:?} in:\n{notes}");
}

#[test]
fn a_flush_tells_of_a_member_that_died_without_the_messages() {
    let host = Host::start();
    for order in [Order::Fifo, Order::Causal] {
        let [group] = gather([&host], &GroupOptions::new(order));
        let victim = Process::spawn(&mut chat(&host, order, &[])).ready();
        let GroupEvent::Joined(member) = next(&group) else { panic!("no member joined") };
        group.send(To::All, b"taken", DEADLINE).unwrap();
        group.flush(DEADLINE).unwrap();
        victim.pause();
        group.send(To::All, b"missed", DEADLINE).unwrap();
        assert_eq!((group.unconfirmed(), group.lagging()), (1..2, vec![member.id]));
        victim.signal(Signal::KILL);
        match group.flush(DEADLINE) {
            Err(Error::Group(GroupError::Undelivered { members, .. })) => {
                assert_eq!(members, [member.id])
            }
            other => panic!("{other:?}"),
        }
        group.flush(DEADLINE).unwrap();
    }
}

#[test]
fn a_chat_ends_only_once_the_others_have_printed_its_messages() {
    let host = Host::start();
    for order in ORDERS {
        let (unread, output) = std::io::pipe().unwrap();
        let mut command = chat(&host, order, &["--members", "2"]);
        let blocked = Process::spawn(command.stdin(Stdio::null()).stdout(output)).ready();
        let mut talker = talker(&host, order, 500, &[]);
        talker.wait_for_note("waiting for member 1 to print");
        assert!(talker.is_running());
        drop((blocked, unread));
        let notes = talker.wait().exited(0).stderr;
        assert_says(
            &notes,
            "warning: member 1 may not have printed all of this member's messages up to message 500",
        );
    }
}

#[test]
fn a_chat_that_is_held_back_says_by_whom_and_then_how_far_it_got() {
    let host = Host::start();
    let paused = Process::spawn(&mut chat(&host, Order::Fifo, &[])).ready();
    paused.pause();
    let talker = talker(&host, Order::Fifo, 5000, &[]);
    talker.wait_for_note("waiting for member 1 to take");
    talker.signal(Signal::TERM);
    let outcome = talker.wait().exited(1);
    let sent = outcome.stdout.len() / 1000;
    let progress =
        format!("none is certain; messages 1 to {sent} are in doubt; resume at message 1");
    assert_says(&outcome.stderr, &progress);
}

#[test]
fn the_diagnosis_names_the_member_that_holds_the_home_and_a_stop_is_logged() {
    let mut host = Host::start();
    let paused = Process::spawn(&mut chat(&host, Order::Total, &[])).ready();
    paused.pause();
    let talker = talker(&host, Order::Total, 10_000, &[]);
    talker.wait_for_note("waiting for a slow member");
    let holder = format!("group g is itself held by termline[{}]", paused.id());
    wait_until(&holder, || host.stats().diagnosis.iter().any(|it| it.text.contains(&holder)));
    assert_says(&host.stop_driver(Signal::TERM).exited(0).stderr, "lost: the group g");
    assert_says(&talker.wait().exited(1).stderr, "progress: none is certain; messages 1 to ");
}

#[test]
fn a_signal_is_a_failure_unless_the_chat_has_only_listened() {
    let host = Host::start();
    let listener = Process::spawn(&mut chat(&host, Order::Causal, &[])).ready();
    listener.signal(Signal::INT);
    assert_says(&listener.wait().exited(0).stderr, "none is in doubt; resume at message 1");
    for args in [&[][..], &["--count", "2"]] {
        let mut member = Process::spawn(&mut chat(&host, Order::Causal, args)).ready();
        member.write("one\n");
        member.wait_for_output(|output| output == b"one\n");
        member.signal(Signal::INT);
        assert_says(&member.wait().exited(1).stderr, "progress: messages 1 to 1 are certain");
    }
    let early = talker(&host, Order::Causal, 1, &["--members", "2"]);
    early.signal(Signal::INT);
    early.wait().error(1, &["before all of the input was delivered"]);
}

#[test]
fn a_send_that_fails_ends_the_chat() {
    let host = Host::start();
    let [_other, mut member] =
        [(); 2].map(|()| Process::spawn(&mut chat(&host, Order::Fifo, &[])).ready());
    std::fs::rename(host.dir().join("logs"), host.dir().join("aside")).unwrap();
    member.write("hello\n");
    assert_says(&member.wait().exited(1).stderr, "none is in doubt; resume at message 1");
}

#[test]
fn a_home_ends_with_its_handle_whenever_that_is_dropped() {
    for round in 0..500 {
        let (home, handle) = Home::<()>::new("g", drop).unwrap();
        let thread = std::thread::spawn(move || home.run());
        // This varies where the home is in its loop.
        std::thread::sleep(Duration::from_micros(round));
        drop(handle);
        wait_until("the home to end", || thread.is_finished());
    }
}
