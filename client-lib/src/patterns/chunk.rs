//! Splits long messages into chunks, and reassembles them.
//!
//! A chunk is one message of a stream. Each pattern has its own header that marks the last chunk:
//! a flag byte in groups, and the kind of record in a remote replay.

/// A piece of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Chunk<'a> {
    pub bytes: &'a [u8],
    /// Whether this chunk completes the message.
    pub is_last: bool,
}

impl<'a> Chunk<'a> {
    /// The next chunk of a message, given its `unsent` bytes. An empty message is one empty chunk.
    #[inline]
    pub fn next(unsent: &'a [u8], max_length: usize) -> Self {
        Self { bytes: &unsent[..unsent.len().min(max_length)], is_last: unsent.len() <= max_length }
    }
}

/// Reassembles one sender's messages, each of at most `LIMIT` bytes.
#[derive(Default)]
pub(crate) struct Reassembler<const LIMIT: usize> {
    message: Vec<u8>,
    is_complete: bool,
}

impl<const LIMIT: usize> Reassembler<LIMIT> {
    /// Adds a chunk, and returns whether the message is complete. Returns `None` if the message
    /// would exceed the limit. The chunk after a complete message starts the next message.
    #[inline]
    pub fn add(&mut self, chunk: Chunk<'_>) -> Option<bool> {
        if std::mem::take(&mut self.is_complete) {
            self.message.clear();
        }
        if self.message.len() + chunk.bytes.len() > LIMIT {
            return None;
        }
        self.message.extend_from_slice(chunk.bytes);
        self.is_complete = chunk.is_last;
        Some(chunk.is_last)
    }

    /// The message so far.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.message
    }

    /// The message so far. Borrow it to reuse the buffer, or take it once it is complete.
    #[inline]
    pub fn message(&mut self) -> &mut Vec<u8> {
        &mut self.message
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(mut unsent: &[u8]) -> Vec<Chunk<'_>> {
        let mut chunks = Vec::new();
        while !chunks.last().is_some_and(|chunk: &Chunk| chunk.is_last) {
            let chunk = Chunk::next(unsent, 4);
            unsent = &unsent[chunk.bytes.len()..];
            chunks.push(chunk);
        }
        chunks
    }

    /// Peers of other releases expect full chunks first, and no empty chunk after a full one.
    #[test]
    fn messages_are_cut_at_fixed_places_and_come_back_whole() {
        let mut reassembler = Reassembler::<9>::default();
        for lengths in [&[0][..], &[3], &[4], &[4, 1], &[4, 4], &[4, 4, 1], &[0]] {
            let message = &b"abcdefghi"[..lengths.iter().sum()];
            let chunks = split(message);
            assert_eq!(Vec::from_iter(chunks.iter().map(|chunk| chunk.bytes.len())), lengths);
            for chunk in chunks {
                assert_eq!(reassembler.add(chunk), Some(chunk.is_last));
            }
            assert_eq!(reassembler.message(), message);
        }
    }

    #[test]
    fn a_message_over_the_limit_is_refused() {
        let mut reassembler = Reassembler::<9>::default();
        let outcomes = split(&[0; 10]).into_iter().map(|chunk| reassembler.add(chunk));
        assert_eq!(Vec::from_iter(outcomes), [Some(false), Some(false), None]);
    }
}
