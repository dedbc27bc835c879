//! Reading a message that is given in several parts.

/// The bytes of a message that have not been written yet.
pub(super) struct Gather<'a> {
    /// How much of the writer's envelope, which comes first, is left.
    envelope: usize,
    current: &'a [u8],
    rest: &'a [&'a [u8]],
    remaining: usize,
}

impl<'a> Gather<'a> {
    pub fn new(envelope: usize, parts: &'a [&'a [u8]]) -> Self {
        let remaining = parts.iter().fold(envelope, |sum, part| sum.saturating_add(part.len()));
        Self { envelope, current: &[], rest: parts, remaining }
    }

    pub fn remaining(&self) -> usize {
        self.remaining
    }

    /// Passes the next `length` bytes to `sink`, a run at a time.
    pub fn take(&mut self, envelope: &[u8], mut length: usize, mut sink: impl FnMut(&[u8])) {
        self.remaining -= length;
        if self.envelope > 0 {
            let now = self.envelope.min(length);
            sink(&envelope[envelope.len() - self.envelope..][..now]);
            (self.envelope, length) = (self.envelope - now, length - now);
        }
        while length > 0 {
            if self.current.is_empty() {
                (self.current, self.rest) = (self.rest[0], &self.rest[1..]);
            }
            let (now, later) = self.current.split_at(length.min(self.current.len()));
            sink(now);
            length -= now.len();
            self.current = later;
        }
    }
}
