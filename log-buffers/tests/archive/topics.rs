//! Format 2: every message that can be read has its topic, whatever happened around it.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::sync::LazyLock;

use termline_log::archive::{
    Archive, ArchiveError, Bookmark, Description, Details, Entry, Finding, Imported, Label,
    MAX_DESCRIPTIONS, Mark, RecordingReader, RecordingWriter, Retention, Seek, Settings, Timestamp,
};
use termline_log::{Encoding, Position, Schema, Sequence, StreamId};

use crate::support::*;

static ENCODINGS: LazyLock<[Encoding; 2]> = LazyLock::new(|| {
    let schema = Schema::new("Price", "jsonschema", *b"{\"type\": \"number\"}").unwrap();
    [Encoding::new("json").unwrap().with_schema(schema), Encoding::new("cdr").unwrap()]
});

fn name(number: u64) -> String {
    format!("prices/{}", number % 10_000)
}

fn encoding(number: u64) -> Option<&'static Encoding> {
    ENCODINGS.get(number as usize % 3)
}

/// Appends the usual messages up to `end`, with labels that can be told from their numbers.
fn append_topics(writer: &mut RecordingWriter, end: u64) {
    for number in writer.appended().0..end {
        let (name, description) = (name(number), encoding(number).map(Description::of));
        let label = Label {
            topic: name.as_bytes(),
            sequence: Some(Sequence(number + 1000)),
            sent: (number % 2 == 0).then_some(Timestamp(number as i64 - 5)),
            is_of_retained_topic: number % 5 < 2,
            is_retained_value: number % 5 == 0,
            description: description.as_ref(),
        };
        append(writer, &payload(number), &label);
    }
}

fn append(writer: &mut RecordingWriter, payload: &[u8], label: &Label<'_>) {
    let number = writer.appended().0;
    let (position, time) = (Position(number * 64), Timestamp(number as i64));
    writer.append_labelled(payload, SESSION, position, time, label).unwrap();
}

fn recorded(term_length: usize, count: u64) -> Recording {
    let recording = Recording::new();
    let mut writer = recording.writer(term_length);
    writer.ignore_clock();
    append_topics(&mut writer, count);
    writer.close().unwrap();
    recording
}

#[derive(Debug, Default)]
struct Checked {
    messages: Vec<u64>,
    /// The messages that came without the encoding that they had.
    undescribed: Vec<u64>,
    faults: usize,
}

/// Reads up to `limit` messages, skipping damage, and checks all that their labels hold.
fn check(mut reader: RecordingReader, limit: usize) -> Checked {
    let mut checked = Checked::default();
    while checked.messages.len() < limit {
        match reader.advance().map(|_| reader.current()) {
            Ok(Some(Entry::Message { message, .. })) => {
                let number = message.sequence().0;
                assert_eq!((&*message, message.topic()), (&*payload(number), Some(&*name(number))));
                assert_eq!(message.sent_nanos(), (number % 2 == 0).then_some(number as i64 - 5));
                assert_eq!(message.is_retained(), number % 5 == 0);
                assert_eq!(message.declaration().unwrap().retained, number % 5 < 2);
                assert_eq!(reader.label().unwrap().sequence, Some(Sequence(number + 1000)));
                if message.encoding() != encoding(number) {
                    assert_eq!(message.encoding(), None);
                    checked.undescribed.push(number);
                }
                checked.messages.push(number);
            }
            Ok(Some(Entry::Mark { .. })) => {}
            Ok(None) => break,
            Err(ArchiveError::Damaged(_)) => {
                checked.faults += 1;
                assert!(checked.faults < 100, "skipping makes no progress");
                reader.skip();
            }
            Err(error) => panic!("{error}"),
        }
    }
    checked
}

#[track_caller]
fn assert_whole(reader: RecordingReader, messages: Range<u64>) {
    let checked = check(reader, messages.clone().count());
    assert_eq!(
        (checked.messages, checked.undescribed, checked.faults),
        (numbers(messages), vec![], 0)
    );
}

fn version(file: &Path) -> u8 {
    fs::read(file).unwrap()[8]
}

#[test]
fn ten_thousand_names_cost_only_their_labels_and_survive_any_seek() {
    let recording = recorded(1 << 20, 20_000);
    assert_whole(recording.reader(Seek::Earliest), 0..20_000);
    for start in (0..19_990).step_by(487) {
        assert_whole(recording.reader(Seek::Sequence(Sequence(start))), start..start + 4);
        assert_whole(recording.reader(Seek::Time(Timestamp(start as i64))), start..start + 4);
    }
    let bytes = recording.archive.summary(&recording.name).unwrap().bytes;
    let labelled = offset_of(0, 20_000) + 20_000 * 40;
    // Each later term opens with up to 4,000 retained values, which are 24 bytes longer than a message.
    let terms = recording.archive.summary(&recording.name).unwrap().terms as u64;
    let carried = (terms - 1) * 4_000 * (labelled / 20_000 + 25);
    assert!(bytes < labelled + carried, "{bytes} in {terms} terms");
    recording.assert_sound();
}

#[test]
fn retention_recovery_and_reindexing_keep_the_topics() {
    let recording = recorded(SMALL_TERM, 100);
    let mut writer = recording.writer(SMALL_TERM);
    append_topics(&mut writer, 200);
    writer.flush().unwrap();
    let newest = recording.term(writer.term().unwrap());
    drop(writer);
    truncate(&newest, length(&newest) - 3);

    let mut writer = recording.writer(SMALL_TERM);
    assert_eq!(writer.appended().0, 199);
    append_topics(&mut writer, 220);
    let mut retention = Retention::default();
    retention.max_bytes = Some(recording.archive.summary(&recording.name).unwrap().bytes * 3 / 4);
    let removed = writer.retain(retention, Timestamp(0)).unwrap() as u64;
    assert!((1..writer.term().unwrap()).contains(&removed), "a sealed term must be left");
    writer.close().unwrap();
    let oldest = recording.term(removed);
    truncate(&oldest, length(&oldest) - 1);
    assert_eq!(recording.reindex(), 1);
    assert_whole(recording.reader(Seek::Earliest), recording.first_in(removed)..220);
    recording.assert_sound();
}

#[test]
fn one_damaged_frame_costs_no_other_message_its_topic_or_encoding() {
    let recording = recorded(LARGE_TERM, 7);
    let file = recording.term(0);
    for offset in (TERM_HEADER..length(&file) - 128).step_by(8) {
        flip(&file, offset);
        let checked = check(recording.reader(Seek::Earliest), usize::MAX);
        assert!(checked.messages.len() >= 6, "at {offset}: {checked:?}");
        assert_eq!((checked.faults, checked.undescribed), (1, vec![]), "at {offset}");
        flip(&file, offset);
    }
}

#[test]
fn the_loss_of_both_copies_is_reported_and_mended_by_the_third() {
    let recording = recorded(LARGE_TERM, 1000);
    zero(&recording.term(0), TERM_HEADER..TERM_HEADER + 200);
    // This reader starts after the damage, so only the label leads it there.
    let checked = check(recording.reader(Seek::Sequence(Sequence(30))), usize::MAX);
    assert_eq!((&checked.messages, checked.faults), (&numbers(30..1000), 1));
    assert_eq!(checked.undescribed[0], 30);
    assert!(checked.undescribed.iter().all(|&number| number < 200), "{checked:?}");
    let findings = recording.archive.verify(&recording.name).unwrap().findings;
    assert!(matches!(findings[..], [Finding::Damage(_), ..]));
}

#[test]
fn a_schema_that_is_longer_than_a_term_is_not_stored_for_each_message() {
    let schema = Schema::new("Long", "", vec![7; 1 << 20]).unwrap();
    let encoding = Encoding::new("cdr").unwrap().with_schema(schema);
    let (recording, description) = (Recording::new(), Description::of(&encoding));
    let mut writer = recording.writer(SMALL_TERM);
    for _ in 0..1000 {
        let label = Label { topic: b"a", description: Some(&description), ..Label::default() };
        append(&mut writer, &[1; 1000], &label);
    }
    writer.close().unwrap();
    assert!(recording.archive.summary(&recording.name).unwrap().bytes < 5 << 20);
    let mut reader = recording.reader(Seek::Sequence(Sequence(999)));
    let Some(Entry::Message { message, .. }) = reader.read().unwrap() else { panic!() };
    assert_eq!(message.encoding(), Some(&encoding));
    recording.assert_sound();
}

#[test]
fn nothing_is_lost_past_the_limit_on_descriptions() {
    let (recording, count) = (Recording::new(), MAX_DESCRIPTIONS as u64 + 10);
    let encoding = |number: u64| Encoding::new(&(number % count).to_string()).unwrap();
    let mut writer = recording.writer(LARGE_TERM);
    for number in 0..count + 20 {
        let description = Description::of(&encoding(number));
        let label = Label { topic: b"a", description: Some(&description), ..Label::default() };
        append(&mut writer, b"", &label);
    }
    writer.flush().unwrap();
    let mut reader = recording.reader(Seek::Earliest);
    while let Some(entry) = reader.read().unwrap() {
        if let Entry::Message { message, .. } = entry {
            assert_eq!(message.encoding(), Some(&encoding(message.sequence().0)));
        }
    }
    assert_eq!(reader.next_sequence().0, count + 20);
}

#[test]
fn a_recording_has_format_1_until_its_first_label_and_then_never_again() {
    let recording = Recording::closed(LARGE_TERM, 3);
    let mut writer = recording.writer(LARGE_TERM);
    append_to(&mut writer, 5);
    let too_long = Label { topic: &[b'x'; 256], ..Label::default() };
    let refused = writer.append_labelled(b"", SESSION, Position(0), Timestamp(0), &too_long);
    assert!(refused.unwrap_err().to_string().contains("topic of 256 bytes"));
    append_topics(&mut writer, 8);
    writer.close().unwrap();
    let mut writer = recording.writer(LARGE_TERM);
    append_to(&mut writer, 10);
    writer.close().unwrap();

    assert_eq!([0, 1, 2, 3].map(|term| version(&recording.term(term))), [1, 1, 2, 2]);
    recording.assert_holds(0..10);
    assert_whole(recording.reader(Seek::Sequence(Sequence(5))), 5..8);
    let mut reader = recording.reader(Seek::Sequence(Sequence(9)));
    assert!(
        matches!(reader.read(), Ok(Some(Entry::Message { message, .. })) if message.topic().is_none())
    );
}

#[test]
fn settings_have_format_2_only_for_topics_and_several_channels() {
    let recording = Recording::new();
    let lock = recording.archive.lock().unwrap();
    let mut several = Settings::new("ipc", StreamId(1));
    several.others = vec![("udp://127.0.0.1:9".into(), StreamId(-2)); 255];
    let [plain, topic] = ["ipc", "topic:a/**"].map(|it| Settings::new(it, StreamId(1)));
    for (settings, expected) in [(&plain, 1), (&topic, 2), (&several, 2)] {
        lock.store_settings(&recording.name, settings).unwrap();
        assert_eq!(version(&recording.file("settings")), expected);
        assert_eq!(recording.archive.settings(&recording.name).unwrap().as_ref(), Some(settings));
    }
    several.others.push(("ipc".into(), StreamId(2)));
    let refused = lock.store_settings(&recording.name, &several).unwrap_err();
    assert!(refused.to_string().contains("257 channels"), "{refused}");
}

#[test]
fn a_bookmark_follows_the_labels_and_not_the_retained_values() {
    let recording = Recording::new();
    let mut writer = recording.writer(LARGE_TERM);
    let (next, position) = (Sequence(0), Position(0));
    let start =
        Bookmark { session: SESSION, initial_term_id: 1, next, position, incomplete: false };
    writer.mark(Mark::Bookmark(start), Timestamp(0)).unwrap();
    let label =
        |number| Label { topic: b"a", sequence: Some(Sequence(number)), ..Label::default() };
    append(&mut writer, b"live", &label(40));
    let expected = writer.bookmark(SESSION).unwrap();
    assert_eq!(expected.next, Sequence(41));
    append(&mut writer, b"old", &Label { is_retained_value: true, ..label(7) });
    writer.flush().unwrap();
    assert_eq!(writer.bookmark(SESSION), Some(expected));
    assert_eq!(writer.bookmarks().unwrap(), [expected]);
}

/// A channel of another program's file, without a message.
fn silent_channel() -> Details<'static> {
    let mut details = Details::default();
    details.imported = Some(Imported { name: "/no topic/*", channel_id: 3, schema_id: 0 });
    (details.source, details.metadata) = (Some(("ipc", StreamId(4))), vec![("qos", "latched")]);
    details
}

#[test]
fn the_kept_recording_of_version_2_is_read() {
    let archive = Archive::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/archive/kept"));
    let name = "version-2".parse().unwrap();
    assert_eq!(archive.verify(&name).unwrap().findings, []);
    assert_whole(archive.reader(&name, Seek::Earliest).unwrap(), 0..14);
    assert_whole(archive.reader(&name, Seek::Time(Timestamp(12))).unwrap(), 12..14);

    let mut reader = archive.reader(&name, Seek::Sequence(Sequence(14))).unwrap();
    assert!(matches!(reader.read(), Ok(Some(Entry::Mark { mark: Mark::Described, .. }))));
    assert_eq!(reader.described().unwrap().details(), silent_channel());

    let settings = archive.settings(&name).unwrap().unwrap();
    assert_eq!(settings.channel, "topic:prices/**");
    assert_eq!(settings.others, [("ipc".into(), StreamId(4))]);
}

#[test]
fn a_description_without_a_message_is_kept() {
    let (recording, description) = (Recording::new(), Description::new(&silent_channel()).unwrap());
    let mut writer = recording.writer(SMALL_TERM);
    writer.describe(&description, Timestamp(0)).unwrap();
    writer.close().unwrap();
    let mut reader = recording.reader(Seek::Earliest);
    assert!(reader.advance().unwrap());
    assert_eq!(reader.described(), Some(description));
}
