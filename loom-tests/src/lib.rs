//! Loom models of the shipped log code. The models are in `tests/`, and this library holds what
//! they share.
//!
//! ```sh
//! RUSTFLAGS='--cfg loom' cargo test -p termline-loom-tests --target-dir target/loom
//! ```
//!
//! Under `--cfg loom` the log keeps its algorithms and swaps its memory, bell and barriers for
//! models. A term here is two lines, so a few offers reach a rotation.

#![cfg(loom)]

use termline_log::frame::{DATA, Head, WHOLE};
use termline_log::{
    Barriers, Bell, Item, Log, LogKind, LogParams, MIN_TERM_LENGTH, Reader, Role, Sequence, Start,
    Writer,
};

/// How many short messages fill a log.
pub const FULL: u64 = 8;

/// Runs `model` in every order that has at most `preemptions` forced switches.
/// `LOOM_MAX_PREEMPTIONS` overrides the bound.
pub fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 20_000;
    builder.check(model);
}

/// A log with the shortest terms. A model with a sleeper must select other [`Barriers`] next.
pub fn log(kind: LogKind) -> Log {
    log_with_terms(kind, MIN_TERM_LENGTH)
}

/// As [`log`], with terms of another length.
pub fn log_with_terms(kind: LogKind, term_length: usize) -> Log {
    Barriers::Unpaired.select();
    Log::anonymous(LogParams::new(kind, term_length), Some(Bell::default())).unwrap()
}

/// A writer that needs no receiver.
pub fn writer(log: &Log) -> Writer {
    Writer::attach(log.clone(), log.writers().add().unwrap(), true).unwrap()
}

/// A reader at the tail.
pub fn reader(log: &Log, role: Role) -> Reader {
    Reader::attach(log.clone(), log.readers().add(Start::Live, role).unwrap(), false).unwrap()
}

/// Offers short messages whose payloads are their `sequences`.
pub fn publish(writer: &mut Writer, sequences: std::ops::Range<u64>) {
    for sequence in sequences {
        assert_eq!(writer.offer(&sequence.to_le_bytes()), Ok(Sequence(sequence)));
    }
}

/// The payload of a frame of two lines, whose second line looks like a message numbered 99.
pub fn imitation() -> Vec<u8> {
    let words = [0, 0, 0, 0, Head::new(DATA, WHOLE, 40).0, 64, 0, 99, 99];
    words.map(u64::to_le_bytes).concat()
}

/// An item of a log of short messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Got {
    /// A sequence and the first word of its payload.
    Message(u64, u64),
    /// A loss of this many messages.
    Lost(u64),
    /// The end of the session.
    End,
}

/// What [`publish`] offered.
pub fn published(sequences: std::ops::Range<u64>) -> Vec<Got> {
    sequences.map(|sequence| Got::Message(sequence, sequence)).collect()
}

/// Takes up to `limit` items, without waiting.
pub fn poll(reader: &mut Reader, limit: usize) -> Vec<Got> {
    let mut got = Vec::new();
    reader.poll(limit, |item| got.push(own(item)));
    got
}

/// Copies an item out of the log.
pub fn own(item: Item<'_>) -> Got {
    match item {
        Item::Message(message) => {
            Got::Message(message.sequence().0, u64::from_le_bytes(*message.first_chunk().unwrap()))
        }
        Item::Loss(loss) => Got::Lost(loss.messages.unwrap()),
        Item::End(_) => Got::End,
    }
}

/// Sleeps as a client does until `attempt` succeeds on `subject`: try, `expect`, try, sleep.
/// `heard` is the bell's count from before the model's other threads started.
pub fn block_on<S, T>(
    (log, mut heard): (&Log, u64),
    subject: &mut S,
    expect: impl Fn(&S),
    attempt: impl Fn(&mut S) -> Option<T>,
) -> T {
    for _ in 0..8 {
        if let Some(value) = attempt(subject) {
            return value;
        }
        expect(subject);
        if let Some(value) = attempt(subject) {
            return value;
        }
        heard = log.bell().unwrap().wait(heard);
    }
    panic!("woken again and again for nothing");
}

/// How often the log's bell has rung.
pub fn rings(log: &Log) -> u64 {
    log.bell().unwrap().rings()
}
