//! Reading and writing little-endian fields in order.

use std::ops::Deref;

use termline_log::frame::Head;
use termline_log::{SessionId, StreamId};

use super::{Ids, Place};

/// Control datagrams stay short enough to pass any path, even one that drops full-sized data.
const MAX_PACKET: usize = 512;

/// The unread part of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cursor<'a>(pub &'a [u8]);

impl Cursor<'_> {
    #[inline]
    pub fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    /// A session id, then a stream id.
    #[inline]
    pub fn ids(&mut self) -> Option<Ids> {
        Some(Ids { session: SessionId(self.u32()? as i32), stream: StreamId(self.u32()? as i32) })
    }

    /// A term id, then a term offset.
    pub fn place(&mut self) -> Option<Place> {
        Some(Place { term_id: self.u32()? as i32, offset: self.u32()? })
    }
}

/// A control datagram being built, or built.
pub(crate) struct Packet {
    bytes: [u8; MAX_PACKET],
    length: usize,
}

impl Packet {
    pub(super) const EMPTY: Self = Self { bytes: [0; MAX_PACKET], length: 0 };

    /// Starts a frame whose stated length is `length`.
    pub(super) fn new(kind: u16, flags: u8, length: usize) -> Self {
        let mut packet = Self::EMPTY;
        packet.u64(Head::new(kind, flags, length).0);
        packet
    }

    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
        self
    }

    pub(super) fn u32(&mut self, value: u32) -> &mut Self {
        self.put(&value.to_le_bytes())
    }

    pub(super) fn u64(&mut self, value: u64) -> &mut Self {
        self.put(&value.to_le_bytes())
    }

    pub(super) fn ids(&mut self, ids: Ids) -> &mut Self {
        self.u32(ids.session.0 as u32).u32(ids.stream.0 as u32)
    }

    pub(super) fn place(&mut self, place: Place) -> &mut Self {
        self.u32(place.term_id as u32).u32(place.offset)
    }
}

impl Deref for Packet {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}
