//! The archive's directory: locks, settings, listing and deletion.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::Duration;

use termline_log::StreamId;
use termline_log::archive::{ArchiveError, Durability, RecordingName, Seek, Settings};

use crate::support::*;

fn name(text: &str) -> RecordingName {
    text.parse().unwrap()
}

#[test]
fn an_archive_has_one_lock_which_its_writers_keep() {
    let recording = Recording::new();
    let writer = recording.writer(SMALL_TERM);
    assert!(matches!(recording.archive.lock(), Err(ArchiveError::Locked { .. })));
    drop(writer);
    recording.archive.lock().unwrap();
    let mode = fs::metadata(recording.archive.path()).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o700);
}

#[test]
fn a_recording_with_a_writer_takes_no_second_and_is_not_deleted() {
    let Recording { archive, name, .. } = &Recording::new();
    let lock = archive.lock().unwrap();
    let writer = lock.writer(name, SMALL_TERM).unwrap();
    assert!(matches!(lock.writer(name, SMALL_TERM), Err(ArchiveError::InUse { .. })));
    assert!(matches!(archive.delete(name), Err(ArchiveError::InUse { .. })));
    assert!(archive.summary(name).unwrap().being_written);
    drop(writer);
    archive.delete(name).unwrap();
    assert_eq!(fs::read_dir(archive.path()).unwrap().count(), 0);
    assert!(matches!(archive.reader(name, Seek::Earliest), Err(ArchiveError::NotFound { .. })));
}

#[test]
fn written_and_durable_are_visible_from_outside() {
    let recording = Recording::crashed(7, 12);
    let summary = recording.archive.summary(&recording.name).unwrap();
    assert_eq!((span(&summary.messages), summary.durable.0), (0..12, 7));
    assert_eq!((summary.terms, summary.bytes, summary.being_written), (1, offset_of(0, 12), false));
}

#[test]
fn links_and_other_directories_are_not_recordings() {
    let (recording, elsewhere) =
        (Recording::closed(SMALL_TERM, 1), Recording::closed(SMALL_TERM, 1));
    let archive = &recording.archive;
    symlink(elsewhere.file(""), archive.path().join("link")).unwrap();
    fs::create_dir(archive.path().join("photos")).unwrap();
    fs::write(archive.path().join("photos/cat"), "cat").unwrap();
    fs::write(archive.path().join("file"), "").unwrap();

    assert_eq!(archive.names().unwrap(), [name("test")]);
    for other in ["link", "photos", "file"].map(name) {
        assert!(matches!(archive.delete(&other), Err(ArchiveError::NotFound { .. })));
        let error = archive.lock().unwrap().writer(&other, SMALL_TERM).unwrap_err();
        assert!(matches!(error, ArchiveError::Io { action: "record into", .. }), "{error}");
    }
    assert_eq!(fs::read_dir(archive.path().join("photos")).unwrap().count(), 1);
    elsewhere.assert_holds(0..1);
}

#[test]
fn an_interrupted_deletion_is_finished_by_the_next_lock() {
    let recording = Recording::closed(SMALL_TERM, 1);
    let hidden = recording.archive.path().join(".deleted-test");
    fs::rename(recording.file(""), &hidden).unwrap();
    assert_eq!(recording.archive.names().unwrap(), []);
    recording.archive.lock().unwrap();
    assert!(!hidden.exists());
}

#[test]
fn settings_come_back_and_any_damage_to_them_is_found() {
    let recording = Recording::new();
    let Recording { archive, name, .. } = &recording;
    let mut settings = Settings::new("udp://127.0.0.1:7000", StreamId(-3));
    let lock = archive.lock().unwrap();
    lock.store_settings(name, &settings).unwrap();
    assert_eq!(archive.settings(name).unwrap().as_ref(), Some(&settings));
    recording.assert_holds(0..0);

    (settings.started, settings.durability) = (false, Durability::BeforeAcknowledging);
    settings.retention.max_age = Some(Duration::from_secs(60));
    settings.retention.max_bytes = Some(0);
    lock.store_settings(name, &settings).unwrap();
    assert_eq!(archive.settings(name).unwrap(), Some(settings));

    let file = recording.file("settings");
    for offset in 0..length(&file) {
        flip(&file, offset);
        assert!(matches!(archive.settings(name), Err(ArchiveError::BadSettings { .. })));
        assert_eq!(archive.verify(name).unwrap().findings.len(), 1);
        flip(&file, offset);
    }
}

#[test]
fn values_out_of_range_are_refused_before_anything_is_made() {
    let Recording { archive, name, .. } = &Recording::new();
    let lock = archive.lock().unwrap();
    assert!(matches!(lock.writer(name, 100), Err(ArchiveError::TermLength { length: 100, .. })));
    let error = lock.store_settings(name, &Settings::new("x".repeat(5000), StreamId(1)));
    assert!(matches!(error, Err(ArchiveError::ChannelTooLong { length: 5000, .. })));
    assert_eq!(archive.names().unwrap(), []);
}
