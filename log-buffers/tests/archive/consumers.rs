//! Consumers' files.

use std::fs;
use std::path::Path;

use termline_log::Sequence;
use termline_log::archive::{ArchiveError, ConsumerError, ConsumerFile, ConsumerName, StoredPlace};

use crate::support::*;

const FILE: &str = "consumers/billing";

fn billing() -> ConsumerName {
    "billing".parse().unwrap()
}

fn hold(recording: &Recording) -> Result<ConsumerFile, ArchiveError> {
    recording.archive.hold_consumer(&recording.name, &billing(), "the \x1btest", true)
}

fn place(next: u64, handed_out: u64) -> StoredPlace {
    StoredPlace { next: Sequence(next), handed_out: Sequence(handed_out), rewound: false }
}

fn listed(recording: &Recording) -> Result<StoredPlace, ArchiveError> {
    recording.archive.consumers(&recording.name).unwrap().pop().unwrap().place
}

#[test]
fn a_torn_write_leaves_the_earlier_place_and_two_are_damage() {
    let recording = Recording::closed(SMALL_TERM, 10);
    let mut file = hold(&recording).unwrap();
    file.begin(place(0, 0), 7).unwrap();
    file.store(place(3, 4)).unwrap();
    file.store(place(4, 5)).unwrap();
    assert_eq!(listed(&recording).unwrap(), place(4, 5));
    flip(&recording.file(FILE), 24);
    assert_eq!(listed(&recording).unwrap(), place(3, 4));
    flip(&recording.file(FILE), 512 + 24);
    let damaged = listed(&recording);
    assert!(matches!(damaged, Err(ArchiveError::Consumer(ConsumerError::Damaged { .. }))));
    file.replace(place(9, 9)).unwrap();
    assert_eq!(listed(&recording).unwrap(), place(9, 9));
}

#[test]
fn a_second_holder_is_told_of_the_first() {
    let recording = Recording::closed(SMALL_TERM, 10);
    let mut file = hold(&recording).unwrap();
    assert!(recording.archive.consumers(&recording.name).unwrap().is_empty());
    file.begin(place(2, 2), 7).unwrap();
    let refusal = hold(&recording).unwrap_err().to_string();
    assert!(refusal.contains("billing of test is held by the test;"), "{refusal}");
    drop(file);
    assert_eq!(hold(&recording).unwrap().token().unwrap(), 7);
    recording.assert_sound();
    recording.archive.delete_consumer(&recording.name, &billing()).unwrap();
    assert!(recording.archive.delete_consumer(&recording.name, &billing()).is_err());
}

#[test]
fn a_writer_pulls_back_a_place_before_it_uses_the_numbers_again() {
    let recording = Recording::crashed(5, 10);
    hold(&recording).unwrap().begin(place(9, 10), 7).unwrap();
    truncate(&recording.term(0), offset_of(0, 6));
    let mut writer = recording.writer(LARGE_TERM);
    append_to(&mut writer, 20);
    assert_eq!(listed(&recording).unwrap(), StoredPlace { rewound: true, ..place(6, 6) });
}

#[test]
fn all_that_follows_a_copied_place_is_in_doubt() {
    let recording = Recording::closed(SMALL_TERM, 10);
    recording.archive.copy_consumer(&recording.name, &billing(), Sequence(4)).unwrap();
    assert_eq!(listed(&recording).unwrap().within(Sequence(10)), place(4, 10));
    recording.archive.delete(&recording.name).unwrap();
    assert_eq!(fs::read_dir(recording.archive.path()).unwrap().count(), 0);
}

/// The sample's odd block was written at a clean end. Its even block is of a holder in another boot.
#[test]
fn the_sample_of_version_1_is_read_and_a_power_loss_puts_the_rest_in_doubt() {
    let recording = Recording::closed(SMALL_TERM, 10);
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/archive/kept/consumer-1");
    fs::create_dir(recording.file("consumers")).unwrap();
    fs::copy(sample, recording.file(FILE)).unwrap();
    assert_eq!(listed(&recording).unwrap(), place(4, 6));
    zero(&recording.file(FILE), 512..1024);
    assert_eq!(listed(&recording).unwrap(), place(3, u64::MAX));
}
