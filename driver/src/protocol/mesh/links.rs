//! Finding out which neighbours can be reached.
//!
//! Neighbours exchange hellos, each of which echoes the last one heard. A link is up while this
//! node's own hellos keep coming back, so one that works in only one direction is down.

use std::net::SocketAddr;
use std::time::Duration;

use super::message::{Hello, Life, Stamp};
use crate::protocol::Time;
use crate::protocol::rtt::RoundTrip;
use crate::protocol::time::nanos;
use crate::topology::{Node, NodeId};

const INTERVAL: Duration = Duration::from_millis(250);
/// With no newer echo than this a hello has been lost, and they are sent often and answered.
const DOUBT: Duration = Duration::from_millis(700);
const URGENT_INTERVAL: Duration = Duration::from_millis(40);
/// With no newer echo than this the link is down.
const DEAD: Duration = Duration::from_millis(1500);

/// What a hello, or the lack of one, has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    Up,
    Down,
    /// It is still up, but the neighbour has restarted or has dropped its circuits.
    Reset,
}

pub(super) struct Link {
    pub node: NodeId,
    pub address: SocketAddr,
    pub round_trip: RoundTrip,
    /// While it is up: the neighbour's latest stamp, and its epoch.
    peer: Option<(Stamp, u32)>,
    epoch: u32,
    /// When the newest of this node's hellos that has come back was sent.
    confirmed: Time,
    /// The last stamp to arrive, and when it did.
    heard: Option<(Stamp, Time)>,
    sent_at: Time,
    /// Whether the neighbour waits for a hello, and how many it has been given since the last
    /// routine one.
    owed: (bool, u8),
    /// Whether the last hello's digest and fingerprint differed from this node's.
    pub differs: (bool, bool),
}

impl Link {
    pub fn new(node: &Node) -> Self {
        Self {
            node: node.id,
            address: node.address,
            round_trip: RoundTrip::default(),
            peer: None,
            epoch: 0,
            confirmed: Time(0),
            heard: None,
            sent_at: Time(0),
            owed: (false, 0),
            differs: (false, false),
        }
    }

    pub fn is_up(&self) -> bool {
        self.peer.is_some()
    }

    /// A recent stamp of the neighbour's, while the link is up.
    pub fn ticket(&self) -> Option<Stamp> {
        self.peer.map(|(stamp, _)| stamp)
    }

    pub fn on_hello(&mut self, hello: &Hello, life: Life, now: Time) -> Option<Change> {
        let same_life = self.peer.is_some_and(|(stamp, _)| stamp.life == hello.stamp.life);
        if hello.leaving {
            return same_life.then(|| self.go_down(now));
        }
        self.heard = Some((hello.stamp, now));
        self.owed.0 |= hello.wants_reply;
        let (echoed, held) = hello.echo.filter(|(stamp, _)| stamp.life == life)?;
        let sent = Time(echoed.clock);
        // A hello of another life may be a late one, unless it echoes something new.
        if sent > now || now - sent >= DEAD || (sent <= self.confirmed && !same_life) {
            return None;
        }
        if sent > self.confirmed {
            self.confirmed = sent;
            self.round_trip.on_sample((now - sent).saturating_sub(Duration::from_nanos(held)));
        }
        let change = match self.peer {
            None => Some(Change::Up),
            Some((stamp, _)) if same_life && hello.stamp.clock < stamp.clock => return None,
            Some((_, epoch)) => (!same_life || hello.epoch != epoch).then_some(Change::Reset),
        };
        self.peer = Some((hello.stamp, hello.epoch));
        change
    }

    fn go_down(&mut self, now: Time) -> Change {
        (self.peer, self.confirmed, self.epoch) = (None, now, self.epoch.wrapping_add(1));
        self.round_trip = RoundTrip::default();
        Change::Down
    }

    pub fn expire(&mut self, now: Time) -> Option<Change> {
        (self.is_up() && now - self.confirmed >= DEAD).then(|| self.go_down(now))
    }

    fn hello_due(&self) -> Time {
        /// Bounds what two nodes that never agree can draw from each other.
        const MAX_REPLIES: u8 = 8;
        let routine = self.sent_at + INTERVAL;
        match self.owed {
            (true, ..MAX_REPLIES) => Time(0),
            (true, _) => self.sent_at + URGENT_INTERVAL,
            _ if self.is_up() => {
                routine.min((self.confirmed + DOUBT).max(self.sent_at + URGENT_INTERVAL))
            }
            _ => routine,
        }
    }

    /// A hello without its digests, if one is due or the node is `leaving`.
    pub fn hello(&mut self, life: Life, leaving: bool, now: Time) -> Option<Hello> {
        if now < self.hello_due() && !leaving {
            return None;
        }
        self.owed = (false, if self.owed.0 { self.owed.1.saturating_add(1) } else { 0 });
        self.sent_at = now;
        Some(Hello {
            stamp: Stamp { life, clock: now.0 },
            epoch: self.epoch,
            echo: self.heard.map(|(stamp, at)| (stamp, nanos(now - at))),
            wants_reply: !self.is_up() || now - self.confirmed >= DOUBT,
            leaving,
            digest: 0,
            fingerprint: 0,
        })
    }

    pub fn deadline(&self) -> Time {
        self.hello_due().min(if self.is_up() { self.confirmed + DEAD } else { Time::NEVER })
    }
}
