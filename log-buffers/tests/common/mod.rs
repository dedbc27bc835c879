//! What the log's tests share.

#![allow(dead_code, reason = "each test file uses a part")]

pub mod topic;

use std::fs::File;
use std::os::unix::fs::FileExt;

use tempfile::TempDir;
use termline_log::*;

pub const TERM: usize = MIN_TERM_LENGTH;
pub const PUBLISHED: [LogKind; 2] = [LogKind::Exclusive, LogKind::Shared];

pub fn params(kind: LogKind) -> LogParams {
    LogParams { session: SessionId(-7), stream: StreamId(11), ..LogParams::new(kind, TERM) }
}

/// Settings for a log whose frames fit a datagram.
pub fn datagram_params(kind: LogKind) -> LogParams {
    LogParams { max_frame: 1408, ..params(kind) }
}

pub fn log(params: LogParams) -> Log {
    Log::anonymous(params, Some(Bell::new().unwrap())).unwrap()
}

/// A writer that needs no receiver.
pub fn writer(log: &Log) -> Writer {
    Writer::attach(log.clone(), log.writers().add().unwrap(), true).unwrap()
}

pub fn join(log: &Log, start: Start, role: Role) -> Reader {
    Reader::attach(log.clone(), log.readers().add(start, role).unwrap(), false).unwrap()
}

pub fn tethered(log: &Log) -> Reader {
    join(log, Start::Live, Role::TETHERED)
}

pub fn leave(reader: Reader) {
    let (log, slot) = (reader.log().clone(), reader.slot());
    drop(reader);
    // SAFETY: the reader has been dropped.
    unsafe { log.readers().remove(slot) };
}

/// Bytes that depend on `seed` throughout.
pub fn payload(seed: u64, length: usize) -> Vec<u8> {
    let word = |at: u64| (seed << 24 | at).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes();
    (1..).flat_map(word).take(length).collect()
}

/// Offers a message for each of `sequences`, seeded with its number.
pub fn publish(writer: &mut Writer, sequences: std::ops::Range<u64>, length: usize) {
    for sequence in sequences {
        assert_eq!(writer.offer(&payload(sequence, length)), Ok(Sequence(sequence)));
    }
}

/// Offers until there is back pressure, and returns how many messages went in.
pub fn fill(writer: &mut Writer, length: usize) -> usize {
    let bytes = vec![0xff; length];
    let count = (0..TERM).take_while(|_| writer.offer(&bytes).is_ok()).count();
    assert_eq!(writer.offer(&bytes), Err(Refusal::BackPressure));
    count
}

/// An item that owns its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Got {
    Message(u64, Vec<u8>),
    Lost(Option<u64>),
    End(EndReason),
}

impl From<Item<'_>> for Got {
    fn from(item: Item<'_>) -> Self {
        match item {
            Item::Message(message) => Self::Message(message.sequence().0, message.to_vec()),
            Item::Loss(loss) => Self::Lost(loss.messages),
            Item::End(reason) => Self::End(reason),
        }
    }
}

/// What [`publish`] offered.
pub fn published(sequences: std::ops::Range<u64>, length: usize) -> Vec<Got> {
    sequences.map(|sequence| Got::Message(sequence, payload(sequence, length))).collect()
}

pub fn drain(reader: &mut Reader) -> Vec<Got> {
    let mut got = Vec::new();
    assert!(reader.poll(TERM, |item| got.push(item.into())) < TERM, "more than a log holds");
    got
}

/// Whether the bell has rung since the last call.
pub fn rang(log: &Log) -> bool {
    rustix::io::read(log.bell().unwrap(), &mut [0; 8]).is_ok()
}

/// The runs that a tap has not handed out yet: where each starts and ends, and its bytes.
pub fn datagrams(tap: &mut Tap, mtu: usize) -> Vec<(Position, Position, Vec<u8>)> {
    let next = || {
        let start = tap.scanned();
        let run = tap.next_run(mtu)?;
        Some((start, tap.scanned(), tap.bytes(start, run.length).unwrap().to_vec()))
    };
    std::iter::from_fn(next).collect()
}

/// The place of each PAD that a sender would send, slack included.
pub fn pads(log: &Log) -> Vec<std::ops::Range<usize>> {
    let mut pads = Vec::new();
    for (start, _, bytes) in datagrams(&mut Tap::attach(log.clone()).unwrap(), TERM) {
        let mut offset = 0;
        while let Some(head) = bytes.get(offset..).and_then(<[u8]>::first_chunk) {
            let (head, at) = (frame::Head(u64::from_le_bytes(*head)), start.0 as usize + offset);
            pads.extend((head.kind() == frame::PAD).then_some(at..at + head.length()));
            offset += head.length().next_multiple_of(32);
        }
    }
    pads
}

/// A log in a file, which a test can write behind the crate's back.
/// The offsets are those of `docs/log-format.md`.
pub struct Exposed {
    pub log: Log,
    pub index: u64,
    pub trailer: u64,
    file: File,
    _directory: TempDir,
}

impl Exposed {
    pub fn new(params: LogParams) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("log");
        let log = Log::create(&path, params, "test", 0o600).unwrap();
        let term = params.term_length as u64;
        let index = 4 * term
            + if params.kind == LogKind::Shared {
                16 * term / params.alignment() as u64
            } else {
                0
            };
        let file = File::options().read(true).write(true).open(path).unwrap();
        Self { log, index, trailer: index + term / 64, file, _directory: directory }
    }

    pub fn read(&self, offset: u64) -> u64 {
        let mut word = [0; 8];
        self.file.read_exact_at(&mut word, offset).unwrap();
        u64::from_le_bytes(word)
    }

    pub fn write(&self, offset: u64, word: u64) {
        self.file.write_all_at(&word.to_le_bytes(), offset).unwrap();
    }

    pub fn pin(&self, slot: WriterSlot) -> u64 {
        self.trailer + 128 * (5 + MAX_READERS as u64 + u64::from(slot.0)) + 8
    }
}
