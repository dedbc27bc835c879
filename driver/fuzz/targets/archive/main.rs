//! A recording's files: damaged or forged, and then read, verified, recovered and added to.
#![no_main]

mod files;

use std::fs;
use std::sync::LazyLock;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use files::File;
use termline_fuzz::{Change, assert_printable, script, sow, steps};
use termline_log::archive::{
    Archive, ArchiveError, Bookmark, Description, Entry, Label, Mark, RecordingName, Retention,
    Seek, Settings, Timestamp,
};
use termline_log::{Encoding, EndReason, Loss, Position, Schema, Sequence, SessionId, StreamId};

const SESSION: SessionId = SessionId(7);
const MESSAGES: u64 = 24;
static NAME: LazyLock<RecordingName> = LazyLock::new(|| "fuzz".parse().unwrap());
/// Short terms, and terms long enough for an index; each closed, and left by a crash. All four
/// are there without labels, and with them.
static RECORDINGS: LazyLock<[[Vec<File>; 4]; 2]> = LazyLock::new(|| {
    let shapes = [(4 << 10, true), (4 << 10, false), (140 << 10, true), (140 << 10, false)];
    [false, true].map(|labelled| shapes.map(|shape| record(shape, labelled)))
});

#[derive(BorshSerialize, BorshDeserialize)]
enum Step {
    Alter {
        file: u8,
        piece: i8,
        offset: u8,
        change: Change,
    },
    Resize {
        file: u8,
        piece: i8,
        offset: u8,
    },
    Remove {
        file: u8,
    },
    Copy {
        file: u8,
        number: u64,
    },
    /// Without this, no message may be read other than as it was written.
    RepairChecksums,
    Seek(u8),
}

fn record((term_length, closed): (usize, bool), labelled: bool) -> Vec<File> {
    let dir = tempfile::tempdir().unwrap();
    let lock = Archive::new(dir.path()).lock().unwrap();
    let channel = if labelled { "topic:**" } else { "ipc" };
    lock.store_settings(&NAME, &Settings::new(channel, StreamId(1))).unwrap();
    let schema = Schema::new("Type", "format", *b"data").unwrap();
    let description = Description::of(&Encoding::new("json").unwrap().with_schema(schema));
    let mut writer = lock.writer(&NAME, term_length).unwrap();
    let (session, scale) = (SESSION, term_length / 70);
    for number in 0..MESSAGES {
        let (time, next, position) = (Timestamp(number as i64), Sequence(number), Position(number));
        let payload = vec![number as u8; number as usize % 4 * scale * 5];
        if labelled {
            let (topic, description) = (number.to_string(), Some(&description));
            let label = Label { topic: topic.as_bytes(), description, ..Label::default() };
            writer.append_labelled(&payload, session, position, time, &label).unwrap();
        } else {
            writer.append(&payload, session, position, time).unwrap();
        }
        let mark = match number % 12 {
            0 => Mark::SessionBegan { session, first: next },
            3 => Mark::Gap(Loss::new(session, 64, Some(1))),
            6 => Mark::SessionEnded { session, reason: EndReason::Closed },
            9 => Mark::Bookmark(Bookmark {
                session,
                initial_term_id: 0,
                next,
                position,
                incomplete: next.0 % 2 == 1,
            }),
            _ => continue,
        };
        writer.mark(mark, time).unwrap();
        writer.sync().unwrap();
    }
    if closed { writer.close() } else { writer.flush() }.unwrap();
    let entries = fs::read_dir(dir.path().join(NAME.as_str())).unwrap();
    let mut files = Vec::from_iter(entries.map(|entry| File::load(&entry.unwrap().path())));
    files.sort_by(|a, b| a.name.cmp(&b.name));
    files
}

/// Reads to the end, skipping what can be skipped. Returns the last message's first byte.
fn replay(archive: &Archive, seek: Seek, forged: bool) -> Option<u8> {
    let mut reader = archive.reader(&NAME, seek).map_err(assert_printable).ok()?;
    let (mut previous, mut last) = (None, None);
    for _ in 0..10_000 {
        match reader.read() {
            Ok(Some(Entry::Message { message, .. })) => {
                let sequence = message.sequence();
                assert!(forged || previous.replace(sequence) < Some(sequence), "a repeat");
                let intact = message.iter().all(|&byte| u64::from(byte) == sequence.0);
                assert!(forged || intact || *message == *b"new", "{sequence} is corrupt");
                let named = message.topic().is_none_or(|topic| topic == sequence.to_string());
                assert!(forged || named, "{sequence} has another's topic");
                last = message.first().copied();
            }
            Ok(Some(Entry::Mark { mark, .. })) => assert_printable(mark),
            Ok(None) => return last,
            Err(error @ (ArchiveError::Damaged(_) | ArchiveError::Expired { .. })) => {
                assert_printable(error);
                reader.skip();
            }
            Err(error) => {
                assert_printable(error);
                return None;
            }
        }
    }
    panic!("the replay does not end");
}

fn inspect(archive: &Archive, seeks: &[Seek], forged: bool) {
    seeks.iter().for_each(|&seek| _ = replay(archive, seek, forged));
    let _ = (archive.summary(&NAME), archive.end(&NAME), archive.settings(&NAME));
    archive.verify(&NAME).iter().flat_map(|report| &report.findings).for_each(assert_printable);
}

fn resume(archive: &Archive, forged: bool) -> Result<(), ArchiveError> {
    let mut writer = archive.lock()?.writer(&NAME, 4 << 10)?;
    let _ = writer.bookmarks();
    writer.append(b"new", SESSION, Position(0), Timestamp(99))?;
    writer.sync()?;
    let last = replay(archive, Seek::Earliest, forged);
    assert!(forged || last == Some(b'n'), "what follows a recovery cannot be read");
    let mut retention = Retention::default();
    (retention.max_age, retention.max_bytes) = (Some(Duration::from_nanos(90)), Some(200 << 10));
    writer.retain(retention, Timestamp(100))?;
    writer.close()
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let places = (0..6).flat_map(|file| [0, 1, 2, -3, -2, -1].map(|piece| (file, piece)));
    places.enumerate().flat_map(|(number, (file, piece))| {
        let alter = || Step::Alter { file, piece, offset: 32, change: Change::Add(8) };
        let scripts = [
            [alter(), Step::RepairChecksums, Step::Seek(10)],
            [alter(), Step::Resize { file, piece, offset: 9 }, Step::Seek(20)],
            [Step::Copy { file, number: 9 }, Step::Remove { file }, Step::Seek(3)],
        ];
        scripts.map(|steps| script((number + number / 4) as u8, &steps))
    })
}

libfuzzer_sys::fuzz_target!(init: sow(seeds(), "archive"), |input: &[u8]| {
    let (set_up, steps) = steps(input, 24);
    let mut files = RECORDINGS[usize::from(set_up & 8 != 0)][usize::from(set_up) % 4].clone();
    let (mut seeks, mut forged) = (vec![Seek::Earliest], false);
    for step in steps {
        let Some(count) = std::num::NonZero::new(files.len()) else { break };
        let place = |file: u8| usize::from(file) % count;
        match step {
            Step::Alter { file, piece, offset, change } => {
                let file = &mut files[place(file)];
                let at = file.start_of(piece) + usize::from(offset % 64);
                change.apply(&mut file.bytes, at);
            }
            Step::Resize { file, piece, offset } => {
                let file = &mut files[place(file)];
                file.bytes.resize(file.start_of(piece) + usize::from(offset), 0);
            }
            Step::Remove { file } => drop(files.remove(place(file))),
            Step::Copy { file, number } => {
                let mut copy = files[place(file)].clone();
                copy.name = format!("{number:012}.term");
                files.push(copy);
            }
            Step::RepairChecksums => {
                files.iter_mut().for_each(File::repair);
                forged = true;
            }
            Step::Seek(to) => {
                seeks.truncate(1);
                seeks.extend([Seek::Sequence(Sequence(to.into())), Seek::Time(Timestamp(to.into()))]);
            }
        }
    }
    let dir = tempfile::tempdir().unwrap();
    let (archive, folder) = (Archive::new(dir.path()), dir.path().join(NAME.as_str()));
    fs::create_dir(&folder).unwrap();
    files.iter().for_each(|file| fs::write(folder.join(&file.name), &file.bytes).unwrap());

    inspect(&archive, &seeks, forged);
    if set_up & 4 != 0 {
        let _ = archive.reindex(&NAME);
    }
    resume(&archive, forged).unwrap_or_else(assert_printable);
    inspect(&archive, &seeks[..1], forged);
});
