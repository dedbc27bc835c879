//! Making messages and checking them.
//!
//! A message starts with a little-endian word: its number in its stream in the low half, wrapping,
//! and its length in the high half. A *mark* is that word alone, with a code in place of the length.
//! It takes no number, but carries the next one, so a missing last message shows too.

use std::time::Instant;

use super::Tally;
use crate::{Outcome, Result, Workload};

pub(crate) const HEADER_LENGTH: usize = 8;

/// News from the source that travels in order with the messages.
#[derive(Clone, Copy)]
pub(super) enum Mark {
    /// The warm-up is over.
    Measure = 0,
    /// Nothing follows on this stream.
    End = 1,
}

#[inline]
fn header(number: u32, length: usize) -> [u8; HEADER_LENGTH] {
    ((length as u64) << 32 | u64::from(number)).to_le_bytes()
}

/// Makes messages a burst at a time, taking streams and sizes in turn.
///
/// A copy that loads a header just after it was stored has to wait for every earlier store, which
/// would slow a fast transport. So all the headers of a burst are written first. They lie side by
/// side and the messages overlap, which keeps a burst of long messages in the cache.
pub(super) struct Maker {
    bytes: Vec<u8>,
    /// The stream and length of each message of the burst.
    burst: Vec<(usize, usize)>,
    sizes: Vec<usize>,
    streams: usize,
    /// The next message's number, stream and place in `sizes`.
    next: (u32, usize, usize),
    pub total: u64,
}

impl Maker {
    pub fn new(workload: &Workload, burst: usize) -> Self {
        Self {
            bytes: vec![0xa5; burst * HEADER_LENGTH + workload.max_size()],
            burst: vec![(0, 0); burst],
            sizes: workload.sizes.clone(),
            streams: workload.streams().0,
            next: (0, 0, 0),
            total: 0,
        }
    }

    /// Makes the next burst.
    #[inline]
    pub fn advance(&mut self) {
        let (mut number, mut stream, mut size) = self.next;
        for (entry, word) in self.burst.iter_mut().zip(self.bytes.as_chunks_mut().0) {
            let length = self.sizes[size];
            (*entry, *word) = ((stream, length), header(number, length));
            size = if size + 1 == self.sizes.len() { 0 } else { size + 1 };
            stream += 1;
            if stream == self.streams {
                (number, stream) = (number.wrapping_add(1), 0);
            }
        }
        self.next = (number, stream, size);
        self.total += self.burst.len() as u64;
    }

    /// Each message of the burst, with its stream.
    #[inline]
    pub fn burst(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let bytes = &self.bytes[..];
        let entries = self.burst.iter().enumerate();
        entries.map(move |(at, &(stream, length))| (stream, &bytes[at * HEADER_LENGTH..][..length]))
    }

    /// The first message of the burst.
    #[inline]
    pub fn first(&self) -> &[u8] {
        &self.bytes[..self.burst[0].1]
    }

    /// A mark to follow what has been made for `stream`.
    pub fn mark(&self, stream: usize, mark: Mark) -> [u8; HEADER_LENGTH] {
        let (number, turn, _) = self.next;
        header(number.wrapping_add(u32::from(stream < turn)), mark as usize)
    }
}

/// Checks and counts what arrives.
pub(super) struct Checker {
    expected: Vec<u32>,
    open_streams: usize,
    fault: Option<String>,
    pub messages: u64,
    bytes: u64,
    /// The time and the two counts when [`Mark::Measure`] came.
    measured_from: Option<(Instant, u64, u64)>,
}

impl Checker {
    pub fn new(streams: usize) -> Self {
        Self {
            expected: vec![0; streams],
            open_streams: streams,
            fault: None,
            messages: 0,
            bytes: 0,
            measured_from: None,
        }
    }

    #[inline]
    pub fn on_message(&mut self, stream: usize, message: &[u8]) {
        let expected = &mut self.expected[stream];
        if message.first_chunk() == Some(&header(*expected, message.len())) {
            *expected = expected.wrapping_add(1);
            self.messages += 1;
            self.bytes += message.len() as u64;
        } else {
            self.on_other(stream, message);
        }
    }

    #[cold]
    fn on_other(&mut self, stream: usize, message: &[u8]) {
        let expected = self.expected[stream];
        if message == header(expected, Mark::Measure as usize) {
            self.measured_from = Some((Instant::now(), self.messages, self.bytes));
        } else if message == header(expected, Mark::End as usize) {
            self.open_streams = self.open_streams.saturating_sub(1);
        } else if self.fault.is_none() {
            let word = message.first_chunk().map_or(0, |word| u64::from_le_bytes(*word));
            self.fault = Some(format!(
                "stream {stream} should have message {expected} next, but has {} bytes \
                 labelled as message {} of {} bytes",
                message.len(),
                word as u32,
                word >> 32,
            ));
        }
    }

    /// Fails if any message was out of order or of the wrong length.
    #[inline]
    pub fn verdict(&self) -> Result<()> {
        self.fault.as_deref().map_or(Ok(()), |fault| Err(fault.into()))
    }

    #[inline]
    pub fn has_ended(&self) -> bool {
        self.open_streams == 0
    }

    /// Whether the streams have ended or one has failed.
    #[inline]
    pub fn is_over(&self) -> bool {
        self.has_ended() || self.fault.is_some()
    }

    /// What has arrived, measured from the end of the warm-up until now.
    pub fn tally(&self) -> Result<Tally> {
        let (start, messages, bytes) = self.measured_from.ok_or("the warm-up never ended")?;
        let outcome = Outcome {
            messages: self.messages - messages,
            bytes: self.bytes - bytes,
            seconds: start.elapsed().as_secs_f64(),
            latency: None,
            footprint: Default::default(),
        };
        Ok(Tally { total: self.messages, outcome: Some(outcome) })
    }

    #[cold]
    pub fn stalled(&self) -> crate::Error {
        format!("nothing came for {:?} after {} messages", super::STALL, self.messages).into()
    }
}
