//! Terms are reused without being cleared, however slow a reader or a writer is.

use loom::thread::spawn;
use termline_log::{LogKind, Role};
use termline_loom_tests::*;

fn a_slow_reader_keeps_its_bytes(kind: LogKind) {
    check(3, move || {
        let log = log(kind);
        let (mut reader, mut writer) = (reader(&log, Role::TETHERED), writer(&log));
        publish(&mut writer, 0..FULL);
        let thread = spawn(move || {
            // `advance` lends each message after it has moved the slot.
            for sequence in 0..3 {
                assert!(reader.advance());
                assert_eq!(own(reader.current().unwrap()), Got::Message(sequence, sequence));
            }
            reader
        });
        let offered = (FULL..FULL + 2).map_while(|n| writer.offer(&n.to_le_bytes()).ok()).count();
        let mut reader = thread.join().unwrap();
        publish(&mut writer, FULL + offered as u64..FULL + 2);
        assert_eq!(poll(&mut reader, 9), published(3..FULL + 2));
    });
}

#[test]
fn a_slow_reader_keeps_its_bytes_in_an_exclusive_log() {
    a_slow_reader_keeps_its_bytes(LogKind::Exclusive);
}

#[test]
fn a_slow_reader_keeps_its_bytes_in_a_shared_log() {
    a_slow_reader_keeps_its_bytes(LogKind::Shared);
}

/// The reused term starts with an old head, and has an old payload that imitates a frame next.
fn old_bytes_never_pass_as_a_frame(kind: LogKind, term_length: usize) {
    check(3, move || {
        let log = log_with_terms(kind, term_length);
        let (mut reader, mut writer) = (reader(&log, Role::TETHERED), writer(&log));
        let next = 4 * term_length as u64 / 128;
        for _ in 0..next {
            writer.offer(&imitation()).unwrap();
            assert_eq!(poll(&mut reader, 9).len(), 1);
        }
        let thread = spawn(move || publish(&mut writer, next..next + 1));
        let mut got = poll(&mut reader, 2);
        thread.join().unwrap();
        got.extend(poll(&mut reader, 2));
        assert_eq!(got, published(next..next + 1));
    });
}

#[test]
fn old_bytes_never_pass_as_a_frame_in_an_exclusive_log() {
    old_bytes_never_pass_as_a_frame(LogKind::Exclusive, 128);
}

#[test]
fn old_bytes_never_pass_as_a_frame_in_a_shared_log() {
    old_bytes_never_pass_as_a_frame(LogKind::Shared, 256);
}

#[test]
fn a_slow_writer_keeps_its_term() {
    check(3, || {
        let log = log(LogKind::Shared);
        let (mut slow, mut fast) = (writer(&log), writer(&log));
        slow.reserve_claim(8).unwrap();
        publish(&mut fast, 1..FULL);
        let thread = spawn(move || {
            let mut claim = slow.take_claim(8);
            claim.fill(0xff);
            claim.commit();
        });
        let offered = fast.offer(&FULL.to_le_bytes()).is_ok();
        thread.join().unwrap();
        publish(&mut fast, FULL + u64::from(offered)..FULL + 2);
    });
}

#[test]
fn a_writer_paused_anywhere_in_an_offer_survives_a_whole_lap() {
    check(1, || {
        let log = log(LogKind::Shared);
        let (mut slow, mut fast) = (writer(&log), writer(&log));
        publish(&mut slow, 0..1);
        let lap = move || (0..=FULL).map_while(|_| fast.offer(&[1; 8]).ok()).collect::<Vec<_>>();
        let thread = spawn(lap);
        let own = slow.offer(&[0xff; 8]);
        let mut sequences = thread.join().unwrap();
        sequences.extend(own);
        sequences.sort_unstable();
        assert!(sequences.iter().map(|sequence| sequence.0).eq(1..log.tail().sequence.0));
    });
}
