//! Senders and receivers, which behave alike on the queue's host and on another node.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;
use std::time::Duration;

use termline_client::{Envelope, Error, OfferError, Queue, QueueError};

use crate::support::DEADLINE;
use crate::{SMALL, here_and_afar, queue_error, wait_for_stats};

#[test]
fn a_message_arrives_with_its_envelope() {
    here_and_afar(|client, queue| {
        let (mut sender, mut receiver) = (queue.sender().unwrap(), queue.receiver().unwrap());
        assert!(receiver.try_recv().unwrap().is_none());
        assert!(matches!(receiver.recv(Duration::from_millis(1)), Err(Error::TimedOut(_))));

        let replies = Queue::temporary(client).unwrap();
        let handles = [*queue.address(), *replies.address()];
        let envelope = Envelope::new(7).reply_to(replies.address(), 9).handles(&handles);
        drop(sender.claim(5, DEADLINE).unwrap());
        let mut claim = sender.claim_with(envelope, 5, DEADLINE).unwrap();
        claim.copy_from_slice(b"hello");
        claim.commit().unwrap();
        let message = receiver.recv(DEADLINE).unwrap();
        assert_eq!((&*message, message.kind()), (&b"hello"[..], 7));
        assert_eq!(message.reply_to(), Some((*replies.address(), 9)));
        assert!(message.handles().eq(handles));
        drop(message);

        let long = &[1, 2, 3].repeat(SMALL)[..queue.max_message() + 1];
        assert!(matches!(sender.try_send(long), Err(Error::Offer(OfferError::TooLong { .. }))));
        let many = [*queue.address(); Envelope::MAX_HANDLES + 1];
        let refused = queue_error(sender.try_send_with(Envelope::new(0).handles(&many), b""));
        assert!(matches!(refused, QueueError::TooManyHandles { .. }));
        for bytes in [&long[1..], &[]] {
            sender.send(bytes, DEADLINE).unwrap();
            let message = receiver.recv(DEADLINE).unwrap();
            assert!(*message == *bytes && message.reply_to().is_none());
        }
    });
}

#[test]
fn a_message_is_released_unless_it_is_given_back_or_a_panic_drops_it() {
    here_and_afar(|_, queue| {
        let (mut sender, mut receiver) = (queue.sender().unwrap(), queue.receiver().unwrap());
        (0..4).for_each(|n| sender.send(&[n], DEADLINE).unwrap());
        receiver.recv(DEADLINE).unwrap().give_back();
        let panics = AssertUnwindSafe(|| {
            let message = receiver.recv(DEADLINE).unwrap();
            std::panic::resume_unwind(Box::new((message[0], message.is_redelivered())));
        });
        assert_eq!(catch_unwind(panics).unwrap_err().downcast_ref(), Some(&(0u8, true)));
        assert_eq!(*receiver.recv(DEADLINE).unwrap(), [0]);
        std::mem::forget(receiver.recv(DEADLINE).unwrap());
        std::mem::forget(receiver.recv(DEADLINE).unwrap());
        drop(receiver);
        wait_for_stats(&queue, |stats| stats.receivers == 0);

        let mut receiver = queue.receiver().unwrap();
        for expected in [(2, true), (3, false)] {
            let message = receiver.recv(DEADLINE).unwrap();
            assert_eq!((message[0], message.is_redelivered()), expected);
        }
    });
}

#[test]
fn a_full_queue_holds_its_sender_until_a_receiver_comes() {
    here_and_afar(|_, queue| {
        let (mut sender, mut sent) = (queue.sender().unwrap(), 0u32);
        let message = |n: u32| n.to_le_bytes().repeat(246);
        while queue.stats().unwrap().messages < SMALL as u64 / 1024 {
            while sender.try_send(&message(sent)).is_ok() {
                sent += 1;
                assert!(sent < 100_000, "there is no back pressure");
            }
        }
        assert!(queue.stats().unwrap().messages <= SMALL as u64 / 1024 * 4 / 3);
        thread::scope(|scope| {
            scope.spawn(|| {
                (sent..sent + 2000).for_each(|n| sender.send(&message(n), DEADLINE).unwrap())
            });
            let mut receiver = queue.receiver_with_prefetch(16).unwrap();
            (0..sent + 2000).for_each(|n| assert!(*receiver.recv(DEADLINE).unwrap() == message(n)));
        });
    });
}

#[test]
fn a_wait_for_a_reply_ends_when_the_last_receiver_leaves() {
    here_and_afar(|client, queue| {
        let (server, replies) = (queue.receiver().unwrap(), Queue::temporary(client).unwrap());
        let (mut sender, mut receiver) = (queue.sender().unwrap(), replies.receiver().unwrap());
        assert_eq!(sender.receivers().unwrap(), 1);
        let brief = receiver.recv_watching(&mut sender, Duration::from_millis(30));
        assert!(matches!(brief, Err(Error::TimedOut(_))));
        drop(brief);
        thread::scope(|scope| {
            let caller = scope.spawn(|| queue_error(receiver.recv_watching(&mut sender, DEADLINE)));
            wait_for_stats(&replies, |stats| stats.waiters == 1);
            // The outcome is the same without this, but then a first short sleep may find it.
            thread::sleep(Duration::from_millis(50));
            drop(server);
            assert_eq!(caller.join().unwrap(), QueueError::NoReceiver);
        });
    });
}
