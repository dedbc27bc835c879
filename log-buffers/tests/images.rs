//! A log goes out through a `Tap` as valid Aeron frames, and comes back through an `ImageWriter`.

mod common;

use common::*;
use proptest::prelude::*;
use termline_log::frame::{DATA, FIRST, Head, LAST, PAD, WHOLE};
use termline_log::*;

const MTU: usize = 1408;

/// Checks datagrams as an Aeron receiver and its fragment assembler do, and returns the messages.
fn read_as_aeron(params: &LogParams, datagrams: &[(Position, Position, Vec<u8>)]) -> Vec<Vec<u8>> {
    let (mut messages, mut partial) = (Vec::new(), None::<Vec<u8>>);
    let mut position = params.start_position.0 as usize;
    for (start, end, bytes) in datagrams {
        assert!(start.0 as usize == position && bytes.len() <= MTU && bytes.len() % 32 == 0);
        while position < end.0 as usize {
            let frame = &bytes[position - start.0 as usize..];
            let int = |at: usize| i32::from_le_bytes(frame[at..at + 4].try_into().unwrap());
            let (length, version, flags) = (int(0) as usize, frame[4], frame[5]);
            let term_id = params.initial_term_id.wrapping_add((position / TERM) as i32);
            let ids = [(position % TERM) as i32, params.session.0, params.stream.0, term_id];
            assert_eq!([8, 12, 16, 20].map(int), ids);
            assert!(version == 0 && length >= 32 && position % TERM + length <= TERM);
            if frame[6..8] == [0, 0] {
                assert!(flags == 0xc0 && partial.is_none(), "a PAD between fragments");
                assert!(length == 32 || frame.len() == 32, "a long PAD must end its datagram");
                assert!(position.is_multiple_of(params.alignment()) || length == 32);
                assert!(
                    position % 4096 + length <= 4096,
                    "a PAD that Aeron Archive takes for torn"
                );
            } else {
                assert!(frame[6..8] == [1, 0] && position.is_multiple_of(params.alignment()));
                assert_eq!(flags & 0x80 != 0, partial.is_none());
                assert!(partial.is_none() || !position.is_multiple_of(TERM));
                partial.get_or_insert_default().extend_from_slice(&frame[32..length]);
                messages.extend(partial.take_if(|_| flags & 0x40 != 0));
            }
            position += length.next_multiple_of(32);
        }
        assert_eq!(position, end.0 as usize);
    }
    messages
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::with_cases(64) })]

    #[test]
    fn a_log_crosses_the_wire_in_any_order(
        kind in prop::sample::select(&PUBLISHED[..]),
        sequenced: bool,
        wire_aligned: bool,
        rounds in prop::collection::vec(
            (prop::collection::vec(prop_oneof![0..100usize, 0..8000usize], 1..12), any::<u64>()),
            1..40,
        ),
    ) {
        let params = LogParams { initial_term_id: i32::MAX - 1, wire_aligned, ..datagram_params(kind) };
        let (source, copy) = (log(params), log(LogParams { kind: LogKind::Image, sequenced, wire_aligned: false, ..params }));
        let (mut tap, mut writer) = (Tap::attach(source.clone()).unwrap(), writer(&source));
        let (mut image, mut reader) = (ImageWriter::attach(copy.clone()).unwrap(), tethered(&copy));
        let (mut sent, mut wire) = (Vec::new(), Vec::new());
        for (lengths, shuffle) in rounds {
            let mut wanted = Vec::new();
            for length in lengths {
                let bytes = payload(sent.len() as u64, length);
                wanted.push(Got::Message(writer.offer(&bytes).unwrap().0, bytes.clone()));
                sent.push(bytes);
            }
            writer.pad(shuffle as usize % 3000).unwrap();
            let mut batch = datagrams(&mut tap, MTU);
            wire.extend(batch.clone());
            batch.sort_by_key(|(start, ..)| (start.0 ^ shuffle).wrapping_mul(0x9e37_79b9_7f4a_7c15));
            prop_assert!(image.open_to(tap.scanned()) >= tap.scanned());
            for (start, _, bytes) in &batch {
                let again = tap.earlier_run(*start, bytes.len()).unwrap();
                prop_assert!(tap.bytes(*start, again.length) == Some(bytes));
                prop_assert!(image.insert(*start, bytes));
            }
            prop_assert_eq!(drain(&mut reader), []);
            prop_assert!(image.advance(tap.scanned()));
            // A late repeat changes nothing.
            prop_assert!(image.insert(batch[0].0, &vec![0xff; batch[0].2.len()]));
            prop_assert!(drain(&mut reader) == wanted);
            prop_assert_eq!(copy.tail(), source.tail());
            tap.release_to(tap.scanned());
        }
        prop_assert!(read_as_aeron(&params, &wire) == sent);
        let last = Sequence(sent.len() as u64 - 1);
        let got = drain(&mut join(&copy, Start::Sequence(last), Role::TETHERED));
        prop_assert!(got == [Got::Message(last.0, sent.pop().unwrap())]);
    }
}

/// An image with a reader, into which a test puts frames of its own making.
struct Received {
    image: ImageWriter,
    reader: Reader,
}

impl Received {
    fn new(params: LogParams) -> Self {
        let log = log(params);
        Self { reader: tethered(&log), image: ImageWriter::attach(log).unwrap() }
    }

    /// Appends a frame at the tail, aligned to 32 bytes as Aeron does it.
    fn push(&mut self, kind: u16, flags: u8, sequence: u64, payload: &[u8]) {
        let (at, length) = (self.image.tail().0, 32 + payload.len());
        let (offset, term) = (at % TERM as u64, at / TERM as u64);
        let header = [Head::new(kind, flags, length).0, offset, term << 32, sequence];
        let frame = [header.map(u64::to_le_bytes).as_flattened(), payload].concat();
        let end = Position(at + length.next_multiple_of(32) as u64);
        self.image.open_to(end);
        assert!(self.image.insert(Position(at), &frame) && self.image.advance(end));
    }

    fn skip(&mut self, bytes: u64, next: Option<u64>) {
        let to = Position(self.image.tail().0 + bytes);
        self.image.open_to(to);
        self.image.skip(to, next.map(Sequence));
    }

    fn drain(&mut self) -> Vec<Got> {
        drain(&mut self.reader)
    }
}

#[test]
fn a_stream_from_aeron_is_numbered_here_and_its_losses_are_not() {
    let mut received = Received::new(LogParams { sequenced: false, ..params(LogKind::Image) });
    received.push(DATA, WHOLE, 99, b"");
    received.push(DATA, FIRST, 99, &[1; 64]);
    received.push(DATA, LAST, 99, &[1; 6]);
    received.skip(96, None);
    received.push(DATA, WHOLE, 99, b"");
    let [empty, long] = [vec![], vec![1; 70]];
    let wanted = [
        Got::Message(0, empty.clone()),
        Got::Message(1, long),
        Got::Lost(None),
        Got::Message(2, empty),
    ];
    assert_eq!(received.drain(), wanted);
}

#[test]
fn a_skip_across_terms_takes_the_messages_that_it_cuts() {
    for next in [Some(8), None] {
        let mut received = Received::new(params(LogKind::Image));
        received.push(DATA, FIRST, 0, &[1; 32]);
        received.skip(2 * TERM as u64, next);
        received.push(DATA, LAST, 7, &[2; 32]);
        received.push(DATA, WHOLE, 8, b"");
        assert_eq!(received.drain(), [Got::Lost(Some(8)), Got::Message(8, vec![])]);
    }
}

#[test]
fn a_skip_of_unknown_extent_at_the_tail_is_not_given_a_count() {
    let mut received = Received::new(params(LogKind::Image));
    received.push(DATA, FIRST, 0, &[1; 32]);
    received.skip(6400, None);
    assert_eq!(received.drain(), [Got::Lost(None)]);
}

#[test]
fn a_first_fragment_over_the_message_limit_is_a_loss() {
    for sequenced in [false, true] {
        let mut received =
            Received::new(LogParams { max_message: 10, sequenced, ..params(LogKind::Image) });
        received.push(DATA, FIRST, 0, &[1; 32]);
        received.push(DATA, LAST, 0, &[1; 32]);
        received.push(DATA, WHOLE, 1, b"");
        assert_eq!(received.drain(), [Got::Lost(sequenced.then_some(1)), Got::Message(1, vec![])]);
    }
}

#[test]
fn an_image_refuses_what_is_out_of_place() {
    let mut received = Received::new(params(LogKind::Image));
    let term = TERM as u64;
    assert!(!received.image.insert(Position(term), &[0; 32]));
    assert!(!received.image.insert(Position(term - 32), &[0; 64]));
    assert!(!received.image.advance(Position(32)));
    assert_eq!(received.image.open_to(Position(u64::MAX)), Position(4 * term));
    (0..4).for_each(|_| received.push(PAD, WHOLE, 0, &[0; TERM - 32]));
    assert_eq!(received.drain(), []);
    // The buffer's previous frame has the right offset, and the wrong term.
    assert_eq!(received.image.open_to(Position(5 * term)), Position(5 * term));
    assert!(!received.image.advance(Position(5 * term)));
}

#[test]
fn a_tap_holds_what_it_may_have_to_send_again() {
    let log = log(datagram_params(LogKind::Exclusive));
    let (mut tap, mut writer) = (Tap::attach(log.clone()).unwrap(), writer(&log));
    fill(&mut writer, 100);
    let all = datagrams(&mut tap, MTU);
    tap.rewind(all[3].0);
    assert!(tap.has_more() && datagrams(&mut tap, MTU) == all[3..]);
    // A slack PAD, the middle of a frame, and beyond the tail.
    for position in [160, 64, 4 * TERM as u64, u64::MAX - 63] {
        assert_eq!(tap.earlier_run(Position(position), MTU), None);
    }
    tap.release_to(Position(TERM as u64 + 192));
    assert_eq!((tap.earlier_run(Position(0), MTU), tap.bytes(Position(0), 32)), (None, None));
    assert!(writer.offer(&[0; 100]).is_ok());
    drop(tap);
    assert_eq!(log.receivers().status().slowest, None);
}

#[test]
fn a_tap_forked_in_a_payload_never_lends_uncommitted_bytes() {
    let log = log(params(LogKind::Exclusive));
    let (mut tap, mut writer) = (Tap::attach(log.clone()).unwrap(), writer(&log));
    writer.offer(&Head::new(DATA, WHOLE, 1024).0.to_le_bytes().repeat(12)).unwrap();
    assert_eq!(tap.next_run(MTU), Some(Run { length: 128, span: 128 }));
    let mut tap = tap.fork(Position(64)).unwrap();
    assert_eq!((tap.next_run(MTU), tap.bytes(Position(160), 8)), (None, None));
    assert!(tap.is_corrupt(MTU));
}

#[test]
fn an_empty_message_where_slack_usually_lies_is_delivered() {
    // Aeron aligns to 32 bytes, so the place of a slack PAD can hold a message.
    let params = LogParams { sequenced: false, ..LogParams::new(LogKind::Image, TERM) };
    let log = Log::anonymous(params, None).unwrap();
    let point = log.readers().add(Start::Live, Role::TETHERED).unwrap();
    let mut reader = Reader::attach(log.clone(), point, false).unwrap();
    let kinds = [DATA, PAD, DATA, PAD, DATA, PAD, DATA, DATA, DATA, PAD];
    let frame = |(kind, offset): (u16, u64)| [Head::new(kind, WHOLE, 32).0, offset, 0, 0];
    let words = kinds.into_iter().zip((0..).step_by(32)).flat_map(frame);
    let bytes: Vec<u8> = words.flat_map(u64::to_le_bytes).collect();
    let mut writer = ImageWriter::attach(log).unwrap();
    assert!(writer.insert(Position(0), &bytes) && writer.advance(Position(320)));

    let mut positions = Vec::new();
    reader.poll(100, |item| {
        let Item::Message(message) = item else { panic!("{item:?}") };
        positions.push(message.position().0);
    });
    assert_eq!(positions, [0, 64, 128, 192, 224, 256]);
}
