//! Notes: the unreliable packets of the catalogue and of queries. `docs/wire.md` has the encoding.
//!
//! A relay of the first release forwards only the bodies that it knows, so a note travels as a
//! user's datagram whose ticket is never valid. A node that reads notes takes it out before the
//! exactly-once layer. Any other node refuses the ticket, which shows that it reads none.

use std::ops::RangeInclusive;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

use super::Slot;
use super::message::{Body, Content, Datagram, Incarnation, Timestamp};
use super::network::{Network, Routing};
use crate::protocol::rtt::RoundTrip;
use crate::protocol::{Context, Time};
use crate::topology::NodeId;

const PORT: &str = "termline.notes.1";
/// This bit is set in the id of a note, and in that of no exactly-once datagram.
const MARK: u64 = 1 << 63;
const NO_TICKET: Timestamp = Timestamp { incarnation: Incarnation(0), clock: u64::MAX };
/// The most bytes of entries or of an answer in a note. The packet then fits an MTU of 1,280, with
/// IPv6 and encryption.
pub(super) const PAGE_LENGTH: usize = 900;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) enum Note {
    Pull(Pull),
    Page(Page),
    /// A note about the query that its asker has given this number.
    Query(u64, QueryNote),
}

/// Asks for the slots that have changed after a revision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Pull {
    pub asked: Timestamp,
    /// The incarnation that `after` counts in. Any other answers from its start.
    pub incarnation: Incarnation,
    pub after: u64,
}

/// The slots whose last change has a revision above `after` and at most `through`, oldest first.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Page {
    pub asked: Timestamp,
    pub incarnation: Incarnation,
    pub after: u64,
    pub through: u64,
    /// The revision of the whole table.
    pub latest: u64,
    /// Whether no more pages answer this pull.
    pub last: bool,
    pub changes: Vec<(Slot, Option<Vec<u8>>)>,
}

/// `answer` tells apart the answers to a question that was raised twice.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) enum QueryNote {
    Ask {
        question: Vec<u8>,
    },
    Part(Part),
    Fetch {
        answer: u64,
        asked: u64,
        parts: Vec<u16>,
    },
    /// The asker has all of an answer of several parts.
    Done,
    /// The answer is not held.
    Gone,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Part {
    pub answer: u64,
    /// The asker's clock, if this answers a fetch.
    pub asked: Option<u64>,
    /// The length of the whole answer.
    pub length: u32,
    pub index: u16,
    pub bytes: Vec<u8>,
}

/// What a routed body means to this layer.
pub(super) enum Arrival {
    Note(Note),
    Malformed,
    /// The sender, in the incarnation of its current advert, reads no notes.
    Refusal,
    /// A refusal that concerns an earlier incarnation of either node.
    Late,
}

impl Arrival {
    /// Returns `None` if `body` is for another layer.
    pub fn of(body: &Body, from: NodeId, network: &Network) -> Option<Self> {
        match body {
            Body::Datagram(Datagram::Send {
                id: MARK..,
                content: Content::User { to, payload, .. },
                ..
            }) if to == PORT => {
                Some(Note::deserialize(&mut &payload[..]).map_or(Self::Malformed, Self::Note))
            }
            &Body::Datagram(Datagram::Acknowledge { incarnation, id: id @ MARK.., .. }) => {
                let current = incarnation == network.incarnation && id == id_for(from, network);
                Some(if current { Self::Refusal } else { Self::Late })
            }
            _ => None,
        }
    }
}

/// A refusal repeats only a note's id, so the id names the incarnation that the note was meant for.
fn id_for(node: NodeId, network: &Network) -> u64 {
    MARK | network.advert(node).map_or(0, |advert| advert.version.incarnation.0)
}

impl Note {
    /// Sends the note once, and returns whether there is a route.
    pub fn send(&self, to: NodeId, network: &Network, cx: &mut Context) -> bool {
        let body = self.wrap(network.incarnation, id_for(to, network));
        network.send(Routing::Routed, to, body, cx)
    }

    pub(super) fn wrap(&self, incarnation: Incarnation, id: u64) -> Body {
        let payload = borsh::to_vec(self).expect("a vector takes every write");
        let content = Content::User { to: PORT.into(), from: String::new(), payload };
        let (floor, ticket, valid_ms) = (0, NO_TICKET, 0);
        Body::Datagram(Datagram::Send { incarnation, id, floor, ticket, valid_ms, content })
    }
}

/// Says when to repeat a request.
#[derive(Default)]
pub(super) struct Retry {
    round_trip: RoundTrip,
    /// How many requests have been sent since the last progress.
    tries: u32,
}

impl Retry {
    /// The shortest and the longest wait. The way back may take 5 ms longer to be found than the way
    /// there.
    const WAIT: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(1);

    /// Counts a request, and returns when to repeat it.
    pub fn on_sent(&mut self, now: Time) -> Time {
        self.tries = self.tries.saturating_add(1);
        self.next(now)
    }

    /// Returns when to ask again if nothing more comes.
    pub fn on_progress(&mut self, now: Time) -> Time {
        self.tries = 0;
        self.next(now)
    }

    /// Measures the round trip of the request that was sent at `asked`.
    pub fn on_echo(&mut self, asked: Time, now: Time) {
        self.round_trip.on_sample(now - asked);
    }

    fn next(&self, now: Time) -> Time {
        let (shortest, longest) = Self::WAIT.into_inner();
        let wait = self.round_trip.backed_off(self.tries, longest / 4);
        now + wait.max(shortest * self.tries.max(1)).min(longest)
    }
}
