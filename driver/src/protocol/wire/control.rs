//! Aeron's control frames.

use std::ops::Range;

use termline_log::frame::{Head, WIRE_ALIGNMENT};
use termline_log::{LogParams, MAX_TERM_LENGTH};

use super::extension::{self, Hello, Probe, Proof, Report};
use super::{Cursor, Ids, NAK, Packet, Place, RTTM, SETUP, STATUS};

const ELICIT: u8 = 0x80;
const FINISHED: u8 = 0x40;
const GROUP: u8 = 0x40;
const REQUEST: u8 = 0x80;

/// A sender's offer of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Setup {
    pub ids: Ids,
    pub initial_term_id: i32,
    /// Where a receiver joins.
    pub place: Place,
    pub term_length: usize,
    pub mtu: usize,
    pub ttl: u32,
    pub group: bool,
    pub hello: Option<Hello>,
}

impl Setup {
    pub(super) fn parse(head: Head, mut cursor: Cursor, after: Cursor) -> Option<Self> {
        let (offset, ids, initial_term_id) = (cursor.u32()?, cursor.ids()?, cursor.u32()? as i32);
        let place = Place { term_id: cursor.u32()? as i32, offset };
        let (term_length, mtu, ttl) =
            (cursor.u32()? as usize, cursor.u32()? as usize, cursor.u32()?);
        let valid = term_length.is_power_of_two()
            && (64 << 10..=MAX_TERM_LENGTH).contains(&term_length)
            && mtu.is_multiple_of(WIRE_ALIGNMENT)
            && (64..=65504).contains(&mtu);
        let (group, hello) = (head.flags() & GROUP != 0, Hello::parse(after));
        valid.then_some(Self { ids, initial_term_id, place, term_length, mtu, ttl, group, hello })
    }

    pub fn encode(&self) -> Packet {
        let mut packet = Packet::new(SETUP, u8::from(self.group) * GROUP, 40);
        packet.u32(self.place.offset).ids(self.ids).u32(self.initial_term_id as u32);
        packet.u32(self.place.term_id as u32).u32(self.term_length as u32);
        packet.u32(self.mtu as u32).u32(self.ttl);
        self.hello.inspect(|hello| hello.encode(&mut packet));
        packet
    }
}

/// A receiver's status message (SM).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Status {
    pub ids: Ids,
    /// The position of the receiver's slowest subscriber.
    pub place: Place,
    pub window: u32,
    pub receiver: i64,
    pub tag: Option<i64>,
    /// Whether the receiver asks for a SETUP.
    pub elicit: bool,
    /// Whether this is the receiver's final status.
    pub finished: bool,
    pub report: Option<Report>,
}

impl Status {
    pub(super) fn parse(head: Head, mut cursor: Cursor, after: Cursor) -> Option<Self> {
        Some(Self {
            ids: cursor.ids()?,
            place: cursor.place()?,
            window: cursor.u32()?,
            receiver: cursor.u64()? as i64,
            tag: if head.length() == 44 { Some(cursor.u64()? as i64) } else { None },
            elicit: head.flags() & ELICIT != 0,
            finished: head.flags() & FINISHED != 0,
            report: Report::parse(after),
        })
    }

    pub fn encode(&self) -> Packet {
        let flags = (u8::from(self.elicit) * ELICIT) | (u8::from(self.finished) * FINISHED);
        let mut packet = Packet::new(STATUS, flags, if self.tag.is_some() { 44 } else { 36 });
        packet.ids(self.ids).place(self.place).u32(self.window).u64(self.receiver as u64);
        self.tag.inspect(|&tag| _ = packet.u64(tag as u64));
        self.report.inspect(|report| report.encode(&mut packet));
        packet
    }
}

/// A receiver's request for ranges that it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Nak<'a> {
    pub ids: Ids,
    place: Place,
    length: u32,
    more: Cursor<'a>,
}

impl<'a> Nak<'a> {
    pub(super) fn parse(mut cursor: Cursor, after: Cursor<'a>) -> Option<Self> {
        Some(Self {
            ids: cursor.ids()?,
            place: cursor.place()?,
            length: cursor.u32()?,
            more: after,
        })
    }

    /// A NAK for `ranges`, each within one term. Only a Termline sender reads past the first.
    pub fn encode(params: &LogParams, first: &Range<u64>, more: &[Range<u64>]) -> Packet {
        let mut packet = Packet::new(NAK, 0, 28);
        packet.ids(Ids::of(params)).place(Place::of(params, first.start));
        packet.u32((first.end - first.start) as u32);
        if !more.is_empty() {
            extension::begin(&mut packet, more.len() as u32);
            for range in more {
                packet.place(Place::of(params, range.start)).u32((range.end - range.start) as u32);
            }
        }
        packet
    }

    /// The ranges; `None` for one that does not lie within a term of the session.
    pub fn ranges(&self, params: &LogParams) -> impl Iterator<Item = Option<Range<u64>>> {
        let mut more = self.more;
        let count = extension::open(&mut more).unwrap_or(0) as usize;
        let more = std::iter::from_fn(move || Some((more.place()?, more.u32()?)));
        let all = [(self.place, self.length)].into_iter();
        all.chain(more.take(count.min(extension::MAX_NAK_RANGES))).map(|(place, length)| {
            let start = place.byte_position(params)?;
            Some(start..start + u64::from(length))
                .filter(|range| range.end <= params.term_end(start))
        })
    }
}

/// A measurement of the round trip, or the answer to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rttm {
    pub ids: Ids,
    /// The clock of the side that asked, or the token of a challenge.
    pub timestamp: u64,
    /// How long the request waited for its answer, in nanoseconds.
    pub held: u64,
    /// The id of the receiver that sends it or that it is for; 0 for all.
    pub receiver: i64,
    pub request: bool,
    pub probe: Option<Probe>,
    pub proof: Option<Proof>,
}

impl Rttm {
    /// Set in the timestamp of a challenge. No clock gets that far.
    const CHALLENGE: u64 = 1 << 63;

    pub fn request(ids: Ids, receiver: i64, timestamp: u64) -> Self {
        Self { ids, timestamp, held: 0, receiver, request: true, probe: None, proof: None }
    }

    /// A request that only someone who has received it can answer. Every peer echoes it, Aeron too.
    pub fn challenge(ids: Ids, receiver: i64, token: u64) -> Self {
        Self::request(ids, receiver, token | Self::CHALLENGE)
    }

    /// Whether this is a challenge, or the answer to one.
    pub fn is_challenge(&self) -> bool {
        self.timestamp & Self::CHALLENGE != 0
    }

    /// A challenge that shows whether a path carries `length` bytes, and the padding for it.
    pub fn mtu_probe(ids: Ids, length: u16) -> (Packet, &'static [u8]) {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        let packet = Self::challenge(ids, 0, length.into()).encode();
        let padding = &ZEROS[..usize::from(length).saturating_sub(packet.len())];
        (packet, padding)
    }

    /// The length of the MTU probe that this is, or answers.
    pub fn probed_length(&self) -> Option<u16> {
        (self.timestamp ^ Self::CHALLENGE).try_into().ok()
    }

    pub fn answers(&self, challenge: &Self) -> bool {
        !self.request && self.timestamp == challenge.timestamp
    }

    pub(super) fn parse(head: Head, mut cursor: Cursor, after: Cursor) -> Option<Self> {
        let request = head.flags() & REQUEST != 0;
        Some(Self {
            ids: cursor.ids()?,
            timestamp: cursor.u64()?,
            held: cursor.u64()?,
            receiver: cursor.u64()? as i64,
            request,
            probe: Probe::parse(after).filter(|_| request),
            proof: Proof::parse(after).filter(|_| !request),
        })
    }

    pub fn answer(&self) -> Self {
        Self { held: 0, request: false, probe: None, ..*self }
    }

    pub fn encode(&self) -> Packet {
        let mut packet = Packet::new(RTTM, u8::from(self.request) * REQUEST, 40);
        packet.ids(self.ids).u64(self.timestamp).u64(self.held).u64(self.receiver as u64);
        self.probe.inspect(|probe| probe.encode(&mut packet));
        self.proof.inspect(|proof| proof.encode(&mut packet));
        packet
    }
}
