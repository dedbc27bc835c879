use std::time::Duration;

use proptest::prelude::*;
use termline_log::{EndReason, LogKind, Sequence};

use termline_log::{Departures, Missed, Position};

use super::*;

const IDS: Ids = Ids { stream: StreamId(7), session: SessionId(-2) };

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// A frame header for [`IDS`] in term 9, then `body` zero bytes.
fn frame(kind: u16, length: u32, offset: u32, body: usize) -> Vec<u8> {
    let header = [length, u32::from(kind) << 16 | 0xC000, offset, -2i32 as u32, 7, 9, 0, 0];
    [words(&header), vec![0; body]].concat()
}

fn params() -> LogParams {
    let base = LogParams::new(LogKind::Image, 65536);
    LogParams { session: IDS.session, stream: IDS.stream, initial_term_id: i32::MAX, ..base }
}

#[test]
fn control_frames_have_aerons_layout() {
    let (session, place) = (-2i32 as u32, Place { term_id: 9, offset: 64 });
    let setup = Setup {
        ids: IDS,
        initial_term_id: 8,
        place,
        term_length: 65536,
        mtu: 1408,
        ttl: 3,
        group: true,
        hello: None,
    };
    assert_eq!(*setup.encode(), words(&[40, 0x5_4000, 64, session, 7, 8, 9, 65536, 1408, 3]));

    let status = Status { ids: IDS, place, window: 99, receiver: 5, ..Status::default() };
    assert_eq!(*status.encode(), words(&[36, 0x3_0000, session, 7, 9, 64, 99, 5, 0]));
    let tagged = Status { tag: Some(6), finished: true, ..status };
    assert_eq!(*tagged.encode(), words(&[44, 0x3_4000, session, 7, 9, 64, 99, 5, 0, 6, 0]));

    // The second term's id has wrapped.
    let nak = Nak::encode(&params(), &(65600..65728), &[]);
    assert_eq!(*nak, words(&[28, 0x2_0000, session, 7, i32::MIN as u32, 64, 128]));

    let rttm = Rttm::request(IDS, 5, 4);
    assert_eq!(*rttm.encode(), words(&[40, 0x6_8000, session, 7, 4, 0, 0, 0, 5, 0]));

    let heartbeat = Heartbeat { ids: IDS, place, end: true, revoked: false };
    assert_eq!(*heartbeat.encode(), words(&[0, 0x1_E000, 64, session, 7, 9, 0, 0]));
    assert_eq!(parse(&heartbeat.encode()), Some(Frame::Heartbeat(heartbeat)));
}

#[test]
fn extensions_come_back_and_leave_the_stated_length_alone() {
    let ack = Ack { ids: IDS, image: 1, consumed: 2, received: 3, edge: 4 };
    let echo = Echo {
        timestamp: 5,
        held: Duration::from_nanos(6),
        bytes_sent: 7,
        bytes_received: 8,
        credit: 9,
    };
    let report = Report {
        stall: Some(termline_log::Stall::DiskFull),
        roster: Roster { known: 1, droppable: 2, tagged: 3, slowest: 4, shed: 5 },
        ack,
        node: 9,
        serial: 10,
        joined: 11,
        subscribers: 12,
        missed: Some(Missed { lost_before: Position(17), ..Missed::before(Position(18), 3) }),
        left: Departures {
            position: Position(13),
            receivers: 14,
            missed: Missed { dropped_before: Position(19), ..Missed::default() },
        },
        refetches: true,
        slices: true,
        cheap_runs: true,
        rests: true,
        echo: Some(echo),
        run: 15,
        buffer: 16,
    };
    let status = Status { tag: Some(1), report: Some(report), ..Status::default() };
    assert_eq!(status.encode()[..4], 44u32.to_le_bytes());
    assert_eq!(parse(&status.encode()), Some(Frame::Status(status)));

    let probe = Probe {
        position: 1,
        bytes_sent: 2,
        round_trip: (Duration::from_nanos(3), Duration::from_nanos(4)),
        awaits: true,
        end: Some(EndReason::PublisherDied),
        gone: Some(Gone { below: 5, next_sequence: 6 }),
        run: 7,
        credit: 8,
        receipt: Some(9),
    };
    let rttm = Rttm { probe: Some(probe), ..Rttm::request(IDS, 0, 4) };
    assert_eq!(parse(&rttm.encode()), Some(Frame::Rttm(rttm)));

    let ranges: Vec<_> = (0..=MAX_NAK_RANGES as u64).map(|n| n * 4096..n * 4096 + 64).collect();
    let packet = Nak::encode(&params(), &ranges[0], &ranges[1..]);
    let Some(Frame::Nak(nak)) = parse(&packet) else { panic!("not a NAK") };
    assert_eq!(nak.ranges(&params()).collect::<Option<Vec<_>>>(), Some(ranges));

    let datagram = [&frame(DATA, 40, 0, 32)[..], &ack.encode()].concat();
    let Some(Frame::Data(data)) = parse(&datagram) else { panic!("not data") };
    assert_eq!((data.frames.len(), data.span, data.ack), (64, 64, Some(ack)));
}

#[test]
fn a_slice_has_its_layout_and_a_version_that_no_frame_has() {
    let place = Place { term_id: 9, offset: 77 };
    let (header, mut bytes) = (SliceHeader { ids: IDS, place, previous: Sequence(5) }, [0; 25]);
    header.encode(&mut bytes);
    assert_eq!(bytes[..], [words(&[-2i32 as u32]), vec![0x80], words(&[7, 9, 77, 5, 0])].concat());
    let mut datagram = [&bytes[..], b"\x02hi"].concat();
    let slice = Slice { header, records: b"\x02hi", ack: None };
    assert_eq!(parse(&datagram), Some(Frame::Slice(Slice { ..slice })));
    assert_eq!(parse(&bytes[..24]), None);

    let ack = Ack { ids: IDS, image: 1, consumed: 2, received: 3, edge: 4 };
    SliceHeader::announce_ack(&mut datagram);
    assert_eq!(parse(&datagram), None);
    datagram.extend_from_slice(&ack.fields());
    assert_eq!(parse(&datagram), Some(Frame::Slice(Slice { ack: Some(ack), ..slice })));
    datagram[4] = 0x83;
    assert_eq!(parse(&datagram), None);

    let (header, padding) = Rttm::mtu_probe(IDS, 1472);
    let datagram = [&header, padding].concat();
    let Some(Frame::Rttm(probe)) = parse(&datagram) else { panic!("no RTTM") };
    assert_eq!(
        (datagram.len(), probe.answer().probed_length(), probe.probe),
        (1472, Some(1472), None)
    );
}

#[test]
fn only_a_final_pad_may_reach_past_its_datagram() {
    let datagram = [frame(DATA, 33, 64, 32), frame(PAD, 4096, 128, 0)].concat();
    let Some(Frame::Data(data)) = parse(&datagram) else { panic!("not data") };
    assert_eq!((data.frames.len(), data.span), (96, 64 + 4096));

    for (what, datagram) in [
        ("cut frame", frame(DATA, 100, 0, 32)),
        ("unaligned length", frame(DATA, 40, 0, 8)),
        ("length under a header", frame(DATA, 31, 0, 0)),
        ("negative length", frame(PAD, u32::MAX, 0, 0)),
        ("trailing zeros", frame(DATA, 32, 0, 32)),
        ("wrong second offset", [frame(DATA, 32, 0, 0), frame(DATA, 32, 64, 0)].concat()),
        ("control after data", [frame(DATA, 32, 0, 0), frame(STATUS, 32, 32, 0)].concat()),
        ("unknown type", frame(9, 32, 0, 0)),
        ("short status", frame(STATUS, 32, 0, 0)),
        ("empty", vec![]),
    ] {
        assert_eq!(parse(&datagram), None, "{what}");
    }
}

proptest! {
    #[test]
    fn no_bytes_make_the_parser_panic(
        kind in 0..12u16,
        version in prop::sample::select(&[0, 0, 0x80, 0x81][..]),
        length in 0..200u32,
        rest in prop::collection::vec(any::<u8>(), 0..300),
    ) {
        let datagram = [words(&[length, u32::from(kind) << 16 | version]), rest].concat();
        match parse(&datagram) {
            Some(Frame::Data(data)) => prop_assert!(data.span >= data.frames.len()),
            Some(Frame::Nak(nak)) => prop_assert!(nak.ranges(&params()).count() > 0),
            _ => {}
        }
    }
}
