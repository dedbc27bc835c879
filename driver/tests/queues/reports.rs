//! What is said when a queue's messages are lost, repeated or held up.

use termline_client::{Error, Queue, QueueError, QueueOptions};

use crate::support::{DEADLINE, Host, Mesh, Signal, wait_for, wait_until};
use crate::{SMALL, here_and_afar, queue_error, wait_for_stats};

#[track_caller]
fn assert_says(notes: &str, part: &str) {
    assert!(notes.contains(part), "no {part:?} in:\n{notes}");
}

/// Lines of which 16 fill a small queue.
fn long_lines(count: usize) -> String {
    ("x".repeat(16_000) + "\n").repeat(count)
}

#[test]
fn a_flush_fails_for_messages_that_went_with_the_queue() {
    here_and_afar(|_, queue| {
        let (mut sender, mut receiver) = (queue.sender().unwrap(), queue.receiver().unwrap());
        (0..5).for_each(|n| sender.send(&[n], DEADLINE).unwrap());
        sender.flush(DEADLINE).unwrap();
        assert_eq!(sender.unconfirmed(), 5..5);
        (0..2).for_each(|n| assert_eq!(*receiver.recv(DEADLINE).unwrap(), [n]));
        drop(receiver);
        wait_for_stats(&queue, |stats| stats.receivers == 0);
        queue.destroy(true).unwrap();
        wait_until("the news", || sender.receivers().is_err());
        assert_eq!(queue_error(sender.flush(DEADLINE)), QueueError::Destroyed);
        assert_eq!(sender.unconfirmed(), 2..5);
    });
}

#[test]
fn the_end_of_the_driver_is_told_by_it_and_by_both_senders() {
    let mut mesh = Mesh::start("ab");
    let queue = Queue::create(&mesh["a"].client(), "jobs").unwrap();
    let [mut far, mut near] =
        ["b", "a"].map(|at| mesh[at].spawn(&["queue", "send", "jobs", "--node", "a"]));
    far.write("1\n2\n3\n");
    wait_for_stats(&queue, |stats| stats.messages == 3);
    near.write("4\n5\n6\n");
    wait_for_stats(&queue, |stats| stats.messages == 6);
    mesh["a"].run(&["queue", "recv", "jobs", "--count", "4"]).success();

    let log = mesh["a"].stop_driver(Signal::TERM).exited(0).stderr;
    assert_says(&log, "lost: the messages that waited in the queue jobs: 2");
    let near = near.wait().exited(1).stderr;
    assert_says(&near, "the queue is lost with its driver");
    assert_says(&near, "1 to 1 are certain; messages 2 to 3 are in doubt; resume at message 2");
    let far = far.wait().exited(1).stderr;
    assert_says(&far, "the messages that waited in the queue are lost");
    assert_says(&far, "to 3 are");
}

#[test]
fn a_sender_that_is_held_up_says_so_and_then_how_far_it_got() {
    let mesh = Mesh::start("ab");
    let options = || QueueOptions::new().capacity(SMALL);
    for (node, wait, doubt) in [
        ("a", "the queue is full after 16", "none is in doubt"),
        ("b", "waiting for the last 3 messages", "messages 17 to 19 are in doubt"),
    ] {
        Queue::create_with(&mesh["a"].client(), node, options()).unwrap();
        mesh[node].write("input", long_lines(19));
        let mut command = mesh[node].command(&["queue", "send", node, "--node", "a"]);
        command.stdin(std::fs::File::open(mesh[node].root().join("input")).unwrap());
        let sender = crate::support::Process::spawn(&mut command);
        sender.wait_for_note(wait);
        sender.signal(Signal::TERM);
        let progress =
            format!("progress: messages 1 to 16 are certain; {doubt}; resume at message 17");
        assert_says(&sender.wait().exited(1).stderr, &progress);
    }
}

#[test]
fn a_receiver_announces_a_repeat_and_fails_short_of_its_count() {
    let mesh = Mesh::start("ab");
    for node in ["a", "b"] {
        let queue = Queue::create(&mesh["a"].client(), node).unwrap();
        let (mut sender, mut other) = (queue.sender().unwrap(), queue.receiver().unwrap());
        sender.try_send(b"again").unwrap();
        let held = other.recv(DEADLINE).unwrap();
        sender.try_send(b"fresh").unwrap();
        let receiver = mesh[node].spawn(&["queue", "recv", node, "--node", "a", "--count", "3"]);
        receiver.wait_for_output(|output| output == b"fresh\n");
        held.give_back();
        receiver.wait_for_output(|output| output == b"fresh\nagain\n");
        receiver.signal(Signal::INT);
        let notes = receiver.wait().exited(1).stderr;
        assert_says(&notes, "\nwarning: message 2 may be a repeat");
        assert_says(&notes, "(delivery 2)");
        assert_eq!((notes.matches("repeat").count(), notes.matches("ready").count()), (1, 1));
        assert_says(&notes, "1 to 2 are certain; none is in doubt; resume at message 3");
    }
}

#[test]
fn a_forced_destroy_and_a_closed_port_are_logged() {
    let mut host = Host::start();
    host.run(&["queue", "create", "jobs"]).success();
    host.feed(&["queue", "send", "jobs"], "1\n2\n").success();
    let said = host.run(&["queue", "destroy", "jobs", "--force"]).exited(0).stderr;
    assert_says(&said, "dropped 2 messages");
    host.driver()
        .wait_for_note("forced destroy has dropped the messages that waited in the queue jobs: 2");

    let client = host.client();
    let [read, closed, open] = ["read", "closed", "open"].map(|name| {
        let socket = termline_client::DatagramSocket::bind(&client, name).unwrap();
        let delivery = socket.send_to(termline_client::LONE_NODE, name, b"x", DEADLINE).unwrap();
        assert_eq!(delivery, termline_client::Delivery::Delivered);
        socket
    });
    read.recv(DEADLINE).unwrap();
    drop((read, closed));
    host.driver().wait_for_note("the port closed was closed with up to 1 datagrams unread");
    let log = host.stop_driver(Signal::TERM).exited(0).stderr;
    assert_says(&log, &format!("up to 1 datagrams at the port {}", open.port()));
    assert!(!log.contains("port read"), "{log}");
}

#[test]
fn the_diagnosis_names_a_hung_receiver_on_another_node() {
    let mesh = Mesh::start("ab");
    let options = QueueOptions::new().node("a").capacity(SMALL);
    let queue = Queue::create_with(&mesh["b"].client(), "jobs", options).unwrap();
    let (mut sender, mut hung) = (queue.sender().unwrap(), queue.receiver().unwrap());
    sender.send(b"first", DEADLINE).unwrap();
    let _held = hung.recv(DEADLINE).unwrap();
    let _worker = mesh["a"].spawn(&["queue", "recv", "jobs"]).ready();
    let findings = wait_for("the queue, and the sender's circuit, to fill", || {
        match sender.send(&[0; 16_000], std::time::Duration::from_millis(100)) {
            Ok(()) => None,
            Err(Error::TimedOut(_)) => Some(mesh["a"].stats()).filter(|stats| {
                stats.diagnosis.iter().any(|finding| finding.subject == "queue jobs")
            }),
            Err(error) => panic!("{error}"),
        }
    });
    let driver = format!("[{}]", findings.pid);
    for finding in findings.diagnosis.iter().filter(|finding| finding.text.contains("is full")) {
        assert_says(&finding.text, "held by a receiver on node b");
    }
    assert!(findings.sessions.iter().all(|it| !it.state.contains(&driver)), "{findings:?}");
}

#[test]
fn a_receiver_says_that_its_route_is_gone() {
    let mut mesh = Mesh::start("ab");
    mesh["a"].run(&["queue", "create", "jobs"]).success();
    let receiver = mesh["b"].spawn(&["queue", "recv", "jobs", "--node", "a"]).ready();
    drop(mesh["a"].stop_driver(Signal::KILL));
    receiver.wait_for_note("no route from b to a");
}
