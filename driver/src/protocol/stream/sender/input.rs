//! Handling what receivers send back: status messages, NAKs, RTTMs and rejections.

use std::net::SocketAddr;
use std::time::Duration;

use termline_log::{Departures, Position, TERM_COUNT};

use super::socket_buffer::SocketBuffer;
use super::{EndpointCredit, Sender};
use crate::counters::{Counter, Gauge};
use crate::protocol::wire::{Ack, Nak, Proof, Rttm, Status};
use crate::protocol::{Context, Destinations, Event, Time};

/// The receivers of a group spread their NAKs over about this time, and one resend serves them all.
const GROUP_HOLDOFF: Duration = Duration::from_millis(1);

impl Sender {
    pub fn on_status(
        &mut self,
        status: &Status,
        from: SocketAddr,
        credit: &mut EndpointCredit,
        cx: &mut Context,
    ) {
        if self.is_tunnelled() && (status.elicit || status.finished || status.report.is_none()) {
            // The tunnel's owner learns by itself why the image has gone.
            return;
        }
        // A tunnel's statuses are ignored until one answers a SETUP, because the image needs the node
        // id in the SETUP to piggyback its acknowledgements.
        let answers = status.report.is_some_and(|report| report.echo.is_some());
        if self.is_tunnelled() && self.flow.is_empty() && !answers {
            return;
        }
        if status.elicit {
            return self.on_elicit(from, cx);
        }
        if matches!(&self.config.destinations, Destinations::Manual(listed) if !listed.contains(&from))
        {
            return cx.count(Counter::Stranger);
        }
        if status.report.is_some_and(|report| report.run != self.run) {
            return cx.count(Counter::Stranger);
        }
        let half_term = self.params.term_length / 2;
        let position = status.place.position(&self.params);
        let Some(position) = position.filter(|_| status.window as usize <= half_term) else {
            return cx.count(Counter::Invalid);
        };
        let edge = position + u64::from(status.window);
        let plain = Ack { consumed: position, received: position, edge, ..Ack::default() };
        let Some(ack) = self.checked(status.report.map_or(plain, |report| report.ack)) else {
            return cx.count(Counter::OutOfWindow);
        };

        let mtu = self.datagram_length(self.flow.form(cx.now), credit);
        let (log, known) = (self.tap.log(), self.flow.remotes.len());
        let Some(index) = self.flow.find_or_add(status, &ack, from, log, cx.now) else {
            return self.flow.on_unlisted(status, cx.now);
        };
        if !self.flow.remotes[index].addresses.hear(from, cx.now)
            && !self.on_unknown_address(index, from, credit, cx)
        {
            return;
        }
        let (log, remote) = (self.tap.log(), &mut self.flow.remotes[index]);
        let newcomer = index >= known || remote.edge == 0;
        let unicast = matches!(self.config.destinations, Destinations::Unicast(_));
        if newcomer && !unicast {
            remote.buffer = SocketBuffer::joining_at(credit.sent);
            credit.mtu.on_newcomer();
        }
        if remote.on_ack(&ack, cx.now) {
            self.timing.on_progress();
        }
        match status.report {
            Some(report) if report.serial <= remote.serial => return self.on_remotes_changed(),
            Some(report) => {
                (remote.serial, remote.reported.subscribers) = (report.serial, report.subscribers);
                (remote.reported.joined, remote.missed) = (report.joined, report.missed);
                (remote.refetches, remote.reported.roster) = (report.refetches, report.roster);
                // Subscribers behind a relay can be ahead of a sender that is new.
                let furthest = if remote.slot.is_some() { self.tap.scanned().0 } else { u64::MAX };
                let position = report.left.position.min(Position(furthest));
                remote.note(Departures { position, ..report.left }, report.stall, log);
                let buffer = if unicast { &mut credit.buffer } else { &mut remote.buffer };
                // The receivers of a group share one total, so they must be charged alike.
                (buffer.size, buffer.cheap_runs) =
                    (report.buffer.into(), unicast && report.cheap_runs);
                if let Some(echo) = report.echo {
                    let sent_at = Time(echo.timestamp);
                    if sent_at <= cx.now {
                        let round_trip = (cx.now - sent_at).saturating_sub(echo.held);
                        buffer.on_echo(echo.credit.min(credit.probed), round_trip, cx.now);
                    }
                    let totals = Some((echo.bytes_sent, echo.bytes_received));
                    remote.on_echo(sent_at, echo.held, totals, mtu, cx.now);
                    if unicast {
                        remote.congestion.level(|rate| credit.level(self.key, rate, cx.now));
                    }
                }
            }
            // Aeron may have taken the place of a Termline driver whose buffer was known.
            None => (remote.reported.subscribers, credit.buffer.size) = (1, 0),
        }

        if status.finished && remote.slot.is_some() {
            remote.show(remote.reported.subscribers, log);
            // An Aeron receiver may return, as its next image has the same id.
            self.flow.remove(index, status.report.is_none(), log);
            self.timing.seek_receiver(cx.now);
        } else {
            self.flow.consider(index, status.tag, self.tap.oldest().0);
            if newcomer {
                // A probe measures the path, and shows the receiver that the SETUP was genuine.
                self.timing.ask_now();
            }
        }
        if let Some(report) = &status.report {
            self.answer_offer_of_rest(report, cx);
        }
        // Publishers learn how long frames may be before they learn of the receiver.
        self.hint_frame_length(credit, cx);
        self.on_remotes_changed();
    }

    /// Takes a piggybacked acknowledgement, and returns whether it was for this sender.
    pub fn on_ack(&mut self, ack: Ack, now: Time) -> bool {
        let Some(ack) = self.checked(ack) else { return false };
        let mut remotes = self.flow.remotes.iter_mut();
        let Some(remote) = remotes.find(|remote| remote.identity.image == Some(ack.image)) else {
            return false;
        };
        if remote.on_ack(&ack, now) {
            self.timing.on_progress();
        }
        self.on_remotes_changed();
        true
    }

    /// Validates `ack`, and caps its window at what a log can hold. Returns `None` if it confirms
    /// data that was never sent.
    fn checked(&self, mut ack: Ack) -> Option<Ack> {
        if self.is_tunnelled() {
            // The final receiver may have had more, or less, through an earlier tunnel.
            let within = |position: u64| position.max(self.start).min(self.position());
            (ack.consumed, ack.received) = (within(ack.consumed), within(ack.received));
        }
        let widest = (TERM_COUNT - 2) * self.params.term_length as u64;
        let valid = ack.consumed <= ack.received
            && (self.params.start_position.0..=self.position()).contains(&ack.received);
        valid.then(|| Ack { edge: ack.edge.min(ack.consumed + widest), ..ack })
    }

    pub fn on_nak(
        &mut self,
        nak: &Nak,
        from: SocketAddr,
        credit: &mut EndpointCredit,
        cx: &mut Context,
    ) {
        let (position, oldest, group) =
            (self.tap.cut().position().0, self.oldest(), self.is_group());
        let before_start = if self.is_tunnelled() { self.start } else { 0 };
        let spread = if group { self.round_trip().max(GROUP_HOLDOFF) } else { Duration::ZERO };
        let Some(remote) = self.flow.at(from) else { return cx.count(Counter::Stranger) };
        cx.count(Counter::NaksReceived);
        self.gauges.add(Gauge::Naks, 1);
        let holdoff = spread.max(remote.round_trip.smoothed() * 3 / 4);
        remote.congestion.on_nak(remote.round_trip.smoothed(), cx.now);
        let mut gone = false;
        for range in nak.ranges(&self.params) {
            match range {
                None => cx.count(Counter::Invalid),
                Some(range) if range.start >= position => cx.count(Counter::OutOfWindow),
                // The final receiver has an older image, from before the start of this tunnel.
                Some(range) if range.start < before_start => gone = true,
                // This NAK was overtaken by a status that confirms the range.
                Some(range) if range.end <= remote.received && !group && !remote.refetches => {}
                Some(range) if range.start < oldest => {
                    if range.end > remote.received && remote.slot.is_some() {
                        remote.intact_from = remote.intact_from.max(oldest);
                    }
                    gone = true;
                }
                Some(range) => {
                    let wanted = range.start..range.end.min(position);
                    remote.bytes_naked += self.resends.request(wanted, cx.now, holdoff);
                }
            }
        }
        self.flow.refresh_rate();
        if gone {
            self.send_gone(credit, cx);
        }
    }

    pub fn on_rttm(
        &mut self,
        rttm: &Rttm,
        from: SocketAddr,
        credit: &mut EndpointCredit,
        cx: &mut Context,
    ) {
        let mut remotes = self.flow.remotes.iter();
        let Some(index) = remotes.position(|it| it.identity.receiver == rttm.receiver) else {
            // Aeron sends an RTTM as soon as it has an image, possibly before its first status.
            return;
        };
        let remote = &mut self.flow.remotes[index];
        // A listed address may be one whose path was cut for a while.
        let listed =
            matches!(&self.config.destinations, Destinations::Manual(all) if all.contains(&from));
        if !(remote.addresses.contains(from) || listed) {
            return self.on_answer(index, (rttm, from), credit, cx);
        }
        if !rttm.request && rttm.is_challenge() {
            let Some(length) = rttm.probed_length() else { return };
            remote.addresses.on_mtu_answer(from, length.into());
            return self.on_mtu_answer(credit);
        }
        if !rttm.request {
            let totals = (self.bytes_sent, self.bytes_sent.saturating_sub(remote.bytes_naked));
            let held = Duration::from_nanos(rttm.held);
            remote.on_echo(Time(rttm.timestamp), held, Some(totals), self.config.mtu, cx.now);
            return self.on_remotes_changed();
        }
        let answer = Rttm { proof: remote.identity.image.map(Proof), ..rttm.answer() }.encode();
        match self.config.destinations {
            Destinations::Multicast(_) => self.broadcast(&answer, cx),
            _ => cx.send_control(&self.path_to(from), &answer),
        }
    }

    /// Takes in that a receiver's application has rejected the session.
    pub fn on_rejection(&mut self, receiver: i64, text: &[u8], from: SocketAddr, cx: &mut Context) {
        let remotes = &self.flow.remotes;
        if let Some(index) = remotes
            .iter()
            .position(|r| r.addresses.contains(from) && r.identity.receiver == receiver)
        {
            self.flow.remove(index, true, self.tap.log());
            self.on_remotes_changed();
            let warning =
                format!("{from} rejected the session: {:?}", String::from_utf8_lossy(text));
            cx.events.push(Event::Warning(self.id, warning));
        }
    }
}
