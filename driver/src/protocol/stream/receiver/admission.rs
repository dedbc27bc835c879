//! Admitting a session: from its SETUP to its image.

use std::time::Duration;

use termline_log::{EndReason, Log, LogKind, LogParams, Position, Sequence, TERM_COUNT};

use super::endpoint::{EndState, Ended};
use super::image::Image;
use super::migration::TAKEOVER;
use super::{Ending, ImageLog, Receivers, SessionInfo, Upstream, discard};
use crate::counters::Counter;
use crate::protocol::path::{Path, TunnelId};
use crate::protocol::wire::{Echo, Frame, Report, Setup};
use crate::protocol::{Context, Event, ImageConfig, Key, Offer, Time};

/// How long a refused session is ignored.
const REFUSAL: Duration = Duration::from_millis(500);
/// How long after a session's end its datagrams may still arrive.
const STRAGGLING: Duration = Duration::from_secs(5);

/// A session whose log is being made.
pub(super) struct Pending {
    pub upstream: Upstream,
    pub session: SessionInfo,
    config: ImageConfig,
    pub bytes: usize,
    /// The sender's position.
    position: u64,
    /// The SETUP's timestamp, and when it came.
    hello: Option<(u64, Time)>,
    /// The last report of the image that this one continues.
    resumes: Option<Report>,
}

impl Receivers {
    /// Takes in a SETUP, which is for an endpoint unless it is for the image of `tunnel`. Returns
    /// the offer of a new session, which the caller passes to the conductor.
    pub fn on_setup(
        &mut self,
        tunnel: Option<TunnelId>,
        setup: &Setup,
        from: &Path,
        cx: &mut Context,
    ) -> Option<Offer> {
        let key = self.key_for(setup.ids, tunnel, from);
        let endpoint = self.endpoints.get(&from.socket).filter(|_| tunnel.is_none());
        let session = SessionInfo {
            node: setup.hello.map(|hello| hello.node),
            run: setup.hello.map_or(0, |hello| hello.run),
            initial_term_id: setup.initial_term_id,
            term_length: setup.term_length,
            mtu: setup.mtu,
            group: setup.group || endpoint.is_some_and(|endpoint| endpoint.config.multicast),
            counts_buffer: setup.hello.is_some_and(|hello| hello.counts_buffer),
            proves: setup.hello.is_some_and(|hello| hello.proves),
            rests: from.tunnel.is_some() && setup.hello.is_some_and(|hello| hello.rests),
        };
        // A tunnel's own image belongs to no endpoint.
        let upstream = endpoint.and(self.upstream_for(setup.ids, from));
        if let Some(&index) = self.by_key.get(&key) {
            let image = &mut self.images[index];
            let same = image.session.is_like(&session);
            // Only the owner of a tunnel moves its session.
            let back = upstream.filter(|_| same && from.tunnel.is_none());
            if same
                && (image.paths.hear(from, cx.now) || back.is_some_and(|it| image.adopt(it, cx)))
            {
                if let Some(second) = image.history.second() {
                    self.images[second].on_sender(session);
                }
                let image = &mut self.images[index];
                image.on_sender(session);
                let offer = offer_for(setup, *image.paths.latest(), &image.config);
                image.answer_for_history(offer.and_then(|offer| offer.earliest), cx);
                // The sender has not heard from this image, or has forgotten it.
                match setup.hello {
                    Some(hello) => image.status.on_request(echo_of(hello.timestamp), None, cx.now),
                    None => image.status.owe(),
                }
                self.touch(index);
                return None;
            }
            let alive = image.rest.is_resting() || cx.now < image.heard_at + TAKEOVER;
            if alive || upstream.is_none() {
                match back {
                    Some(back) => image.on_unknown_address(&Frame::Setup(*setup), back, cx),
                    None => cx.count(Counter::Stranger),
                }
                return None;
            }
            self.end(key, EndReason::TimedOut, cx);
        }
        self.consider(setup, upstream.filter(|_| !self.pending.contains_key(&key))?, session, cx)
    }

    fn consider(
        &mut self,
        setup: &Setup,
        upstream: Upstream,
        session: SessionInfo,
        cx: &mut Context,
    ) -> Option<Offer> {
        let endpoint = self.endpoints.get_mut(&upstream.key.socket)?;
        let config = endpoint.streams.get(&setup.ids.stream).copied();
        let earlier = endpoint.find_ended(setup.ids).map(|index| &mut endpoint.ended[index]);
        let earlier = earlier.filter(|ended| ended.session.is_like(&session)).map(|ended| {
            // A sender that offers the session again has heard that the last image is closed.
            ended.stop_lingering(cx);
            &ended.state
        });
        let config = config?;
        let Some(mut offer) = offer_for(setup, upstream, &config) else {
            cx.count(Counter::Invalid);
            return None;
        };
        let (position, mut resumes) = (offer.params.start_position.0, None);
        match earlier {
            // Aeron has no run by which to tell a restarted sender from a late datagram, so its
            // session is barred only for a while.
            Some(EndState::Completed(_, at))
                if session.node.is_some() || cx.now < *at + STRAGGLING =>
            {
                return None;
            }
            Some(EndState::Refused(until)) if cx.now < *until => return None,
            Some(EndState::TimedOut { .. }) if !config.rejoin => return None,
            Some(&EndState::TimedOut { position: had, sequence, report })
                if session.node.is_some() || had <= position =>
            {
                let served = offer.earliest.is_some_and(|(earliest, _)| earliest.0 <= had);
                if served || had >= position {
                    offer.params.start_position = Position(had);
                }
                if served || had >= position || session.node.is_none() {
                    offer.params.start_sequence = Sequence(sequence);
                }
                (offer.resumed, offer.earliest, resumes) = (true, None, Some(report));
            }
            _ => {}
        }

        let bytes = offer.params.file_length();
        if !upstream.is_tunnelled() && !self.make_room(bytes, &upstream, cx) {
            cx.count(Counter::SetupsRefused);
            return None;
        }
        let hello = setup.hello.map(|hello| (hello.timestamp, cx.now));
        self.pending.insert(
            upstream.key,
            Pending { upstream, session, config, bytes, position, hello, resumes },
        );
        Some(offer)
    }

    pub fn open(&mut self, key: Key, log: ImageLog, earlier: Vec<Log>, cx: &mut Context) {
        let Some(Pending { upstream, session, config, position, hello, resumes, .. }) =
            self.pending.remove(&key)
        else {
            return discard(log, cx);
        };
        if let Some(endpoint) = self.endpoints.get_mut(&key.socket) {
            endpoint.find_ended(key.ids).and_then(|index| endpoint.forget(index, cx));
        }
        let mut image = Image::new(log, upstream, session, config, cx);
        image.heard = image.heard.max(position);
        // The tunnel's owner has checked the sender, so the image gets its full timeout at once.
        if upstream.is_tunnelled() {
            image.proven = true;
            cx.events.push(Event::Proven(image.id));
        }
        if let Some(Report { ack, serial, joined, missed, .. }) = resumes {
            let report = &mut image.status.report;
            (report.ack.image, report.serial) = (ack.image, serial);
            // The sender may go on counting this receiver from its first image only if nothing is
            // missing in between.
            if report.joined <= ack.received {
                (report.joined, image.inherited) = (joined, missed);
                if !earlier.is_empty() && session.node.is_some() {
                    (report.ack.consumed, image.earlier) = (ack.consumed, earlier);
                }
            }
        }
        if let Some((timestamp, at)) = hello {
            image.status.on_request(echo_of(timestamp), None, at);
        }
        let index = self.insert(image);
        self.by_key.insert(key, index);
    }

    pub fn refuse(&mut self, key: Key, wanted: bool, cx: &mut Context) {
        cx.count(Counter::SetupsRefused);
        let pending = self.pending.remove(&key);
        if let Some(Pending { upstream, session, .. }) = &pending {
            let ending = if wanted { Ending::Refused } else { Ending::Parted(Default::default()) };
            self.report_end(upstream, session.run, ending);
        }
        // A tunnel's sender backs off by itself. Ignoring it would hold up the session's other
        // destinations.
        let pending = pending.filter(|it| it.resumes.is_none() && !it.upstream.is_tunnelled());
        if let (Some(Pending { upstream, session, .. }), Some(endpoint)) =
            (pending, self.endpoints.get_mut(&key.socket))
        {
            let state = EndState::Refused(cx.now + REFUSAL);
            endpoint.remember(Ended { upstream, session, state, lingering: None }, cx);
        }
    }
}

fn echo_of(timestamp: u64) -> Echo {
    Echo { timestamp, ..Echo::default() }
}

/// The offer that `setup` makes, if its positions are valid.
fn offer_for(setup: &Setup, upstream: Upstream, config: &ImageConfig) -> Option<Offer> {
    let mut params = LogParams {
        session: setup.ids.session,
        stream: setup.ids.stream,
        initial_term_id: setup.initial_term_id,
        // A message longer than the subscription takes is reported to it as lost.
        max_message: config.max_message,
        start_sequence: Sequence(setup.hello.map_or(0, |hello| hello.sequence)),
        sequenced: setup.hello.is_some(),
        ..LogParams::new(LogKind::Image, setup.term_length)
    };
    let start = setup.place.position(&params).filter(|&start| start < params.max_position())?;
    params.start_position = Position(start);
    let earliest =
        setup.hello.map(|hello| (Position(hello.gone.below), Sequence(hello.gone.next_sequence)));
    let held = start.saturating_sub(TERM_COUNT * params.term_length as u64)..=start;
    if earliest.is_some_and(|(at, _)| !held.contains(&at.0) || !at.0.is_multiple_of(32)) {
        return None;
    }
    let reached = (params.start_position, params.start_sequence);
    let run = setup.hello.map_or(0, |hello| hello.run);
    Some(Offer {
        key: upstream.key,
        source: upstream.source,
        relayed_from: None,
        params,
        earliest,
        reached,
        repeats_before: Sequence(0),
        resumed: false,
        run,
    })
}
