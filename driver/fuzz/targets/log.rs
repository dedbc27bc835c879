//! A log whose file is overwritten while it is read, joined, tapped, written to and repaired.
#![no_main]

use std::fs::File;
use std::hint::black_box;
use std::os::unix::fs::FileExt;
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};
use termline_fuzz::{Change, script, sow, steps};
use termline_log::*;

const TERM: u64 = MIN_TERM_LENGTH as u64;
const MTU: usize = 1408;
static PAYLOAD: [u8; 1 << 16] = [0xc0; 1 << 16];

/// The parts of `docs/log-format.md`.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
enum Place {
    /// Words back from the end of what was written.
    Frames(i16),
    /// Lines back from there.
    Mark(i8),
    Index(u8),
    /// One of the lines in use, and a word in it.
    Trailer(u8, u8),
    Identity(u8),
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
enum Step {
    Overwrite(Place, Change),
    Offer {
        count: u8,
        length: u16,
    },
    WriteOtherwise(u16),
    Read(u8),
    Join {
        start: u8,
        droppable: bool,
        fragments: bool,
    },
    Leave,
    Tap {
        back: u16,
    },
    /// A shared writer dies inside a claim.
    Abandon(u16),
    Repair,
    Survey,
    /// Maps the file again, as a new client does.
    Reopen,
    End,
    /// Gives the following messages an envelope with a name of this length.
    Name {
        length: u8,
        forwarded: bool,
    },
    JoinTopic {
        droppable: bool,
        latest: bool,
        filtered: bool,
    },
}

struct Users {
    log: Log,
    /// Of an image, this writes the log that `feed` copies from.
    writer: Writer,
    feed: Option<(Tap, ImageWriter)>,
    readers: Vec<Reader>,
    tap: Tap,
    remote: ReaderSlot,
    departed: Vec<WriterSlot>,
    declaration: Option<Declaration>,
}

fn attach_writer(log: &Log) -> Option<(WriterSlot, Writer)> {
    let slot = log.writers().add().ok()?;
    Some((slot, Writer::attach(log.clone(), slot, true).ok()?))
}

impl Users {
    fn new(log: Log, declaration: Option<Declaration>) -> Self {
        let image = ImageWriter::attach(log.clone()).ok();
        let params = LogParams { kind: LogKind::Exclusive, ..*log.params() };
        let source =
            if image.is_some() { Log::anonymous(params, None).unwrap() } else { log.clone() };
        let writer = attach_writer(&source).unwrap().1;
        Self {
            feed: image.map(|image| (Tap::attach(source.clone()).unwrap(), image)),
            writer: declaration.iter().fold(writer, Writer::of_topic),
            readers: Vec::new(),
            tap: Tap::attach(log.clone()).unwrap(),
            remote: log.remotes().add(params.start_position, 1).unwrap(),
            departed: Vec::new(),
            declaration,
            log,
        }
    }

    fn offset_of(&self, place: Place) -> u64 {
        let params = self.log.params();
        let end = self.writer.written().unwrap_or(params.start_position).0;
        let back = |bytes: i64| end.wrapping_add_signed(-bytes) % (4 * TERM) / 8 * 8;
        let index = 4 * TERM + if params.kind == LogKind::Shared { TERM / 4 } else { 0 };
        match place {
            Place::Frames(words) => back(8 * i64::from(words)),
            Place::Mark(lines) => 4 * TERM + back(64 * i64::from(lines)) / 64 * 4,
            Place::Index(entry) => index + 8 * u64::from(entry % 128),
            Place::Trailer(line, word) => {
                let line = u64::from(line % 16);
                let line = if line < 12 { line } else { line - 12 + 5 + MAX_READERS as u64 };
                index + TERM / 64 + 128 * line + 8 * u64::from(word % 16)
            }
            Place::Identity(word) => params.file_length() as u64 - 256 + 4 * u64::from(word % 63),
        }
    }

    fn join(&mut self, log: Log, start: Start, role: Role, fragments: bool) {
        if self.readers.len() < 6 {
            let point = log.readers().add(start, role);
            self.readers.extend(point.and_then(|point| Reader::attach(log, point, fragments)));
        }
    }

    fn copy_to_image(&mut self) {
        let Some((feed, image)) = &mut self.feed else { return };
        while let (start, Some(run)) = (feed.scanned(), feed.next_run(MTU)) {
            let (end, bytes) = (feed.scanned(), feed.bytes(start, run.length).unwrap());
            image.open_to(end);
            if !(image.insert(start, bytes) && image.advance(end)) {
                image.skip(end, None);
            }
            feed.release_to(end);
        }
    }

    fn send(&mut self, back: u16) {
        let tap = &mut self.tap;
        for _ in 0..300 {
            let (start, Some(run)) = (tap.scanned(), tap.next_run(MTU)) else { break };
            assert!(run.length <= MTU.min(run.span));
            black_box(tap.bytes(start, run.length).map(<[u8]>::to_vec));
        }
        let earlier = Position(tap.scanned().0.saturating_sub(32 * u64::from(back)));
        if let Some(run) = tap.earlier_run(earlier, MTU) {
            black_box((tap.bytes(earlier, run.length), tap.sequence_from(earlier)));
            black_box(tap.fork(earlier).map(|mut fork| fork.next_run(MTU)).ok());
        }
        black_box((tap.is_corrupt(MTU), tap.has_more()));
        black_box(Tap::attach(self.log.clone()).map(|mut tap| tap.next_run(MTU)).ok());
        tap.release_to(tap.scanned());
        self.log.remotes().update(self.remote, tap.scanned(), 1, Default::default());
    }

    fn take(&mut self, step: Step, file: &File, path: &Path) {
        let (log, writer) = (&self.log, &mut self.writer);
        match step {
            Step::Overwrite(place, change) => {
                let (offset, mut word) = (self.offset_of(place), [0; 8]);
                file.read_exact_at(&mut word, offset).unwrap();
                change.apply(&mut word, 0);
                file.write_all_at(&word, offset).unwrap();
            }
            Step::Offer { count, length } => {
                (0..count).for_each(|_| _ = writer.offer(&PAYLOAD[..length.into()]));
            }
            Step::WriteOtherwise(length) => {
                let payload = &PAYLOAD[..length.into()];
                let _ = (writer.offer_batch(&[payload; 3]), writer.pad(100));
                let _ = writer.claim(payload.len()).map(Claim::commit);
                let _ = writer.stream(&[payload; 2]).map(|mut streaming| streaming.resume());
                writer.expect_room();
                writer.expect_delivery();
            }
            Step::Read(limit) => {
                let limit = 4 * usize::from(limit);
                for reader in &mut self.readers {
                    reader.poll(limit, |item| {
                        if let Item::Message(message) = item {
                            black_box((message.to_vec(), message.topic(), message.sent_at()));
                        }
                    });
                    black_box((reader.advance(), reader.current().is_some(), reader.progress()));
                    black_box((reader.skipped(), log.readers().age(reader.slot())));
                    reader.release();
                }
            }
            Step::Join { start, droppable, fragments } => {
                let start = match start {
                    0 => Start::Live,
                    1 => Start::Earliest,
                    _ => Start::Sequence(Sequence(2 * u64::from(start))),
                };
                let role = if droppable { Role::DROPPABLE } else { Role::TETHERED };
                self.join(log.clone(), start, role, fragments);
            }
            Step::Leave => {
                if let Some(slot) = self.readers.pop().map(|reader| reader.slot()) {
                    // SAFETY: the slot's reader has just been dropped.
                    unsafe { log.readers().remove(slot) };
                }
            }
            Step::Tap { back } => self.send(back),
            Step::Abandon(length) => {
                if let Some((slot, mut writer)) = attach_writer(log) {
                    std::mem::forget(writer.claim(length.into()));
                    self.departed.push(slot);
                }
            }
            // SAFETY: the writers of these slots have been dropped.
            Step::Repair => {
                self.departed.retain(|&slot| !unsafe { log.writers().remove(slot) }.done)
            }
            Step::Survey => {
                black_box((
                    log.receivers().status(),
                    log.receivers().count_at(log.tail().position),
                    log.receivers().read_to(),
                    log.stall(),
                ));
                black_box(log.receivers().count());
                black_box((log.writers().open_claim(WriterSlot(0)), writer.unread_gaps()));
            }
            Step::Reopen => {
                if let Ok(log) = Log::open(path, Bell::new().unwrap()) {
                    let _ =
                        attach_writer(&log).map(|(_, mut writer)| writer.offer(&PAYLOAD[..3000]));
                    self.join(log, Start::Earliest, Role::TETHERED, false);
                }
            }
            Step::End => log.end(EndReason::Closed),
            Step::Name { length, forwarded } => {
                let name = &format!("{}/{}", length % 2, "x".repeat(length.into()));
                if forwarded {
                    let (sent, sequence, skipped) = (Some(i64::MAX), Sequence(7), u64::MAX);
                    writer.set_forwarded(Forwarded {
                        name,
                        sent,
                        sequence,
                        skipped,
                        retained: false,
                    });
                } else {
                    black_box(writer.set_topic(name));
                }
            }
            Step::JoinTopic { droppable, latest, filtered } => {
                let role = if droppable { Role::DROPPABLE } else { Role::TETHERED };
                let before = self.readers.len();
                self.join(log.clone(), Start::Earliest, role, false);
                let Some(reader) = self.readers.get_mut(before) else { return };
                if let Some(declaration) = self.declaration.clone() {
                    let wanted = filtered.then(|| "1/*".parse().unwrap());
                    reader.set_topic(declaration.into(), wanted.as_ref());
                }
                if latest {
                    reader.set_latest();
                }
            }
        }
        self.copy_to_image();
    }
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    use self::Place::*;
    let trailer = (0..16).map(|line| Trailer(line, line % 2));
    let places = [Frames(8), Frames(5), Mark(1), Index(1), Identity(5)].into_iter().chain(trailer);
    places.flat_map(|place| {
        let steps = [
            Step::Join { start: 0, droppable: true, fragments: false },
            Step::Join { start: 1, droppable: false, fragments: false },
            Step::JoinTopic { droppable: true, latest: true, filtered: false },
            Step::JoinTopic { droppable: false, latest: false, filtered: true },
            Step::Name { length: 200, forwarded: false },
            Step::Offer { count: 30, length: 5000 },
            Step::Name { length: 1, forwarded: false },
            Step::Abandon(100),
            Step::Offer { count: 150, length: 8 },
            Step::Overwrite(place, Change::Add(64)),
            Step::Repair,
            Step::Join { start: 40, droppable: false, fragments: true },
            Step::Read(255),
            Step::Tap { back: 2 },
            Step::Leave,
            Step::WriteOtherwise(900),
            Step::Offer { count: 40, length: 5000 },
            Step::Reopen,
            Step::Survey,
            Step::End,
            Step::Read(255),
        ];
        [0, 1, 2, 9, 10, 11, 18, 28].map(|set_up| script(set_up, &steps))
    })
}

libfuzzer_sys::fuzz_target!(init: sow(seeds(), "log"), |input: &[u8]| {
    let (set_up, steps) = steps(input, 48);
    let kind = [LogKind::Exclusive, LogKind::Shared, LogKind::Image][usize::from(set_up % 3)];
    let start = [0, (1 << 32) - 4096, (MAX_TERMS - 2) * TERM][usize::from(set_up / 3 % 3)];
    let params = LogParams {
        max_frame: MTU,
        max_message: 100_000,
        start_position: Position(start),
        ..LogParams::new(kind, TERM as usize)
    };
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("log");
    let declare = |pattern: &str| Declaration::new(pattern.parse().unwrap());
    let feed = Some(Feed { session: SessionId(1), is_snapshot: false });
    let declaration = match set_up / 9 % 4 {
        0 => None,
        1 => Some(declare("**")),
        2 => Some(Declaration { stamped: true, ..declare("1/x") }),
        _ => Some(Declaration { feed, ..declare("**") }),
    };
    let mut users = Users::new(Log::create(&path, params, "fuzz", 0o600).unwrap(), declaration);
    let file = File::options().read(true).write(true).open(&path).unwrap();
    steps.into_iter().for_each(|step| users.take(step, &file, &path));
    users.log.remotes().remove(users.remote);
});
