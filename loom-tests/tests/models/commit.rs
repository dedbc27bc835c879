//! A reader sees whole frames, in one order, across a rotation.

use loom::thread::spawn;
use termline_log::{EndReason, ImageWriter, LogKind, Position, Role, Tap};
use termline_loom_tests::*;

#[test]
fn two_writers_and_a_reader_cross_a_rotation() {
    // Either one claim fits the first term and the other claim rotates, or both find the term full.
    for before in [1, 2] {
        check(2, move || {
            let log = log(LogKind::Shared);
            let (mut reader, mut writers) =
                (reader(&log, Role::TETHERED), [0, 1].map(|_| writer(&log)));
            publish(&mut writers[0], 0..before);
            assert_eq!(poll(&mut reader, 9), published(0..before));
            let mut values = 100u64..;
            let threads = writers.map(|mut writer| {
                let value = values.next().unwrap();
                spawn(move || (writer.offer(&value.to_le_bytes()), writer, value))
            });
            let mut got = poll(&mut reader, 2);
            // A writer that met the other's rotation was refused, and succeeds now.
            let mut sent =
                threads.map(|thread| thread.join().unwrap()).map(|(result, mut writer, value)| {
                    (result.or_else(|_| writer.offer(&value.to_le_bytes())).unwrap().0, value)
                });
            sent.sort_unstable();
            got.extend(poll(&mut reader, 9));
            assert_eq!(got, [Got::Message(before, sent[0].1), Got::Message(before + 1, sent[1].1)]);
            assert_eq!(sent.map(|(sequence, _)| sequence), [before, before + 1]);
        });
    }
}

#[test]
fn the_end_is_seen_after_every_message() {
    for kind in [LogKind::Exclusive, LogKind::Shared] {
        check(3, move || {
            let log = log(kind);
            let (mut reader, mut writer) = (reader(&log, Role::TETHERED), writer(&log));
            let thread = spawn(move || (poll(&mut reader, 3), reader));
            publish(&mut writer, 0..1);
            let mut claim = writer.claim(8).unwrap();
            claim.copy_from_slice(&1u64.to_le_bytes());
            claim.commit();
            log.end(EndReason::Closed);
            let (mut got, mut reader) = thread.join().unwrap();
            got.extend(poll(&mut reader, 3));
            assert_eq!(got, [published(0..2), vec![Got::End]].concat());
        });
    }
}

#[test]
fn an_image_wakes_its_reader_with_whole_frames() {
    check(3, || {
        let (source, log) = (log(LogKind::Exclusive), log(LogKind::Image));
        publish(&mut writer(&source), 0..1);
        let mut tap = Tap::attach(source).unwrap();
        let length = tap.next_run(64).unwrap().length;
        let frame = tap.bytes(Position(0), length).unwrap().to_vec();
        let mut image = ImageWriter::attach(log.clone()).unwrap();
        let (mut reader, heard) = (reader(&log, Role::TETHERED), rings(&log));
        let thread = spawn(move || {
            assert!(image.insert(Position(0), &frame) && image.advance(Position(64)));
            image.notify();
        });
        let got =
            block_on((&log, heard), &mut reader, |_| log.expect_commit(), |r| poll(r, 1).pop());
        assert_eq!(got, Got::Message(0, 0));
        thread.join().unwrap();
    });
}
