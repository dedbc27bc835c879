//! Datagrams that carry a slice of a log. `termline_log` reads and writes the records.
//!
//! ```text
//!  0            4      5           9         13            17                  25
//! +------------+------+-----------+---------+-------------+-------------------+---------+-------+
//! | session id | mark | stream id | term id | term offset | previous sequence | records | [ack] |
//! +------------+------+-----------+---------+-------------+-------------------+---------+-------+
//! ```
//!
//! The mark lies where a frame has its version, so that Aeron and the first release drop the datagram.

use termline_log::{Sequence, SessionId, StreamId};

use super::{Ack, Cursor, Frame, Ids, Place};

const MARK_OFFSET: usize = 4;
const MARK: u8 = 0x80;
/// The mark of a slice that is followed by an [`Ack`].
const MARK_WITH_ACK: u8 = 0x81;

/// A part of a session, which may begin and end within a message.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Slice<'a> {
    pub header: SliceHeader,
    pub records: &'a [u8],
    /// A piggybacked acknowledgement of a session that runs the other way.
    pub ack: Option<Ack>,
}

/// What places a slice in its session, whichever other datagrams arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SliceHeader {
    pub ids: Ids,
    pub place: Place,
    /// The sequence that the first record counts on from.
    pub previous: Sequence,
}

impl SliceHeader {
    pub const LENGTH: usize = 25;

    #[inline]
    pub fn encode(&self, out: &mut [u8; Self::LENGTH]) {
        out[..4].copy_from_slice(&self.ids.session.0.to_le_bytes());
        out[MARK_OFFSET] = MARK;
        out[5..9].copy_from_slice(&self.ids.stream.0.to_le_bytes());
        out[9..13].copy_from_slice(&self.place.term_id.to_le_bytes());
        out[13..17].copy_from_slice(&self.place.offset.to_le_bytes());
        out[17..].copy_from_slice(&self.previous.0.to_le_bytes());
    }

    /// Changes an encoded header to say that an [`Ack`] follows the records.
    pub fn announce_ack(encoded: &mut [u8]) {
        encoded[MARK_OFFSET] = MARK_WITH_ACK;
    }
}

#[inline]
pub(super) fn parse(datagram: &[u8]) -> Option<Frame<'_>> {
    let mut cursor = Cursor(datagram);
    let (session, [mark]) = (SessionId(cursor.u32()? as i32), cursor.take()?);
    let ids = Ids { session, stream: StreamId(cursor.u32()? as i32) };
    let header = SliceHeader { ids, place: cursor.place()?, previous: Sequence(cursor.u64()?) };
    let (records, ack) = match mark {
        MARK => (cursor.0, None),
        MARK_WITH_ACK => {
            let (records, ack) = cursor.0.split_last_chunk::<{ Ack::FIELDS_LENGTH }>()?;
            (records, Some(Ack::parse_fields(&mut Cursor(ack))?))
        }
        _ => return None,
    };
    Some(Frame::Slice(Slice { header, records, ack }))
}
