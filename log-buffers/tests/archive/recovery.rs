//! What the next writer makes of a crash, a power loss, or a last file that was cut.

use std::fs;

use proptest::prelude::*;
use proptest::sample::Index;
use termline_log::archive::{ArchiveError, Finding, Mark, Seek};

use crate::support::*;

/// How many of the first term's messages end at or before `offset`.
fn whole_below(offset: u64, count: u64) -> u64 {
    (1..=count).take_while(|&end| offset_of(0, end) <= offset).count() as u64
}

proptest! {
    #![proptest_config(cases(96))]

    #[test]
    fn a_last_file_cut_or_zeroed_anywhere_keeps_every_whole_message(
        durable in 0..=40u64,
        at in prop_oneof![4 => any::<Index>().prop_map(Ok), 1 => (0..130u64).prop_map(Err)],
        zeroed: bool,
        sealed: bool,
    ) {
        let recording =
            if sealed { Recording::closed(LARGE_TERM, 40) } else { Recording::crashed(durable, 40) };
        let file = recording.term(0);
        let size = length(&file);
        let offset = at.map_or_else(|early| early, |at| at.index(size as usize) as u64);
        let original = fs::read(&file).unwrap();
        if zeroed { zero(&file, offset..size) } else { truncate(&file, offset) }
        // Zeroing padding changes nothing.
        let spared = original[offset as usize..].iter().take_while(|&&it| zeroed && it == 0);
        let kept = whole_below(offset + spared.count() as u64, 40);
        let lost = if sealed { 40 } else { durable }.saturating_sub(kept);

        let before = recording.replay();
        prop_assert_eq!(before.messages, numbers(0..kept));
        let reported: Vec<_> = before.damage.iter().map(|it| span(&it.messages)).collect();
        prop_assert_eq!(reported, Vec::from_iter((lost > 0).then_some(kept..kept + lost)));

        let mut writer = recording.writer(LARGE_TERM);
        let cut = writer.cut();
        prop_assert_eq!((writer.appended().0, writer.durable().0), (kept, kept));
        prop_assert_eq!(cut.durable_messages, lost);
        if !sealed {
            prop_assert_eq!(cut.bytes, length(&file).saturating_sub(offset_of(0, kept)));
        }
        append_to(&mut writer, 50);
        writer.close().unwrap();
        recording.assert_holds(0..50);
        recording.assert_sound();
        prop_assert_eq!(recording.replay().marks, [(kept, Mark::Resumed(cut))]);
    }

    #[test]
    fn unsynced_sectors_lost_in_any_pattern_leave_a_prefix_with_all_that_was_durable(
        durable in 0..60u64,
        lost in prop::collection::vec(any::<Index>(), 1..5),
    ) {
        let recording = Recording::crashed(durable, 80);
        let (file, synced) = (recording.term(0), offset_of(0, durable));
        let size = length(&file);
        for at in lost {
            let sector = (synced + at.index((size - synced) as usize) as u64) / 512 * 512;
            zero(&file, sector.max(synced)..size.min(sector + 512));
        }
        let seen = recording.replay().messages;

        let mut writer = recording.writer(LARGE_TERM);
        let kept = writer.appended().0;
        prop_assert!((durable..80).contains(&kept));
        prop_assert_eq!(seen, numbers(0..kept));
        append_to(&mut writer, 90);
        writer.close().unwrap();
        recording.assert_holds(0..90);
        recording.assert_sound();
    }
}

#[test]
fn damage_before_good_messages_is_not_cut_synced_or_not() {
    for durable in [0, 40] {
        let recording = Recording::crashed(durable, 40);
        flip(&recording.term(0), offset_of(0, 10) + 45);
        let writer = recording.writer(LARGE_TERM);
        assert_eq!((writer.appended().0, writer.cut().is_empty()), (40, true));
        writer.close().unwrap();
        assert_eq!(recording.replay().messages, [numbers(0..10), numbers(11..40)].concat());
    }
}

#[test]
fn zeros_among_synced_messages_are_damage_and_not_a_tear() {
    for keep_progress in [true, false] {
        let recording = Recording::crashed(40, 40);
        zero(&recording.term(0), 4096..8192);
        if !keep_progress {
            fs::remove_file(recording.file("progress")).unwrap();
        }
        assert_eq!(recording.writer(LARGE_TERM).appended().0, 40);
        let replayed = recording.replay();
        assert_eq!((replayed.damage.len(), replayed.messages.last()), (1, Some(&39)));
    }
}

#[test]
fn verify_reports_a_torn_end_and_recovery_keeps_its_bytes() {
    let recording = Recording::crashed(5, 10);
    let file = recording.term(0);
    truncate(&file, offset_of(0, 9) + 50);
    let torn = fs::read(&file).unwrap();
    let findings = recording.archive.verify(&recording.name).unwrap().findings;
    assert_eq!(findings, [Finding::Torn { file: file.clone(), bytes: 50 }]);
    recording.writer(LARGE_TERM).close().unwrap();
    assert!(fs::read(&file).unwrap().starts_with(&torn));
    recording.assert_sound();
}

#[test]
fn a_progress_file_that_is_terms_behind_hides_nothing() {
    let recording = Recording::new();
    let mut writer = recording.writer(SMALL_TERM);
    append_to(&mut writer, 5);
    writer.sync().unwrap();
    let stale = fs::read(recording.file("progress")).unwrap();
    append_to(&mut writer, 60);
    writer.sync().unwrap();
    drop(writer);
    fs::write(recording.file("progress"), stale).unwrap();
    recording.assert_holds(0..60);
    assert_eq!(recording.writer(SMALL_TERM).appended().0, 60);
}

#[test]
fn a_last_file_with_no_header_anywhere_is_set_aside() {
    let recording = Recording::closed(LARGE_TERM, 10);
    fs::write(recording.term(1), [0x55; 3000]).unwrap();
    let mut writer = recording.writer(LARGE_TERM);
    assert_eq!(writer.cut().bytes, 3000);
    append_to(&mut writer, 20);
    writer.close().unwrap();
    recording.assert_holds(0..20);
    assert!(recording.files().iter().any(|(_, bytes)| *bytes == [0x55; 3000]));
}

#[test]
fn last_files_that_are_gone_are_reported() {
    for remaining in [1, 0] {
        let recording = Recording::closed(SMALL_TERM, 15);
        let second = recording.first_in(1);
        (remaining..2).for_each(|term| fs::remove_file(recording.term(term)).unwrap());
        let [damage] = &recording.replay().damage[..] else { panic!() };
        assert_eq!(damage.file, recording.term(1));
        assert_eq!(span(&damage.messages), second * remaining..15);
        let writer = recording.writer(SMALL_TERM);
        assert_eq!((writer.appended().0, writer.cut().durable_messages), (second, 15 - second));
    }
}

#[test]
fn opening_reads_no_term_but_the_last() {
    let recording = Recording::closed(SMALL_TERM, 100);
    // Reading a directory as a file fails.
    for term in 0..5 {
        fs::remove_file(recording.term(term)).unwrap();
        fs::create_dir(recording.term(term)).unwrap();
    }
    assert_eq!(recording.writer(SMALL_TERM).appended().0, 100);
}

#[test]
fn a_reader_that_had_passed_the_cut_is_told() {
    let recording = Recording::crashed(0, 10);
    let mut reader = recording.reader(Seek::Earliest);
    assert_eq!(drain(&mut reader).messages, numbers(0..10));
    truncate(&recording.term(0), offset_of(0, 6));
    let mut writer = recording.writer(LARGE_TERM);
    append_to(&mut writer, 12);
    writer.close().unwrap();
    assert!(matches!(reader.read(), Err(ArchiveError::Rewound { to, .. }) if to.0 == 6));
    reader.skip();
    assert_eq!(drain(&mut reader).messages, numbers(6..12));
}
