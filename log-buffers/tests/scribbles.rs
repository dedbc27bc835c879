//! Whatever is written over a log, every call on it returns, without a panic.

mod common;

use std::sync::mpsc;
use std::time::Duration;

use common::*;
use proptest::prelude::*;
use termline_log::frame::Head;
use termline_log::*;

#[derive(Clone, Copy, Debug)]
enum Place {
    /// A cache line of the trailer, and a word in it.
    Trailer(u64, u64),
    /// A header word, in frames back from the tail.
    Header(u64, u64),
    Index(u64),
}

fn scribble() -> impl Strategy<Value = (Place, u64)> {
    let writers = 5 + MAX_READERS as u64;
    let line = prop_oneof![0..11u64, writers..writers + 3];
    let place = prop_oneof![
        4 => (line, 0..4u64).prop_map(|(line, word)| Place::Trailer(line, word)),
        2 => (0..14u64).prop_map(|word| Place::Trailer(2, word)),
        4 => (0..6u64, prop_oneof![Just(0), 0..4u64]).prop_map(|(back, word)| Place::Header(back, word)),
        1 => (0..8u64).prop_map(Place::Index),
    ];
    let head = (0..3u16, any::<u8>(), prop_oneof![0..300usize, 0..2 * TERM]);
    let value = prop_oneof![
        any::<u64>(),
        0..9u64,
        0..9 * TERM as u64,
        (0..64u32, -70..70i64).prop_map(|(bit, near)| (1u64 << bit).wrapping_add_signed(near)),
        (0..70u64).prop_map(|below| u64::MAX - below),
        head.prop_map(|(kind, flags, length)| Head::new(kind, flags, length).0),
    ];
    (place, value)
}

/// Everything that a driver and its clients do with a log.
fn exercise(kind: LogKind, wire_aligned: bool, rounds: Vec<Vec<(Place, u64)>>) {
    let wire_aligned = wire_aligned && kind != LogKind::Image;
    let params = LogParams { max_message: 6000, wire_aligned, ..datagram_params(kind) };
    let exposed = Exposed::new(params);
    let log = &exposed.log;
    let mut readers = vec![tethered(log), join(log, Start::Live, Role::DROPPABLE)];
    let mut tap = Tap::attach(log.clone()).unwrap();
    let remote = log.remotes().add(Position(0), 1).unwrap();
    let mut image = ImageWriter::attach(log.clone()).ok();
    let source = common::log(LogParams { kind: LogKind::Exclusive, ..params });
    let mut feed = Tap::attach(source.clone()).unwrap();
    let mut writer = writer(if image.is_some() { &source } else { log });
    let departed = log.writers().add();

    for scribbles in rounds {
        for length in [5000; 12].into_iter().chain([8; 6]) {
            let _ = writer.offer(&[0xc0; 5000][..length]);
        }
        for (start, end, bytes) in datagrams(&mut feed, 1408) {
            let image = image.as_mut().unwrap();
            image.open_to(end);
            if !(image.insert(start, &bytes) && image.advance(end)) {
                image.skip(end, None);
            }
            feed.release_to(end);
        }
        for (place, value) in scribbles {
            let end = writer.written().map_or(0, |end| end.0);
            let offset = match place {
                Place::Trailer(line, word) => exposed.trailer + 128 * line + 8 * word,
                Place::Header(back, word) => {
                    end.wrapping_sub(64 * back) % (4 * TERM as u64) + 8 * word
                }
                Place::Index(entry) => exposed.index + 8 * entry,
            };
            exposed.write(offset, value);
        }

        let _ = (writer.offer_batch(&[[1; 9]; 3]), writer.pad(100), writer.claim(9).is_ok());
        let _ = writer.stream(&[&[1; 3000]]).map(|mut streaming| streaming.resume());
        writer.expect_room();
        writer.expect_delivery();
        let Tail { position: tail, sequence: next } = log.tail();
        for start in [Start::Live, Start::Earliest, Start::Sequence(Sequence(next.0 / 4 * 3))] {
            let point = log.readers().add(start, Role::TETHERED);
            readers.extend(point.and_then(|point| Reader::attach(log.clone(), point, false)));
        }
        for reader in &mut readers {
            reader.poll(500, |item| drop(Got::from(item)));
        }
        readers.drain(2..).for_each(leave);
        let start = tap.scanned();
        (0..500).map_while(|_| tap.next_run(1408)).for_each(drop);
        let _ = tap.earlier_run(start, 1408).map(|run| tap.bytes(start, run.length));
        let _ = (tap.is_corrupt(1408), Tap::attach(log.clone()).map(|mut tap| tap.next_run(1408)));
        tap.release_to(tap.scanned());
        log.remotes().update(remote, tail, 2, Default::default());
        let _ = (
            log.receivers().count_at(tail),
            log.receivers().status(),
            log.receivers().read_to(),
            log.receivers().count(),
        );
        if let Ok(slot) = departed {
            // SAFETY: no writer is ever made for this slot.
            unsafe { log.writers().remove(slot) };
        }
    }
    log.remotes().remove(remote);
    log.end(EndReason::Closed);
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_call_returns(
        kind in prop::sample::select(&[LogKind::Exclusive, LogKind::Shared, LogKind::Image][..]),
        wire_aligned: bool,
        rounds in prop::collection::vec(prop::collection::vec(scribble(), 0..6), 1..12),
    ) {
        let (done, outcome) = mpsc::channel();
        std::thread::spawn(move || {
            exercise(kind, wire_aligned, rounds);
            done.send(())
        });
        prop_assert_eq!(outcome.recv_timeout(Duration::from_secs(30)), Ok(()));
    }
}

#[test]
fn a_head_that_is_no_frame_ends_the_session_as_corrupt() {
    for kind in PUBLISHED {
        for head in [Head::new(1, 0xc0, 31), Head::new(1, 0xc0, TERM), Head::new(2, 0xc0, 64)] {
            let exposed = Exposed::new(params(kind));
            let mut reader = tethered(&exposed.log);
            let mut tap = Tap::attach(exposed.log.clone()).unwrap();
            publish(&mut writer(&exposed.log), 0..3, 8);
            exposed.write(64, head.0);
            let wanted = [Got::Message(0, payload(0, 8)), Got::End(EndReason::Corrupt)];
            assert_eq!(drain(&mut reader), wanted);
            assert!(datagrams(&mut tap, 1408).len() == 1 && tap.is_corrupt(1408));
        }
    }
}

#[test]
fn a_scribbled_tail_does_not_lead_a_reader_round_an_image() {
    let exposed = Exposed::new(datagram_params(LogKind::Image));
    let mut reader = tethered(&exposed.log);
    let mut image = ImageWriter::attach(exposed.log.clone()).unwrap();
    let end = image.open_to(Position(4 * TERM as u64));
    image.skip(end, None);
    exposed.write(exposed.trailer, u64::MAX);
    assert_eq!(drain(&mut reader), [Got::End(EndReason::Corrupt)]);
    assert_eq!((reader.progress().0, exposed.log.ended()), (end, Some(EndReason::Corrupt)));
}
