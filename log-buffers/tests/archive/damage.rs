//! Damage is found, named, never delivered, and costs only the messages that it touches.

use std::fs;

use proptest::prelude::*;
use proptest::sample::Index;
use termline_log::Sequence;
use termline_log::archive::{ArchiveError, Finding, Seek};

use crate::support::*;

/// Every message is either delivered or named as lost, once and in order.
#[track_caller]
fn assert_accounted_for(replayed: &Replayed, count: u64) {
    let mut all = replayed.messages.clone();
    assert!(all.is_sorted());
    all.extend(replayed.damage.iter().flat_map(|damage| span(&damage.messages)));
    all.sort_unstable();
    assert_eq!(all, numbers(0..count));
}

#[test]
fn a_flip_of_any_one_byte_is_found_and_costs_at_most_one_message() {
    let recording = Recording::closed(SMALL_TERM, 14);
    for file in [recording.term(0), recording.term(1), recording.file("progress")] {
        for offset in 0..length(&file) {
            flip(&file, offset);
            let replayed = recording.replay();
            assert_accounted_for(&replayed, 14);
            assert!(replayed.messages.len() >= 13, "{file:?} at {offset}");
            assert!(replayed.damage.iter().all(|damage| damage.file == file));
            let report = recording.archive.verify(&recording.name).unwrap();
            assert_eq!(report.findings.len(), 1, "{file:?} at {offset}: {report:?}");
            flip(&file, offset);
        }
    }
}

proptest! {
    #![proptest_config(cases(64))]

    #[test]
    fn whatever_befalls_earlier_terms_every_message_is_delivered_or_named(
        blows in prop::collection::vec((0..6u64, 0..4u8, any::<Index>(), 1..2000u64), 1..6),
        from in 0..100u64,
    ) {
        let recording = Recording::closed(SMALL_TERM, 100);
        for (term, kind, at, size) in blows {
            let file = recording.term(term);
            let Ok(end @ 1..) = fs::metadata(&file).map(|it| it.len()) else { continue };
            let offset = at.index(end as usize) as u64;
            match kind {
                0 => flip(&file, offset),
                1 => zero(&file, offset..end.min(offset + size)),
                // Without the oldest file, a recording looks as retention leaves it.
                2 if term > 0 => fs::remove_file(&file).unwrap(),
                _ => truncate(&file, offset),
            }
        }
        let replayed = recording.replay();
        assert_accounted_for(&replayed, 100);

        let sought = drain(&mut recording.reader(Seek::Sequence(Sequence(from))));
        let mut all = sought.messages.clone();
        prop_assert!(all.iter().eq(replayed.messages.iter().filter(|&&it| it >= from)));
        all.extend(sought.damage.iter().flat_map(|damage| span(&damage.messages)));
        all.sort_unstable();
        prop_assert_eq!(all, numbers(from..100));

        let before = recording.files();
        let report = recording.archive.verify(&recording.name).unwrap();
        prop_assert_eq!(report.messages, replayed.messages.len() as u64);
        prop_assert!(recording.files() == before);

        drop(recording.writer(SMALL_TERM));
        recording.reindex();
        let mended = recording.replay();
        assert_accounted_for(&mended, 100);
        prop_assert_eq!(mended.messages, replayed.messages);
    }
}

#[test]
fn replay_stops_at_damage_until_told_to_skip() {
    let recording = Recording::closed(LARGE_TERM, 10);
    let offset = offset_of(0, 3);
    zero(&recording.term(0), offset + 50..offset_of(0, 5) + 1);
    let mut reader = recording.reader(Seek::Earliest);
    (0..3).for_each(|_| assert!(reader.advance().unwrap()));
    for _ in 0..2 {
        let error = reader.read().unwrap_err().to_string();
        let place = format!("{:?} is damaged or missing from byte {offset}", recording.term(0));
        assert!(error.starts_with(&place) && error.contains("messages 3 to "), "{error}");
    }
    reader.skip();
    assert_eq!(drain(&mut reader).messages.last(), Some(&9));
}

#[test]
fn a_missing_term_is_damage_and_is_named() {
    let recording = Recording::closed(SMALL_TERM, 50);
    let lost = recording.first_in(1)..recording.first_in(2);
    fs::remove_file(recording.term(1)).unwrap();
    let [damage] = &recording.replay().damage[..] else { panic!() };
    assert_eq!((&damage.file, span(&damage.messages)), (&recording.term(1), lost));
}

#[test]
fn damage_at_the_start_of_the_oldest_term_is_not_taken_for_expiry() {
    let recording = Recording::closed(SMALL_TERM, 50);
    let first = recording.first_in(1);
    fs::remove_file(recording.term(0)).unwrap();
    flip(&recording.term(1), TERM_HEADER);
    let [damage] = &recording.replay().damage[..] else { panic!() };
    assert_eq!(span(&damage.messages), first..first + 1);
}

#[test]
fn a_lost_index_seal_or_header_costs_no_message_and_is_rebuilt() {
    let recording = Recording::closed(200 << 10, 2000);
    let frames_end = |term| offset_of(recording.first_in(term), recording.first_in(term + 1));
    truncate(&recording.term(0), frames_end(0));
    flip(&recording.term(1), frames_end(1) + 30);
    zero(&recording.term(2), 0..TERM_HEADER);
    let expected = [
        Finding::Index(recording.term(0)),
        Finding::Index(recording.term(1)),
        Finding::Header(recording.term(2)),
    ];
    assert_eq!(recording.archive.verify(&recording.name).unwrap().findings, expected);
    let check_seeks = || {
        for from in (0..2000).step_by(150) {
            let replayed = drain(&mut recording.reader(Seek::Sequence(Sequence(from))));
            assert_eq!((replayed.messages, replayed.damage), (numbers(from..2000), vec![]));
        }
    };
    check_seeks();

    assert_eq!((recording.reindex(), recording.reindex()), (3, 0));
    recording.assert_sound();
    check_seeks();
}

#[test]
fn a_file_cut_ahead_of_its_reader_is_an_error_and_no_signal() {
    let recording = Recording::closed(LARGE_TERM, 5000);
    let mut reader = recording.reader(Seek::Earliest);
    assert!(reader.advance().unwrap());
    truncate(&recording.term(0), 1 << 20);
    let error = std::iter::repeat_with(|| reader.advance()).take(5000).find_map(Result::err);
    assert!(matches!(error, Some(ArchiveError::Io { action: "read", .. })), "{error:?}");
}
