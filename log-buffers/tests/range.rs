//! Large positions, wrapping term ids, and the end of a session's range.

mod common;

use common::*;
use termline_log::*;

#[test]
fn positions_and_sequences_pass_2_to_the_32_while_term_ids_wrap() {
    for kind in PUBLISHED {
        let (start, first) = ((1 << 32) - 2 * TERM as u64, (1 << 32) - 100);
        let log = log(LogParams {
            start_position: Position(start),
            start_sequence: Sequence(first),
            initial_term_id: i32::MAX - 65535,
            ..params(kind)
        });
        assert_eq!(
            [(1 << 32) - 1, 1 << 32].map(|at| log.params().term_id(at)),
            [i32::MAX, i32::MIN]
        );
        let (mut reader, mut writer) = (tethered(&log), writer(&log));
        for from in (first..first + 1000).step_by(100) {
            publish(&mut writer, from..from + 100, 992);
            assert!(drain(&mut reader) == published(from..from + 100, 992));
        }
        assert_eq!(
            log.tail(),
            Tail { position: Position(start + 1024 * 1000), sequence: Sequence(first + 1000) }
        );
        let point =
            log.readers().add(Start::Sequence(Sequence(first + 900)), Role::TETHERED).unwrap();
        assert_eq!(point.position, Position(start + 1024 * 900));
    }
}

#[test]
fn the_end_of_the_range_is_a_refusal_and_loses_nothing() {
    for kind in PUBLISHED {
        let end = params(kind).max_position();
        let log =
            log(LogParams { start_position: Position(end - 2 * TERM as u64), ..params(kind) });
        let (mut reader, mut writer) = (tethered(&log), writer(&log));
        publish(&mut writer, 0..128, 992);
        assert_eq!([writer.offer(b""), writer.offer(b"")], [Err(Refusal::Exhausted); 2]);
        assert!(drain(&mut reader) == published(0..128, 992));
        assert_eq!(log.tail(), Tail { position: Position(end), sequence: Sequence(128) });
        assert_eq!(drain(&mut tethered(&log)), []);
    }
}

#[test]
fn an_image_opens_no_term_past_the_end() {
    let end = params(LogKind::Image).max_position();
    let log = log(LogParams { start_position: Position(end - 32), ..params(LogKind::Image) });
    assert_eq!(ImageWriter::attach(log).unwrap().open_to(Position(u64::MAX)), Position(end));
}

#[test]
fn the_largest_term_rotates_into_the_last() {
    for kind in PUBLISHED {
        // Only the pages that are touched take memory.
        let params = LogParams::new(kind, MAX_TERM_LENGTH);
        let start_position = Position(params.max_position() - MAX_TERM_LENGTH as u64 - 640);
        let log = log(LogParams { start_position, ..params });
        let (mut reader, mut writer) = (tethered(&log), writer(&log));
        publish(&mut writer, 0..9, 200);
        assert_eq!(drain(&mut reader), published(0..9, 200));
    }
}
