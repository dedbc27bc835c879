//! Offers, claims, fragments and streamed messages, and what refuses them.

mod common;

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use common::*;
use termline_log::*;

#[test]
fn an_offer_needs_a_receiver_and_a_running_session() {
    for kind in PUBLISHED {
        let log = log(params(kind));
        let mut writer = Writer::attach(log.clone(), log.writers().add().unwrap(), false).unwrap();
        assert_eq!(writer.offer(b""), Err(Refusal::NoReceiver));
        let mut reader = tethered(&log);
        assert_eq!(writer.offer(b""), Ok(Sequence(0)));
        log.end(EndReason::Closed);
        log.end(EndReason::Revoked);
        assert_eq!(writer.offer(b""), Err(Refusal::Ended(EndReason::Closed)));
        assert_eq!(drain(&mut reader), [Got::Message(0, vec![]), Got::End(EndReason::Closed)]);
        assert_eq!(drain(&mut reader), []);
    }
}

#[test]
fn a_lent_message_holds_its_term_until_the_reader_moves_on() {
    for kind in PUBLISHED {
        let log = log(params(kind));
        let (mut reader, mut writer) = (tethered(&log), writer(&log));
        publish(&mut writer, 0..2, TERM / 2 - 32);
        assert!(reader.advance() && reader.advance());
        assert_eq!(fill(&mut writer, 32), 3 * TERM / 64);
        assert_eq!([Got::from(reader.current().unwrap())], *published(1..2, TERM / 2 - 32));
        assert!(reader.advance());
        assert_eq!(fill(&mut writer, 32), TERM / 64);
    }
}

#[test]
fn an_open_claim_keeps_its_place_and_its_term() {
    let log = log(params(LogKind::Shared));
    let (mut slow, mut fast) = (writer(&log), writer(&log));
    let mut claim = slow.claim(4).unwrap();
    let count = fill(&mut fast, 32);
    assert_eq!(log.writers().open_claim(WriterSlot(0)), Some(Position(0)));
    let mut reader = join(&log, Start::Earliest, Role::TETHERED);
    assert_eq!(drain(&mut reader), []);
    claim.copy_from_slice(b"late");
    assert_eq!(claim.commit(), Sequence(0));
    let got = drain(&mut reader);
    assert_eq!((&got[0], got.len()), (&Got::Message(0, b"late".into()), count + 1));
}

#[test]
fn fragments_are_delivered_one_by_one_when_asked_for() {
    for (kind, role) in PUBLISHED.into_iter().zip([Role::TETHERED, Role::DROPPABLE]) {
        let log = log(datagram_params(kind));
        let point = log.readers().add(Start::Live, role).unwrap();
        let mut reader = Reader::attach(log.clone(), point, true).unwrap();
        publish(&mut writer(&log), 0..1, 3000);
        let (mut bytes, mut shapes) = (Vec::new(), Vec::new());
        reader.poll(9, |item| {
            let Item::Message(part) = item else { panic!("{item:?}") };
            bytes.extend_from_slice(&part);
            shapes.push((part.len(), part.is_first_fragment(), part.is_last_fragment()));
        });
        assert_eq!(shapes, [(1376, true, false), (1376, false, false), (248, false, true)]);
        assert_eq!(bytes, payload(0, 3000));
    }
}

#[test]
fn the_message_limit_applies_to_every_call() {
    let log = log(LogParams { max_message: 10, ..params(LogKind::Exclusive) });
    let (mut writer, too_long) = (writer(&log), Some(Refusal::TooLong { limit: 10 }));
    assert_eq!(writer.offer(&[0; 11]).err(), too_long);
    assert_eq!(writer.offer_batch(&[[0; 11]]).err(), too_long);
    assert_eq!(writer.claim(usize::MAX).err(), too_long);
    assert_eq!(writer.stream(&[&[0; 11]]).err(), too_long);
    writer.reserve_claim(10).unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| drop(writer.take_claim(11)))).is_err());
}

#[test]
fn a_message_of_many_logs_streams_through() {
    let log = log(params(LogKind::Exclusive));
    let (mut reader, mut writer) = (tethered(&log), writer(&log));
    let (bytes, mut got) = (payload(0, 40 * TERM), Vec::new());
    let parts = [&bytes[..]];
    let mut streaming = writer.stream(&parts).unwrap();
    let sequence = (0..40).find_map(|_| {
        let result = streaming.resume();
        got.extend(drain(&mut reader));
        result.ok()
    });
    assert_eq!(sequence, Some(Sequence(0)));
    assert!(got == published(0..1, 40 * TERM));
}

#[test]
fn a_stream_given_up_half_way_leaves_no_trace() {
    let log = log(params(LogKind::Exclusive));
    let (mut reader, mut writer) = (tethered(&log), writer(&log));
    let bytes = payload(9, 8 * TERM);
    assert_eq!(writer.stream(&[&bytes]).unwrap().resume(), Err(Refusal::BackPressure));
    assert_eq!(drain(&mut reader), []);
    publish(&mut writer, 0..2, 5);
    assert_eq!(drain(&mut reader), published(0..2, 5));
}

/// A message whose length changes after it has been measured.
struct Fickle(Cell<usize>, usize);

impl AsRef<[u8]> for Fickle {
    fn as_ref(&self) -> &[u8] {
        &[7; 4000][..self.0.replace(self.1)]
    }
}

#[test]
fn a_batch_that_changes_while_it_is_offered_leaves_a_sound_log() {
    for kind in PUBLISHED {
        // The last grows past the frame limit but not past the batch's space.
        for (grown, after) in [(4000, 0), (1400, 1000)] {
            let log = log(datagram_params(kind));
            let (mut reader, mut writer) = (tethered(&log), writer(&log));
            let lengths = [(100, 1), (1000, grown), (after, 0)];
            let batch = lengths.map(|(first, then)| Fickle(Cell::new(first), then));
            assert!(catch_unwind(AssertUnwindSafe(|| writer.offer_batch(&batch))).is_err());
            assert_eq!(writer.written(), Some(Position(64)));
            let next = writer.offer(b"next").unwrap().0;
            let wanted = [Got::Message(0, vec![7]), Got::Message(next, b"next".into())];
            assert_eq!(drain(&mut reader), wanted);
        }
    }
}

#[test]
fn a_panic_in_a_handler_costs_only_that_message() {
    let log = log(params(LogKind::Exclusive));
    let mut reader = tethered(&log);
    publish(&mut writer(&log), 0..3, 8);
    assert!(catch_unwind(AssertUnwindSafe(|| reader.poll(9, |_| panic!("handler")))).is_err());
    assert_eq!(drain(&mut reader), published(1..3, 8));
}

/// The length of each DATA frame that the reader has not taken yet.
fn frame_lengths(reader: &mut Reader) -> Vec<usize> {
    let payload = |got| if let Got::Message(_, bytes) = got { bytes } else { panic!("{got:?}") };
    drain(reader).into_iter().map(|got| 32 + payload(got).len()).collect()
}

fn fragment_reader(log: &Log) -> Reader {
    let point = log.readers().add(Start::Live, Role::TETHERED).unwrap();
    Reader::attach(log.clone(), point, true).unwrap()
}

#[test]
fn a_frame_hint_splits_everything_but_claims() {
    for kind in PUBLISHED {
        let log = log(datagram_params(kind));
        let (mut frames, mut whole) = (fragment_reader(&log), tethered(&log));
        let mut writer = writer(&log);
        log.set_frame_hint(Some(1232));
        publish(&mut writer, 0..1, 1184);
        publish(&mut writer, 1..2, 1185);
        publish(&mut writer, 2..3, 3000);
        assert_eq!(frame_lengths(&mut frames), [1216, 1216, 33, 1216, 1216, 664]);
        let expected = [published(0..1, 1184), published(1..2, 1185), published(2..3, 3000)];
        assert_eq!(drain(&mut whole), expected.concat());

        let batch = [&[1; 8][..], &[2; 1300], &[3; 8]];
        assert_eq!(writer.offer_batch(&batch), Ok((Sequence(3), 1)));
        assert_eq!(writer.offer_batch(&batch[1..]), Ok((Sequence(4), 1)));
        writer.claim(1376).unwrap().commit();
        assert_eq!(frame_lengths(&mut frames), [40, 1216, 148, 1408]);

        for (hint, lengths) in [
            (Some(0), &[256, 256, 256, 256, 256, 256, 64][..]),
            (Some(usize::MAX), &[1408]),
            (None, &[1408]),
        ] {
            log.set_frame_hint(hint);
            writer.offer(&[0; 1376]).unwrap();
            assert_eq!(frame_lengths(&mut frames), lengths);
        }
    }
}

#[test]
fn a_frame_hint_leaves_the_longest_offer_as_it_is() {
    for kind in PUBLISHED {
        let log = log(datagram_params(kind));
        let (mut reader, mut writer) = (tethered(&log), writer(&log));
        let longest = writer.max_offer();
        log.set_frame_hint(Some(512));
        assert_eq!((writer.max_claim(), writer.max_offer()), (1376, longest));
        publish(&mut writer, 0..3, longest);
        assert!(drain(&mut reader) == published(0..3, longest));
    }
}

#[test]
fn a_streamed_message_follows_the_frame_hint() {
    let log = log(datagram_params(LogKind::Exclusive));
    let (mut frames, mut writer) = (fragment_reader(&log), writer(&log));
    log.set_frame_hint(Some(1024));
    assert_eq!(writer.stream(&[&payload(0, 200 * 992)]).unwrap().resume(), Ok(Sequence(0)));
    assert_eq!(frame_lengths(&mut frames), [1024; 200]);
}

#[test]
fn no_pad_crosses_a_page_of_a_network_log() {
    for (kind, wire_aligned) in PUBLISHED.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let log = log(LogParams { max_frame: 8192, wire_aligned, ..params(kind) });
        let (mut reader, mut writer) = (tethered(&log), writer(&log));
        writer.pad(10_000).unwrap();
        writer.claim(8000).unwrap().fill(0xff);
        writer.offer(&[1; 1024]).unwrap();
        writer.offer_batch(&[Fickle(Cell::new(4000), 32)]).unwrap();
        // The second does not fit the rest of the term.
        (0..2).for_each(|_| _ = writer.offer(&[2; 3 * 8160]).unwrap());

        let pads = pads(&log);
        assert!(pads.iter().all(|pad| pad.start / 4096 == (pad.end - 1) / 4096), "{pads:?}");
        let ends = pads.iter().map(|pad| pad.end).filter(|end| end % 4096 == 0);
        assert!(ends.map(|end| end / 4096).eq([1, 2, 3, 4, 5, 12, 13, 14, 15, 16]), "{pads:?}");
        assert_eq!(drain(&mut reader).len(), 4);
    }
}

#[test]
fn a_wire_aligned_log_has_no_pad_between_messages() {
    for kind in PUBLISHED {
        let start_position = Position(32);
        let log =
            log(LogParams { max_frame: 1440, wire_aligned: true, start_position, ..params(kind) });
        let (mut reader, mut writer) = (tethered(&log), writer(&log));
        let (mut sent, mut end) = (Vec::new(), 32);
        for (sequence, length) in (0..).zip((0..130).chain([1408, 1409, 3000])) {
            let bytes = payload(sequence, length);
            match sequence % 3 {
                0 if length <= 1408 => {
                    let mut claim = writer.claim(length).unwrap();
                    claim.copy_from_slice(&bytes);
                    claim.commit();
                }
                1 => _ = writer.offer_batch(&[&bytes]).unwrap(),
                _ => _ = writer.offer(&bytes).unwrap(),
            }
            end += 32 * length.div_ceil(1408).max(1) + length.next_multiple_of(32);
            assert_eq!(log.tail().position.0, end as u64);
            sent.push(Got::Message(sequence, bytes));
        }
        assert_eq!((pads(&log), drain(&mut reader)), (vec![], sent));
    }
}

#[test]
fn half_a_line_at_the_end_of_a_term_is_padded_or_begins_a_stream() {
    let start_position = Position(TERM as u64 - 96);
    let aligned =
        |kind| log(LogParams { wire_aligned: true, start_position, ..datagram_params(kind) });
    for log in PUBLISHED.map(aligned) {
        let mut reader = tethered(&log);
        publish(&mut writer(&log), 0..3, 8);
        assert!(pads(&log).into_iter().eq(std::iter::once(TERM - 32..TERM)));
        assert_eq!(drain(&mut reader), published(0..3, 8));
    }
    let log = aligned(LogKind::Exclusive);
    let (mut reader, mut writer) = (tethered(&log), writer(&log));
    publish(&mut writer, 0..1, 8);
    assert_eq!(writer.stream(&[&payload(1, 2 * TERM)]).unwrap().resume(), Ok(Sequence(1)));
    assert!(drain(&mut reader) == [published(0..1, 8), published(1..2, 2 * TERM)].concat());
    assert_eq!(pads(&log), []);
}
