//! The datagrams that one node has yet to acknowledge.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::{Peer, TICKET_AGE, WINDOW};
use crate::protocol::mesh::message::{Body, Content, Datagram, Timestamp};
use crate::protocol::mesh::network::{Network, Routing};
use crate::protocol::rtt::RoundTrip;
use crate::protocol::{Context, Event, Outcome, Time, Token};

/// The most datagrams that may wait. The conductor admits far fewer from clients, which leaves room
/// for circuits' signals.
const MAX_WAITING: usize = 32_768;
/// The most unacknowledged datagrams on the network at once.
const IN_FLIGHT: usize = 64;
/// The shortest and, roughly, the longest delay before a Send is repeated.
const RETRY: Range<Duration> = Duration::from_millis(2)..Duration::from_millis(250);

/// A longer payload may not fit an MTU of 1,280, with the longest port names, IPv6 and encryption.
const LONG_PAYLOAD: usize = 990;
/// Chance alone does not lose a datagram this many times in a row.
const MANY_TRIES: u32 = 12;

struct Entry {
    content: Content,
    token: Option<Token>,
    deadline: Time,
    /// Set at the first Send: the datagram's ticket, and for how many milliseconds that is valid.
    ticket: Option<(Timestamp, u32)>,
    tries: u32,
    sent_at: Time,
}

pub(super) struct Outbox {
    to: Peer,
    entries: BTreeMap<u64, Entry>,
    next: u64,
    /// The floor that the receiver has been told of.
    told: u64,
    /// The newest ticket, and when it was asked for.
    ticket: Option<(Timestamp, Time)>,
    /// When a ticket was last asked for, and how many times since the last one came.
    asked: (Time, u32),
    round_trip: RoundTrip,
    /// No entry expires before this time.
    expiry: Time,
}

impl Outbox {
    pub fn new(to: Peer, first: u64) -> Self {
        Self {
            to,
            entries: BTreeMap::new(),
            next: first,
            told: first,
            ticket: None,
            asked: (Time(0), 0),
            round_trip: RoundTrip::default(),
            expiry: Time::NEVER,
        }
    }

    pub fn push(&mut self, content: Content, deadline: Time, token: Option<Token>) -> bool {
        if self.entries.len() >= MAX_WAITING {
            return false;
        }
        let entry = Entry { content, token, deadline, ticket: None, tries: 0, sent_at: Time(0) };
        self.entries.insert(self.next, entry);
        (self.next, self.expiry) = (self.next + 1, self.expiry.min(deadline));
        true
    }

    pub fn on_ticket(&mut self, ticket: Timestamp, asked: Time, now: Time) {
        if asked <= now && self.ticket.is_none_or(|(_, last)| asked > last) {
            self.round_trip.on_sample(now - asked);
            (self.ticket, self.asked) = (Some((ticket, asked)), (Time(0), 0));
        }
    }

    pub fn void_ticket(&mut self) {
        self.ticket = None;
    }

    pub fn on_acknowledge(&mut self, id: u64, outcome: Outcome, cx: &mut Context) {
        if self.entries.get(&id).is_some_and(|entry| entry.ticket.is_some())
            && let Some(entry) = self.entries.remove(&id)
        {
            if entry.tries == 1 {
                self.round_trip.on_sample(cx.now - entry.sent_at);
            }
            self.ticket = self.ticket.filter(|_| outcome != Outcome::Unknown);
            cx.events.extend(entry.token.map(|token| Event::Sent(token, outcome)));
        }
    }

    /// Does all that is due. Returns the next deadline, or `None` once the outbox can be removed.
    pub fn service(&mut self, network: &Network, cx: &mut Context) -> Option<Time> {
        let ((node, way), now) = (self.to, cx.now);
        self.expire(network, cx);
        self.ticket = self.ticket.filter(|&(_, asked)| now - asked < TICKET_AGE);
        let (ticket, round_trip) = match way {
            Routing::Direct => {
                (network.ticket(node, now), network.link(node).map(|it| it.round_trip))
            }
            Routing::Routed => (self.ticket.map(|(ticket, _)| ticket), None),
        };
        let round_trip = round_trip.unwrap_or(self.round_trip);
        let wait =
            |tries| round_trip.backed_off(tries, RETRY.end).max(RETRY.start * tries.clamp(1, 100));
        let send = |packet, cx: &mut Context| network.send(way, node, Body::Datagram(packet), cx);

        let (incarnation, floor) =
            (network.incarnation, self.entries.keys().next().map_or(self.next, |&id| id));
        let mut due = self.expiry;
        for (&id, entry) in self.entries.range_mut(..floor + WINDOW).take(IN_FLIGHT) {
            let valid_ms = ((entry.deadline - now) + TICKET_AGE).as_millis() as u32;
            let Some((ticket, valid_ms)) = entry.ticket.or(ticket.map(|it| (it, valid_ms))) else {
                continue;
            };
            if now >= entry.sent_at + wait(entry.tries) {
                let content = entry.content.clone();
                if send(Datagram::Send { incarnation, id, floor, ticket, valid_ms, content }, cx) {
                    (entry.ticket, self.told) = (Some((ticket, valid_ms)), floor);
                }
                (entry.sent_at, entry.tries) = (now, entry.tries + 1);
            }
            due = due.min(entry.sent_at + wait(entry.tries));
        }
        if std::mem::replace(&mut self.told, floor) < floor {
            send(Datagram::Forget { incarnation, floor }, cx);
        }
        if self.entries.is_empty() {
            return self.ticket.map(|(_, asked)| asked + TICKET_AGE);
        }

        // The next ticket is fetched while the last is still good.
        if way == Routing::Routed
            && self.ticket.is_none_or(|(_, asked)| now - asked > TICKET_AGE / 3)
        {
            if now >= self.asked.0 + wait(self.asked.1) {
                send(Datagram::WantTicket { asked: network.stamp(now) }, cx);
                self.asked = (now, self.asked.1 + 1);
            }
            due = due.min(self.asked.0 + wait(self.asked.1));
        }
        Some(due)
    }

    fn expire(&mut self, network: &Network, cx: &mut Context) {
        if cx.now < self.expiry {
            return;
        }
        // Tickets are short, so a recent one shows that the route works.
        let asked = self.ticket.map_or(Time(0), |(_, asked)| asked);
        let vanished = |entry: &Entry| {
            let long = matches!(&entry.content, Content::User { payload, .. } if payload.len() > LONG_PAYLOAD);
            long && cx.now >= entry.deadline
                && entry.tries >= MANY_TRIES
                && cx.now - asked < TICKET_AGE / 2
        };
        if self.entries.values().any(vanished) {
            cx.events.push(Event::Problem(format!(
                "long datagrams do not reach node {}, though short ones do; a link on the route \
                 probably has a small MTU and a driver that is too old to cut them, so upgrade that",
                network.topology.name_of(self.to.0)
            )));
        }
        self.entries.retain(|_, entry| {
            let outcome = entry.ticket.map_or(Outcome::NoRoute, |_| Outcome::Unknown);
            let token = entry.token.filter(|_| cx.now >= entry.deadline);
            cx.events.extend(token.map(|token| Event::Sent(token, outcome)));
            cx.now < entry.deadline
        });
        self.expiry = self.entries.values().map(|it| it.deadline).min().unwrap_or(Time::NEVER);
    }
}
