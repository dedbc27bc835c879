//! What the nodes of a mesh say to each other. `docs/wire.md` describes the encoding.
//!
//! Every datagram starts with 8 bytes: [`CONTROL`] before a [`Packet`], or else the circuit id of
//! the hop that an Aeron frame follows for. New variants go at the ends of their enums.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};
use termline_log::{
    Departures, LogKind, LogParams, Missed, Position, Sequence, SessionId, StreamId,
};

use crate::protocol::Outcome;
use crate::protocol::wire::Ids;
use crate::topology::NodeId;

pub(crate) const PREFIX_LENGTH: usize = 8;
pub(super) const CONTROL: [u8; PREFIX_LENGTH] = *b"TLMESH\0\x01";
/// A longer packet is malformed.
pub(super) const MAX_PACKET: usize = 1400;

macro_rules! messages {
    ($($item:item)*) => { $(#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)] $item)* };
}

messages! {
    /// Names a hop in one direction. The receiving node chooses it at random.
    #[derive(Copy, PartialOrd, Ord, Hash)]
    pub(super) struct CircuitId(pub [u8; PREFIX_LENGTH]);

    /// Names a published session throughout the mesh.
    #[derive(Copy, PartialOrd, Ord, Hash)]
    pub(crate) struct RunId(pub u64);

    /// A random number for one start of a node's driver.
    #[derive(Copy, PartialOrd, Ord, Hash)]
    pub(super) struct Incarnation(pub u64);

    /// A time on a node's own clock, which is valid only within one incarnation.
    #[derive(Copy)]
    pub(super) struct Timestamp {
        pub incarnation: Incarnation,
        pub clock: u64,
    }

    pub(super) enum Packet {
        Hello(Hello),
        Advert(Advert),
        /// The versions of all the sender's adverts whose nodes lie in `range`, inclusive.
        Summary { range: (NodeId, NodeId), versions: Vec<(NodeId, Version)> },
        /// For the neighbour itself, and answered over the same link.
        Direct(Body),
        Routed { from: NodeId, to: NodeId, hops_left: u8, body: Body },
        /// This and the next go only to a neighbour that has shown [`Credentials`].
        PathCheck(PathCheck),
        Fragment(Fragment),
    }

    /// Names the two ends of a link, and shows that the sender gets what is sent to it.
    #[derive(Copy)]
    pub(super) struct Credentials {
        pub from: NodeId,
        pub to: NodeId,
        /// The sender's secret for this link.
        pub token: u64,
        /// The receiver's `token`, or 0.
        pub proof: u64,
    }

    /// A step in moving a link to another address. All steps have one length.
    pub(super) struct PathCheck {
        pub credentials: Credentials,
        pub step: Step,
    }

    pub(super) enum Step {
        /// Goes to a link's address, with the token of a hello that has come from an unknown one. The
        /// number is padding.
        Introduction(u64),
        Challenge(u64),
        Answer(u64),
    }

    /// A part of a packet that some paths may be too narrow for.
    pub(super) struct Fragment {
        pub id: u64,
        pub index: u8,
        pub count: u8,
        pub bytes: Vec<u8>,
    }

    /// Which destinations set a session's pace. One whose subscribers are all droppable never does,
    /// unless there is no other.
    #[derive(Copy)]
    pub(super) enum Pace {
        Slowest,
        Fastest,
        /// The slowest of those with this tag.
        Tagged(i64),
    }

    pub(super) struct Hello {
        pub stamp: Timestamp,
        /// How often the sender has declared this link down, which also ends the circuits across
        /// it.
        pub epoch: u32,
        /// The last timestamp heard over this link, and how many nanoseconds ago it came.
        pub echo: Option<(Timestamp, u64)>,
        pub wants_reply: bool,
        pub leaving: bool,
        /// Hashes of the sender's adverts and of its topology.
        pub digest: u64,
        pub fingerprint: u32,
        #[borsh(serialize_with = "write_appended", deserialize_with = "read_appended")]
        pub credentials: Option<Credentials>,
        /// The digest of the hops that cross the link.
        #[borsh(serialize_with = "write_appended", deserialize_with = "read_appended")]
        pub hops: Option<u64>,
    }

    #[derive(Copy, PartialOrd, Ord)]
    pub(super) struct Version {
        pub serial: u64,
        pub incarnation: Incarnation,
    }

    /// A link-state advertisement: the neighbours that a node can reach.
    pub(super) struct Advert {
        pub node: NodeId,
        pub version: Version,
        /// Sorted by id.
        pub neighbours: Vec<NodeId>,
        /// It is absent if the advert is from the first release, or has passed through it.
        #[borsh(serialize_with = "write_appended", deserialize_with = "read_appended")]
        pub edition: Option<Edition>,
    }

    /// What an advert says of its node's catalogue.
    #[derive(Copy)]
    pub(super) struct Edition {
        /// How many changes there have been in this incarnation.
        pub revision: u64,
        /// The driver is stopping, so its entries are void.
        pub leaving: bool,
    }

    pub(super) enum Body {
        Datagram(Datagram),
        /// Asks whether a session that was turned away would be accepted now. Only a yes is
        /// answered.
        Ask { run: RunId, stream: i32, session: i32 },
        Listening { run: RunId, history: bool },
        /// The source has given up on a session.
        Abort { run: RunId },
        /// Each node adds its next hop, with that link's round trip in microseconds.
        Trace { asked: Timestamp, hops: Vec<(NodeId, u32)> },
        Traced { asked: Timestamp, hops: Vec<(NodeId, u32)> },
        /// A destination has an image but no hop. The source answers with `Abort` if the session is
        /// over.
        Waiting { run: RunId },
    }

    /// The exactly-once protocol. `incarnation` is always that of the datagram's sender, and `floor` the
    /// lowest id for which it still waits.
    pub(super) enum Datagram {
        WantTicket { asked: Timestamp },
        Ticket { asked: Timestamp, ticket: Timestamp },
        Send { incarnation: Incarnation, id: u64, floor: u64, ticket: Timestamp, valid_ms: u32, content: Content },
        Acknowledge { incarnation: Incarnation, id: u64, outcome: Outcome },
        Forget { incarnation: Incarnation, floor: u64 },
    }

    pub(super) enum Content {
        User { to: String, from: String, payload: Vec<u8> },
        Bind(Bind),
        Answer(Answer),
        /// Names the hop by the id of its [`Bind`].
        Unbind { id: CircuitId },
    }

    /// What all hops of a circuit have in common.
    #[derive(Copy)]
    pub(super) struct Plan {
        pub origin: NodeId,
        pub run: RunId,
        /// Counts the circuits that have been built for this session.
        pub generation: u64,
        pub stream: i32,
        pub session: i32,
        pub initial_term_id: i32,
        pub term_length: u32,
        pub mtu: u32,
        /// Whether slices may be longer than `mtu`. It is sent at the end of a [`Bind`].
        #[borsh(skip)]
        pub grows: bool,
        /// It follows `grows`, and is absent if a node upstream is of the first release.
        #[borsh(skip)]
        pub pace: Option<Pace>,
        /// Where sending starts, and the number of the first message from there on.
        pub position: u64,
        pub sequence: u64,
        /// How far the publisher has come, and the number of its next message.
        pub published: (u64, u64),
    }

    /// Why a destination is not, or no longer, part of a circuit.
    #[derive(Copy)]
    pub(super) struct Verdict {
        pub destination: NodeId,
        /// The node that gave the verdict.
        pub at: NodeId,
        pub cause: Cause,
    }

    #[derive(Copy)]
    pub(super) enum Cause {
        NoSubscriber { left: Left },
        NoRoute,
        RelayFull,
        HopLimit,
        NoResources,
    }
}

/// Writes a field that ends its packet, and that the first release neither sends nor reads.
fn write_appended<W: io::Write>(
    field: &Option<impl BorshSerialize>,
    writer: &mut W,
) -> io::Result<()> {
    field.iter().try_for_each(|field| field.serialize(writer))
}

fn read_appended<T: BorshDeserialize, R: io::Read>(reader: &mut R) -> io::Result<Option<T>> {
    Ok(T::deserialize_reader(reader).ok())
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Bind {
    /// The circuit id for answers and status messages.
    pub id: CircuitId,
    pub plan: Plan,
    pub destinations: Vec<NodeId>,
    pub hops_left: u8,
}

impl BorshSerialize for Bind {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        (self.id, self.plan, &self.destinations, self.hops_left).serialize(writer)?;
        let Plan { grows, pace, .. } = self.plan;
        write_appended(&(grows || pace.is_some()).then_some(grows), writer)?;
        write_appended(&pace, writer)
    }
}

impl BorshDeserialize for Bind {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        let (id, plan, destinations, hops_left) = BorshDeserialize::deserialize_reader(reader)?;
        let (grows, pace) = (read_appended(reader)?.unwrap_or(false), read_appended(reader)?);
        Ok(Self { id, plan: Plan { grows, pace, ..plan }, destinations, hops_left })
    }
}

/// Sent in answer to a bind, and again at each new verdict. Every answer repeats all verdicts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Answer {
    pub to: CircuitId,
    /// The circuit id for data. Without it the hop is closed, and any destination that has no
    /// verdict is cut off.
    pub id: Option<CircuitId>,
    pub verdicts: Vec<Verdict>,
}

/// The subscribers that have left a destination. What they had missed follows the whole [`Answer`],
/// where a node of the first release does not look.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Left(pub Departures);

impl BorshSerialize for Left {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        (self.0.position.0, self.0.receivers).serialize(writer)
    }
}

impl BorshDeserialize for Left {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        let (position, receivers) = BorshDeserialize::deserialize_reader(reader)?;
        Ok(Self(Departures { position: Position(position), receivers, ..Departures::default() }))
    }
}

/// How many subscribers of each verdict had missed something, then the positions of a [`Missed`].
/// The verdicts share those, because a packet has no room for them 32 times.
type MissedOnWire = (Vec<u16>, [u64; 3]);

impl BorshSerialize for Answer {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        (self.to, self.id, &self.verdicts).serialize(writer)?;
        let each = self.verdicts.iter().map(|verdict| match verdict.cause {
            Cause::NoSubscriber { left: Left(left) } => left.missed,
            _ => Missed::default(),
        });
        let all = each.clone().fold(Missed::default(), Missed::and);
        if all == Missed::default() {
            return Ok(());
        }
        let positions = [all.before.0, all.lost_before.0, all.dropped_before.0];
        let missed: MissedOnWire = (each.map(|missed| missed.receivers).collect(), positions);
        missed.serialize(writer)
    }
}

impl BorshDeserialize for Answer {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        let (to, id, mut verdicts): (_, _, Vec<Verdict>) =
            BorshDeserialize::deserialize_reader(reader)?;
        // It is absent if nothing was missed, or if the neighbour is of the first release.
        let (counts, positions) = MissedOnWire::deserialize_reader(reader).unwrap_or_default();
        let [before, lost_before, dropped_before] = positions.map(Position);
        for (verdict, receivers) in verdicts.iter_mut().zip(counts) {
            if let Cause::NoSubscriber { left: Left(left) } = &mut verdict.cause {
                left.missed = Missed { receivers, before, lost_before, dropped_before };
            }
        }
        Ok(Self { to, id, verdicts })
    }
}

impl Packet {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = CONTROL.to_vec();
        self.serialize(&mut bytes).expect("a vector takes every write");
        bytes
    }

    /// Reads what follows the prefix. Later versions may append fields.
    pub fn parse(mut bytes: &[u8]) -> Option<Self> {
        (bytes.len() <= MAX_PACKET).then(|| Self::deserialize(&mut bytes).ok()).flatten()
    }
}

/// A packet without what the first release does not know. `None` means that it knows none of it.
#[cfg(any(test, fuzzing))]
pub(crate) fn as_first_release(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut packet = Packet::parse(bytes)?;
    match &mut packet {
        Packet::PathCheck(_) | Packet::Fragment(_) => return None,
        Packet::Hello(hello) => (hello.credentials, hello.hops) = (None, None),
        Packet::Advert(advert) => advert.edition = None,
        Packet::Direct(Body::Datagram(Datagram::Send { content: Content::Bind(bind), .. })) => {
            bind.plan.pace = None;
        }
        _ => {}
    }
    Some(packet.encode().split_off(PREFIX_LENGTH))
}

impl Plan {
    pub fn ids(&self) -> Ids {
        Ids { stream: StreamId(self.stream), session: SessionId(self.session) }
    }

    /// The settings of a relay's log.
    pub fn params(&self) -> LogParams {
        LogParams {
            session: SessionId(self.session),
            stream: StreamId(self.stream),
            initial_term_id: self.initial_term_id,
            start_position: Position(self.position),
            start_sequence: Sequence(self.sequence),
            ..LogParams::new(LogKind::Image, self.term_length as usize)
        }
    }

    pub fn is_valid(&self) -> bool {
        let terms = termline_log::MIN_TERM_LENGTH..=termline_log::MAX_TERM_LENGTH;
        self.term_length.is_power_of_two()
            && terms.contains(&(self.term_length as usize))
            && self.mtu.is_multiple_of(64)
            && (64..=65472).contains(&self.mtu)
            && self.position.is_multiple_of(64)
            && self.position < self.params().max_position()
    }
}

#[cfg(test)]
mod tests;
