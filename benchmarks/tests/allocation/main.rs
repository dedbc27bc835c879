//! Once a stream is warm, moving its messages allocates nothing: not in the client's calls, and
//! not in the drivers' sending and receiving.
//!
//! The warm-up lets a subscription's reassembly buffer grow to the longest message.

mod archive;
mod counter;
mod link;
mod requests;
mod topics;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use counter::allocations;
use link::{Link, Media, Messages, PATIENCE, TERM_LENGTH, step};
use termline_client::{Event, OfferError, Publication, Subscription};

const WARM_UP_TERMS: usize = 8;
const TERMS: usize = 64;

/// Publishes from message `next` on, and returns how many were taken.
type Put = fn(&mut Publication, &Messages, usize) -> Result<usize, OfferError>;
/// Hands over what is waiting.
type Take = fn(&mut Subscription, &mut dyn FnMut(&[u8]));

const PUTS: [(&str, Put); 4] = [
    ("offer", |publication, messages, next| publication.offer(messages.get(next)).map(|_| 1)),
    ("offer_vectored", |publication, messages, next| {
        let (head, tail) = messages.get(next).split_at(messages.get(next).len() / 3);
        publication.offer_vectored(&[head, tail]).map(|_| 1)
    }),
    ("offer_batch", |publication, messages, next| {
        let batch: [_; 5] = std::array::from_fn(|at| messages.get(next + at));
        publication.offer_batch(&batch).map(|batch| batch.count())
    }),
    ("claim", |publication, messages, next| {
        let mut claim = publication.try_claim(messages.get(next).len())?;
        claim.copy_from_slice(messages.get(next));
        claim.commit();
        Ok(1)
    }),
];

const TAKES: [(&str, Take); 2] = [
    ("poll", |subscription, handler| {
        let polled = subscription.poll(16, |event| match event {
            Event::Message(message) => handler(&message),
            Event::SessionStarted(_) => {}
            other => panic!("unexpected {other:?}"),
        });
        polled.unwrap();
    }),
    ("try_recv", |subscription, handler| {
        subscription.try_recv().unwrap().inspect(|message| handler(message));
    }),
];

/// Moves at least `count` messages on this thread, publishing until refused before it receives.
fn pump(link: &mut Link, messages: &Messages, count: usize, put: Put, take: Take) {
    let (mut sent, mut received, deadline) = (0, 0, Instant::now() + PATIENCE);
    while received < count.max(sent) {
        assert!(Instant::now() < deadline, "stalled with {sent} sent and {received} received");
        while sent < count {
            match put(&mut link.publication, messages, sent) {
                Ok(taken) => sent += taken,
                Err(OfferError::BackPressure) => break,
                Err(error) => panic!("{error}"),
            }
        }
        step(&mut link.steppers);
        take(&mut link.subscription, &mut |message| {
            assert!(message == messages.get(received), "message {received} is wrong");
            received += 1;
        });
    }
}

/// Every way to publish with every way to receive, none of which blocks.
fn check_non_blocking(media: Media, shared: bool) {
    let mut link = Link::new(media, shared);
    let (claim, offer) = (link.publication.max_claim(), link.publication.max_offer());
    if let Media::Udp { .. } = media {
        assert!(offer > claim, "the longest message should be fragmented");
    }
    let (short, any) =
        (Messages::new(&[0, 32, 100, 1000, claim]), Messages::new(&[0, 32, 1000, 5000, offer]));
    pump(&mut link, &any, any.filling(WARM_UP_TERMS), PUTS[0].1, TAKES[0].1);
    for (put_name, put) in PUTS {
        let messages = if put_name == "claim" { &short } else { &any };
        for (take_name, take) in TAKES {
            let from = link.publication.position().0;
            let count =
                allocations(|| pump(&mut link, messages, messages.filling(TERMS), put, take));
            assert_eq!(count, 0, "{put_name} with {take_name} allocated");
            assert!(link.publication.position().0 - from >= (TERMS * TERM_LENGTH) as u64);
        }
    }
}

/// `send` and `recv` on threads of their own, with each driver stepping and sleeping on another.
/// An exclusive publication also streams messages longer than its whole log.
fn check_blocking(media: Media, shared: bool) {
    let mut link = Link::new(media, shared);
    let Link { publication, subscription, steppers, .. } = &mut link;
    let longest = if shared { publication.max_message() } else { 5 * TERM_LENGTH };
    let messages = &Messages::new(&[0, 32, 1000, 5000, longest]);
    let warm_up = messages.filling(WARM_UP_TERMS);
    let end = warm_up + messages.filling(TERMS);
    // Relaxed: the flags carry no data.
    let (warm, done) = (&AtomicBool::new(false), &AtomicBool::new(false));
    // Each side dawdles in turn, so that the other goes to sleep.
    let dawdle = |number: usize, turn: usize| {
        if number % 32 == turn {
            thread::sleep(Duration::from_millis(2));
        }
    };

    thread::scope(|scope| {
        let drivers = steppers.iter_mut().map(|stepper| {
            scope.spawn(move || {
                let mut step_until = |flag: &AtomicBool| {
                    while !flag.load(Relaxed) && !done.load(Relaxed) {
                        if stepper.step() == 0 {
                            stepper.wait(Duration::from_millis(10));
                        }
                    }
                };
                step_until(warm);
                allocations(|| step_until(done))
            })
        });
        let drivers: Vec<_> = drivers.collect();
        let sender = scope.spawn(move || {
            let mut send = |number: usize| {
                dawdle(number, 0);
                publication.send(messages.get(number), PATIENCE).unwrap();
            };
            (0..warm_up).for_each(&mut send);
            allocations(|| (warm_up..end).for_each(send))
        });
        let receiver = scope.spawn(move || {
            let mut receive = |number: usize| {
                dawdle(number, 16);
                let message = subscription.recv(PATIENCE).unwrap();
                assert!(message.payload() == messages.get(number), "message {number} is wrong");
            };
            (0..warm_up).for_each(&mut receive);
            warm.store(true, Relaxed);
            allocations(|| (warm_up..end).for_each(receive))
        });

        let (sent, received) = (sender.join(), receiver.join());
        done.store(true, Relaxed);
        assert_eq!(sent.unwrap(), 0, "send allocated");
        assert_eq!(received.unwrap(), 0, "recv allocated");
        for (index, driver) in drivers.into_iter().enumerate() {
            assert_eq!(driver.join().unwrap(), 0, "driver {index} allocated");
        }
    });
}

macro_rules! cases {
    ($($name:ident: $media:expr, shared: $shared:expr;)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn offers_and_polls_allocate_nothing() {
                check_non_blocking($media, $shared);
            }

            #[test]
            fn send_and_recv_allocate_nothing() {
                check_blocking($media, $shared);
            }
        }
    )*};
}

cases! {
    ipc_exclusive: Media::Ipc, shared: false;
    ipc_shared: Media::Ipc, shared: true;
    udp_exclusive: Media::Udp { offload: true }, shared: false;
    udp_shared: Media::Udp { offload: true }, shared: true;
    udp_without_offload: Media::Udp { offload: false }, shared: false;
}
