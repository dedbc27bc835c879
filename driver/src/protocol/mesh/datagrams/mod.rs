//! Exactly-once datagrams: Send, Acknowledge, Forget, on a network that repeats and reorders.
//!
//! A Send is repeated until it is acknowledged. The receiver remembers what it has delivered until
//! a Forget raises the sender's *floor* above it, and then ignores whatever lies below the floor.
//! Even the floor has to go in the end, so each Send also carries a *ticket*: a stamp of the
//! receiver's own, which is never renewed for that datagram. The receiver remembers a sender until
//! all of its tickets have expired, and takes no Send whose ticket has expired or is of another
//! life. So no copy is delivered twice, however late it comes and whoever has restarted.

mod outbox;

use std::collections::BTreeMap;
use std::time::Duration;

use outbox::Outbox;

use super::message::{Body, Content, Datagram, Incarnation, Timestamp};
use super::network::{Network, Routing};
use crate::counters::Counter;
use crate::protocol::deadlines::Deadlines;
use crate::protocol::{Context, Outcome, Time, Token};
use crate::topology::NodeId;

/// The longest that a sender keeps trying.
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(60);
/// How old a ticket may be when a datagram first uses it.
const TICKET_AGE: Duration = Duration::from_secs(3);
/// How far ids may run ahead of their sender's floor.
const WINDOW: u64 = 1024;
/// The most senders that are remembered. Any others have to retry.
const MAX_INBOXES: usize = 4096;

/// The node at the other end, and how packets reach it.
type Peer = (NodeId, Routing);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    Outbox(Peer),
    Inbox(Peer, Incarnation),
}

#[derive(Default)]
struct Inbox {
    floor: u64,
    outcomes: BTreeMap<u64, Outcome>,
    expires: Time,
}

impl Inbox {
    fn forget_below(&mut self, floor: u64) {
        self.floor = self.floor.max(floor);
        while self.outcomes.first_key_value().is_some_and(|(&id, _)| id < self.floor) {
            self.outcomes.pop_first();
        }
    }
}

#[derive(Default)]
pub(super) struct Datagrams {
    outboxes: BTreeMap<Peer, Outbox>,
    inboxes: BTreeMap<(Peer, Incarnation), Inbox>,
    /// How many datagrams have been queued in all. A new outbox numbers from here, above all
    /// earlier ids.
    count: u64,
    deadlines: Deadlines<Due>,
}

impl Datagrams {
    /// How many outboxes and inboxes there are.
    pub fn records(&self) -> usize {
        self.outboxes.len() + self.inboxes.len()
    }

    /// Queues a datagram for the next poll. Its outcome is reported if it has a token. Returns
    /// false if too many wait already.
    pub fn send(
        &mut self,
        to: Peer,
        content: Content,
        timeout: Duration,
        token: Option<Token>,
        now: Time,
    ) -> bool {
        let outbox = self.outboxes.entry(to).or_insert_with(|| Outbox::new(to, self.count));
        self.count += 1;
        self.deadlines.set(Due::Outbox(to), now);
        outbox.push(content, now + timeout.min(MAX_TIMEOUT), token)
    }

    /// Takes in a packet, and passes what is new to `deliver`.
    pub fn on_packet(
        &mut self,
        from: Peer,
        packet: Datagram,
        network: &Network,
        cx: &mut Context,
        deliver: impl FnOnce(Content, &mut Context) -> Outcome,
    ) {
        let reply = match packet {
            Datagram::WantTicket { asked } => {
                Some(Datagram::Ticket { asked, ticket: network.stamp(cx.now) })
            }
            Datagram::Send { incarnation, id, floor, ticket, valid_ms, content } => {
                let valid = Duration::from_millis(valid_ms.into());
                let outcome = match expiry(ticket, valid, network.incarnation, cx.now) {
                    None => Some(Outcome::Unknown),
                    Some(expires) => {
                        self.on_send((from, incarnation), (id, floor), expires, cx, |cx| {
                            deliver(content, cx)
                        })
                    }
                };
                outcome.map(|outcome| Datagram::Acknowledge { incarnation, id, outcome })
            }
            Datagram::Forget { incarnation, floor } => {
                self.inboxes
                    .entry((from, incarnation))
                    .and_modify(|inbox| inbox.forget_below(floor));
                None
            }
            Datagram::Ticket { asked, ticket } if asked.incarnation == network.incarnation => {
                self.with(from, cx.now, |it| it.on_ticket(ticket, Time(asked.clock), cx.now));
                None
            }
            Datagram::Acknowledge { incarnation, id, outcome }
                if incarnation == network.incarnation =>
            {
                self.with(from, cx.now, |outbox| outbox.on_acknowledge(id, outcome, cx));
                None
            }
            // These are for an earlier incarnation of this node.
            Datagram::Ticket { .. } | Datagram::Acknowledge { .. } => None,
        };
        if let Some(reply) = reply {
            network.send(from.1, from.0, Body::Datagram(reply), cx);
        }
    }

    fn on_send(
        &mut self,
        from: (Peer, Incarnation),
        (id, floor): (u64, u64),
        expires: Time,
        cx: &mut Context,
        deliver: impl FnOnce(&mut Context) -> Outcome,
    ) -> Option<Outcome> {
        if self.inboxes.len() >= MAX_INBOXES && !self.inboxes.contains_key(&from) {
            return None;
        }
        let inbox = self.inboxes.entry(from).or_default();
        inbox.expires = inbox.expires.max(expires);
        self.deadlines.set(Due::Inbox(from.0, from.1), inbox.expires);
        inbox.forget_below(floor);
        let known = inbox.outcomes.get(&id).copied();
        if known.is_some() || id.checked_sub(inbox.floor).is_none_or(|ahead| ahead >= WINDOW) {
            cx.count(Counter::Duplicates);
            return known;
        }
        Some(*inbox.outcomes.entry(id).or_insert(deliver(cx)))
    }

    fn with(&mut self, peer: Peer, now: Time, action: impl FnOnce(&mut Outbox)) {
        if let Some(outbox) = self.outboxes.get_mut(&peer) {
            action(outbox);
            self.deadlines.set(Due::Outbox(peer), now);
        }
    }

    /// A node has restarted, so its tickets are void.
    pub fn on_restart(&mut self, node: NodeId, now: Time) {
        self.with((node, Routing::Routed), now, Outbox::void_ticket);
    }

    /// Drops the signals for a neighbour, because the hops that they concern went with the link.
    pub fn on_link_lost(&mut self, node: NodeId) {
        self.outboxes.remove(&(node, Routing::Direct));
    }

    pub fn poll(&mut self, network: &Network, cx: &mut Context) {
        while let Some(due) = self.deadlines.pop_due(cx.now) {
            match due {
                Due::Inbox(peer, incarnation) => _ = self.inboxes.remove(&(peer, incarnation)),
                Due::Outbox(peer) => {
                    match self.outboxes.get_mut(&peer).and_then(|it| it.service(network, cx)) {
                        Some(next) => self.deadlines.set(due, next),
                        None => _ = self.outboxes.remove(&peer),
                    }
                }
            }
        }
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.deadlines.next()
    }
}

/// When a ticket expires. Returns `None` if it has expired, or is from another incarnation.
fn expiry(ticket: Timestamp, valid: Duration, incarnation: Incarnation, now: Time) -> Option<Time> {
    let (issued, valid) = (Time(ticket.clock), valid.min(MAX_TIMEOUT + TICKET_AGE));
    Some(issued + valid)
        .filter(|&expires| ticket.incarnation == incarnation && issued <= now && now < expires)
}
