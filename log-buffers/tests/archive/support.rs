//! A recording in a temporary directory, whose messages can be told from their numbers.

use std::fs::{self, OpenOptions};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use proptest::test_runner::Config;
use tempfile::TempDir;
use termline_log::archive::{
    Archive, ArchiveError, Damage, Entry, Mark, RecordingName, RecordingReader, RecordingWriter,
    Seek, Timestamp,
};
use termline_log::{Position, Sequence, SessionId};

pub const SESSION: SessionId = SessionId(77);
pub const DEADLINE: Duration = Duration::from_secs(60);
pub const SMALL_TERM: usize = 4 << 10;
pub const LARGE_TERM: usize = 64 << 20;
pub const TERM_HEADER: u64 = 64;

pub fn cases(cases: u32) -> Config {
    Config { cases, failure_persistence: None, ..Config::default() }
}

/// From 0 to 699 bytes, none of them zero.
pub fn payload(sequence: u64) -> Vec<u8> {
    (0..sequence * 131 % 700).map(|at| ((sequence + at) % 255 + 1) as u8).collect()
}

/// Where message `end` starts in a term that begins with message `first` and holds no marks.
pub fn offset_of(first: u64, end: u64) -> u64 {
    let span = |sequence| (40 + payload(sequence).len() as u64).next_multiple_of(8);
    TERM_HEADER + (first..end).map(span).sum::<u64>()
}

/// Appends the usual messages up to `end`, each timed at its own number.
pub fn append_to(writer: &mut RecordingWriter, end: u64) {
    for sequence in writer.appended().0..end {
        assert_eq!(try_append(writer).unwrap(), Sequence(sequence));
    }
}

pub fn try_append(writer: &mut RecordingWriter) -> Result<Sequence, ArchiveError> {
    let sequence = writer.appended().0;
    writer.append(&payload(sequence), SESSION, Position(sequence * 64), Timestamp(sequence as i64))
}

pub fn numbers(range: Range<u64>) -> Vec<u64> {
    range.collect()
}

pub fn span(range: &Range<Sequence>) -> Range<u64> {
    range.start.0..range.end.0
}

/// All that a reader gave, having skipped any damage.
#[derive(Debug, Default)]
pub struct Replayed {
    pub messages: Vec<u64>,
    pub marks: Vec<(u64, Mark)>,
    pub damage: Vec<Damage>,
}

/// Reads to the end, checking each message's bytes.
pub fn drain(reader: &mut RecordingReader) -> Replayed {
    let mut replayed = Replayed::default();
    loop {
        match reader.read() {
            Ok(Some(Entry::Message { message, .. })) => {
                assert_eq!(*message, payload(message.sequence().0));
                replayed.messages.push(message.sequence().0);
            }
            Ok(Some(Entry::Mark { mark, sequence, .. })) => replayed.marks.push((sequence.0, mark)),
            Ok(None) => return replayed,
            Err(ArchiveError::Damaged(damage)) => {
                replayed.damage.push(damage);
                assert!(replayed.damage.len() < 1000, "skipping makes no progress");
                reader.skip();
            }
            Err(error) => panic!("{error}"),
        }
    }
}

pub struct Recording {
    pub archive: Archive,
    pub name: RecordingName,
    _directory: TempDir,
}

impl Recording {
    pub fn new() -> Self {
        Self::within(&std::env::temp_dir())
    }

    pub fn within(parent: &Path) -> Self {
        let directory = tempfile::tempdir_in(parent).unwrap();
        let archive = Archive::new(directory.path().join("archive"));
        Self { archive, name: "test".parse().unwrap(), _directory: directory }
    }

    /// `count` messages, closed cleanly.
    pub fn closed(term_length: usize, count: u64) -> Self {
        let recording = Self::new();
        let mut writer = recording.writer(term_length);
        append_to(&mut writer, count);
        writer.close().unwrap();
        recording
    }

    /// One term whose writer died having synced `durable` messages and written `written`.
    pub fn crashed(durable: u64, written: u64) -> Self {
        let recording = Self::new();
        let mut writer = recording.writer(LARGE_TERM);
        append_to(&mut writer, durable);
        writer.sync().unwrap();
        append_to(&mut writer, written);
        writer.flush().unwrap();
        recording
    }

    pub fn writer(&self, term_length: usize) -> RecordingWriter {
        self.archive.lock().unwrap().writer(&self.name, term_length).unwrap()
    }

    pub fn reader(&self, seek: Seek) -> RecordingReader {
        self.archive.reader(&self.name, seek).unwrap()
    }

    pub fn reindex(&self) -> usize {
        self.archive.reindex(&self.name).unwrap()
    }

    pub fn replay(&self) -> Replayed {
        drain(&mut self.reader(Seek::Earliest))
    }

    #[track_caller]
    pub fn assert_holds(&self, messages: Range<u64>) {
        let replayed = self.replay();
        assert_eq!(replayed.damage, []);
        assert_eq!(replayed.messages, numbers(messages.clone()));
        assert_eq!(span(&self.archive.summary(&self.name).unwrap().messages), messages);
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        assert_eq!(self.archive.verify(&self.name).unwrap().findings, []);
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.archive.path().join(self.name.as_str()).join(name)
    }

    pub fn term(&self, number: u64) -> PathBuf {
        self.file(&format!("{number:012}.term"))
    }

    /// The number of the first message in a term, from its header.
    pub fn first_in(&self, term: u64) -> u64 {
        u64::from_le_bytes(fs::read(self.term(term)).unwrap()[32..40].try_into().unwrap())
    }

    /// Every file, in order, with its bytes.
    pub fn files(&self) -> Vec<(PathBuf, Vec<u8>)> {
        let paths = fs::read_dir(self.file("")).unwrap().map(|entry| entry.unwrap().path());
        let mut files: Vec<_> = paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect();
        files.sort();
        files
    }
}

pub fn length(file: &Path) -> u64 {
    fs::metadata(file).unwrap().len()
}

pub fn overwrite(file: &Path, offset: u64, bytes: &[u8]) {
    OpenOptions::new().write(true).open(file).unwrap().write_all_at(bytes, offset).unwrap();
}

pub fn flip(file: &Path, offset: u64) {
    overwrite(file, offset, &[fs::read(file).unwrap()[offset as usize] ^ 0x10]);
}

pub fn zero(file: &Path, range: Range<u64>) {
    overwrite(file, range.start, &vec![0; (range.end - range.start) as usize]);
}

pub fn truncate(file: &Path, length: u64) {
    OpenOptions::new().write(true).open(file).unwrap().set_len(length).unwrap();
}
