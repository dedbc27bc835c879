//! Readers that join a running session.

mod common;

use common::*;
use termline_log::*;

fn at(sequence: u64) -> Start {
    Start::Sequence(Sequence(sequence))
}

#[test]
fn each_start_finds_its_message() {
    for kind in PUBLISHED {
        let log = log(params(kind));
        let mut writer = writer(&log);
        // 512 to a term, so the log holds 1536 onwards.
        publish(&mut writer, 0..3100, 90);
        let starts = [Start::Earliest, at(1536), at(1999), at(3099), Start::Live, at(3105)];
        let mut readers = starts.map(|start| join(&log, start, Role::TETHERED));
        publish(&mut writer, 3100..3110, 90);
        for (reader, first) in readers.iter_mut().zip([1536, 1536, 1999, 3099, 3100, 3105]) {
            assert!(drain(reader) == published(first..3110, 90), "{kind:?} from {first}");
        }
    }
}

#[test]
fn an_overwritten_sequence_is_gone_and_costs_no_slot() {
    for kind in PUBLISHED {
        let log = log(params(kind));
        publish(&mut writer(&log), 0..3100, 90);
        let gone = JoinError::Gone { wanted: Sequence(1535), earliest: Sequence(1536) };
        for _ in 0..=MAX_READERS {
            assert_eq!(log.readers().add(at(1535), Role::TETHERED), Err(gone));
        }
        assert_eq!((log.receivers().count(), log.receivers().status().slowest), (0, None));
    }
}

#[test]
fn the_index_leads_past_frames_that_cannot_be_walked() {
    for kind in PUBLISHED {
        let exposed = Exposed::new(params(kind));
        publish(&mut writer(&exposed.log), 0..4000, 8);
        assert_eq!(exposed.read(exposed.index + 8 * 50), 64 * 50 * 64);
        exposed.write(64, u64::MAX);
        for wanted in [64, 127, 3210, 3999] {
            let point = exposed.log.readers().add(at(wanted), Role::TETHERED).unwrap();
            assert_eq!(point.position, Position(wanted * 64));
        }
    }
}

#[test]
fn an_unused_number_in_the_index_falls_back_to_the_entry_before() {
    let log = log(params(LogKind::Shared));
    let mut writer = writer(&log);
    publish(&mut writer, 0..1024, 8);
    drop(writer.claim(8));
    publish(&mut writer, 1025..1100, 8);
    assert_eq!(log.readers().add(at(1030), Role::TETHERED).unwrap().position, Position(1030 * 64));
    assert_eq!(drain(&mut join(&log, at(1024), Role::TETHERED)), published(1025..1100, 8));
}

#[test]
fn a_sequence_behind_an_open_claim_is_not_gone() {
    let log = log(params(LogKind::Shared));
    let (mut slow, mut fast) = (writer(&log), writer(&log));
    publish(&mut fast, 0..1024, 8);
    fast.pad(0).unwrap();
    let claim = slow.claim(8).unwrap();
    publish(&mut fast, 1025..4200, 8);
    assert_eq!(log.floor(), Position(TERM as u64));
    let mut reader = join(&log, at(1030), Role::TETHERED);
    drop(claim);
    assert!(drain(&mut reader) == published(1030..4200, 8));
}

#[test]
fn joining_inside_a_streamed_message_is_a_loss_only_if_it_was_asked_for() {
    let log = log(params(LogKind::Exclusive));
    let (mut holder, mut writer) = (tethered(&log), writer(&log));
    let bytes = payload(0, 7 * TERM + 100);
    let parts = [&bytes[..]];
    let mut streaming = writer.stream(&parts).unwrap();
    for _ in 0..2 {
        assert_eq!(streaming.resume(), Err(Refusal::BackPressure));
        drain(&mut holder);
    }
    let [mut live, mut asked] = [Start::Live, at(0)].map(|start| join(&log, start, Role::TETHERED));
    let mut got = drain(&mut asked);
    streaming.resume().unwrap();
    publish(&mut writer, 1..2, 8);
    got.extend(drain(&mut asked));
    assert_eq!(drain(&mut live), published(1..2, 8));
    assert_eq!(got, [Got::Lost(Some(1)), Got::Message(1, payload(1, 8))]);
}

#[test]
fn a_reader_that_continues_reports_the_gap_and_repeats_nothing() {
    for kind in PUBLISHED {
        let log = log(params(kind));
        publish(&mut writer(&log), 0..10, 8);
        let mut late = tethered(&log);
        late.continue_from(Some(Position(4 * 64)), Sequence(4));
        assert_eq!(drain(&mut late), [Got::Lost(Some(6))]);
        let mut early = join(&log, Start::Earliest, Role::TETHERED);
        early.continue_from(None, Sequence(4));
        assert_eq!(drain(&mut early), published(4..10, 8));
    }
}
