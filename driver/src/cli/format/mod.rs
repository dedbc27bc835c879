//! Messages as a run of bytes: `lines` and `len32`.

mod reader;

use std::io::{self, BufWriter, Write};

pub use reader::{InputError, MessageReader, Next};

/// Large enough that system calls cost little, small enough to stay in cache.
const BUFFER_LENGTH: usize = 256 << 10;

/// How messages are told apart in a file or a pipe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// A message per line; only the \n is taken off and put back
    #[default]
    Lines,
    /// A 4-byte little-endian length, then the bytes
    Len32,
}

/// Writes messages through a buffer. Call [`flush`](Self::flush) before waiting for more.
pub struct MessageWriter<W: Write> {
    sink: BufWriter<W>,
    format: Format,
}

impl<W: Write> MessageWriter<W> {
    pub fn new(sink: W, format: Format) -> Self {
        Self { sink: BufWriter::with_capacity(BUFFER_LENGTH, sink), format }
    }

    #[inline]
    pub fn write(&mut self, message: &[u8]) -> io::Result<()> {
        match self.format {
            Format::Lines => {
                self.sink.write_all(message)?;
                self.sink.write_all(b"\n")
            }
            Format::Len32 => {
                let length = u32::try_from(message.len()).map_err(io::Error::other)?;
                self.sink.write_all(&length.to_le_bytes())?;
                self.sink.write_all(message)
            }
        }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}
