//! The messages that the demonstration sends.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::path::PathBuf;

use super::{Failure, Input, check_signals, is_pause};
use crate::cli::format::{BUFFER_LENGTH, Format};

/// A longer line is cut into several messages, so that any file can be sent.
const LONGEST_PIECE: usize = 8 << 20;

/// How many messages are made up when there is no file.
const MADE_UP: u64 = 500_000;

/// A file of messages in the `len32` format.
pub struct Data {
    pub path: PathBuf,
    pub messages: u64,
    /// The sum of the messages' lengths.
    pub bytes: u64,
}

impl Data {
    /// Writes the lines of `source` to `path`, or made-up messages if there is no source.
    pub fn prepare(source: Option<Input>, path: PathBuf) -> Result<Self, Failure> {
        let failed = |cause| Failure::io(format!("write {path:?} (TMPDIR says where)"))(cause);
        let mut writer =
            BufWriter::with_capacity(BUFFER_LENGTH, File::create(&path).map_err(failed)?);
        let (mut messages, mut bytes) = (0, 0);
        let add = |message: &[u8]| {
            check_signals()?;
            (messages, bytes) = (messages + 1, bytes + message.len() as u64);
            Format::Len32.write(&mut writer, message).map_err(failed)
        };
        match source {
            Some(source) => cut_up(source, add)?,
            None => make_up(add)?,
        }
        writer.flush().map_err(failed)?;
        Ok(Self { path, messages, bytes })
    }
}

/// Each line keeps its newline, so that the messages laid end to end are exactly the source.
fn cut_up(source: Input, mut add: impl FnMut(&[u8]) -> Result<(), Failure>) -> Result<(), Failure> {
    let (mut source, mut piece) = (BufReader::with_capacity(256 << 10, source), Vec::new());
    loop {
        let room = (LONGEST_PIECE - piece.len()) as u64;
        match (&mut source).take(room).read_until(b'\n', &mut piece) {
            Err(error) if is_pause(&error) => check_signals()?,
            Err(error) => return Err(Failure::io("read the file")(error)),
            Ok(_) if piece.is_empty() => return Ok(()),
            Ok(_) => {
                add(&piece)?;
                piece.clear();
            }
        }
    }
}

/// Generates mostly short messages, some empty, and occasionally one that is longer than a term.
fn make_up(mut add: impl FnMut(&[u8]) -> Result<(), Failure>) -> Result<(), Failure> {
    let (mut random, mut noise) = (fastrand::Rng::with_seed(1), vec![0; 4 << 20]);
    random.fill(&mut noise);
    (1..=MADE_UP).try_for_each(|number| {
        let length = if number % 100_000 == 0 { 3 << 20 } else { random.usize(..=200) };
        add(&noise[random.usize(..noise.len() - length)..][..length])
    })
}
