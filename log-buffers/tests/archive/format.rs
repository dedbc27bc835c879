//! What is stored comes back, from this build and from a kept recording of version 1.

use std::fs;
use std::path::Path;
use std::time::Duration;

use proptest::prelude::*;
use termline_log::archive::{Archive, ArchiveError, Durability, Entry, Mark, Seek, Timestamp};
use termline_log::{EndReason, Position, Sequence, SessionId, StreamId};

use crate::support::*;

#[derive(Clone, Debug)]
enum Action {
    Append { length: usize, session: i32, position: u64, time: i64 },
    Mark(u64),
    Flush,
    Sync,
    Close,
    Kill,
}

fn action() -> impl Strategy<Value = Action> {
    let length = prop_oneof![8 => 0..200usize, 2 => 0..10_000usize, 1 => 0..600_000usize];
    prop_oneof![
        20 => (length, any::<(i32, u64, i64)>()).prop_map(|(length, (session, position, time))| {
            Action::Append { length, session, position, time }
        }),
        2 => any::<u64>().prop_map(Action::Mark),
        2 => Just(Action::Flush),
        1 => Just(Action::Sync),
        1 => Just(Action::Close),
        1 => Just(Action::Kill),
    ]
}

proptest! {
    #![proptest_config(cases(32))]

    #[test]
    fn a_recording_behaves_as_a_list(
        actions in prop::collection::vec(action(), 0..80),
        term_length in prop_oneof![Just(SMALL_TERM), Just(1 << 20)],
    ) {
        let recording = Recording::new();
        let mut writer = recording.writer(term_length);
        let mut follower = recording.reader(Seek::Earliest);
        let (mut model, mut followed) = (Vec::new(), Vec::new());
        for action in actions.into_iter().chain([Action::Close]) {
            match action {
                Action::Append { length, session, position, time } => {
                    let bytes: Vec<u8> = (0..length).map(|at| (at ^ model.len()) as u8).collect();
                    let fields = (SessionId(session), Position(position), Timestamp(time));
                    let sequence = writer.append(&bytes, fields.0, fields.1, fields.2).unwrap();
                    prop_assert_eq!(sequence.0, model.len() as u64);
                    model.push((bytes, fields));
                }
                Action::Mark(first) => {
                    let mark = Mark::SessionBegan { session: SESSION, first: Sequence(first) };
                    writer.mark(mark, Timestamp(0)).unwrap();
                }
                Action::Flush => writer.flush().unwrap(),
                Action::Sync => {
                    writer.sync().unwrap();
                    prop_assert_eq!(writer.durable().0, model.len() as u64);
                }
                Action::Close => {
                    writer.close().unwrap();
                    writer = recording.writer(term_length);
                }
                Action::Kill => {
                    model.truncate(writer.written().0 as usize);
                    drop(writer);
                    writer = recording.writer(term_length);
                }
            }
            while let Some(entry) = follower.read().unwrap() {
                if let Entry::Message { message, time } = entry {
                    prop_assert_eq!(message.sequence().0, followed.len() as u64);
                    followed.push((message.to_vec(), (message.session(), message.position(), time)));
                }
            }
            prop_assert_eq!(followed.len() as u64, writer.written().0);
        }
        prop_assert!(followed == model);
        drop(writer);
        recording.assert_sound();
    }
}

#[test]
fn a_message_of_64_mib_is_lent_whole_to_a_reader_that_was_already_there() {
    let recording = Recording::new();
    let mut writer = recording.writer(SMALL_TERM);
    append_to(&mut writer, 1);
    writer.flush().unwrap();
    let mut reader = recording.reader(Seek::Earliest);
    assert_eq!(drain(&mut reader).messages, [0]);

    let bytes: Vec<u8> = (0..16u32 << 20).flat_map(u32::to_le_bytes).collect();
    writer.append(&bytes, SESSION, Position(0), Timestamp(0)).unwrap();
    append_to(&mut writer, 3);
    writer.flush().unwrap();
    let entry = reader.read().unwrap();
    assert!(matches!(entry, Some(Entry::Message { message, .. }) if *message == *bytes));
    assert_eq!(drain(&mut reader).messages, [2]);
}

#[test]
fn a_message_that_holds_a_whole_term_file_is_not_taken_for_one() {
    let other = fs::read(Recording::closed(SMALL_TERM, 5).term(0)).unwrap();
    let recording = Recording::new();
    let mut writer = recording.writer(LARGE_TERM);
    writer.append(&other, SESSION, Position(0), Timestamp(0)).unwrap();
    writer.flush().unwrap();
    // The file now ends in the other term's seal.
    let mut reader = recording.reader(Seek::Earliest);
    assert!(reader.advance().unwrap());
    append_to(&mut writer, 3);
    writer.close().unwrap();
    assert_eq!(drain(&mut reader).messages, [1, 2]);

    // Nor does the search for the next frame stop inside it.
    flip(&recording.term(0), TERM_HEADER + 8);
    assert_eq!(recording.replay().messages, [1, 2]);
}

#[test]
fn the_kept_recording_of_version_1_is_read() {
    let archive = Archive::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/archive/kept"));
    let name = "version-1".parse().unwrap();
    assert_eq!(archive.verify(&name).unwrap().findings, []);

    let replayed = drain(&mut archive.reader(&name, Seek::Earliest).unwrap());
    assert_eq!(replayed.messages, numbers(0..200));
    let marks: Vec<_> = replayed.marks.iter().map(|(at, mark)| format!("{at}: {mark}")).collect();
    let ended = Mark::SessionEnded { session: SESSION, reason: EndReason::Closed };
    let resumed = "195: recording resumed after a cut of 3 torn bytes";
    assert_eq!(marks, ["0: session 77 began", resumed, &format!("200: {ended}")]);

    let mut reader = archive.reader(&name, Seek::Time(Timestamp(190))).unwrap();
    let Some(Entry::Message { message, time }) = reader.read().unwrap() else { panic!() };
    assert_eq!((message.session(), message.position().0, time.0), (SESSION, 190 * 64, 190));

    let settings = archive.settings(&name).unwrap().unwrap();
    assert_eq!((&*settings.channel, settings.stream, settings.started), ("ipc", StreamId(9), true));
    assert_eq!(settings.durability, Durability::Interval(Duration::from_secs(1)));
}

#[test]
fn a_newer_version_is_refused_by_name_and_left_alone() {
    let recording = Recording::closed(SMALL_TERM, 3);
    let mut header = fs::read(recording.term(0)).unwrap()[..64].to_vec();
    header[8] = 3;
    let checksum = crc32fast::hash(&[&header[..12], &header[16..]].concat());
    header[12..16].copy_from_slice(&checksum.to_le_bytes());
    overwrite(&recording.term(0), 0, &header);
    let before = recording.files();

    let Recording { archive, name, .. } = &recording;
    for error in [
        recording.reader(Seek::Earliest).read().unwrap_err(),
        archive.reader(name, Seek::Sequence(Sequence(1))).unwrap_err(),
        archive.verify(name).unwrap_err(),
        archive.lock().unwrap().writer(name, SMALL_TERM).unwrap_err(),
    ] {
        assert!(matches!(error, ArchiveError::Version { found: 3, .. }), "{error}");
        assert!(error.to_string().contains("000000000000.term\" has archive format version 3"));
    }
    assert!(recording.files() == before);
}
