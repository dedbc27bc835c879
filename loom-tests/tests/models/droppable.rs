//! A droppable reader is never handed overwritten bytes, and counts what it missed exactly.

use loom::thread::spawn;
use termline_log::{LogKind, Role, Sequence};
use termline_loom_tests::*;

/// Checks that `got` accounts exactly once for each message from `next` on, and returns the next
/// number.
fn account(mut next: u64, got: &[Got]) -> u64 {
    for &item in got {
        if let Got::Lost(count) = item {
            next += count;
        } else {
            assert_eq!(item, Got::Message(next, next));
            next += 1;
        }
    }
    next
}

#[test]
fn a_copy_that_was_overwritten_is_thrown_away() {
    for kind in [LogKind::Exclusive, LogKind::Shared] {
        check(2, move || {
            let log = log(kind);
            let (mut reader, mut writer) = (reader(&log, Role::DROPPABLE), writer(&log));
            publish(&mut writer, 0..FULL);
            let thread = spawn(move || (poll(&mut reader, 1), reader));
            publish(&mut writer, FULL..FULL + 1);
            let (mut got, mut reader) = thread.join().unwrap();
            got.extend(poll(&mut reader, 99));
            assert_eq!(account(0, &got), FULL + 1);
        });
    }
}

#[test]
fn the_writer_that_overwrites_need_not_be_the_one_that_raised_the_floor() {
    check(2, || {
        let log = log(LogKind::Shared);
        let mut reader = reader(&log, Role::DROPPABLE);
        let (mut opener, mut other) = (writer(&log), writer(&log));
        publish(&mut other, 0..FULL);
        assert_eq!(poll(&mut reader, 1), published(0..1));
        let reading = spawn(move || poll(&mut reader, 1));
        let opening = spawn(move || publish(&mut opener, FULL..FULL + 1));
        opening.join().unwrap();
        publish(&mut other, FULL + 1..FULL + 2);
        assert!(account(1, &reading.join().unwrap()) <= FULL + 2);
    });
}

#[test]
fn a_loss_reported_at_the_tail_counts_no_message_that_then_arrives() {
    for kind in [LogKind::Exclusive, LogKind::Shared] {
        check(3, move || {
            let log = log(kind);
            let mut writer = writer(&log);
            publish(&mut writer, 0..2);
            let mut reader = reader(&log, Role::TETHERED);
            reader.continue_from(None, Sequence(0));
            let thread = spawn(move || (poll(&mut reader, 1), reader));
            publish(&mut writer, 2..3);
            let (mut got, mut reader) = thread.join().unwrap();
            got.extend(poll(&mut reader, 9));
            assert_eq!(got, [Got::Lost(2), Got::Message(2, 2)]);
        });
    }
}
