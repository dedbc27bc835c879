//! Replays recordings to other nodes, each on a thread of its own.

use std::time::Duration;

use borsh::BorshDeserialize;
use termline_client::service::replay::{EXTENDED, MAX_PART, PORT, Record, Wanted};
use termline_client::{Circuit, CircuitOptions, Client, Error, Incoming, Listener, Replay};
use termline_log::archive::Timestamp;

use super::calls::Calls;
use crate::mailbox::Reporter;

const MAX_REPLAYS: usize = 32;
const TERM_LENGTH: usize = 1 << 20;
const SET_UP_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a replay that waits for its recording to grow checks that its reader is still there.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Service {
    client: Client,
    listener: Listener,
}

impl Service {
    pub fn bind(client: Client) -> Result<Self, Error> {
        let options = CircuitOptions::new().term_length(TERM_LENGTH);
        Ok(Self { listener: Listener::bind_with(&client, PORT, options)?, client })
    }

    /// Serves until the driver stops. That ends the replays too; they only read, so the driver
    /// does not wait for them.
    pub fn run(self, reporter: &Reporter) {
        let calls = Calls { thread: "termline-replay", what: "replays", limit: MAX_REPLAYS };
        calls.take(&self.client, &self.listener, reporter, serve);
    }
}

fn serve(client: &Client, request: Incoming) -> Result<(), Error> {
    let mut rest = request.greeting();
    let wanted = Wanted::deserialize(&mut rest);
    let extended = rest == EXTENDED;
    let (Ok(wanted), true) = (wanted, extended || rest.is_empty()) else {
        request.reject("it is no request for a replay; use the same release on both nodes");
        return Ok(());
    };
    let mut reader =
        Reader { circuit: request.accept(SET_UP_TIMEOUT)?, header: Vec::new(), extended };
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

/// The far end of a replay.
struct Reader {
    circuit: Circuit,
    header: Vec<u8>,
    /// Whether it knows every kind of record.
    extended: bool,
}

impl Reader {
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
                    let mut parts = message.payload().chunks(MAX_PART);
                    let last = parts.next_back().unwrap_or_default();
                    parts.try_for_each(|part| self.send(Record::Part, part))?;
                    let record = Record::Message {
                        sequence: message.sequence().0,
                        time: Timestamp::from(time).0,
                        session: message.session().0,
                        position: message.position().0,
                    };
                    self.send(record, last)?;
                }
                Ok(None) => self.send(Record::CaughtUp, &[])?,
                Err(Error::TimedOut(_)) => _ = self.circuit.try_recv()?,
                Err(error) => {
                    let record = Record::from(error);
                    let is_fault = matches!(record, Record::Fault(_));
                    let is_last = matches!(&record, Record::Fault(it) if !it.can_be_skipped());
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
