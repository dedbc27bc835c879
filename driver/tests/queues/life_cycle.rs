//! Creating, finding, flushing and destroying, and the statistics.

use std::thread;

use termline_client::{Error, Queue, QueueError, QueueOptions, Reason};

use crate::support::{DEADLINE, Host, Signal};
use crate::{SMALL, here_and_afar, queue_error, refusal, wait_for_stats};

#[test]
fn a_name_is_one_queues_until_that_is_destroyed() {
    here_and_afar(|client, queue| {
        let node = queue.address().node();
        let options = || node.into_iter().fold(QueueOptions::new(), QueueOptions::node);
        let find = || {
            node.map_or_else(
                || Queue::find(client, "jobs"),
                |node| Queue::find_on(client, node, "jobs"),
            )
        };
        assert_eq!(refusal(Queue::create_with(client, "jobs", options())), Reason::Conflict);
        assert_eq!(refusal(Queue::create_with(client, "a b", options())), Reason::Invalid);
        assert_eq!(
            refusal(Queue::create_with(client, "big", options().capacity(usize::MAX))),
            Reason::Invalid
        );
        assert_eq!(find().unwrap().address(), queue.address());
        assert_eq!(Queue::open(client, queue.address()).unwrap().name(), Some("jobs"));

        queue.destroy(false).unwrap();
        assert_eq!(refusal(find()), Reason::NotFound);
        assert_ne!(Queue::create_with(client, "jobs", options()).unwrap().id(), queue.id());
        assert_eq!(refusal(Queue::open(client, queue.address())), Reason::NotFound);
        assert_eq!(refusal(queue.sender()), Reason::NotFound);
    });
}

#[test]
fn a_flush_refuses_senders_and_releases_waiters_once_the_rest_is_taken() {
    here_and_afar(|_, queue| {
        let mut sender = queue.sender().unwrap();
        (0..3).for_each(|n| sender.send(&[n], DEADLINE).unwrap());
        sender.flush(DEADLINE).unwrap();
        let stats = queue.stats().unwrap();
        assert_eq!(
            (stats.messages, stats.sent, stats.senders, stats.capacity),
            (3, 3, 1, SMALL as u64)
        );

        let work = || {
            let (mut receiver, mut count) = (queue.receiver().unwrap(), 0);
            loop {
                match receiver.recv(DEADLINE) {
                    Ok(_) => count += 1,
                    end => return (count, queue_error(end)),
                }
            }
        };
        let ends = thread::scope(|scope| {
            let workers = [scope.spawn(work), scope.spawn(work)];
            wait_for_stats(&queue, |stats| (stats.waiters, stats.messages) == (2, 0));
            sender.send(b"last", DEADLINE).unwrap();
            sender.flush(DEADLINE).unwrap();
            queue.flush().unwrap();
            workers.map(|worker| worker.join().unwrap())
        });
        assert_eq!(ends[0].0 + ends[1].0, 4);
        assert_eq!(ends.map(|end| end.1), [QueueError::Flushed, QueueError::Flushed]);
        let late = sender.send(b"late", DEADLINE).and_then(|()| sender.flush(DEADLINE));
        assert_eq!(queue_error(late), QueueError::Flushed);
        wait_for_stats(&queue, |stats| (stats.waiters, stats.receivers) == (0, 0));
        let stats = queue.stats().unwrap();
        assert_eq!((stats.peak_messages, stats.peak_waiters, stats.flushed), (3, 2, true));
    });
}

#[test]
fn a_queue_in_use_is_destroyed_only_by_force() {
    here_and_afar(|_, queue| {
        let mut receiver = queue.receiver().unwrap();
        assert_eq!(refusal(queue.destroy(false)), Reason::Conflict);
        let mut sender = queue.sender().unwrap();
        thread::scope(|scope| {
            let waiter = scope.spawn(|| queue_error(receiver.recv(DEADLINE)));
            wait_for_stats(&queue, |stats| stats.waiters == 1);
            queue.destroy(true).unwrap();
            assert_eq!(waiter.join().unwrap(), QueueError::Destroyed);
        });
        let late = sender.send(b"late", DEADLINE).and_then(|()| sender.flush(DEADLINE));
        assert_eq!(queue_error(late), QueueError::Destroyed);
        assert_eq!(queue_error(sender.receivers()), QueueError::Destroyed);
    });
}

#[test]
fn a_temporary_queue_lasts_as_long_as_its_maker_uses_it() {
    let host = Host::start();
    let client = host.client();
    let mut receiver = Queue::temporary(&client).unwrap().receiver().unwrap();
    let mut sender = Queue::open(&client, receiver.queue().address()).unwrap().sender().unwrap();
    sender.try_send(b"one").unwrap();
    assert_eq!(&*receiver.recv(DEADLINE).unwrap(), b"one");
    drop(receiver);
    assert_eq!(refusal(Queue::open(&client, sender.address())), Reason::NotFound);
    assert_eq!(queue_error(sender.try_send(b"two")), QueueError::Destroyed);
}

#[test]
fn the_receivers_of_a_queue_are_bounded() {
    let host = Host::start();
    let queue = Queue::create(&host.client(), "jobs").unwrap();
    let _receivers = Vec::from_iter((0..127).map(|_| queue.receiver().unwrap()));
    assert_eq!(refusal(queue.receiver()), Reason::Limit);
}

#[test]
fn a_restart_ends_a_queue_and_both_its_ends_are_told() {
    let mut host = Host::start();
    let queue = Queue::create(&host.client(), "jobs").unwrap();
    let (mut sender, mut receiver) = (queue.sender().unwrap(), queue.receiver().unwrap());
    host.driver().pause();
    sender.try_send(b"needs no driver").unwrap();
    assert_eq!(&*receiver.recv(DEADLINE).unwrap(), b"needs no driver");
    drop(host.stop_driver(Signal::KILL));
    assert!(matches!(receiver.recv(DEADLINE), Err(Error::DriverGone)));
    assert!(matches!(sender.try_send(b"late"), Err(Error::DriverGone)));
    host.start_driver(&[]);
    assert_eq!(refusal(Queue::find(&host.client(), "jobs")), Reason::NotFound);
}

#[test]
fn a_deep_queue_is_counted_right_without_a_look_at_each_message() {
    let host = crate::support::Host::start();
    let options = termline_client::QueueOptions::new().capacity(12 << 20);
    let queue = Queue::create_with(&host.client(), "jobs", options).unwrap();
    let (mut sender, mut holder) = (queue.sender().unwrap(), queue.receiver().unwrap());
    (0..150_000).for_each(|_| sender.try_send(b"job").unwrap());
    let (held, mut other) = (holder.try_recv().unwrap().unwrap(), queue.receiver().unwrap());
    (0..70_000).for_each(|_| drop(other.try_recv().unwrap().unwrap()));
    held.give_back();
    assert_eq!(queue.stats().unwrap().messages, 80_000);
}
