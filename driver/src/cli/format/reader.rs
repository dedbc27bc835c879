//! Cutting input into messages.

use std::io::{self, Read};
use std::ops::Range;

use termline_log::MAX_MESSAGE_LIMIT;

use super::{BUFFER_LENGTH, Format, is_pause};

const PREFIX: usize = size_of::<u32>();

/// Cuts a source into messages, which are borrowed from the reader's buffer. The buffer grows only
/// as bytes arrive, and never far past the limit on a message.
pub struct MessageReader<R> {
    source: R,
    format: Format,
    buffer: Vec<u8>,
    /// The part of the buffer that has been read and not handed out.
    start: usize,
    end: usize,
    /// How many bytes from `start` on are known to hold no newline.
    searched: usize,
    at_end: bool,
    count: u64,
}

/// What [`MessageReader::next`] found.
#[derive(Debug, PartialEq, Eq)]
pub enum Next<'a> {
    Message(&'a [u8]),
    /// No whole message has arrived yet. Call again.
    Pending,
    End,
}

/// What is wrong with the input. Messages are numbered from 1, as lines are.
#[derive(Debug, thiserror::Error)]
pub enum InputError {
    /// The caller knows where the limit comes from, and adds the remedy.
    #[error(
        "message {number} is {}{size} bytes long, over the limit of {limit} bytes",
        if *exact { "" } else { "at least " }
    )]
    TooLong { number: u64, size: usize, exact: bool, limit: usize },
    #[error(
        "the input is cut off in message {number}, after {found} of its {size} bytes; \
         check that it is complete and in len32 format"
    )]
    CutOff { number: u64, size: usize, found: usize },
    #[error(
        "the input is cut off in message {number}, after {found} of the 4 bytes of its length; \
         check that it is complete and in len32 format"
    )]
    CutOffLength { number: u64, found: usize },
    /// With `--with-topic`, a line or record does not name a topic that can be published.
    #[error("{unit} {number}: {problem}")]
    Unnamed { unit: &'static str, number: u64, problem: String },
    #[error("cannot read the input: {0}")]
    Io(#[from] io::Error),
}

impl<R: Read> MessageReader<R> {
    pub fn new(source: R, format: Format) -> Self {
        let buffer = vec![0; BUFFER_LENGTH];
        Self { source, format, buffer, start: 0, end: 0, searched: 0, at_end: false, count: 0 }
    }

    /// The next message, which may be up to `limit` bytes long. The source is read at most once,
    /// and only if the buffer has no whole message.
    #[inline]
    pub fn next(&mut self, limit: usize) -> Result<Next<'_>, InputError> {
        let found = match self.format {
            Format::Lines => self.cut_line(limit)?,
            Format::Len32 => self.cut_len32(limit)?,
        };
        match found {
            Some(range) => {
                self.count += 1;
                Ok(Next::Message(&self.buffer[range]))
            }
            None if self.at_end => Ok(Next::End),
            None => self.fill(limit).map(|_| Next::Pending),
        }
    }

    /// What the pieces of the input are called.
    pub fn unit(&self) -> &'static str {
        match self.format {
            Format::Lines => "line",
            Format::Len32 => "record",
        }
    }

    /// Whether the buffer has bytes that have not been handed out.
    pub fn holds_bytes(&self) -> bool {
        self.start < self.end
    }

    #[inline]
    fn cut_line(&mut self, limit: usize) -> Result<Option<Range<usize>>, InputError> {
        let (start, held) = (self.start, self.end - self.start);
        let size = match memchr::memchr(b'\n', &self.buffer[start + self.searched..self.end]) {
            Some(at) => self.searched + at,
            None if self.at_end && held > 0 => held,
            None if held > limit => return Err(self.measure_long_line(limit)),
            None => {
                self.searched = held;
                return Ok(None);
            }
        };
        if size > limit {
            return Err(self.too_long(size, true, limit));
        }
        (self.start, self.searched) = (self.end.min(start + size + 1), 0);
        Ok(Some(start..start + size))
    }

    #[inline]
    fn cut_len32(&mut self, limit: usize) -> Result<Option<Range<usize>>, InputError> {
        let (held, number) = (&self.buffer[self.start..self.end], self.count + 1);
        let Some((prefix, rest)) = held.split_first_chunk::<PREFIX>() else {
            return match held.len() {
                found @ 1.. if self.at_end => Err(InputError::CutOffLength { number, found }),
                _ => Ok(None),
            };
        };
        let (size, found) = (u32::from_le_bytes(*prefix) as usize, rest.len());
        if size > limit {
            return Err(self.too_long(size, true, limit));
        }
        if found < size {
            let cut_off = InputError::CutOff { number, size, found };
            return if self.at_end { Err(cut_off) } else { Ok(None) };
        }
        self.start += PREFIX + size;
        Ok(Some(self.start - size..self.start))
    }

    /// Reads and discards the rest of a line that is over the limit, to learn the line's size.
    /// Gives up if the source pauses, or the line is longer than the largest possible limit.
    #[cold]
    fn measure_long_line(&mut self, limit: usize) -> InputError {
        let mut size = self.end - self.start;
        while size <= MAX_MESSAGE_LIMIT {
            (self.start, self.end, self.searched) = (0, 0, 0);
            if !self.fill(limit).unwrap_or(false) {
                break;
            }
            let newline = memchr::memchr(b'\n', &self.buffer[..self.end]);
            size += newline.unwrap_or(self.end);
            if newline.is_some() || self.at_end {
                return self.too_long(size, true, limit);
            }
        }
        self.too_long(size, false, limit)
    }

    fn too_long(&self, size: usize, exact: bool, limit: usize) -> InputError {
        InputError::TooLong { number: self.count + 1, size, exact, limit }
    }

    /// Reads once, and returns whether the read gave bytes or the end of the source.
    fn fill(&mut self, limit: usize) -> Result<bool, InputError> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if self.end == self.buffer.len() {
            // A full buffer holds only part of a message that is within the limit, so this length
            // is larger.
            let length = (self.end * 2).min(limit.saturating_add(PREFIX));
            self.buffer.reserve_exact(length - self.end);
            self.buffer.resize(length, 0);
        }
        let room = self.end..self.buffer.len().min(self.end + BUFFER_LENGTH);
        match self.source.read(&mut self.buffer[room]) {
            Ok(0) => self.at_end = true,
            Ok(count) => self.end += count,
            Err(error) if is_pause(&error) => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// Gives at most so many bytes per read.
    struct Trickle<'a>(&'a [u8], u64);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(self.1).read(buffer)
        }
    }

    /// The messages, and the error after them or else an empty string.
    fn cut(source: impl Read, format: Format, limit: usize) -> (Vec<Vec<u8>>, String) {
        let (mut reader, mut messages) = (MessageReader::new(source, format), Vec::new());
        loop {
            match reader.next(limit) {
                Ok(Next::Message(message)) => messages.push(message.to_vec()),
                Ok(Next::Pending) => {}
                Ok(Next::End) => return (messages, String::new()),
                Err(error) => return (messages, error.to_string()),
            }
            assert!(reader.buffer.capacity() <= BUFFER_LENGTH.max(limit + PREFIX));
        }
    }

    fn join(messages: &[Vec<u8>], format: Format) -> Vec<u8> {
        let mut joined = Vec::new();
        messages.iter().for_each(|message| format.write(&mut joined, message).unwrap());
        joined
    }

    proptest! {
        #[test]
        fn what_is_written_is_read_back_however_it_arrives(
            messages in vec(vec(11u8.., 0..40), 0..20),
            step in 1u64..50,
        ) {
            for format in [Format::Lines, Format::Len32] {
                let found = cut(Trickle(&join(&messages, format), step), format, 39);
                prop_assert_eq!(found, (messages.clone(), String::new()));
            }
        }
    }

    #[test]
    fn only_the_newline_is_taken_off_and_the_last_needs_none() {
        let (messages, error) = cut(&b"a\r\n\n\0\xff\nlast"[..], Format::Lines, 4);
        assert_eq!(messages, [&b"a\r"[..], b"", b"\0\xff", b"last"]);
        assert_eq!(error, "");
    }

    #[test]
    fn the_limit_is_exact_on_both_sides_of_the_buffer_length() {
        for format in [Format::Lines, Format::Len32] {
            for limit in (BUFFER_LENGTH - 5..BUFFER_LENGTH + 2).chain([3, 3 * BUFFER_LENGTH]) {
                for size in [limit + 1, limit + 2 * BUFFER_LENGTH] {
                    let messages = [vec![1; limit], vec![2; size], vec![3]];
                    let (found, error) = cut(&join(&messages, format)[..], format, limit);
                    assert!(found == messages[..1]);
                    let expected = format!("{size} bytes long, over the limit of {limit} bytes");
                    assert_eq!(error, format!("message 2 is {expected}"));
                }
            }
        }
    }

    #[test]
    fn an_endless_line_is_given_up() {
        let (_, error) = cut(io::repeat(0), Format::Lines, 100);
        assert!(error.starts_with("message 1 is at least "), "{error}");
    }

    #[test]
    fn a_cut_is_reported_wherever_it_falls() {
        let bytes = join(&[b"one".to_vec(), b"two".to_vec()], Format::Len32);
        for length in 8..bytes.len() {
            let (messages, error) = cut(&bytes[..length], Format::Len32, 3);
            assert_eq!(messages, [b"one"]);
            assert!(error.contains("cut off in message 2"), "{error}");
        }
    }
}
