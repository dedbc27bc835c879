//! From a SETUP to an image.

use std::sync::Arc;
use std::time::Duration;

use termline_log::{
    EndReason, ImageWriter, Log, LogKind, LogParams, Position, Sequence, TERM_COUNT,
};

use super::endpoint::{Ended, Fate};
use super::image::Image;
use super::{Link, Origin, Receivers};
use crate::counters::{Counter, Gauges};
use crate::protocol::mesh::Ending;
use crate::protocol::wire::{Echo, Report, Setup};
use crate::protocol::{Context, Event, ImageConfig, Key, LogId, Offer, Peer, SocketId, Time};

/// How long a refused session is ignored.
const REFUSAL: Duration = Duration::from_millis(500);
/// A sender that has restarted with the same session id takes over after this much silence.
const TAKEOVER: Duration = Duration::from_secs(2);
/// How late a datagram of a session that has ended is taken to be able to come.
const STRAGGLING: Duration = Duration::from_secs(5);

/// A session whose log is being made.
pub(super) struct Pending {
    pub link: Link,
    origin: Origin,
    config: ImageConfig,
    pub bytes: usize,
    /// Where the sender is.
    position: u64,
    /// The SETUP's timestamp, and when it came.
    hello: Option<(u64, Time)>,
    /// The last report of the image that this one continues.
    resumes: Option<Report>,
}

impl Receivers {
    pub fn on_setup(&mut self, socket: SocketId, setup: &Setup, from: Peer, cx: &mut Context) {
        let key = Key { socket, ids: setup.ids };
        let endpoint = self.endpoints.get(&socket);
        let origin = Origin {
            node: setup.hello.map(|hello| hello.node),
            run: setup.hello.map_or(0, |hello| hello.run),
            initial_term_id: setup.initial_term_id,
            term_length: setup.term_length,
            mtu: setup.mtu,
            group: setup.group || endpoint.is_some_and(|endpoint| endpoint.config.multicast),
        };
        // A relay's image is on no endpoint.
        let link = endpoint.map(|endpoint| endpoint.link(setup.ids, from));
        if let Some(&index) = self.by_key.get(&key) {
            let image = &mut self.images[index];
            if image.origin.is_like(&origin) && image.link.source == from.address {
                image.origin = origin;
                let offer = offer_for(setup, image.link, &image.config);
                image.answer_for_history(offer.and_then(|offer| offer.earliest), cx);
                // The sender has not heard from this image, or has forgotten it.
                match setup.hello {
                    Some(hello) => {
                        image.reporter.on_request(echo_of(hello.timestamp), None, cx.now)
                    }
                    None => image.reporter.owe(),
                }
                return self.touch(index);
            }
            if cx.now < image.heard_at + TAKEOVER || link.is_none() {
                return cx.count(Counter::Stranger);
            }
            self.end(key, EndReason::TimedOut, cx);
        }
        if let Some(link) = link.filter(|_| !self.pending.contains_key(&key)) {
            self.consider(setup, link, origin, cx);
        }
    }

    fn consider(&mut self, setup: &Setup, link: Link, origin: Origin, cx: &mut Context) {
        let Some(endpoint) = self.endpoints.get_mut(&link.key.socket) else { return };
        let config = endpoint.streams.get(&setup.ids.stream).copied();
        let earlier = endpoint.find_ended(setup.ids).map(|index| &mut endpoint.ended[index]);
        let earlier = earlier.filter(|ended| ended.origin.is_like(&origin)).map(|ended| {
            // A sender that offers the session again has heard that the last image is closed.
            ended.stop_lingering(cx);
            &ended.fate
        });
        let Some(config) = config else { return };
        let Some(mut offer) = offer_for(setup, link, &config) else {
            return cx.count(Counter::Invalid);
        };
        let (position, mut resumes) = (offer.params.start_position.0, None);
        match earlier {
            // Aeron has no name by which to tell a restart from a straggler, so it is barred only
            // for a while.
            Some(Fate::Completed(_, at)) if origin.node.is_some() || cx.now < *at + STRAGGLING => {
                return;
            }
            Some(Fate::Refused(until)) if cx.now < *until => return,
            Some(Fate::TimedOut { .. }) if !config.rejoin => return,
            Some(&Fate::TimedOut { position: had, sequence, report })
                if origin.node.is_some() || had <= position =>
            {
                let served = offer.earliest.is_some_and(|(earliest, _)| earliest.0 <= had);
                if served || had >= position {
                    offer.params.start_position = Position(had);
                }
                if served || had >= position || origin.node.is_none() {
                    offer.params.start_sequence = Sequence(sequence);
                }
                (offer.resumed, offer.earliest, resumes) = (true, None, Some(report));
            }
            _ => {}
        }

        let bytes = offer.params.file_length();
        if !self.make_room(bytes, &link, cx) {
            return cx.count(Counter::SetupsRefused);
        }
        let hello = setup.hello.map(|hello| (hello.timestamp, cx.now));
        self.pending
            .insert(link.key, Pending { link, origin, config, bytes, position, hello, resumes });
        cx.events.push(Event::ImageWanted(offer));
    }

    pub fn open(
        &mut self,
        key: Key,
        log: LogId,
        writer: ImageWriter,
        earlier: Vec<Log>,
        gauges: Arc<Gauges>,
        cx: &mut Context,
    ) {
        let Some(Pending { link, origin, config, position, hello, resumes, .. }) =
            self.pending.remove(&key)
        else {
            writer.log().end(EndReason::DriverStopped);
            return cx.events.push(Event::Released(log));
        };
        if let Some(endpoint) = self.endpoints.get_mut(&key.socket) {
            endpoint.find_ended(key.ids).and_then(|index| endpoint.forget(index, cx));
        }
        let mut image = Image::new(log, writer, link, origin, config, gauges, cx);
        image.heard = image.heard.max(position);
        // A bind has shown that the sender is genuine, so the image outlasts an outage from the start.
        if cx.hops.carries(key.socket) {
            image.proven = true;
            cx.events.push(Event::Proven(log));
        }
        if let Some(Report { ack, serial, joined, missed, .. }) = resumes {
            let report = &mut image.reporter.report;
            (report.ack.image, report.serial) = (ack.image, serial);
            // Only if nothing is missing in between does the sender go on counting from the start.
            if report.joined <= ack.received {
                (report.joined, image.inherited) = (joined, missed);
                if !earlier.is_empty() && origin.node.is_some() {
                    (report.ack.consumed, image.earlier) = (ack.consumed, earlier);
                }
            }
        }
        if let Some((timestamp, at)) = hello {
            image.reporter.on_request(echo_of(timestamp), None, at);
        }
        let index = self.images.insert(image);
        self.by_key.insert(key, index);
        self.by_log.insert(log, index);
        self.touch(index);
    }

    pub fn refuse(&mut self, key: Key, wanted: bool, cx: &mut Context) {
        cx.count(Counter::SetupsRefused);
        let pending = self.pending.remove(&key);
        if let Some(Pending { link, .. }) = &pending {
            let ending = if wanted { Ending::Refused } else { Ending::Parted(Default::default()) };
            cx.hops.on_ended(key.socket, link.source, ending);
        }
        // A circuit's source backs off by itself, and silence would hold up its other destinations.
        let pending = pending.filter(|it| it.resumes.is_none() && !cx.hops.carries(key.socket));
        if let (Some(Pending { link, origin, .. }), Some(endpoint)) =
            (pending, self.endpoints.get_mut(&key.socket))
        {
            let fate = Fate::Refused(cx.now + REFUSAL);
            endpoint.remember(Ended { link, origin, fate, lingering: None }, cx);
        }
    }
}

fn echo_of(timestamp: u64) -> Echo {
    Echo { timestamp, ..Echo::default() }
}

/// The log that `setup` calls for, if its positions make sense.
fn offer_for(setup: &Setup, link: Link, config: &ImageConfig) -> Option<Offer> {
    let mut params = LogParams {
        session: setup.ids.session,
        stream: setup.ids.stream,
        initial_term_id: setup.initial_term_id,
        // A longer message than the subscription takes is reported to it as lost.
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
        key: link.key,
        source: link.source,
        params,
        earliest,
        reached,
        repeats_before: Sequence(0),
        resumed: false,
        run,
    })
}
