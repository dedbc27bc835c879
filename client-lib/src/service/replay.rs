//! Replays a recording to a reader on another node.

use std::time::Duration;

use borsh::BorshDeserialize;
use termline_log::archive::Timestamp;

use super::SET_UP_TIMEOUT;
use crate::patterns::chunk::Chunk;
pub use crate::patterns::replay::wire::{Cause, Fault, PORT, Record, ReplayRequest};
use crate::patterns::replay::wire::{EXTENDED, MAX_CHUNK};
use crate::{Circuit, CircuitOptions, Client, Error, Incoming, Listener, Replay};

const TERM_LENGTH: usize = 1 << 20;
/// How often a replay that waits for its recording to grow checks that its reader is still there.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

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
    let extended = rest == EXTENDED;
    let (Ok(wanted), true) = (wanted, extended || rest.is_empty()) else {
        request.reject("it is no request for a replay; use the same release on both nodes");
        return Ok(());
    };
    let mut reader =
        ReaderCircuit { circuit: request.accept(SET_UP_TIMEOUT)?, header: Vec::new(), extended };
    reader.circuit.act_for(&format!("replay of {}", wanted.name.escape_default()), "a reader");
    let replay = client.replay_with(&wanted.name, wanted.options());
    match replay.and_then(|replay| Ok((replay.end()?, replay))) {
        Ok((end, replay)) => {
            let start = replay.resume_at().unwrap_or(end).0;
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
    /// Whether the reader knows every kind of record.
    extended: bool,
}

impl ReaderCircuit {
    /// Follows the recording until the reader leaves, or a fault cannot be skipped.
    fn feed(&mut self, mut replay: Replay) -> Result<(), Error> {
        let mut caught_up = false;
        loop {
            let next = match caught_up {
                true => replay.recv_timed(CHECK_INTERVAL).map(Some),
                false => replay.try_recv_timed(),
            };
            caught_up = matches!(next, Ok(None) | Err(Error::TimedOut(_)));
            match next {
                Ok(Some((message, time))) => {
                    let mut unsent = message.payload();
                    while let Chunk { bytes, is_last: false } = Chunk::next(unsent, MAX_CHUNK) {
                        self.send(Record::Part, bytes)?;
                        unsent = &unsent[bytes.len()..];
                    }
                    let record = Record::Message {
                        sequence: message.sequence().0,
                        time: Timestamp::from(time).0,
                        session: message.session().0,
                        position: message.position().0,
                    };
                    self.send(record, unsent)?;
                }
                Ok(None) => self.send(Record::CaughtUp, &[])?,
                Err(Error::TimedOut(_)) => _ = self.circuit.try_recv()?,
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
                    }
                }
            }
        }
    }

    fn send(&mut self, record: Record, bytes: &[u8]) -> Result<(), Error> {
        let record = if self.extended { record } else { record.without_extensions() };
        self.header.clear();
        borsh::to_writer(&mut self.header, &record).expect("a vector takes every write");
        self.circuit.send_vectored(&[&self.header, bytes], Duration::MAX).map(drop)
    }
}
