//! Slices of any content at any position, unpacked into an image that is being read and sent on.
#![no_main]

use borsh::{BorshDeserialize, BorshSerialize};
use termline_fuzz::{script, sow, steps};
use termline_log::{
    ImageWriter, Log, LogKind, LogParams, Position, Reader, Role, Sequence, Slice, SliceBuffer,
    Start, Tap,
};

const TERM: usize = 64 << 10;

#[derive(BorshSerialize, BorshDeserialize)]
enum Step {
    /// A slice that starts this far from the end of the last.
    Slice { offset: i16, previous: u64, records: Vec<u8> },
    /// Publishes up to the end of the last slice, reads that, and cuts it into slices of this room.
    Advance { room: u8 },
}

fn seeds() -> Vec<Vec<u8>> {
    let slice = |records: &[u8]| Step::Slice { offset: 0, previous: 0, records: records.into() };
    let pad = [&[0xc6, 0x80, 0xff, 0, 0, 0, 0xc0, 0, 0][..], &[0; 8]].concat();
    let starts: [&[u8]; 4] =
        [b"\x02hi\x00", b"\x80\x03abc\xff", b"\xc2\x01\x00a\xc1\x01\x00b", &pad];
    let steps = |start| {
        [slice(start), slice(b"\x05he"), slice(b"\xc4\x03\x00llo\x01!"), Step::Advance { room: 0 }]
    };
    starts.map(|start| script(0, &steps(start))).into()
}

libfuzzer_sys::fuzz_target!(init: sow(seeds(), "slice"), |input: &[u8]| {
    let log = Log::anonymous(LogParams::new(LogKind::Image, TERM), None).unwrap();
    let point = log.readers().add(Start::Live, Role::TETHERED).unwrap();
    let mut reader = Reader::attach(log.clone(), point, false).unwrap();
    let (mut tap, mut image) = (Tap::attach(log.clone()).unwrap(), ImageWriter::attach(log).unwrap());
    let mut end = Position(0);
    for step in steps(input, 64).1 {
        match step {
            Step::Slice { offset, previous, records } => {
                let start = Position(end.0.saturating_add_signed(offset.into()));
                let published = |tap: &Tap| {
                    let from = tap.scanned().0.saturating_sub(256).max(tap.oldest().0);
                    tap.bytes(Position(from), (tap.scanned().0 - from) as usize).map(<[u8]>::to_vec)
                };
                let before = published(&tap);
                image.open_to(Position(start.0 + TERM as u64));
                let extent = image.unpack(start, Sequence(previous), &records);
                assert_eq!(extent, image.measure(start, &records));
                assert_eq!(published(&tap), before, "a slice changed published frames");
                end = extent.map_or(end, |extent| extent.end);
            }
            Step::Advance { room } => {
                image.advance(end);
                reader.poll(4 * TERM, |_| {});
                let room = Slice::MIN_ROOM + usize::from(room) * 8;
                let mut bytes = vec![0; room + Slice::SPARE];
                loop {
                    let mut whole = true;
                    let gather = |_, _, _| whole = false;
                    let out = SliceBuffer { bytes: &mut bytes, room, max_frame: TERM, gather };
                    let Some(slice) = tap.next_slice(Position(u64::MAX), out) else { break };
                    let extent = image.measure(slice.start.position(), &bytes[..slice.copied]);
                    assert!(!whole || extent.map(|it| it.end) == Some(tap.cut().position()));
                }
                tap.release_to(tap.scanned());
            }
        }
    }
});
