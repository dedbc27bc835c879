//! Datagrams of DATA and PAD frames, and heartbeats.

use termline_log::frame::{DATA, HEADER_LENGTH, Head, PAD, WHOLE, WIRE_ALIGNMENT, align};

use super::{Ack, Cursor, Frame, Ids, Packet, Place};

const END: u8 = 0x20;
const REVOKED: u8 = 0x10;

/// A slice of one term: whole frames that follow one another.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Data<'a> {
    pub ids: Ids,
    pub place: Place,
    pub frames: &'a [u8],
    /// How far the frames reach in the log: further than their bytes if the last is a long PAD.
    pub span: usize,
    /// A piggybacked acknowledgement of a session that runs the other way.
    pub ack: Option<Ack>,
}

/// A sender's position, when it has nothing else to say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Heartbeat {
    pub ids: Ids,
    pub place: Place,
    /// The session ends here.
    pub end: bool,
    /// What has not arrived will not be sent.
    pub revoked: bool,
}

impl Heartbeat {
    pub fn encode(&self) -> Packet {
        let flags = WHOLE | (u8::from(self.end) * END) | (u8::from(self.revoked) * REVOKED);
        let mut packet = Packet::new(DATA, flags, 0);
        packet.u32(self.place.offset).ids(self.ids).u32(self.place.term_id as u32).u64(0);
        packet
    }
}

#[inline]
pub(super) fn parse(first: Head, datagram: &[u8]) -> Option<Frame<'_>> {
    let mut cursor = Cursor(datagram.get(8..HEADER_LENGTH)?);
    let (offset, ids, term_id) = (cursor.u32()?, cursor.ids()?, cursor.u32()? as i32);
    let place = Place { term_id, offset };
    if !datagram.len().is_multiple_of(WIRE_ALIGNMENT) {
        return None;
    }
    if first.length() == 0 && datagram.len() == HEADER_LENGTH {
        let has = |flags: u8| first.flags() & flags == flags;
        let heartbeat = Heartbeat { ids, place, end: has(END), revoked: has(END | REVOKED) };
        return Some(Frame::Heartbeat(heartbeat));
    }

    let mut span = 0;
    while let Some(rest) = datagram.get(span..).filter(|rest| !rest.is_empty()) {
        let mut cursor = Cursor(rest);
        let head = Head(cursor.u64()?);
        if head.kind() > DATA {
            let (frames, ack) = (&datagram[..span], Some(Ack::parse(rest)?));
            return Some(Frame::Data(Data { ids, place, frames, span, ack }));
        }
        let room = if head.kind() == PAD { i32::MAX as usize } else { rest.len() };
        if !head.fits(room) || cursor.u32()? != offset.wrapping_add(span as u32) {
            return None;
        }
        let stride = align(head.length(), WIRE_ALIGNMENT);
        span += stride;
        // A run of equal frames is checked at a fixed stride, so no load has to wait for the one
        // before.
        for frame in rest.get(stride..).unwrap_or_default().chunks_exact(stride) {
            let mut cursor = Cursor(frame);
            if cursor.u64()? != head.0 || cursor.u32()? != offset.wrapping_add(span as u32) {
                break;
            }
            span += stride;
        }
    }
    Some(Frame::Data(Data { ids, place, frames: datagram, span, ack: None }))
}
