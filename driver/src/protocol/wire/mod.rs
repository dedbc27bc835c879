//! Aeron's datagrams, and Termline's additions to them. `docs/wire.md` draws the layouts.

mod bytes;
mod control;
mod data;
mod extension;
mod slice;

pub(crate) use bytes::Packet;
pub(crate) use control::{Nak, Rttm, Setup, Status};
pub(crate) use data::{Data, Heartbeat};
pub(crate) use extension::{Ack, Echo, Gone, Hello, MAX_NAK_RANGES, Probe, Proof, Report, Roster};
pub(crate) use slice::{Slice, SliceHeader};
use termline_log::frame::{DATA, Head, PAD, WIRE_ALIGNMENT};
use termline_log::{LogParams, SessionId, StreamId};

use bytes::Cursor;

const NAK: u16 = 2;
const STATUS: u16 = 3;
const ERROR: u16 = 4;
const SETUP: u16 = 5;
const RTTM: u16 = 6;
const RESOLUTION: u16 = 7;
const RESPONSE_SETUP: u16 = 11;

/// The stream and session that a frame is about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ids {
    pub stream: StreamId,
    pub session: SessionId,
}

impl Ids {
    pub fn of(params: &LogParams) -> Self {
        Self { stream: params.stream, session: params.session }
    }
}

/// A position as the wire gives it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    pub term_id: i32,
    pub offset: u32,
}

impl Place {
    pub fn of(params: &LogParams, position: u64) -> Self {
        Self { term_id: params.term_id(position), offset: params.term_offset(position) as u32 }
    }

    /// The position, if this is an aligned place in a term of the session, or the end of its last.
    #[inline]
    pub fn position(self, params: &LogParams) -> Option<u64> {
        self.byte_position(params).filter(|position| position.is_multiple_of(WIRE_ALIGNMENT as u64))
    }

    /// The same for a place that need not be aligned, because a slice may end at any byte.
    #[inline]
    pub fn byte_position(self, params: &LogParams) -> Option<u64> {
        let terms = u64::from(self.term_id.wrapping_sub(params.initial_term_id) as u32);
        let offset = self.offset as usize;
        (offset < params.term_length)
            .then(|| terms * params.term_length as u64 + offset as u64)
            .filter(|&position| position <= params.max_position())
    }
}

/// A well-formed datagram.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Frame<'a> {
    Data(Data<'a>),
    Slice(Slice<'a>),
    Heartbeat(Heartbeat),
    Setup(Setup),
    Status(Status),
    Nak(Nak<'a>),
    Rttm(Rttm),
    /// A receiver's application has rejected the session.
    Rejection {
        ids: Ids,
        receiver: i64,
        text: &'a [u8],
    },
    /// One of Aeron's frames that Termline has no use for.
    Ignored,
}

/// Reads a datagram, checking all that can be checked without knowing its session.
#[inline]
pub(crate) fn parse(datagram: &[u8]) -> Option<Frame<'_>> {
    let mut cursor = Cursor(datagram);
    let head = Head(cursor.u64()?);
    if head.version() != 0 {
        return slice::parse(datagram);
    }
    if head.length() > i32::MAX as usize {
        return None;
    }
    if matches!(head.kind(), DATA | PAD) {
        return data::parse(head, datagram);
    }
    // What follows the stated length is where extensions go.
    let after = Cursor(datagram.get(head.length()..)?);
    Some(match head.kind() {
        SETUP => Frame::Setup(Setup::parse(head, cursor, after)?),
        STATUS => Frame::Status(Status::parse(head, cursor, after)?),
        NAK => Frame::Nak(Nak::parse(cursor, after)?),
        RTTM => Frame::Rttm(Rttm::parse(head, cursor, after)?),
        ERROR => {
            let (ids, receiver) = (cursor.ids()?, cursor.u64()? as i64);
            let (_tag, _code, length) = (cursor.u64()?, cursor.u32()?, cursor.u32()? as usize);
            let text =
                cursor.0.get(..length).filter(|_| length < 1024 && 40 + length <= head.length())?;
            Frame::Rejection { ids, receiver, text }
        }
        RESOLUTION | RESPONSE_SETUP => Frame::Ignored,
        _ => return None,
    })
}

#[cfg(test)]
mod tests;
