//! A receiving socket: the streams wanted on it, and the sessions that it has no image of.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use termline_log::StreamId;

use super::{Link, Origin};
use crate::protocol::wire::{Ids, Report, Status};
use crate::protocol::{Context, EndpointConfig, ImageConfig, Key, LogId, Peer, SocketId, Time};

/// How many ended sessions an endpoint remembers.
const MAX_ENDED: usize = 1024;
/// How often an endpoint announces itself to a dynamic publisher: at first, and at the least.
const ANNOUNCE_INTERVAL: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));
/// A session is asked for its SETUP at most this often.
const ELICIT_INTERVAL: Duration = Duration::from_millis(20);
/// How many sessions can be asked in that time, which bounds what strangers can draw.
const MAX_ELICITED: usize = 64;

/// What is kept of a session after its image.
pub(super) struct Ended {
    pub link: Link,
    pub origin: Origin,
    pub fate: Fate,
    /// The log, while the socket is kept open for the sender's sake, and until when.
    pub lingering: Option<(LogId, Time)>,
}

pub(super) enum Fate {
    /// It reached its end at this time. Stragglers must not start it again.
    Completed(Status, Time),
    /// Its subscribers left. A new one starts afresh.
    Deserted(Status),
    /// Its sender went silent here. It may resume.
    TimedOut { position: u64, sequence: u64, report: Report },
    /// No log was made for it. It is not considered again until this time.
    Refused(Time),
}

pub(super) struct Endpoint {
    socket: SocketId,
    pub config: EndpointConfig,
    /// Aeron's receiver id.
    receiver: i64,
    pub streams: BTreeMap<StreamId, ImageConfig>,
    /// Newest first.
    pub ended: VecDeque<Ended>,
    elicited: VecDeque<(Ids, Time)>,
    announce_at: Time,
    announce_interval: Duration,
}

impl Endpoint {
    pub fn new(socket: SocketId, cx: &mut Context) -> Self {
        Self {
            socket,
            config: EndpointConfig::default(),
            receiver: cx.rng.i64(1..),
            streams: BTreeMap::new(),
            ended: VecDeque::new(),
            elicited: VecDeque::new(),
            announce_at: cx.now,
            announce_interval: ANNOUNCE_INTERVAL.0,
        }
    }

    /// The way back to the sender of a session.
    pub fn link(&self, ids: Ids, from: Peer) -> Link {
        let key = Key { socket: self.socket, ids };
        let reply = self.config.control.map_or(from, Peer::from);
        Link { key, source: from.address, reply, receiver: self.receiver }
    }

    pub fn listen(&mut self, stream: StreamId, config: Option<ImageConfig>, now: Time) {
        match config {
            Some(config) => _ = self.streams.insert(stream, config),
            None => _ = self.streams.remove(&stream),
        }
        // What a subscription refused or was cut off from is no concern of the next.
        self.ended.retain(|ended| match ended.fate {
            Fate::Refused(_) => ended.link.key.ids.stream != stream,
            Fate::TimedOut { .. } => ended.link.key.ids.stream != stream || config.is_some(),
            _ => true,
        });
        self.announce_soon(now);
    }

    pub fn announce_soon(&mut self, now: Time) {
        (self.announce_at, self.announce_interval) = (now, ANNOUNCE_INTERVAL.0);
    }

    pub fn find_ended(&self, ids: Ids) -> Option<usize> {
        self.ended.iter().position(|ended| ended.link.key.ids == ids)
    }

    pub fn remember(&mut self, ended: Ended, cx: &mut Context) {
        if let Some(earlier) = self.find_ended(ended.link.key.ids) {
            self.forget(earlier, cx);
        }
        if self.ended.len() == MAX_ENDED {
            // A flood of refusals must not push out the sessions that really ran.
            let refused = self.ended.iter().rposition(|old| matches!(old.fate, Fate::Refused(_)));
            self.forget(refused.unwrap_or(MAX_ENDED - 1), cx);
        }
        self.ended.push_front(ended);
    }

    pub fn forget(&mut self, index: usize, cx: &mut Context) -> Option<Ended> {
        let mut ended = self.ended.remove(index)?;
        ended.stop_lingering(cx);
        Some(ended)
    }

    /// Deals with data, a heartbeat or a probe of a session that has no image.
    pub fn on_orphan(&mut self, ids: Ids, from: Peer, ending: bool, cx: &mut Context) {
        while self.elicited.front().is_some_and(|&(_, at)| cx.now - at >= ELICIT_INTERVAL) {
            self.elicited.pop_front();
        }
        if self.elicited.len() >= MAX_ELICITED
            || self.elicited.iter().any(|&(other, _)| other == ids)
        {
            return;
        }
        let config = self.streams.get(&ids.stream);
        let ended = self.find_ended(ids).map(|index| &self.ended[index]);
        let wanted = match ended.filter(|ended| ended.link.source == from.address) {
            // It may be a new session with the same ids, which only its SETUP can show.
            Some(Ended {
                fate: Fate::Completed(status, _) | Fate::Deserted(status), link, ..
            }) => {
                link.send(&status.encode(), cx);
                true
            }
            Some(Ended { fate: Fate::Refused(until), .. }) => cx.now >= *until,
            Some(_) => config.is_some_and(|config| config.rejoin),
            None if config.is_none() => return,
            None => true,
        };
        self.elicited.push_back((ids, cx.now));
        if let Some(config) = config.filter(|_| wanted && !ending) {
            self.elicit(ids, from, config.tag, cx);
        }
    }

    fn elicit(&self, ids: Ids, to: Peer, tag: Option<i64>, cx: &mut Context) {
        let status =
            Status { ids, receiver: self.receiver, tag, elicit: true, ..Status::default() };
        self.link(ids, to).send(&status.encode(), cx);
    }

    /// Does all that is due, and returns when that is next needed.
    pub fn service(&mut self, cx: &mut Context) -> Time {
        let mut deadline = Time::NEVER;
        let publisher =
            self.config.control.filter(|_| !self.config.multicast && !self.streams.is_empty());
        if let Some(publisher) = publisher {
            if cx.now >= self.announce_at {
                self.elicit(Ids::default(), publisher.into(), None, cx);
                self.announce_at = cx.now + self.announce_interval;
                self.announce_interval = (self.announce_interval * 2).min(ANNOUNCE_INTERVAL.1);
            }
            deadline = self.announce_at;
        }
        for ended in &mut self.ended {
            match ended.lingering {
                Some((_, until)) if cx.now >= until => ended.stop_lingering(cx),
                Some((_, until)) => deadline = deadline.min(until),
                None => {}
            }
        }
        deadline
    }
}

impl Ended {
    pub fn stop_lingering(&mut self, cx: &mut Context) {
        cx.events
            .extend(self.lingering.take().map(|(log, _)| crate::protocol::Event::Released(log)));
    }
}
