//! A thousand writers of one log, in a few processes.

use std::time::Duration;

use termline_client::{Caller, CallerOptions, PublishOptions, Queue, QueueOptions, Server};

use crate::role::{cast, command, hold, play};
use crate::support::{DEADLINE, Host, Process, Signal, wait_until};
use crate::{SMALL, wait_for_stats};

const PROCESSES: usize = 4;
/// The writers in each process.
const EACH: usize = 256;
const WRITERS: usize = PROCESSES * EACH;
const ROUNDS: usize = 8;

/// Starts the processes, each under the usual limit on descriptors, and waits for their writers.
fn start(host: &Host, argument: &str) -> Vec<Process> {
    let spawn = |process: usize| {
        let words = [&(process * EACH).to_string(), argument];
        Process::spawn(&mut command(host, &["prlimit", "--nofile=1024"], &words))
    };
    let processes = Vec::from_iter((0..PROCESSES).map(spawn));
    processes.iter().for_each(|process| drop(process.wait_for_note("open")));
    processes
}

fn message(writer: usize, round: usize) -> String {
    format!("{writer} {round} {:200}", "")
}

/// In a script: has each writer send its messages, once the test says so.
fn send_rounds<W>(first: &str, mut open: impl FnMut() -> W, send: impl Fn(&mut W, &[u8])) {
    let mut writers = Vec::from_iter((0..EACH).map(|_| open()));
    hold("open");
    for round in 0..ROUNDS {
        for (writer, number) in writers.iter_mut().zip(first.parse::<usize>().unwrap()..) {
            send(writer, message(number, round).as_bytes());
        }
    }
    hold("sent");
}

/// Lets the processes send, and checks that `next` gives every writer's messages in order.
fn audit(processes: &mut [Process], mut next: impl FnMut() -> Vec<u8>) {
    processes.iter_mut().for_each(|process| process.write("\n"));
    let mut rounds = [0; WRITERS];
    for _ in 0..WRITERS * ROUNDS {
        let text = String::from_utf8(next()).unwrap();
        let writer: usize = text.split(' ').next().unwrap().parse().unwrap();
        assert_eq!(text, message(writer, rounds[writer]));
        rounds[writer] += 1;
    }
}

fn small_queue(host: &Host) -> Queue {
    Queue::create_with(&host.client(), "jobs", QueueOptions::new().capacity(SMALL)).unwrap()
}

#[test]
fn a_thousand_senders_go_on_when_others_are_killed_inside_claims() {
    play(|client, words| {
        let queue = Queue::find(&client, "jobs").unwrap();
        if words != ["victim"] {
            let open = || queue.sender().unwrap();
            return send_rounds(words[0], open, |it, bytes| it.send(bytes, DEADLINE).unwrap());
        }
        let mut senders = Vec::from_iter((0..16).map(|_| queue.sender().unwrap()));
        let _claims = Vec::from_iter(senders.iter_mut().map(|it| it.claim(99, DEADLINE).unwrap()));
        hold("claimed");
    });
    let host = Host::start();
    let queue = small_queue(&host);
    let (mut receiver, mut processes) = (queue.receiver().unwrap(), start(&host, ""));
    let victim = cast(&host, &["victim"]);
    victim.wait_for_note("claimed");
    let publishers = host.stats().sessions.remove(0).publishers;
    let claims = publishers.iter().filter(|it| it.claim.is_some()).count();
    assert_eq!((publishers.len(), claims), (WRITERS + 16, 16));

    // The victim has every pooled slot, so no other guest can send until it is removed.
    let mut victim = Some(victim);
    audit(&mut processes, || {
        victim.take().inspect(|victim| victim.signal(Signal::KILL));
        receiver.recv(DEADLINE).unwrap().to_vec()
    });
    assert!(host.counter("claims_repaired") > 0);
    processes.iter().for_each(|process| process.signal(Signal::KILL));
    wait_for_stats(&queue, |stats| stats.senders == 0);
}

#[test]
fn a_thousand_publishers_share_a_stream_or_a_topic() {
    play(|client, words| {
        let stream = i32::from(words[1].starts_with("ipc"));
        let open = || client.publish_with(words[1], stream, PublishOptions::new().shared(true));
        send_rounds(
            words[0],
            || open().unwrap(),
            |it, bytes| _ = it.send(bytes, DEADLINE).unwrap(),
        );
    });
    let host = Host::start();
    for (channel, stream) in [("ipc", 1), ("topic:many", 0)] {
        let mut subscription = host.client().subscribe(channel, stream).unwrap();
        let mut processes = start(&host, &format!("{channel}?term-length=64k"));
        assert!(host.stats().sessions.iter().any(|it| it.publishers.len() == WRITERS));
        audit(&mut processes, || subscription.recv(DEADLINE).unwrap().to_vec());
        processes.iter().for_each(|process| process.signal(Signal::KILL));
        let is_empty = || host.stats().sessions.iter().all(|it| it.publishers.is_empty());
        wait_until("the publishers to go", is_empty);
    }
}

#[test]
fn a_server_answers_a_thousand_callers() {
    play(|client, words| {
        let queue = Queue::find(&client, "jobs").unwrap();
        if words == ["server"] {
            let mut server = Server::new(&queue).unwrap();
            loop {
                server.serve(Duration::MAX, |request| request.to_vec()).unwrap();
            }
        }
        let open = |_| Caller::new_with(&queue, CallerOptions::new().reply_capacity(SMALL));
        let mut callers = Vec::from_iter((0..EACH).map(open).map(Result::unwrap));
        hold("open");
        let request = |index| format!("{} {index}", words[0]).into_bytes();
        let start = |(index, it): (_, &mut Caller)| it.start(&request(index), DEADLINE).unwrap();
        let calls = Vec::from_iter(callers.iter_mut().enumerate().map(start));
        for (index, (caller, call)) in callers.iter_mut().zip(calls).enumerate() {
            assert_eq!(*caller.wait(&call, DEADLINE).unwrap(), request(index));
        }
        hold("answered");
    });
    let host = Host::start();
    let queue = small_queue(&host);
    let _server = Process::spawn(&mut command(&host, &["prlimit", "--nofile=1024"], &["server"]));
    let mut processes = start(&host, "");
    wait_for_stats(&queue, |stats| (stats.senders as usize, stats.receivers) == (WRITERS, 1));
    processes.iter_mut().for_each(|process| process.write("\n"));
    processes.iter().for_each(|process| drop(process.wait_for_note("answered")));
}
