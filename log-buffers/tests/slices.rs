//! A log goes out as slices, and an image rebuilds the same frames from them.

mod common;

use common::*;
use proptest::prelude::*;
use termline_log::frame::{DATA, Head};
use termline_log::*;

const MAX_FRAME: usize = 1408;
const END: Position = Position(u64::MAX);

/// A slice as it travels.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Sent {
    start: Position,
    end: Position,
    previous: Sequence,
    records: Vec<u8>,
    /// How many of its bytes stayed in the log.
    gathered: usize,
}

/// Cuts the next new slice or, given a cut and an end, an earlier one.
fn cut(tap: &mut Tap, room: usize, again: Option<(&mut Cut, Position)>) -> Option<Sent> {
    let (mut bytes, mut long) = (vec![0; room + Slice::SPARE], Vec::new());
    let gather = |offset, position, length| long.push((offset, position, length));
    let out = SliceBuffer { bytes: &mut bytes, room, max_frame: MAX_FRAME, gather };
    let (slice, end) = match again {
        None => (tap.next_slice(END, out)?, tap.cut().position()),
        Some((cut, end)) => (tap.earlier_slice(cut, end, out)?, cut.position()),
    };
    bytes.truncate(slice.copied);
    for (offset, position, length) in long.into_iter().rev() {
        bytes.splice(offset..offset, tap.bytes(position, length).unwrap().iter().copied());
    }
    assert!(bytes.len() == slice.length && slice.length <= room);
    let (start, gathered) = (slice.start.position(), slice.length - slice.copied);
    Some(Sent { start, end, previous: slice.previous, records: bytes, gathered })
}

fn slices(tap: &mut Tap, room: usize) -> Vec<Sent> {
    std::iter::from_fn(|| cut(tap, room, None)).collect()
}

/// The slices that replace `lost`.
fn resend(tap: &mut Tap, lost: &Sent, room: usize) -> Vec<Sent> {
    let mut from = tap.cut_at(lost.start).unwrap();
    std::iter::from_fn(|| cut(tap, room, Some((&mut from, lost.end)))).collect()
}

fn receive(image: &mut ImageWriter, sent: &Sent) {
    image.open_to(sent.end);
    let measured = image.measure(sent.start, &sent.records);
    assert_eq!(image.unpack(sent.start, sent.previous, &sent.records), measured);
    assert_eq!(measured.unwrap().end, sent.end);
}

fn image_of(params: LogParams) -> ImageWriter {
    ImageWriter::attach(log(LogParams { kind: LogKind::Image, wire_aligned: false, ..params }))
        .unwrap()
}

/// The position, header and payload of each frame that `tap` has not handed out, slack included.
fn frames(tap: &mut Tap) -> Vec<(u64, Vec<u8>)> {
    let mut frames = Vec::new();
    for (start, _, bytes) in datagrams(tap, MAX_FRAME) {
        let mut offset = 0;
        while let Some(head) = bytes.get(offset..).and_then(<[u8]>::first_chunk) {
            let head = Head(u64::from_le_bytes(*head));
            let length = if head.kind() == DATA { head.length() } else { 32 };
            frames.push((start.0 + offset as u64, bytes[offset..][..length].to_vec()));
            offset += head.length().next_multiple_of(32);
        }
    }
    frames
}

/// A message of this length, or an abandoned claim.
fn messages() -> impl Strategy<Value = Vec<(usize, bool)>> {
    let length = prop_oneof![4 => 0..140usize, 1 => 0..8000usize];
    prop::collection::vec((length, prop::bool::weighted(0.05)), 1..16)
}

fn rooms() -> impl Strategy<Value = usize> {
    prop_oneof![Slice::MIN_ROOM..80, Just(1383), 80..9000usize]
}

fn offer(writer: &mut Writer, messages: &[(usize, bool)]) {
    for &(length, abandoned) in messages {
        match abandoned {
            true => drop(writer.claim(length % 1000).unwrap()),
            false => drop(writer.offer(&payload(length as u64, length)).unwrap()),
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::with_cases(96) })]

    #[test]
    fn a_relay_and_its_receiver_rebuild_the_same_frames_under_loss_and_reordering(
        kind in prop::sample::select(&PUBLISHED[..]),
        wire_aligned: bool,
        rounds in prop::collection::vec((messages(), rooms(), rooms(), any::<u64>()), 1..60),
    ) {
        let params = LogParams { initial_term_id: i32::MAX - 1, wire_aligned, ..datagram_params(kind) };
        let mut writer = writer(&log(params));
        let mut images = [image_of(params), image_of(params)];
        let logs = [writer.log(), images[0].log(), images[1].log()];
        let [mut taps, mut checks] = [(); 2].map(|()| logs.map(|log| Tap::attach(log.clone()).unwrap()));
        for (messages, room, smaller, seed) in rounds {
            offer(&mut writer, &messages);
            let expected = frames(&mut checks[0]);
            for (hop, image) in images.iter_mut().enumerate() {
                let sent = slices(&mut taps[hop], room);
                // All but the last are full.
                prop_assert!(sent.iter().rev().skip(1).all(|it| it.records.len() == room));
                let (mut arriving, mut random) = (Vec::new(), seed | 1);
                for slice in &sent {
                    random = random.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
                    let copies = match random % 8 {
                        0 => resend(&mut taps[hop], slice, smaller),
                        1 => [resend(&mut taps[hop], slice, smaller), vec![slice.clone()]].concat(),
                        _ => vec![slice.clone()],
                    };
                    arriving.extend(copies.into_iter().map(|it| (random >> 32, it)));
                }
                arriving.sort_by_key(|&(order, _)| order);
                arriving.iter().for_each(|(_, slice)| receive(image, slice));
                prop_assert!(image.advance(taps[hop].scanned()));
                // Late copies change nothing that has been published.
                arriving.iter().for_each(|(_, slice)| receive(image, slice));
                prop_assert_eq!(&frames(&mut checks[hop + 1]), &expected);
            }
            slices(&mut taps[2], 9000);
            taps.iter_mut().chain(&mut checks).for_each(|tap| tap.release_to(END));
        }
    }

    #[test]
    fn a_frame_is_published_when_its_last_byte_arrives_and_not_before(
        messages in messages(),
        room in rooms(),
        wire_aligned: bool,
    ) {
        let params = LogParams { wire_aligned, ..datagram_params(LogKind::Exclusive) };
        let (mut writer, mut image) = (writer(&log(params)), image_of(params));
        let mut tap = Tap::attach(writer.log().clone()).unwrap();
        offer(&mut writer, &messages);
        while let Some(sent) = cut(&mut tap, room, None) {
            receive(&mut image, &sent);
            prop_assert!(image.advance(sent.end));
            prop_assert_eq!(image.tail(), tap.scanned());
            let last_frame = image.measure(sent.start, &sent.records).unwrap().last_frame;
            prop_assert!(last_frame.is_none_or(|frame| frame == tap.scanned()));
        }
        prop_assert_eq!(image.tail(), writer.log().tail().position);
    }

    #[test]
    fn no_records_reach_what_has_been_published(
        start in prop_oneof![0..400u64, 65_400..65_600u64],
        records in prop::collection::vec(prop_oneof![any::<u8>(), 0xc0..=0xc8u8, Just(0)], 0..200),
    ) {
        let params = datagram_params(LogKind::Exclusive);
        let (mut writer, mut image) = (writer(&log(params)), image_of(params));
        let (mut tap, mut reader) = (Tap::attach(writer.log().clone()).unwrap(), tethered(image.log()));
        publish(&mut writer, 0..2, 50);
        receive(&mut image, &slices(&mut tap, 1000)[0]);
        prop_assert!(image.advance(tap.scanned()));

        for start in [start, start / 32 * 32].map(Position) {
            let extent = image.unpack(start, Sequence(7), &records);
            prop_assert_eq!(extent, image.measure(start, &records));
            prop_assert!(extent.is_none_or(|it| it.end > start && it.first_frame.0 % 32 == 0));
        }
        prop_assert_eq!(drain(&mut reader), published(0..2, 50));
    }
}

fn only_slice(lengths: &[usize]) -> Sent {
    let mut writer = writer(&log(datagram_params(LogKind::Exclusive)));
    let mut tap = Tap::attach(writer.log().clone()).unwrap();
    lengths.iter().for_each(|&length| _ = writer.offer(&vec![7; length]).unwrap());
    let [slice] = slices(&mut tap, 9000).try_into().unwrap();
    slice
}

#[test]
fn records_have_their_layout() {
    let record = |tag: &[u8], length| [tag, &vec![7; length]].concat();
    let expected = [
        record(&[0], 0),
        record(&[127], 127),
        record(&[0x81, 0x2c], 300),
        record(&[0xc2, 0x60, 0x05], 1376),
        record(&[0xc1, 4, 0], 4),
    ];
    let slice = only_slice(&[0, 127, 300, 1380]);
    assert_eq!((slice.records, slice.previous), (expected.concat(), Sequence(u64::MAX)));
}

#[test]
fn a_wire_aligned_log_costs_one_byte_in_each_slice() {
    let params = LogParams { wire_aligned: true, ..datagram_params(LogKind::Exclusive) };
    let mut writer = writer(&log(params));
    let mut tap = Tap::attach(writer.log().clone()).unwrap();
    [0, 48, 0, 300].into_iter().for_each(|length| _ = writer.offer(&vec![7; length]).unwrap());
    let [slice] = slices(&mut tap, 9000).try_into().unwrap();
    assert_eq!(slice.records, [&[0xc8, 0, 48][..], &[7; 48], &[0, 0x81, 0x2c], &[7; 300]].concat());
    assert_eq!(slice.end, Position(32 + 96 + 32 + 352));
}

#[test]
fn long_payloads_stay_in_the_log() {
    assert_eq!(only_slice(&[40, 1376, 100, 1376]).gathered, 2 * 1376);
}

#[test]
fn a_resend_from_any_position_gets_past_that_position_in_one_slice() {
    let mut writer = writer(&log(datagram_params(LogKind::Exclusive)));
    let mut tap = Tap::attach(writer.log().clone()).unwrap();
    [1000, 0, 40].into_iter().for_each(|length| _ = writer.offer(&vec![7; length]).unwrap());
    slices(&mut tap, 9000);
    for position in (0..tap.scanned().0).map(Position) {
        let mut from = tap.cut_at(position).unwrap();
        let sent = cut(&mut tap, 39, Some((&mut from, END))).unwrap();
        assert!((sent.start..sent.end).contains(&position), "{position:?}");
    }
}

#[test]
fn malformed_records_are_refused() {
    let image = image_of(datagram_params(LogKind::Exclusive));
    let any = |head: Head| [&[0xc6][..], &head.0.to_le_bytes(), &[0; 8]].concat();
    for (what, start, records) in [
        ("no record", 0, vec![]),
        ("only filler", 0, vec![0xff, 0xff]),
        ("unaligned start", 8, vec![1, 7]),
        ("unknown tag", 0, vec![0xc9, 0, 0]),
        ("only the alignment", 0, vec![0xc8]),
        ("alignment after a record", 0, vec![1, 7, 0xc8, 1, 7]),
        ("cut tag", 0, vec![1, 7, 0xc3, 1]),
        ("rest after a record", 0, vec![1, 7, 0xc4, 1, 0, 7]),
        ("rest of nothing", 40, vec![0xc4, 0, 0, 1, 7]),
        ("rest beyond the term", TERM - 8, vec![0xc4, 9, 0, 7]),
        ("frame beyond the term", TERM - 64, vec![33, 7]),
        ("frame over the MTU", 0, vec![0x85, 0x61, 7]),
        ("length under a header", 0, any(Head::new(DATA, 0xc0, 31))),
        ("unknown type", 0, any(Head::new(2, 0xc0, 32))),
    ] {
        assert_eq!(image.measure(Position(start as u64), &records), None, "{what}");
    }
}

#[test]
fn a_relay_passes_on_a_loss_and_a_frame_whose_slack_has_yet_to_come() {
    let params = datagram_params(LogKind::Exclusive);
    let (mut writer, mut relay, mut image) =
        (writer(&log(params)), image_of(params), image_of(params));
    let [mut source, mut onward] =
        [writer.log(), relay.log()].map(|it| Tap::attach(it.clone()).unwrap());
    let mut reader = tethered(image.log());
    publish(&mut writer, 0..3, 40);
    let [(_, _, bytes)] = datagrams(&mut source, MAX_FRAME).try_into().unwrap();

    // The first frame arrives without its slack, and all up to the third is then lost.
    assert!(relay.insert(Position(0), &bytes[..96]) && relay.advance(Position(96)));
    let mut sent = slices(&mut onward, 1000);
    relay.skip(Position(256), Some(Sequence(2)));
    assert!(relay.insert(Position(256), &bytes[256..]) && relay.advance(Position(384)));
    sent.extend(slices(&mut onward, 1000));
    sent.iter().for_each(|slice| receive(&mut image, slice));
    assert!(image.advance(Position(384)));
    let expected = [published(0..1, 40), vec![Got::Lost(Some(1))], published(2..3, 40)];
    assert_eq!(drain(&mut reader), expected.concat());
}
