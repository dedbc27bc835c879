//! What a sender knows of one receiver.

use std::net::SocketAddr;
use std::time::Duration;

use termline_log::{Log, Position, ReaderSlot, Stall, StallNotice};

use super::congestion::{Congestion, Feedback};
use crate::protocol::Time;
use crate::protocol::rtt::RoundTrip;
use crate::protocol::wire::{Ack, Status};

/// A receiver's id and, if it is Termline, its image's.
pub(super) type Identity = (i64, Option<u64>);

pub(super) fn identity(status: &Status) -> Identity {
    (status.receiver, status.report.map(|report| report.ack.image))
}

pub(super) struct Remote {
    pub identity: Identity,
    pub address: SocketAddr,
    /// The receiving transport's name, if it is Termline.
    pub node: Option<u64>,
    /// Stands for it in the log, where publishers count and await it.
    pub slot: ReaderSlot,
    pub subscribers: u16,
    /// Whether it counts for `min` and `tagged` flow control.
    pub tracked: bool,
    pub consumed: u64,
    /// How far it has everything. Aeron does not say, so for it this is `consumed`.
    pub received: u64,
    pub edge: u64,
    /// The widest window that it has offered.
    pub window: u64,
    pub heard_at: Time,
    pub round_trip: RoundTrip,
    pub congestion: Congestion,
    /// Aeron does not count what arrives, so the bytes that it asks for again stand for its loss.
    pub bytes_naked: u64,
    /// The last [`Report::serial`](crate::protocol::wire::Report::serial).
    pub serial: u64,
    /// Shows publishers that a recording there is stalled.
    stall: Option<StallNotice>,
    /// The departures that the log has been told of.
    left: (u64, u16),
    last_echo: u64,
}

impl Remote {
    pub fn new(
        status: &Status,
        address: SocketAddr,
        slot: ReaderSlot,
        mtu: usize,
        now: Time,
    ) -> Self {
        let round_trip = RoundTrip::default();
        Self {
            identity: identity(status),
            address,
            node: status.report.map(|report| report.node),
            slot,
            subscribers: 0,
            tracked: false,
            consumed: 0,
            received: 0,
            edge: 0,
            window: 0,
            heard_at: now,
            congestion: Congestion::new(round_trip.smoothed(), mtu, now),
            round_trip,
            bytes_naked: 0,
            serial: 0,
            stall: None,
            left: (0, 0),
            last_echo: 0,
        }
    }

    /// Takes in progress, which only ever moves forward. Returns whether there was any.
    pub fn on_ack(&mut self, ack: &Ack, now: Time) -> bool {
        let progress = ack.consumed > self.consumed || ack.received > self.received;
        self.consumed = self.consumed.max(ack.consumed);
        self.received = self.received.max(ack.received);
        self.edge = self.edge.max(ack.edge);
        self.window = self.window.max(ack.edge.saturating_sub(ack.consumed));
        self.heard_at = now;
        progress
    }

    /// Passes on to the log's publishers whether a recording at the receiver is stalled.
    pub fn note_stall(&mut self, stall: Option<Stall>, log: &Log) {
        if stall != self.stall.as_ref().map(StallNotice::stall) {
            self.stall = stall.map(|stall| log.post_stall(stall));
        }
    }

    /// Lets a flush count subscribers that left the receiver having taken everything.
    pub fn note_departures(&mut self, (position, count): (u64, u16), log: &Log) {
        let known = if position == self.left.0 { self.left.1 } else { 0 };
        if position >= self.left.0 && count > known {
            log.note_departed(Position(position), count - known);
            self.left = (position, count);
        }
    }

    /// Takes in the answer to a frame sent at `sent_at`. `totals` are the bytes sent and received
    /// up to that frame, if it was a probe.
    pub fn on_echo(
        &mut self,
        sent_at: Time,
        held: Duration,
        totals: Option<(u64, u64)>,
        mtu: usize,
        now: Time,
    ) {
        if sent_at.0 <= self.last_echo || sent_at > now {
            return;
        }
        self.last_echo = sent_at.0;
        let round_trip = (now - sent_at).saturating_sub(held).max(Duration::from_micros(1));
        if !self.round_trip.is_measured() {
            self.congestion = Congestion::new(round_trip, mtu, now);
        }
        self.round_trip.on_sample(round_trip);
        if let Some((bytes_sent, bytes_received)) = totals {
            let feedback = Feedback { sent_at, round_trip, bytes_sent, bytes_received };
            self.congestion.on_feedback(feedback, now);
        }
    }
}
