//! Removing old terms, also under a reader.

use std::time::Duration;

use termline_log::archive::{ArchiveError, Entry, Retention, Seek, Timestamp};
use termline_log::{Position, Sequence};

use crate::support::*;

fn by_size(bytes: u64) -> Retention {
    let mut retention = Retention::default();
    retention.max_bytes = Some(bytes);
    retention
}

fn by_age(nanoseconds: u64) -> Retention {
    let mut retention = Retention::default();
    retention.max_age = Some(Duration::from_nanos(nanoseconds));
    retention
}

#[test]
fn size_removes_just_enough_and_never_the_newest_term() {
    let recording = Recording::closed(SMALL_TERM, 100);
    let summary = || recording.archive.summary(&recording.name).unwrap();
    let mut writer = recording.writer(SMALL_TERM);
    assert_eq!(writer.retain(Retention::default(), Timestamp::now()).unwrap(), 0);
    assert_eq!(writer.retain(by_size(summary().bytes), Timestamp(0)).unwrap(), 0);
    assert_eq!(writer.retain(by_size(summary().bytes - 1), Timestamp(0)).unwrap(), 1);
    recording.assert_holds(recording.first_in(1)..100);

    writer.retain(by_size(0), Timestamp(0)).unwrap();
    assert_eq!((summary().terms, summary().messages.end.0), (1, 100));
    recording.assert_sound();
}

#[test]
fn age_keeps_a_term_while_anything_in_it_is_young() {
    let recording = Recording::closed(SMALL_TERM, 100);
    let last_of_second = recording.first_in(2) as i64 - 1;
    let mut writer = recording.writer(SMALL_TERM);
    assert_eq!(writer.retain(by_age(1000), Timestamp(1000 + last_of_second)).unwrap(), 1);
    assert_eq!(writer.retain(by_age(1000), Timestamp(1001 + last_of_second)).unwrap(), 1);
    recording.assert_holds(recording.first_in(2)..100);
}

#[test]
fn a_quiet_recording_expires_wholly_and_keeps_its_numbering() {
    let recording = Recording::new();
    let mut writer = recording.writer(LARGE_TERM);
    append_to(&mut writer, 10);
    assert_eq!(writer.retain(by_age(100), Timestamp(1000)).unwrap(), 1);
    assert_eq!(writer.retain(by_age(100), Timestamp(2000)).unwrap(), 0);
    recording.assert_holds(10..10);
    drop(writer);
    assert_eq!(recording.writer(LARGE_TERM).appended().0, 10);
}

#[test]
fn an_overtaken_reader_finishes_its_term_and_is_told_what_it_missed() {
    let recording = Recording::closed(SMALL_TERM, 100);
    let second = recording.first_in(1);
    let mut reader = recording.reader(Seek::Earliest);
    assert!(reader.advance().unwrap());
    recording.writer(SMALL_TERM).retain(by_size(10_000), Timestamp(0)).unwrap();
    let earliest = recording.archive.summary(&recording.name).unwrap().messages.start.0;

    (1..second).for_each(|_| assert!(reader.advance().unwrap()));
    let late = recording.reader(Seek::Sequence(Sequence(second)));
    for mut reader in [reader, late] {
        let Err(ArchiveError::Expired { messages, .. }) = reader.read() else { panic!() };
        assert_eq!(span(&messages), second..earliest);
        reader.skip();
        assert_eq!(drain(&mut reader).messages, numbers(earliest..100));
    }
    let since = drain(&mut recording.reader(Seek::Time(Timestamp(0))));
    assert_eq!(since.messages, numbers(earliest..100));
}

#[test]
fn a_time_far_ahead_does_not_mislead_a_seek_once_it_is_gone() {
    let recording = Recording::new();
    let mut writer = recording.writer(SMALL_TERM);
    writer.append(&payload(0), SESSION, Position(0), Timestamp(i64::MAX)).unwrap();
    append_to(&mut writer, 100);
    writer.flush().unwrap();
    assert!(writer.retain(by_size(30_000), Timestamp(0)).unwrap() > 0);
    let mut reader = recording.reader(Seek::Time(Timestamp(80)));
    assert!(matches!(reader.read(), Ok(Some(Entry::Message { time: Timestamp(80), .. }))));
}
