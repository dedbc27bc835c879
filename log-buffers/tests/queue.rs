//! Any run of calls on a log delivers what a plain queue would.

mod common;

use std::collections::VecDeque;

use common::*;
use proptest::prelude::*;
use termline_log::*;

#[derive(Clone, Debug)]
enum Step {
    Offer(usize),
    Vectored(Vec<usize>),
    Batch(Vec<usize>),
    Claim(usize),
    DropClaim(usize),
    ForgetClaim(usize),
    Pad(usize),
    /// Streams a message, and either reads until it is through or gives up at back pressure.
    Stream(usize, bool),
    SwitchWriter,
    Poll(usize, usize),
    Advance(usize),
}

fn step() -> impl Strategy<Value = Step> {
    let length = || prop_oneof![0..130usize, 0..3000usize, 0..TERM / 2, TERM - 100..TERM];
    let lengths = |most: usize| prop::collection::vec(prop_oneof![0..70usize, 0..most], 0..9);
    prop_oneof![
        6 => length().prop_map(Step::Offer),
        2 => lengths(9000).prop_map(Step::Vectored),
        2 => lengths(2000).prop_map(Step::Batch),
        2 => length().prop_map(Step::Claim),
        1 => length().prop_map(Step::DropClaim),
        1 => length().prop_map(Step::ForgetClaim),
        1 => length().prop_map(Step::Pad),
        1 => (0..6 * TERM, any::<bool>()).prop_map(|(length, wait)| Step::Stream(length, wait)),
        2 => Just(Step::SwitchWriter),
        4 => (0..3usize, 1..30usize).prop_map(|(reader, limit)| Step::Poll(reader, limit)),
        2 => (0..3usize).prop_map(Step::Advance),
    ]
}

/// A reader, and the messages that it has still to account for.
struct Follower {
    reader: Reader,
    queue: VecDeque<(u64, Vec<u8>)>,
    droppable: bool,
    /// The number after the last that was delivered or reported lost.
    next: u64,
}

impl Follower {
    fn check(&mut self, got: Got) {
        match got {
            Got::Message(sequence, bytes) => {
                let (number, wanted) = self.queue.pop_front().expect("a message from nowhere");
                assert_eq!(sequence, number);
                assert!(bytes == wanted, "message {sequence} differs");
                self.next = sequence + 1;
            }
            Got::Lost(count) => {
                assert!(self.droppable);
                self.next += count.unwrap();
                self.queue.retain(|&(sequence, _)| sequence >= self.next);
            }
            Got::End(_) => assert!(self.queue.is_empty()),
        }
    }

    fn poll(&mut self, limit: usize) {
        let mut got = Vec::new();
        assert!(self.reader.poll(limit, |item| got.push(Got::from(item))) <= limit);
        got.into_iter().for_each(|got| self.check(got));
    }
}

struct Model {
    writers: Vec<Writer>,
    followers: Vec<Follower>,
    shared: bool,
    next: u64,
}

impl Model {
    fn accept(&mut self, sequence: Sequence, bytes: Vec<u8>) {
        assert_eq!(sequence.0, self.next);
        self.followers.iter_mut().for_each(|f| f.queue.push_back((sequence.0, bytes.clone())));
        self.next += 1;
    }

    fn run(&mut self, step: &Step, seed: u64) -> Result<(), Refusal> {
        let writer = &mut self.writers[0];
        let parts = |lengths: &[usize]| -> Vec<_> {
            lengths.iter().zip(seed << 4..).map(|(&length, seed)| payload(seed, length)).collect()
        };
        match *step {
            Step::Offer(length) => {
                let (bytes, limit) = (payload(seed, length), writer.max_offer());
                let result = writer.offer(&bytes);
                assert_eq!(result == Err(Refusal::TooLong { limit }), length > limit);
                self.accept(result?, bytes);
            }
            Step::Vectored(ref lengths) => {
                let parts = parts(lengths);
                let slices: Vec<_> = parts.iter().map(Vec::as_slice).collect();
                let sequence = writer.offer_vectored(&slices)?;
                self.accept(sequence, parts.concat());
            }
            Step::Batch(ref lengths) => {
                let messages = parts(lengths);
                let (first, count) = writer.offer_batch(&messages)?;
                assert_eq!(count == 0, messages.is_empty());
                for (bytes, sequence) in messages.into_iter().take(count).zip(first.0..) {
                    self.accept(Sequence(sequence), bytes);
                }
            }
            Step::Claim(length) => {
                let (bytes, mut claim) = (payload(seed, length), writer.claim(length)?);
                claim.copy_from_slice(&bytes);
                let sequence = claim.commit();
                self.accept(sequence, bytes);
            }
            Step::DropClaim(length) | Step::ForgetClaim(length) => {
                let mut claim = writer.claim(length)?;
                claim.fill(0xc0);
                if matches!(step, Step::ForgetClaim(_)) {
                    std::mem::forget(claim);
                }
                self.next += u64::from(self.shared);
            }
            Step::Pad(length) => writer.pad(length)?,
            Step::Stream(length, wait) => {
                let bytes = payload(seed, length);
                let parts = [&bytes[..length / 3], &bytes[length / 3..]];
                let mut streaming = writer.stream(&parts)?;
                let mut result = streaming.resume();
                for _ in 0..if wait { 8 } else { 0 } {
                    if result.is_err() {
                        self.followers.iter_mut().for_each(|follower| follower.poll(TERM));
                        result = streaming.resume();
                    }
                }
                assert!(result.is_ok() || !wait);
                self.accept(result?, bytes);
            }
            Step::SwitchWriter => self.writers.rotate_left(1),
            Step::Poll(reader, limit) => self.followers[reader].poll(limit),
            Step::Advance(reader) => {
                let follower = &mut self.followers[reader];
                if follower.reader.advance() {
                    follower.check(follower.reader.current().unwrap().into());
                }
            }
        }
        Ok(())
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_log_is_a_queue(
        kind in prop::sample::select(&PUBLISHED[..]),
        max_frame in prop::sample::select(&[64, 1408, TERM][..]),
        wire_aligned: bool,
        start_line in prop_oneof![Just(0), 0..5000u64, Just((1 << 26) - 1500)],
        steps in prop::collection::vec(step(), 0..200),
    ) {
        let (start_position, start_sequence) = (Position(start_line * 64), Sequence(start_line));
        let log = log(LogParams { max_frame, start_position, start_sequence, wire_aligned, ..params(kind) });
        let shared = kind == LogKind::Shared;
        let follower = |role: Role| Follower {
            reader: join(&log, Start::Live, role),
            queue: VecDeque::new(),
            droppable: !role.holds,
            next: start_line,
        };
        let mut model = Model {
            writers: (0..if shared { 3 } else { 1 }).map(|_| writer(&log)).collect(),
            followers: [Role::TETHERED, Role::TETHERED, Role::DROPPABLE].map(follower).into(),
            shared,
            next: start_line,
        };
        for (step, seed) in steps.iter().zip(0..) {
            match model.run(step, seed) {
                Err(Refusal::BackPressure) => {
                    let behind = log.tail().position.0 - log.receivers().status().slowest.unwrap().0;
                    let in_claim = (0..3).any(|slot| log.writers().open_claim(WriterSlot(slot)).is_some());
                    prop_assert!(behind >= 2 * TERM as u64 || in_claim, "refused with room");
                }
                Ok(()) | Err(Refusal::TooLong { .. }) => {}
                Err(refusal) => prop_assert!(false, "{refusal:?}"),
            }
        }
        model.writers.clear();
        log.end(EndReason::Closed);
        prop_assert_eq!(log.tail().sequence, Sequence(model.next));
        for follower in &mut model.followers {
            follower.poll(TERM);
            prop_assert!(follower.reader.is_finished() && follower.queue.is_empty());
            prop_assert!(follower.next <= model.next);
        }
    }
}
