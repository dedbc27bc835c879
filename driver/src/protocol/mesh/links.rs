//! Finding out which neighbours can be reached.
//!
//! Neighbours exchange hellos, each of which echoes the last one heard. A link is up while this
//! node's own hellos keep coming back, so one that works in only one direction is down.
//!
//! Idle hops are silent, so the hellos also vouch for them: each has a digest of the link's hops.

use std::time::Duration;

use super::message::{Hello, Incarnation, Timestamp};
use super::whereabouts::Whereabouts;
use crate::protocol::Time;
use crate::protocol::rtt::RoundTrip;
use crate::protocol::time::nanos;
use crate::topology::{Node, NodeId};

const INTERVAL: Duration = Duration::from_millis(250);
/// If no echo is newer than this, a hello has been lost. Hellos are then sent often, and ask for
/// replies.
const DOUBT: Duration = Duration::from_millis(700);
const URGENT_INTERVAL: Duration = Duration::from_millis(40);
/// If no echo is newer than this, the link is down.
const DEAD: Duration = Duration::from_millis(1500);
/// The digests of a link's hops differ while a signal is under way. After this long the hops are woken,
/// so that any without another end time out.
const DISAGREEMENT: Duration = Duration::from_secs(1);
/// How often they are woken again while the digests go on differing.
const AUDIT_INTERVAL: Duration = Duration::from_secs(5);

/// What a hello, or the lack of one, has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    Up,
    Down,
    /// The link is still up, but the neighbour has restarted or has dropped its circuits.
    Reset,
}

pub(super) struct Link {
    pub node: NodeId,
    pub whereabouts: Whereabouts,
    pub round_trip: RoundTrip,
    /// While the link is up: the neighbour's latest timestamp, and its epoch.
    peer: Option<(Timestamp, u32)>,
    epoch: u32,
    /// The send time of the newest hello of this node's that has been echoed.
    confirmed: Time,
    /// The neighbour's last timestamp, and when it arrived.
    heard: Option<(Timestamp, Time)>,
    sent_at: Time,
    /// Whether the neighbour waits for a hello.
    reply_owed: bool,
    /// How many replies it has been given since the last routine hello.
    replies: u8,
    /// While its hellos show other hops than this node's: when to wake the link's hops.
    audit_at: Option<Time>,
    /// Whether its last hello showed other adverts than this node's.
    pub adverts_differ: bool,
    /// Whether its last hello showed another topology.
    pub topology_differs: bool,
    /// Whether another node has been reported at the link's address since it was last up.
    pub misnamed: bool,
}

impl Link {
    pub fn new(node: &Node) -> Self {
        Self {
            node: node.id,
            whereabouts: Whereabouts::new(node),
            round_trip: RoundTrip::default(),
            peer: None,
            epoch: 0,
            confirmed: Time(0),
            heard: None,
            sent_at: Time(0),
            reply_owed: false,
            replies: 0,
            audit_at: None,
            adverts_differ: false,
            topology_differs: false,
            misnamed: false,
        }
    }

    pub fn is_up(&self) -> bool {
        self.peer.is_some()
    }

    /// Whether the link is down, or its hellos have stopped coming back.
    pub fn is_silent(&self, now: Time) -> bool {
        !self.is_up() || now - self.confirmed >= DOUBT
    }

    /// A recent timestamp of the neighbour's, while the link is up.
    pub fn ticket(&self) -> Option<Timestamp> {
        self.peer.map(|(stamp, _)| stamp)
    }

    pub fn on_hello(
        &mut self,
        hello: &Hello,
        incarnation: Incarnation,
        now: Time,
    ) -> Option<Change> {
        let same_incarnation =
            self.peer.is_some_and(|(stamp, _)| stamp.incarnation == hello.stamp.incarnation);
        if hello.leaving {
            return same_incarnation.then(|| self.go_down(now));
        }
        self.heard = Some((hello.stamp, now));
        self.reply_owed |= hello.wants_reply;
        let (echoed, held) = hello.echo.filter(|(stamp, _)| stamp.incarnation == incarnation)?;
        let sent = Time(echoed.clock);
        // A hello from another incarnation may be a late one, unless it echoes something new.
        if sent > now || now - sent >= DEAD || (sent <= self.confirmed && !same_incarnation) {
            return None;
        }
        if sent > self.confirmed {
            self.confirmed = sent;
            self.round_trip.on_sample((now - sent).saturating_sub(Duration::from_nanos(held)));
        }
        let change = match self.peer {
            None => Some(Change::Up),
            Some((stamp, _)) if same_incarnation && hello.stamp.clock < stamp.clock => return None,
            Some((_, epoch)) => {
                (!same_incarnation || hello.epoch != epoch).then_some(Change::Reset)
            }
        };
        self.peer = Some((hello.stamp, hello.epoch));
        change
    }

    /// Compares the digest of hops in `hello` with this node's. Returns whether to wake the hops.
    pub fn audit(&mut self, hello: &Hello, hops: u64, now: Time) -> bool {
        if !self.is_up() || hello.hops.is_none_or(|theirs| theirs == hops) {
            self.audit_at = None;
            return false;
        }
        let due = now >= *self.audit_at.get_or_insert(now + DISAGREEMENT);
        if due {
            self.audit_at = Some(now + AUDIT_INTERVAL);
        }
        due
    }

    fn go_down(&mut self, now: Time) -> Change {
        (self.peer, self.confirmed, self.epoch) = (None, now, self.epoch.wrapping_add(1));
        self.round_trip = RoundTrip::default();
        Change::Down
    }

    pub fn expire(&mut self, now: Time) -> Option<Change> {
        (self.is_up() && now - self.confirmed >= DEAD).then(|| self.go_down(now))
    }

    pub fn greet_now(&mut self) {
        self.sent_at = Time(0);
    }

    fn hello_due(&self) -> Time {
        /// Bounds the replies that two nodes which never agree can draw from each other.
        const MAX_REPLIES: u8 = 8;
        let routine = self.sent_at + INTERVAL;
        match (self.reply_owed, self.replies) {
            (true, ..MAX_REPLIES) => Time(0),
            (true, _) => self.sent_at + URGENT_INTERVAL,
            _ if self.is_up() => {
                routine.min((self.confirmed + DOUBT).max(self.sent_at + URGENT_INTERVAL))
            }
            _ => routine,
        }
    }

    /// A hello without its digests and credentials, if one is due or the node is `leaving`.
    pub fn hello(&mut self, incarnation: Incarnation, leaving: bool, now: Time) -> Option<Hello> {
        if now < self.hello_due() && !leaving {
            return None;
        }
        let replying = std::mem::take(&mut self.reply_owed);
        self.replies = if replying { self.replies.saturating_add(1) } else { 0 };
        self.sent_at = now;
        Some(Hello {
            stamp: Timestamp { incarnation, clock: now.0 },
            epoch: self.epoch,
            echo: self.heard.map(|(stamp, at)| (stamp, nanos(now - at))),
            wants_reply: self.is_silent(now),
            leaving,
            digest: 0,
            fingerprint: 0,
            credentials: None,
            hops: None,
        })
    }

    pub fn deadline(&self) -> Time {
        self.hello_due().min(if self.is_up() { self.confirmed + DEAD } else { Time::NEVER })
    }
}
