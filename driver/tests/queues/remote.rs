//! What is different about a queue on another node.

use std::time::{Duration, Instant};

use termline_client::control::QueueCommand;
use termline_client::service::queue as queue_service;
use termline_client::{
    Circuit, CircuitOptions, Client, DatagramSocket, Envelope, Error, Queue, QueueError,
    QueueOptions, QueueSender, Reason,
};

use crate::support::{DEADLINE, Mesh, Signal, wait_until};
use crate::{SMALL, queue_error, refusal, wait_for_stats};

/// A mesh, and a queue on its node `b` as that node and node `a` see it.
fn shared_queue() -> (Mesh, Queue, Queue) {
    let mesh = Mesh::start("ab");
    let home = Queue::create(&mesh["b"].client(), "jobs").unwrap();
    let afar = Queue::open(&mesh["a"].client(), home.address()).unwrap();
    (mesh, home, afar)
}

#[test]
fn a_receiver_that_stops_asking_lets_go() {
    let (_mesh, home, afar) = shared_queue();
    let (mut sender, mut idle) = (home.sender().unwrap(), afar.receiver_with_prefetch(8).unwrap());
    (0..8).for_each(|n| sender.try_send(&[n]).unwrap());
    assert_eq!(*idle.recv(DEADLINE).unwrap(), [0]);
    wait_for_stats(&home, |stats| stats.returned > 0);
    let mut other = home.receiver().unwrap();
    (1..8).for_each(|n| assert_eq!(*other.recv(DEADLINE).unwrap(), [n]));

    assert!(matches!(idle.recv(Duration::from_millis(50)), Err(Error::TimedOut(_))));
    sender.try_send(&[8]).unwrap();
    wait_for_stats(&home, |stats| (stats.messages, stats.waiters) == (1, 0));
    assert_eq!(*other.recv(DEADLINE).unwrap(), [8]);
    // The copies that reached the idle one are passed over.
    sender.try_send(&[9]).unwrap();
    assert_eq!(*idle.recv(DEADLINE).unwrap(), [9]);
}

#[test]
fn a_clean_close_loses_and_repeats_nothing() {
    let (_mesh, _, afar) = shared_queue();
    let mut sender = afar.sender().unwrap();
    (0..100).for_each(|n| sender.send(&[n], DEADLINE).unwrap());
    drop(sender);
    for (round, prefetch) in (0..).zip([1, 3, 64, 1024]) {
        let mut receiver = afar.receiver_with_prefetch(prefetch).unwrap();
        (0..25).for_each(|n| assert_eq!(*receiver.recv(DEADLINE).unwrap(), [round * 25 + n]));
        drop(receiver);
        wait_for_stats(&afar, |stats| (stats.receivers, stats.senders) == (0, 0));
    }
    afar.destroy(false).unwrap();
}

/// A small queue on node `b`, and a sender on node `a` whose last 3 of 19 messages find no room.
fn overfilled(client: &Client) -> (Queue, QueueSender) {
    let options = QueueOptions::new().node("b").capacity(SMALL);
    let queue = Queue::create_with(client, "jobs", options).unwrap();
    let mut sender = queue.sender().unwrap();
    (0..19).for_each(|n| sender.send(&[n; 16_000], DEADLINE).unwrap());
    (queue, sender)
}

#[test]
fn a_dropped_sender_waits_for_its_messages_but_not_for_good() {
    let mesh = Mesh::start("ab");
    let client = mesh["a"].client();
    let (_, sender) = overfilled(&client);
    client.interrupter().interrupt();
    let began = Instant::now();
    drop(sender);
    assert!(began.elapsed() >= Duration::from_secs(2));
    let mut receiver = Queue::find(&mesh["b"].client(), "jobs").unwrap().receiver().unwrap();
    (0..19).for_each(|n| assert_eq!(receiver.recv(DEADLINE).unwrap()[0], n));
}

#[test]
fn the_driver_tells_of_messages_that_a_flush_has_shut_out() {
    let mesh = Mesh::start("ab");
    let (queue, mut sender) = overfilled(&mesh["a"].client());
    wait_for_stats(&queue, |stats| stats.messages == 16);
    queue.flush().unwrap();
    assert_eq!(queue_error(sender.flush(DEADLINE)), QueueError::Flushed);
    drop(sender);
    mesh["b"].driver().wait_for_note("flushed before 3 of node a's messages got in");
}

#[test]
fn what_was_fetched_over_a_circuit_that_has_ended_is_marked() {
    let (mut mesh, home, afar) = shared_queue();
    let mut sender = home.sender().unwrap();
    (0..2).for_each(|n| sender.try_send(&[n]).unwrap());
    let mut receiver = afar.receiver_with_prefetch(8).unwrap();
    let first = receiver.recv(DEADLINE).unwrap();
    assert!(!first.is_redelivered());
    let stats = |mesh: &Mesh| mesh["a"].stats().sessions.into_iter().find(|it| it.kind == "image");
    // The proxy's answer, and the two messages.
    wait_until("the second message", || stats(&mesh).unwrap().sequence >= 3);
    drop(mesh["b"].stop_driver(Signal::TERM));
    wait_until("the circuit's end", || stats(&mesh).unwrap().ended.is_some());
    drop(first);
    let second = receiver.recv(DEADLINE).unwrap();
    assert_eq!((&*second, second.is_redelivered()), (&[1][..], true));
}

#[test]
fn a_message_longer_than_the_circuits_log_passes() {
    let mesh = Mesh::start("ab");
    let options = QueueOptions::new().node("b").capacity(12 << 20);
    let queue = Queue::create_with(&mesh["a"].client(), "jobs", options).unwrap();
    let long = &[1, 2, 3].repeat(1 << 20)[..queue.max_message()];
    queue.sender().unwrap().send(long, DEADLINE).unwrap();
    assert!(*queue.receiver().unwrap().recv(DEADLINE).unwrap() == *long);
}

#[test]
fn a_handle_works_on_any_node_and_a_local_one_stays_at_home() {
    let (mesh, home, afar) = shared_queue();
    let (a, b) = (mesh["a"].client(), mesh["b"].client());
    let (mut sender, results) = (afar.sender().unwrap(), Queue::temporary(&a).unwrap());
    sender.send_with(Envelope::new(1).handles(&[*results.address()]), b"", DEADLINE).unwrap();
    let handle = home.receiver().unwrap().recv(DEADLINE).unwrap().handles().next().unwrap();
    Queue::open(&b, &handle).unwrap().sender().unwrap().send(b"done", DEADLINE).unwrap();
    assert_eq!(&*results.receiver().unwrap().recv(DEADLINE).unwrap(), b"done");

    let private = Queue::create_with(&b, "private", QueueOptions::new().local_only(true)).unwrap();
    let envelope = Envelope::new(1).reply_to(private.address(), 0);
    let refused = queue_error(home.sender().unwrap().try_send_with(envelope, b""));
    assert!(matches!(refused, QueueError::LocalAddress { .. }));
    private.sender().unwrap().try_send_with(envelope, b"").unwrap();
    assert_eq!(refusal(Queue::find_on(&a, "b", "private")), Reason::Invalid);
    assert_eq!(
        refusal(Queue::open(&a, &format!("{}@b", private.id()).parse().unwrap())),
        Reason::Invalid
    );
}

#[test]
fn the_end_of_the_queues_node_is_an_error_at_both_ends() {
    let (mut mesh, _, afar) = shared_queue();
    let (mut sender, mut receiver) = (afar.sender().unwrap(), afar.receiver().unwrap());
    drop(mesh["b"].stop_driver(Signal::TERM).exited(0));
    mesh.start_node("b", &[]);
    assert!(matches!(queue_error(receiver.recv(DEADLINE)), QueueError::Disconnected { .. }));
    let late = sender.send(b"late", DEADLINE).and_then(|()| sender.flush(DEADLINE));
    assert!(matches!(queue_error(late), QueueError::Disconnected { .. }));
    mesh.wait_for_routes();
    assert_eq!(refusal(afar.stats()), Reason::NotFound);
}

#[test]
fn bad_input_from_another_node_harms_nobody() {
    let (mesh, home, afar) = shared_queue();
    let (client, options) = (mesh["a"].client(), CircuitOptions::new());
    let socket = DatagramSocket::ephemeral(&client).unwrap();
    let _ = socket.send_to("b", queue_service::COMMAND_PORT, &[200], DEADLINE).unwrap();
    assert!(
        String::from_utf8_lossy(&socket.recv(DEADLINE).unwrap().payload)
            .contains("no queue command")
    );
    let call = |greeting: &[u8]| {
        Circuit::connect_with(&client, "b", queue_service::PORT, greeting, options, DEADLINE)
    };
    assert!(matches!(call(&[200]), Err(Error::Circuit(_))));

    // A message with half an envelope, and then an unknown record.
    let mut circuit = call(&borsh::to_vec(&QueueCommand::Send(home.id().0)).unwrap()).unwrap();
    circuit.send(&[0, 0, 1, 2, 3, 4], DEADLINE).unwrap();
    circuit.send(&[200], DEADLINE).unwrap();
    wait_for_stats(&home, |stats| (stats.messages, stats.senders) == (1, 0));
    afar.sender().unwrap().send(b"good", DEADLINE).unwrap();
    let mut receiver = home.receiver().unwrap();
    assert_eq!(queue_error(receiver.recv(DEADLINE)), QueueError::Malformed);
    assert_eq!(&*receiver.recv(DEADLINE).unwrap(), b"good");
}
