//! What Termline drivers add for each other, after a control frame's stated length.
//!
//! Each extension starts with a magic and a word of flags. Later versions may append fields, so
//! bytes after the known ones are ignored.

use std::time::Duration;

use termline_log::frame::Head;
use termline_log::{Departures, EndReason, Missed, Position, Stall};

use super::{Cursor, Ids, Packet};
use crate::protocol::time::nanos;

const MAGIC: u32 = u32::from_le_bytes(*b"TLX1");
/// Aeron's frame type for extensions.
const EXTENSION: u16 = 0xFFFF;

/// How many ranges a NAK may add to its first.
pub(crate) const MAX_NAK_RANGES: usize = 39;

pub(super) fn begin(packet: &mut Packet, flags: u32) -> &mut Packet {
    packet.u32(MAGIC).u32(flags)
}

/// The flags of the extension at `cursor`, if there is one.
pub(super) fn open(cursor: &mut Cursor) -> Option<u32> {
    cursor.u32().filter(|&magic| magic == MAGIC).and_then(|_| cursor.u32())
}

/// Follows a SETUP, and shows that the sender is Termline and numbers its messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hello {
    /// Names the sending transport for as long as it runs.
    pub node: u64,
    /// The sender's clock, to be echoed.
    pub timestamp: u64,
    /// The number of the first message from the join position on.
    pub sequence: u64,
    /// What the sender no longer has.
    pub gone: Gone,
    pub max_message: u64,
    /// Tells this session from any other with the same ids, which an application may choose.
    pub run: u64,
    /// Whether the sender keeps within the receiver's socket buffer whatever the window is.
    pub counts_buffer: bool,
    /// Whether the sender answers a challenge with a [`Proof`].
    pub proves: bool,
    /// Whether the sender accepts an offer to rest.
    pub rests: bool,
}

impl Hello {
    const COUNTS_BUFFER: u32 = 1;
    const PROVES: u32 = 2;
    const RESTS: u32 = 4;

    pub(super) fn parse(mut cursor: Cursor) -> Option<Self> {
        let flags = open(&mut cursor)?;
        let (node, timestamp, sequence) = (cursor.u64()?, cursor.u64()?, cursor.u64()?);
        let gone = Gone { below: cursor.u64()?, next_sequence: cursor.u64()? };
        Some(Self {
            node,
            timestamp,
            sequence,
            gone,
            max_message: cursor.u64()?,
            run: cursor.u64()?,
            counts_buffer: flags & Self::COUNTS_BUFFER != 0,
            proves: flags & Self::PROVES != 0,
            rests: flags & Self::RESTS != 0,
        })
    }

    pub(super) fn encode(&self, packet: &mut Packet) {
        let flags = (u32::from(self.counts_buffer) * Self::COUNTS_BUFFER)
            | (u32::from(self.proves) * Self::PROVES)
            | (u32::from(self.rests) * Self::RESTS);
        begin(packet, flags).u64(self.node).u64(self.timestamp).u64(self.sequence);
        packet
            .u64(self.gone.below)
            .u64(self.gone.next_sequence)
            .u64(self.max_message)
            .u64(self.run);
    }
}

/// The start of what a sender can still send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Gone {
    pub below: u64,
    /// The number of the first message from there on.
    pub next_sequence: u64,
}

/// Follows a sender's RTTM, and asks for a status message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Probe {
    /// How far the sender has sent.
    pub position: u64,
    /// All the data bytes that the sender has sent, resends included.
    pub bytes_sent: u64,
    /// The sender's estimate of the round trip, and of its variation.
    pub round_trip: (Duration, Duration),
    /// Whether the sender wants a second status message once the subscribers have reached
    /// `position`.
    pub awaits: bool,
    /// The session ends at `position`.
    pub end: Option<EndReason>,
    pub gone: Option<Gone>,
    /// As in the [`Hello`].
    pub run: u64,
    /// The total charge to the receiver's socket buffer, of all streams together. The receiver echoes it.
    pub credit: u64,
    /// The sender rests, and has the report with this serial. Such a probe asks for nothing, and of its
    /// other fields only `run` is set.
    pub receipt: Option<u64>,
}

impl Probe {
    const AWAITS: u32 = 1;
    const GONE: u32 = 2;
    const RECEIPT: u32 = 4;

    pub(super) fn parse(mut cursor: Cursor) -> Option<Self> {
        let flags = open(&mut cursor)?;
        let (position, bytes_sent) = (cursor.u64()?, cursor.u64()?);
        let round_trip = (Duration::from_nanos(cursor.u64()?), Duration::from_nanos(cursor.u64()?));
        let gone = Gone { below: cursor.u64()?, next_sequence: cursor.u64()? };
        Some(Self {
            position,
            bytes_sent,
            round_trip,
            awaits: flags & Self::AWAITS != 0,
            end: EndReason::from_code((flags >> 8) as u8),
            gone: (flags & Self::GONE != 0).then_some(gone),
            run: cursor.u64()?,
            credit: cursor.u64()?,
            receipt: if flags & Self::RECEIPT != 0 { Some(cursor.u64()?) } else { None },
        })
    }

    pub(super) fn encode(&self, packet: &mut Packet) {
        let flags = (u32::from(self.awaits) * Self::AWAITS)
            | (u32::from(self.gone.is_some()) * Self::GONE)
            | (u32::from(self.receipt.is_some()) * Self::RECEIPT)
            | self.end.map_or(0, |reason| (reason as u32) << 8);
        let gone = self.gone.unwrap_or_default();
        begin(packet, flags).u64(self.position).u64(self.bytes_sent);
        packet.u64(nanos(self.round_trip.0)).u64(nanos(self.round_trip.1));
        packet.u64(gone.below).u64(gone.next_sequence).u64(self.run).u64(self.credit);
        if let Some(serial) = self.receipt {
            packet.u64(serial);
        }
    }
}

/// Follows a sender's answer to a challenge. It is the receiver's [`Ack::image`], which only that
/// receiver's sender has been told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Proof(pub u64);

impl Proof {
    pub(super) fn parse(mut cursor: Cursor) -> Option<Self> {
        open(&mut cursor)?;
        cursor.u64().map(Self)
    }

    pub(super) fn encode(self, packet: &mut Packet) {
        begin(packet, 0).u64(self.0);
    }
}

/// A receiver's progress. It is part of every [`Report`], and is also piggybacked on data datagrams
/// that go the other way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ack {
    pub ids: Ids,
    /// Names the receiver's image, and shows that the ack comes from it.
    pub image: u64,
    /// How far the slowest subscriber has come.
    pub consumed: u64,
    /// The end of what has arrived without a gap.
    pub received: u64,
    /// How far the sender may send.
    pub edge: u64,
}

impl Ack {
    /// The length as a frame, which follows other frames.
    pub const LENGTH: usize = 64;
    /// The length of the fields alone, which follow a slice.
    pub const FIELDS_LENGTH: usize = 40;

    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let mut cursor = Cursor(bytes);
        if Head(cursor.u64()?) != Head::new(EXTENSION, 0, Self::LENGTH)
            || bytes.len() != Self::LENGTH
        {
            return None;
        }
        open(&mut cursor)?;
        Self::parse_fields(&mut cursor)
    }

    pub fn encode(&self) -> Packet {
        let mut packet = Packet::new(EXTENSION, 0, Self::LENGTH);
        self.encode_fields(begin(&mut packet, 0)).u64(0);
        packet
    }

    pub fn fields(&self) -> Packet {
        let mut packet = Packet::EMPTY;
        self.encode_fields(&mut packet);
        packet
    }

    pub(super) fn parse_fields(cursor: &mut Cursor) -> Option<Self> {
        let (ids, image) = (cursor.ids()?, cursor.u64()?);
        Some(Self {
            ids,
            image,
            consumed: cursor.u64()?,
            received: cursor.u64()?,
            edge: cursor.u64()?,
        })
    }

    fn encode_fields<'a>(&self, packet: &'a mut Packet) -> &'a mut Packet {
        packet.ids(self.ids).u64(self.image).u64(self.consumed).u64(self.received).u64(self.edge)
    }
}

/// What a receiver noted when a SETUP or a probe arrived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Echo {
    /// The sender's clock, from that frame.
    pub timestamp: u64,
    /// How long the receiver waited before this answer.
    pub held: Duration,
    /// [`Probe::bytes_sent`], and the bytes that had arrived by then; both 0 for a SETUP.
    pub bytes_sent: u64,
    pub bytes_received: u64,
    /// [`Probe::credit`], or 0.
    pub credit: u64,
}

/// The endpoints beyond a tunnel. Each field has a bit for each of them, in an order that the owners of
/// the tunnel agree on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Roster {
    /// Those that have reported. The first release does not, and does not pass reports on.
    pub known: u32,
    /// Those whose subscribers are all droppable.
    pub droppable: u32,
    /// Those that have the session's group tag.
    pub tagged: u32,
    /// Those at the position that is reported as consumed.
    pub slowest: u32,
    /// Those that the tunnel has stopped serving, because they lagged.
    pub shed: u32,
}

impl Roster {
    /// The roster of a single endpoint.
    pub fn of_one(droppable: bool) -> Self {
        Self { known: 1, droppable: droppable.into(), slowest: 1, ..Self::default() }
    }

    pub fn map(self, each: impl Fn(u32) -> u32) -> Self {
        Self::from_fields(self.fields().map(each))
    }

    fn fields(self) -> [u32; 5] {
        [self.known, self.droppable, self.tagged, self.slowest, self.shed]
    }

    fn from_fields([known, droppable, tagged, slowest, shed]: [u32; 5]) -> Self {
        Self { known, droppable, tagged, slowest, shed }
    }
}

/// Follows a status message, and shows that the receiver is Termline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Report {
    pub ack: Ack,
    /// Names the receiving transport for as long as it runs.
    pub node: u64,
    /// Counts this image's reports, so that the sender can ignore one that was overtaken.
    pub serial: u64,
    /// Where the image began.
    pub joined: u64,
    pub subscribers: u16,
    /// What the subscribers have missed. A receiver of the first release does not report it.
    pub missed: Option<Missed>,
    pub left: Departures,
    /// Whether the receiver may ask again for what it has reported as received, for a second image.
    pub refetches: bool,
    /// Whether the receiver reads slices.
    pub slices: bool,
    /// Whether its kernel charges little more than their bytes for offloaded runs.
    pub cheap_runs: bool,
    /// Whether the receiver offers to rest, and so wants a [`Probe::receipt`].
    pub rests: bool,
    pub echo: Option<Echo>,
    /// As in the [`Hello`] that the image was made for.
    pub run: u64,
    /// Why a recording among the subscribers has stalled.
    pub stall: Option<Stall>,
    /// The bytes that the endpoint's socket holds, for all of its streams.
    pub buffer: u32,
    pub roster: Roster,
}

impl Report {
    const ECHO: u32 = 1;
    const DISK_FULL: u32 = 2;
    const DISK_FAILED: u32 = 4;
    const TRACKS_MISSED: u32 = 8;
    const MISSED: u32 = 16;
    const REFETCHES: u32 = 32;
    const SLICES: u32 = 64;
    const CHEAP_RUNS: u32 = 128;
    const ROSTER: u32 = 256;
    const RESTS: u32 = 512;
    /// Sent with `DISK_FAILED`, which is all that release 0.1.0 reads.
    const MIRROR_MISSING: u32 = 1024;

    pub(super) fn parse(mut cursor: Cursor) -> Option<Self> {
        let flags = open(&mut cursor)?;
        let ack = Ack::parse_fields(&mut cursor)?;
        let (node, serial, joined) = (cursor.u64()?, cursor.u64()?, cursor.u64()?);
        let (left_at, counts) = (cursor.u64()?, cursor.u32()?);
        let echo = Echo {
            timestamp: cursor.u64()?,
            held: Duration::from_nanos(cursor.u64()?),
            bytes_sent: cursor.u64()?,
            bytes_received: cursor.u64()?,
            credit: cursor.u64()?,
        };
        let echo = (flags & Self::ECHO != 0).then_some(echo);
        let full = (flags & Self::DISK_FULL != 0).then_some(Stall::DiskFull);
        let stall = (flags & Self::DISK_FAILED != 0).then_some(Stall::DiskFailed).or(full);
        let stall = (flags & Self::MIRROR_MISSING != 0).then_some(Stall::MirrorMissing).or(stall);
        let (run, buffer) = (cursor.u64()?, cursor.u32()?);
        let [missed, left_missed] = match flags & Self::MISSED {
            0 => [Missed::default(); 2],
            _ => [parse_missed(&mut cursor)?, parse_missed(&mut cursor)?],
        };
        let mut roster = [0; 5];
        for field in roster.iter_mut().filter(|_| flags & Self::ROSTER != 0) {
            *field = cursor.u32()?;
        }
        let (position, receivers) = (Position(left_at), (counts >> 16) as u16);
        Some(Self {
            ack,
            node,
            serial,
            joined,
            subscribers: counts as u16,
            missed: (flags & Self::TRACKS_MISSED != 0).then_some(missed),
            left: Departures { position, receivers, missed: left_missed },
            refetches: flags & Self::REFETCHES != 0,
            slices: flags & Self::SLICES != 0,
            cheap_runs: flags & Self::CHEAP_RUNS != 0,
            rests: flags & Self::RESTS != 0,
            echo,
            run,
            stall,
            buffer,
            roster: Roster::from_fields(roster),
        })
    }

    pub(super) fn encode(&self, packet: &mut Packet) {
        let echo = self.echo.unwrap_or_default();
        let stall = match self.stall {
            None => 0,
            Some(Stall::DiskFull) => Self::DISK_FULL,
            Some(Stall::MirrorMissing) => Self::DISK_FAILED | Self::MIRROR_MISSING,
            Some(_) => Self::DISK_FAILED,
        };
        let missed = [self.missed.unwrap_or_default(), self.left.missed];
        let any_missed = missed != [Missed::default(); 2];
        let has_roster = self.roster != Roster::default();
        let flags = (u32::from(self.echo.is_some()) * Self::ECHO)
            | (u32::from(self.missed.is_some()) * Self::TRACKS_MISSED)
            | (u32::from(any_missed) * Self::MISSED)
            | (u32::from(self.refetches) * Self::REFETCHES)
            | (u32::from(self.slices) * Self::SLICES)
            | (u32::from(has_roster) * Self::ROSTER)
            | (u32::from(self.rests) * Self::RESTS)
            | (u32::from(self.cheap_runs) * Self::CHEAP_RUNS);
        self.ack.encode_fields(begin(packet, flags | stall));
        packet.u64(self.node).u64(self.serial).u64(self.joined).u64(self.left.position.0);
        packet.u32(u32::from(self.subscribers) | u32::from(self.left.receivers) << 16);
        packet.u64(echo.timestamp).u64(nanos(echo.held));
        packet.u64(echo.bytes_sent).u64(echo.bytes_received).u64(echo.credit);
        packet.u64(self.run).u32(self.buffer);
        for missed in missed.into_iter().filter(|_| any_missed) {
            packet.u32(missed.receivers.into()).u64(missed.before.0);
            packet.u64(missed.lost_before.0).u64(missed.dropped_before.0);
        }
        for field in self.roster.fields().into_iter().filter(|_| has_roster) {
            packet.u32(field);
        }
    }
}

fn parse_missed(cursor: &mut Cursor) -> Option<Missed> {
    Some(Missed {
        receivers: cursor.u32()?.try_into().ok()?,
        before: Position(cursor.u64()?),
        lost_before: Position(cursor.u64()?),
        dropped_before: Position(cursor.u64()?),
    })
}
