//! Replays a recording to a reader on another node.

use std::time::Duration;

use borsh::BorshDeserialize;

use super::SET_UP_TIMEOUT;
use crate::patterns::chunk::Chunk;
use crate::patterns::replay::descriptions::SentDescriptions;
use crate::patterns::replay::selection::{Selection, Times};
pub use crate::patterns::replay::wire::{Cause, Fault, PORT, Record, ReplayRequest};
use crate::patterns::replay::wire::{EXTENDED, LABELLED, MAX_CHUNK, NOT_UNDERSTOOD, SELECTED};
use crate::stream::wait::{self, Timer};
use crate::{Circuit, CircuitOptions, Client, Error, Incoming, Listener, Replay, Sequence};

const TERM_LENGTH: usize = 1 << 20;
/// How long a follower's messages are left out before it is told, so that one record covers many.
const PASSED_DELAY: Duration = Duration::from_millis(100);

/// Opens the service's port.
///
/// # Errors
/// As for [`Listener::bind`].
pub fn listen(client: &Client) -> Result<Listener, Error> {
    Listener::bind_with(client, PORT, CircuitOptions::new().term_length(TERM_LENGTH))
}

/// Serves one reader until it leaves.
///
/// # Errors
/// Says why the circuit ended.
pub fn serve(client: &Client, request: Incoming) -> Result<(), Error> {
    let mut rest = request.greeting();
    let wanted = ReplayRequest::deserialize(&mut rest);
    let selection = rest.strip_prefix(SELECTED).and_then(|it| Selection::try_from_slice(it).ok());
    let labelled = selection.is_some() || rest == LABELLED;
    let extended = labelled || rest == EXTENDED;
    let (Ok(wanted), true) = (wanted, extended || rest.is_empty()) else {
        request.reject(NOT_UNDERSTOOD);
        return Ok(());
    };
    let mut reader = ReaderCircuit {
        circuit: request.accept(SET_UP_TIMEOUT)?,
        header: Vec::new(),
        label: Vec::new(),
        extended,
        passed: None,
        descriptions: labelled.then(SentDescriptions::default),
    };
    reader.circuit.act_for(&format!("replay of {}", wanted.name.escape_default()), "a reader");
    let mut options = wanted.options();
    let is_selected = selection.is_some();
    options.selection = selection.unwrap_or_default();
    let replay = client.replay_with(&wanted.name, options);
    match replay.and_then(|replay| Ok((replay.end()?, replay))) {
        Ok((end, replay)) => {
            let start = replay.resume_at().unwrap_or(end).0;
            if is_selected {
                let Times { since, until } = replay.times();
                reader.send(Record::Resolved { since, until }, &[])?;
            }
            reader.send(Record::OpenedAt { end: end.0, start }, &[])?;
            reader.feed(replay)
        }
        Err(error) => reader.send(error.into(), &[]),
    }
}

/// The service's end of the circuit to one reader.
struct ReaderCircuit {
    circuit: Circuit,
    header: Vec<u8>,
    /// The label that goes with the next record, or nothing.
    label: Vec<u8>,
    /// Whether the reader knows the causes of holes.
    extended: bool,
    /// What the reader was last told of [`Replay::passed`].
    passed: Option<Sequence>,
    /// It is `None` if the reader does not know labels, and so gets bare messages.
    descriptions: Option<SentDescriptions>,
}

impl ReaderCircuit {
    /// Follows the recording until the reader leaves, or a fault cannot be skipped.
    fn feed(&mut self, mut replay: Replay) -> Result<(), Error> {
        let mut caught_up = false;
        loop {
            let next = if caught_up { self.wait_for_news(&mut replay)? } else { replay.advance() };
            caught_up = matches!(next, Ok(false));
            let passed = replay.passed();
            if let Some(Sequence(next)) = passed.filter(|_| passed != self.passed) {
                self.send(Record::Passed { next }, &[])?;
            }
            self.passed = passed;
            match next {
                Ok(true) => self.send_delivered(&replay)?,
                Ok(false) => self.send(Record::CaughtUp, &[])?,
                Err(error) => {
                    let record = Record::from(error);
                    let is_fault = matches!(record, Record::Fault(_));
                    let is_last = matches!(&record, Record::Fault(it) if it.next_after().is_none());
                    self.send(record, &[])?;
                    if is_last {
                        return Ok(());
                    }
                    if is_fault {
                        replay.skip();
                        self.passed = None;
                    }
                }
            }
        }
    }

    /// Returns the replay's next result, which is `false` if it has only left messages out. Fails if
    /// the reader leaves first.
    fn wait_for_news(&mut self, replay: &mut Replay) -> Result<Result<bool, Error>, Error> {
        match self.sleep(replay, None)? {
            Ok(false) => self.sleep(replay, Some(PASSED_DELAY)),
            news => Ok(news),
        }
    }

    /// Sleeps on the recording and the circuit together. Without a `limit`, a message that is left
    /// out also ends the sleep.
    fn sleep(
        &mut self,
        replay: &mut Replay,
        limit: Option<Duration>,
    ) -> Result<Result<bool, Error>, Error> {
        let mut selector = match replay.selector() {
            Ok(selector) => selector,
            Err(error) => return Ok(Err(error)),
        };
        let attempt = |selector: &mut _, arm| {
            let armed = if arm { replay.arm() } else { Ok(()) };
            let next = armed.and_then(|()| replay.advance());
            if !matches!(next, Ok(false)) || (limit.is_none() && replay.passed() != self.passed) {
                return Ok(Some(next));
            }
            if arm {
                self.circuit.subscription.arm_in(selector)?;
            }
            // A reader sends nothing but the end of its stream.
            while self.circuit.try_recv()?.is_some() {}
            Ok(None)
        };
        let mut timer = Timer::new(limit.unwrap_or(Duration::MAX));
        let news = wait::until(&mut selector, |it| it, &mut timer, attempt)?;
        Ok(news.unwrap_or(Ok(false)))
    }

    /// Sends the message that `replay` has just delivered.
    fn send_delivered(&mut self, replay: &Replay) -> Result<(), Error> {
        let (message, time, label) = replay.delivered().expect("the replay is at a message");
        let (sequence, time) = (message.sequence().0, time.0);
        let (session, position) = (message.session().0, message.position().0);
        let Some((label, sent)) = label.zip(self.descriptions.as_mut()) else {
            let last = self.send_parts(&message)?;
            return self.send(Record::Message { sequence, time, session, position }, last);
        };
        let numbered = label.description.map(|description| (description, sent.number(description)));
        if let Some((description, (number, true))) = numbered {
            let last = self.send_parts(description.bytes())?;
            self.send(Record::Description { number }, last)?;
        }
        let last = self.send_parts(&message)?;
        label.encode(numbered.map(|(_, (number, _))| [number, 0]), &mut self.label);
        self.send(Record::Labelled { sequence, time, session, position }, last)
    }

    /// Sends all chunks but the last, and returns that.
    fn send_parts<'a>(&mut self, mut unsent: &'a [u8]) -> Result<&'a [u8], Error> {
        while let Chunk { bytes, is_last: false } = Chunk::next(unsent, MAX_CHUNK) {
            self.send(Record::Part, bytes)?;
            unsent = &unsent[bytes.len()..];
        }
        Ok(unsent)
    }

    fn send(&mut self, record: Record, bytes: &[u8]) -> Result<(), Error> {
        let record = if self.extended { record } else { record.without_extensions() };
        self.header.clear();
        borsh::to_writer(&mut self.header, &record).expect("a vector takes every write");
        self.header.append(&mut self.label);
        self.circuit.send_vectored(&[&self.header, bytes], Duration::MAX).map(drop)
    }
}
