//! An endpoint: a receiving socket, the streams that are wanted on it, and its sessions that have
//! ended.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use termline_log::StreamId;

use super::{SessionInfo, Upstream};
use crate::protocol::path::Path;
use crate::protocol::wire::{Ids, Report, Status};
use crate::protocol::{Context, EndpointConfig, ImageConfig, Key, LogId, Peer, SocketId, Time};

/// How many ended sessions an endpoint remembers.
const MAX_ENDED: usize = 1024;
/// The shortest and longest interval at which an endpoint announces itself to a dynamic publisher.
const ANNOUNCE_INTERVAL: Range<Duration> = Duration::from_millis(10)..Duration::from_secs(1);
/// A session is asked for its SETUP at most this often.
const ELICIT_INTERVAL: Duration = Duration::from_millis(20);
/// How many sessions can be asked in that time. This bounds the replies that strangers can draw.
const MAX_ELICITED: usize = 64;

/// What an endpoint remembers of a session that has no image.
pub(super) struct Ended {
    pub upstream: Upstream,
    pub session: SessionInfo,
    pub state: EndState,
    /// Set while the socket is kept open to repeat the final status: the log to release then, and
    /// when.
    pub lingering: Option<(LogId, Time)>,
}

pub(super) enum EndState {
    /// The session reached its end at this time. Late datagrams must not start it again.
    Completed(Status, Time),
    /// The subscribers left. A new subscriber starts the session afresh.
    Deserted(Status),
    /// The sender went silent at this position, and may resume.
    TimedOut { position: u64, sequence: u64, report: Report },
    /// No log was made for the session. It is not considered again until this time.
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
            announce_interval: ANNOUNCE_INTERVAL.start,
        }
    }

    /// The way back to the sender of a session.
    pub fn upstream(&self, ids: Ids, from: &Path) -> Upstream {
        let (key, source) = (Key::new(self.socket, ids), from.peer.address);
        let path = Path { peer: self.config.control.map_or(from.peer, Peer::from), ..*from };
        Upstream { key, source, path, open: true, receiver: self.receiver }
    }

    pub fn listen(&mut self, stream: StreamId, config: Option<ImageConfig>, now: Time) {
        match config {
            Some(config) => _ = self.streams.insert(stream, config),
            None => _ = self.streams.remove(&stream),
        }
        // A new subscription does not inherit the refusals and timeouts of an earlier one.
        self.ended.retain(|ended| match ended.state {
            EndState::Refused(_) => ended.upstream.key.ids.stream != stream,
            EndState::TimedOut { .. } => {
                ended.upstream.key.ids.stream != stream || config.is_some()
            }
            _ => true,
        });
        self.announce_soon(now);
    }

    pub fn announce_soon(&mut self, now: Time) {
        (self.announce_at, self.announce_interval) = (now, ANNOUNCE_INTERVAL.start);
    }

    pub fn find_ended(&self, ids: Ids) -> Option<usize> {
        self.ended.iter().position(|ended| ended.upstream.key.ids == ids)
    }

    pub fn remember(&mut self, ended: Ended, cx: &mut Context) {
        if let Some(earlier) = self.find_ended(ended.upstream.key.ids) {
            self.forget(earlier, cx);
        }
        if self.ended.len() == MAX_ENDED {
            // A flood of refusals must not push out the sessions that really ran.
            let refused =
                self.ended.iter().rposition(|old| matches!(old.state, EndState::Refused(_)));
            self.forget(refused.unwrap_or(MAX_ENDED - 1), cx);
        }
        self.ended.push_front(ended);
    }

    pub fn forget(&mut self, index: usize, cx: &mut Context) -> Option<Ended> {
        let mut ended = self.ended.remove(index)?;
        ended.stop_lingering(cx);
        Some(ended)
    }

    /// Handles data, a heartbeat or a probe of a session that has no image.
    pub fn on_orphan(&mut self, ids: Ids, from: &Path, ending: bool, cx: &mut Context) {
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
        let wanted = match ended.filter(|ended| ended.upstream.accepts(from)) {
            // It may be a new session with the same ids, which only its SETUP can show.
            Some(Ended {
                state: EndState::Completed(status, _) | EndState::Deserted(status),
                upstream,
                ..
            }) => {
                upstream.send(&status.encode(), cx);
                true
            }
            Some(Ended { state: EndState::Refused(until), .. }) => cx.now >= *until,
            Some(_) => config.is_some_and(|config| config.rejoin),
            None if config.is_none() => return,
            None => true,
        };
        self.elicited.push_back((ids, cx.now));
        if let Some(config) = config.filter(|_| wanted && !ending) {
            self.elicit(ids, from, config.tag, cx);
        }
    }

    fn elicit(&self, ids: Ids, to: &Path, tag: Option<i64>, cx: &mut Context) {
        let status =
            Status { ids, receiver: self.receiver, tag, elicit: true, ..Status::default() };
        self.upstream(ids, to).send(&status.encode(), cx);
    }

    /// Does all that is due, and returns when that is next needed.
    pub fn service(&mut self, cx: &mut Context) -> Time {
        let mut deadline = Time::NEVER;
        let publisher =
            self.config.control.filter(|_| !self.config.multicast && !self.streams.is_empty());
        if let Some(publisher) = publisher {
            if cx.now >= self.announce_at {
                let path = Path { socket: self.socket, peer: publisher.into(), tunnel: None };
                self.elicit(Ids::default(), &path, None, cx);
                self.announce_at = cx.now + self.announce_interval;
                self.announce_interval = (self.announce_interval * 2).min(ANNOUNCE_INTERVAL.end);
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
