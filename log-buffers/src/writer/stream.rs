//! Messages longer than a term, written a fragment at a time as readers make room.

use super::{Gather, Refusal, Writer};
use crate::Sequence;
use crate::frame::{FIRST, HEADER_LENGTH};

/// A message that is being written to an exclusive log.
///
/// If this value is dropped unfinished, readers discard the fragments and the next message reuses
/// the number.
pub struct Streaming<'a> {
    writer: &'a mut Writer,
    source: Gather<'a>,
    /// [`FIRST`] until a fragment has been written.
    first: u8,
    /// The length of the message, with its envelope.
    length: usize,
}

impl Writer {
    /// Begins a message made of `parts`, which may be longer than the log. The message may cross
    /// the end of a term, and Aeron's clients drop such a message, so use an offer for any message
    /// that an offer accepts.
    ///
    /// # Errors
    /// When the message is longer than [`Writer::max_message`], or the log is shared.
    pub fn stream<'a>(&'a mut self, parts: &'a [&'a [u8]]) -> Result<Streaming<'a>, Refusal> {
        let source = Gather::new(self.seal_envelope()?, parts);
        if self.is_shared() || source.remaining() > self.message_limit() {
            return Err(Refusal::TooLong { limit: self.max_message() });
        }
        Ok(Streaming { writer: self, length: source.remaining(), source, first: FIRST })
    }
}

impl Streaming<'_> {
    /// The writer, which the caller needs in order to wait for room.
    pub fn writer(&self) -> &Writer {
        self.writer
    }

    /// How many bytes have been written, for [`Streaming::after`].
    pub fn written(&self) -> usize {
        self.length - self.source.remaining()
    }

    /// Goes on with the same message, of which an earlier value has `written` bytes. The writer must
    /// have written nothing else since.
    #[must_use]
    pub fn after(mut self, written: usize) -> Self {
        let written = written.min(self.source.remaining());
        self.source.take(self.writer.envelope(), written, |_| {});
        Self { first: if written == 0 { self.first } else { 0 }, ..self }
    }

    /// Writes as much as there is room for, and returns the message's number once all is written.
    ///
    /// # Errors
    /// See [`Refusal`]. After back pressure, call again to continue.
    pub fn resume(&mut self) -> Result<Sequence, Refusal> {
        let term_end = self.writer.stamp.term_end;
        self.write_fragments().inspect_err(|_| {
            // An earlier `expect_room` asked about a term that is now open. A caller that is about
            // to sleep must be woken, so that it asks about the next term.
            if self.writer.stamp.term_end != term_end {
                self.writer.log.ring();
            }
        })
    }

    fn write_fragments(&mut self) -> Result<Sequence, Refusal> {
        let writer = &mut *self.writer;
        // Fragments of an eighth of a term let readers copy one fragment while the next is written.
        let most = writer.hinted_payload().min(writer.log.params().term_length / 8 + HEADER_LENGTH);
        while self.first != 0 || self.source.remaining() > 0 {
            // Even the smallest remaining room is used, so that no PAD comes between fragments.
            let at = writer.reserve(writer.frame_span(0), 1)?;
            let room = (writer.stamp.term_end - at.position) as usize - HEADER_LENGTH;
            let end = writer.write_fragment(at, &mut self.source, most.min(room), self.first);
            self.first = 0;
            if self.source.remaining() == 0 {
                writer.finish(end, at.sequence.wrapping_add(1));
            } else {
                writer.release(end);
            }
        }
        Ok(Sequence(writer.sequence.wrapping_sub(1)))
    }
}
