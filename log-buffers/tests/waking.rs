//! The bell rings for whoever asked, and otherwise stays silent.

mod common;

use common::*;
use termline_log::*;

#[test]
fn a_commit_rings_only_for_a_sleeper() {
    for kind in PUBLISHED {
        let log = log(params(kind));
        let mut writer = writer(&log);
        // The long runs take the writer back to its relaxed mode.
        for unwatched in [0, 1, 500, 3, 500] {
            (0..unwatched).for_each(|_| assert!(writer.offer(b"").is_ok()));
            assert!(!rang(&log));
            log.expect_commit();
            writer.offer(b"").unwrap();
            assert!(rang(&log));
        }
    }
}

#[test]
fn a_blocked_writer_is_woken_when_the_reader_makes_room_or_leaves() {
    for kind in PUBLISHED {
        let log = log(params(kind));
        let (mut reader, mut writer) = (tethered(&log), writer(&log));
        fill(&mut writer, 32);
        writer.expect_room();
        rang(&log);
        reader.poll(TERM / 64, |_| ());
        assert!(!rang(&log));
        reader.poll(1, |_| ());
        assert!(rang(&log));
        assert_eq!(fill(&mut writer, 32), TERM / 64);
        rang(&log);
        leave(reader);
        assert!(rang(&log) && writer.offer(b"").is_ok());
    }
}

#[test]
fn only_the_slowest_reader_wakes_a_blocked_writer() {
    let log = log(params(LogKind::Exclusive));
    let (mut readers, mut writer) = ([(); 4].map(|()| tethered(&log)), writer(&log));
    fill(&mut writer, 32);
    for (reader, count) in readers.iter_mut().zip([4, 3, 1, 2]) {
        reader.poll(count, |_| ());
    }
    rang(&log);
    // After the slowest, the one that is still behind is asked.
    for order in [&[0, 1, 2][..], &[3]] {
        writer.expect_room();
        assert_eq!(writer.offer(b""), Err(Refusal::BackPressure));
        for index in order {
            drain(&mut readers[*index]);
            assert_eq!(rang(&log), Some(index) == order.last());
        }
    }
    assert!(writer.offer(b"").is_ok());
}

#[test]
fn a_stream_that_is_blocked_again_further_on_is_woken() {
    let log = log(params(LogKind::Exclusive));
    let (mut reader, mut writer) = (tethered(&log), writer(&log));
    let bytes = payload(0, 20 * TERM);
    let parts = [&bytes[..]];
    let mut streaming = writer.stream(&parts).unwrap();
    assert_eq!(streaming.resume(), Err(Refusal::BackPressure));
    drain(&mut reader);
    rang(&log);
    streaming.writer().expect_room();
    assert_eq!(streaming.resume(), Err(Refusal::BackPressure));
    drain(&mut reader);
    assert!(rang(&log));
}

#[test]
fn a_flush_is_woken_by_the_last_message() {
    let log = log(params(LogKind::Exclusive));
    let (mut reader, mut writer) = (tethered(&log), writer(&log));
    publish(&mut writer, 0..2, 8);
    writer.expect_delivery();
    rang(&log);
    assert!(reader.advance() && !rang(&log));
    assert!(reader.advance() && rang(&log));
}

#[test]
fn a_flush_is_woken_although_a_remote_driver_without_subscribers_is_further_behind() {
    let log = log(params(LogKind::Exclusive));
    log.remotes().add(Position(0), 0).unwrap();
    let (mut reader, mut writer) = (tethered(&log), writer(&log));
    publish(&mut writer, 0..2, 32);
    reader.poll(1, |_| ());
    rang(&log);
    writer.expect_delivery();
    drain(&mut reader);
    assert!(rang(&log));
}
