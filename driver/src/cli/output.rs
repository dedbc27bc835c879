//! Printing messages on standard output, and tracking which have been written.

use std::io::{self, Write};

use super::console::Stdout;
use super::extent::Extent;
use super::format::{BUFFER_LENGTH, Format};

/// Prints numbered messages through a buffer, and keeps the command's [`Extent`] up to date: a
/// message is certain once all of its bytes have been written.
///
/// Call [`flush`](Self::flush) before waiting for more messages, and before confirming any.
pub struct Output<W: Write = Stdout> {
    sink: W,
    format: Format,
    buffer: Vec<u8>,
    /// Where each buffered message ends.
    ends: Vec<usize>,
    /// The number of the first message.
    first: u64,
    /// The number of the first message that has not been fully written.
    unwritten: u64,
    /// Set by a failed write, after which the output may end inside a message.
    failed: Option<io::ErrorKind>,
    /// Whether this output updates the command's extent.
    recorded: bool,
}

impl Output {
    /// An output whose messages are numbered from `first`.
    pub fn new(format: Format, first: u64) -> Self {
        let output = Self { recorded: true, ..Self::to(Stdout, format, first) };
        output.record(0);
        output
    }

    /// An output for a command whose extent describes its input.
    pub fn unrecorded(format: Format) -> Self {
        Self::to(Stdout, format, 1)
    }
}

impl<W: Write> Output<W> {
    fn to(sink: W, format: Format, first: u64) -> Self {
        let (buffer, ends) = (Vec::with_capacity(BUFFER_LENGTH), Vec::new());
        Self { sink, format, buffer, ends, first, unwritten: first, failed: None, recorded: false }
    }

    #[inline]
    pub fn write(&mut self, message: &[u8]) -> io::Result<()> {
        self.format.write(&mut self.buffer, message)?;
        self.end_message()
    }

    /// Writes the one message that `append` adds to the buffer.
    #[inline]
    pub fn write_with(
        &mut self,
        append: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
    ) -> io::Result<()> {
        append(&mut self.buffer)?;
        self.end_message()
    }

    #[inline]
    fn end_message(&mut self) -> io::Result<()> {
        self.ends.push(self.buffer.len());
        if self.buffer.len() >= BUFFER_LENGTH { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        if let Some(kind) = self.failed {
            return Err(kind.into());
        }
        let (mut offset, mut whole) = (0, 0);
        while offset < self.buffer.len() {
            // While a write blocks, an unknown part of its bytes has been passed on, so its
            // messages are in doubt.
            self.record(self.ends.len() - whole);
            let error = match self.sink.write(&self.buffer[offset..]) {
                Ok(0) => io::ErrorKind::WriteZero.into(),
                Ok(length) => {
                    offset += length;
                    let more = self.ends[whole..].partition_point(|&end| end <= offset);
                    (whole, self.unwritten) = (whole + more, self.unwritten + more as u64);
                    continue;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => error,
            };
            let torn = offset > self.ends[..whole].last().copied().unwrap_or(0);
            self.record(usize::from(torn));
            self.failed = Some(error.kind());
            return Err(error);
        }
        if whole > 0 {
            self.record(0);
            self.ends.clear();
            self.buffer.clear();
            self.buffer.shrink_to(2 * BUFFER_LENGTH);
        }
        Ok(())
    }

    fn record(&self, doubtful: usize) {
        let doubtful = self.unwritten..self.unwritten + doubtful as u64;
        if self.recorded {
            Extent { certain: self.first..self.unwritten, doubtful }.record();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_message_that_was_written_whole_counts() {
        let mut room = [0; 10];
        let mut output = Output::to(&mut room[..], Format::Lines, 5);
        for message in ["one", "two", "three", "four"] {
            output.write(message.as_bytes()).unwrap();
        }
        assert_eq!(output.unwritten, 5);
        assert!(output.flush().is_err());
        assert_eq!(output.unwritten, 7);
        assert!(output.flush().is_err());
        assert_eq!((output.unwritten, &room), (7, b"one\ntwo\nth"));
    }
}
