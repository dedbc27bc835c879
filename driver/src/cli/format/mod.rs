//! Messages as a run of bytes: `lines` and `len32`.

mod reader;
mod style;

use std::io::{self, Write};

pub use reader::{InputError, MessageReader, Next};
pub use style::Style;

/// The size of I/O buffers: large enough to amortise system calls, and small enough to stay in
/// cache.
pub const BUFFER_LENGTH: usize = 256 << 10;

/// How messages are told apart in a file or a pipe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// A message per line; only the \n is taken off and put back
    #[default]
    Lines,
    /// A 4-byte little-endian length, then the bytes
    Len32,
}

impl Format {
    /// Writes one message to `sink`, which should be a buffer.
    #[inline]
    pub fn write(self, sink: &mut impl Write, message: &[u8]) -> io::Result<()> {
        self.write_parts(sink, [message])
    }

    /// Writes `parts` as one line or record.
    #[inline]
    pub fn write_parts<const N: usize>(
        self,
        sink: &mut impl Write,
        parts: [&[u8]; N],
    ) -> io::Result<()> {
        match self {
            Self::Lines => {
                parts.iter().try_for_each(|part| sink.write_all(part))?;
                sink.write_all(b"\n")
            }
            Self::Len32 => {
                let length: usize = parts.iter().map(|part| part.len()).sum();
                sink.write_all(&u32::try_from(length).map_err(io::Error::other)?.to_le_bytes())?;
                parts.iter().try_for_each(|part| sink.write_all(part))
            }
        }
    }
}

/// Whether a read from the input found nothing yet, and should be made again.
pub fn is_pause(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}
