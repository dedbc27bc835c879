//! Sending to a queue on another node.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::circuit::{ProxyCircuit, ProxyRecord, QueueState};
use crate::control::QueueCommand;
use crate::{Awaited, Error, Queue, QueueError};

/// The circuit uses the queue's term length, up to this limit, so that a message is written in one
/// step.
const MAX_TERM_LENGTH: usize = 4 << 20;
/// How long a dropped sender waits for its messages to reach the queue.
const LINGER: Duration = Duration::from_secs(2);
/// The longest time slice for one send, which is enough for the longest message at 10 Mbit/s.
const LONGEST_SLICE: Duration = Duration::from_secs(60);

/// A sender asks for a status after this many messages, so that few are in doubt if the circuit is
/// lost.
const SYNC_INTERVAL: u64 = 256;

pub(crate) struct RemoteSender {
    pub circuit: ProxyCircuit,
    /// The message that is being built.
    pub buffer: Vec<u8>,
    pub lingers: bool,
    sent: u64,
    /// Whether the last send gave up with its message partly written.
    partly_written: bool,
    /// The value of `sent` when a status was last requested.
    synced: u64,
    /// This field and the next three come from the last status.
    accepted: u64,
    released: u64,
    receivers: u32,
    state: QueueState,
}

impl RemoteSender {
    pub fn open(queue: &Queue, node: &str) -> Result<Self, Error> {
        let (command, term_length) = (QueueCommand::Send(queue.id().0), queue.term_length);
        let circuit =
            ProxyCircuit::call(&queue.client, node, &command, term_length.min(MAX_TERM_LENGTH))?;
        let mut sender = Self {
            circuit,
            buffer: Vec::new(),
            lingers: true,
            sent: 0,
            partly_written: false,
            synced: 0,
            accepted: 0,
            released: 0,
            receivers: 0,
            state: QueueState::Open,
        };
        let first = with_released(sender.circuit.recv(queue.client.options.timeout)?);
        sender.note(first).map(|()| sender)
    }

    fn note(&mut self, (record, released): (ProxyRecord, u64)) -> Result<(), Error> {
        let ProxyRecord::Status { accepted, receivers, state } = record else {
            return Err(self.circuit.peer.garbled());
        };
        (self.accepted, self.receivers, self.state) = (accepted, receivers, state);
        self.released = self.released.max(released).min(accepted);
        Ok(())
    }

    fn catch_up(&mut self) -> Result<(), Error> {
        while let Some(record) = self.circuit.try_recv()?.map(with_released) {
            self.note(record)?;
        }
        Ok(())
    }

    /// Makes the buffer ready for a message of `length` bytes.
    pub fn prepare(&mut self, length: usize) -> Result<&mut Self, Error> {
        self.catch_up()?;
        self.state.check()?;
        self.buffer.resize(length, 0);
        Ok(self)
    }

    /// Sends the buffer.
    pub fn send(&mut self, timeout: Duration) -> Result<(), Error> {
        let before = self.circuit.position();
        let outcome =
            self.circuit.send(ProxyRecord::Message { redelivered: false }, &self.buffer, timeout);
        self.partly_written = outcome.is_err() && self.circuit.position() != before;
        outcome?;
        self.sent += 1;
        if self.sent - self.synced >= SYNC_INTERVAL {
            // The message is sent even if the sync fails. The next call retries, or meets the
            // error.
            let _ = self.sync(Duration::ZERO);
        }
        Ok(())
    }

    fn sync(&mut self, timeout: Duration) -> Result<(), Error> {
        self.circuit.send(ProxyRecord::Sync, &[], timeout)?;
        self.synced = self.sent;
        Ok(())
    }

    /// A message longer than a term is written while it travels, and starts over after a timeout.
    /// Such a message gets through only if the time slice grows.
    pub fn next_slice(&self, slice: Duration) -> Duration {
        if self.partly_written { LONGEST_SLICE.min(2 * slice) } else { slice }
    }

    pub fn flush(&mut self, timeout: Duration) -> Result<(), Error> {
        let began = Instant::now();
        if self.accepted < self.sent && self.synced < self.sent {
            self.sync(timeout)?;
        }
        while self.accepted < self.sent {
            self.state.check()?;
            match self.circuit.recv(timeout.saturating_sub(began.elapsed())) {
                Err(Error::TimedOut(_)) => return Err(Error::TimedOut(Awaited::Room)),
                record => {
                    let record = with_released(record?);
                    self.note(record)?;
                }
            }
        }
        match self.receivers() {
            Err(Error::Queue(lost)) if self.released < self.sent => Err(lost.into()),
            // The messages stay in the remote queue even if this host's driver has ended.
            _ => Ok(()),
        }
    }

    pub fn unconfirmed(&mut self) -> Range<u64> {
        let lost = matches!(
            self.receivers(),
            Err(Error::Queue(QueueError::Destroyed | QueueError::Disconnected { .. }))
        );
        let start = if lost { self.released } else { self.accepted };
        // A queue that has ended accepts no more messages.
        let end = if self.state == QueueState::Open { self.sent } else { self.accepted };
        start.min(self.sent)..end.min(self.sent)
    }

    pub fn receivers(&mut self) -> Result<usize, Error> {
        self.catch_up()?;
        if self.state == QueueState::Destroyed {
            self.state.check()?;
        }
        Ok(self.receivers as usize)
    }

    pub fn refused(&self) -> u64 {
        if self.state == QueueState::Flushed { self.sent.saturating_sub(self.accepted) } else { 0 }
    }
}

/// Pairs a record with the release count that follows a status. A missing count means that no
/// release is confirmed.
fn with_released((record, rest): (ProxyRecord, &[u8])) -> (ProxyRecord, u64) {
    (record, rest.first_chunk().copied().map_or(0, u64::from_le_bytes))
}

impl Drop for RemoteSender {
    fn drop(&mut self) {
        // Linger, so that a later flush of the queue does not overtake this sender's messages.
        if self.lingers {
            self.circuit.ignore_interrupts();
            // A drop cannot report errors. The queue's driver logs the messages that it refuses.
            let _ = self.flush(LINGER);
        }
    }
}
