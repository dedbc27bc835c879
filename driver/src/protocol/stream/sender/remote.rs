//! What a sender knows of one receiver.

use std::net::SocketAddr;
use std::time::Duration;

use termline_log::{Departures, Log, Missed, Position, ReaderSlot, Stall, StallNotice};

use super::addresses::Addresses;
use super::batch::Form;
use super::congestion::{Congestion, Feedback};
use super::socket_buffer::SocketBuffer;
use crate::protocol::Time;
use crate::protocol::rtt::RoundTrip;
use crate::protocol::stream::Progress;
use crate::protocol::wire::{Ack, Status};

/// Identifies a receiver.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Identity {
    /// Aeron's receiver id.
    pub receiver: i64,
    /// The id of its image, if it is Termline.
    pub image: Option<u64>,
}

pub(super) fn identity(status: &Status) -> Identity {
    Identity { receiver: status.receiver, image: status.report.map(|report| report.ack.image) }
}

pub(super) fn form(status: &Status) -> Form {
    if status.report.is_some_and(|report| report.slices) { Form::Slices } else { Form::Frames }
}

pub(super) struct Remote {
    pub identity: Identity,
    pub addresses: Addresses,
    /// The id of the receiving transport, if it is Termline.
    pub node: Option<u64>,
    /// The most compact form that the receiver reads.
    pub form: Form,
    /// In a group, the receiver's socket buffer.
    pub buffer: SocketBuffer,
    /// Represents the receiver in the log, where publishers count and await it. The receiver of a
    /// tunnel has no slot.
    pub slot: Option<ReaderSlot>,
    /// What the receiver has reported of its subscribers. `missed` is not kept up to date there.
    pub reported: Progress,
    /// What the subscribers have missed, if the receiver reports that.
    pub missed: Option<Missed>,
    /// If it does not: the position up to which the sender saw it miss something, or 0.
    pub intact_from: u64,
    /// Whether the receiver may ask again for what it has reported as received.
    pub refetches: bool,
    /// The receiver's `gtag`.
    pub tag: Option<i64>,
    /// Whether `min` or `tagged` flow control waits for this receiver.
    pub tracked: bool,
    /// The end of what has arrived without a gap. Aeron does not report that, so `consumed` stands
    /// in.
    pub received: u64,
    pub edge: u64,
    /// The widest window that the receiver has offered.
    pub window: u64,
    pub heard_at: Time,
    pub round_trip: RoundTrip,
    pub congestion: Congestion,
    /// The bytes asked for again. Aeron does not count what arrives, so these measure its loss.
    pub bytes_naked: u64,
    /// The last [`Report::serial`](crate::protocol::wire::Report::serial).
    pub serial: u64,
    /// Shows publishers that a recording at the receiver has stalled.
    notice: Option<StallNotice>,
    last_echo: u64,
}

impl Remote {
    pub fn new(
        status: &Status,
        address: SocketAddr,
        slot: Option<ReaderSlot>,
        mtu: usize,
        now: Time,
    ) -> Self {
        let round_trip = RoundTrip::default();
        Self {
            identity: identity(status),
            addresses: Addresses::new(address, now),
            node: status.report.map(|report| report.node),
            form: form(status),
            buffer: SocketBuffer::default(),
            slot,
            missed: None,
            intact_from: 0,
            refetches: false,
            tag: status.tag,
            tracked: false,
            received: 0,
            edge: 0,
            window: 0,
            heard_at: now,
            congestion: Congestion::new(round_trip.smoothed(), mtu, now),
            round_trip,
            bytes_naked: 0,
            serial: 0,
            notice: None,
            reported: Progress::default(),
            last_echo: 0,
        }
    }

    /// Takes in progress, which only ever moves forward. Returns whether there was any.
    pub fn on_ack(&mut self, ack: &Ack, now: Time) -> bool {
        let progress = ack.consumed > self.reported.consumed || ack.received > self.received;
        self.reported.consumed = self.reported.consumed.max(ack.consumed);
        self.received = self.received.max(ack.received);
        self.edge = self.edge.max(ack.edge);
        self.window = self.window.max(ack.edge.saturating_sub(ack.consumed));
        self.heard_at = now;
        progress
    }

    /// Takes in who has left the receiver and whether a recording there is stalled, and passes that
    /// on to the log's publishers.
    pub fn note(&mut self, mut left: Departures, stall: Option<Stall>, log: &Log) {
        if self.missed.is_none() {
            left.missed = Missed::before(Position(self.intact_from), left.receivers);
        }
        let changed = std::mem::replace(&mut self.reported.stall, stall) != stall;
        if self.slot.is_none() {
            self.reported.left = left;
            return;
        }
        self.reported.note_departures(left, self.slot, log);
        if changed {
            self.notice = stall.map(|stall| StallNotice::post(log, stall));
        }
    }

    #[inline]
    pub fn progress(&self) -> Progress {
        Progress { missed: self.missed(), ..self.reported }
    }

    /// Shows the receiver's progress in its slot, as that of this many `subscribers`.
    pub fn show(&self, subscribers: u16, log: &Log) {
        if let Some(slot) = self.slot {
            if self.reported.subscribers == 0 {
                log.remotes().note_deserted(slot);
            }
            log.remotes().update(
                slot,
                Position(self.reported.consumed),
                subscribers,
                self.missed(),
            );
        }
    }

    /// What the receiver's subscribers have missed, as far as that is known.
    #[inline]
    pub fn missed(&self) -> Missed {
        self.missed.unwrap_or_else(|| {
            Missed::before(Position(self.intact_from), self.reported.subscribers)
        })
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
            self.congestion.on_feedback(feedback, mtu, now);
        }
    }
}
