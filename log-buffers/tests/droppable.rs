//! A droppable reader holds nobody back, and is told exactly what it missed.

mod common;

use common::*;
use termline_log::*;

#[test]
fn an_overtaken_reader_is_told_the_messages_and_bytes_it_missed() {
    for kind in PUBLISHED {
        let log = log(params(kind));
        let (mut reader, mut writer) = (join(&log, Start::Live, Role::DROPPABLE), writer(&log));
        publish(&mut writer, 0..3, 992);
        assert_eq!(drain(&mut reader), published(0..3, 992));
        publish(&mut writer, 3..645, 992);
        assert!(reader.advance());
        let Some(Item::Loss(loss)) = reader.current() else { panic!("no loss") };
        assert_eq!((loss.messages, loss.bytes), (Some(637), 637 * 1024));
        assert_eq!(drain(&mut reader), published(640..645, 992));
    }
}

#[test]
fn a_delivered_message_outlives_its_term() {
    let log = log(params(LogKind::Exclusive));
    let (mut reader, mut writer) = (join(&log, Start::Live, Role::DROPPABLE), writer(&log));
    publish(&mut writer, 0..1, 999);
    assert!(reader.advance());
    publish(&mut writer, 1..999, 999);
    assert_eq!([Got::from(reader.current().unwrap())], *published(0..1, 999));
}

/// Streams message 1 past a droppable reader, which looks while the message is unfinished.
fn overtaken_inside_a_stream(finish: bool) -> Vec<Got> {
    let log = log(params(LogKind::Exclusive));
    let (mut holder, mut writer) = (tethered(&log), writer(&log));
    let mut reader = join(&log, Start::Live, Role::DROPPABLE);
    publish(&mut writer, 0..1, 8);
    let bytes = payload(1, 7 * TERM + 100);
    let parts = [&bytes[..]];
    let mut streaming = writer.stream(&parts).unwrap();
    for _ in 0..2 {
        assert_eq!(streaming.resume(), Err(Refusal::BackPressure));
        drain(&mut holder);
    }
    let mut got = drain(&mut reader);
    if finish {
        assert_eq!(streaming.resume(), Ok(Sequence(1)));
    }
    writer.offer(b"next").unwrap();
    got.extend(drain(&mut reader));
    got
}

#[test]
fn a_streamed_message_counts_as_lost_once_it_is_complete() {
    let wanted = [Got::Lost(Some(1)), Got::Lost(Some(1)), Got::Message(2, b"next".into())];
    assert_eq!(overtaken_inside_a_stream(true), wanted);
}

#[test]
fn a_streamed_message_that_is_given_up_is_no_loss() {
    let wanted = [Got::Lost(Some(1)), Got::Message(1, b"next".into())];
    assert_eq!(overtaken_inside_a_stream(false), wanted);
}

#[test]
fn a_loss_at_the_end_of_a_session_comes_before_the_end() {
    let log = log(params(LogKind::Exclusive));
    let mut reader = join(&log, Start::Live, Role::DROPPABLE);
    writer(&log).stream(&[&payload(0, 9 * TERM)]).unwrap().resume().unwrap();
    log.end(EndReason::Closed);
    assert_eq!(drain(&mut reader), [Got::Lost(Some(1)), Got::End(EndReason::Closed)]);
}
