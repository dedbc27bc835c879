//! An endpoint: a receiving socket, the streams that are wanted on it, and its sessions that have
//! ended.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use termline_log::StreamId;

use super::{SessionInfo, Upstream};
use crate::protocol::path::Path;
use crate::protocol::wire::{Frame, Ids, Report, Status};
use crate::protocol::{Context, EndpointConfig, ImageConfig, LogId, SocketId, Time};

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

/// The endpoint that takes a stream from another, and its receiver id.
#[derive(Clone, Copy)]
pub(super) struct Merger {
    pub socket: SocketId,
    pub receiver: i64,
}

pub(super) struct Endpoint {
    socket: SocketId,
    pub config: EndpointConfig,
    /// Aeron's receiver id.
    pub receiver: i64,
    pub streams: BTreeMap<StreamId, ImageConfig>,
    /// The streams that are handed on.
    pub mergers: BTreeMap<StreamId, Merger>,
    /// Newest first.
    pub ended: VecDeque<Ended>,
    elicited: VecDeque<((Ids, SocketId), Time)>,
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
            mergers: BTreeMap::new(),
            ended: VecDeque::new(),
            elicited: VecDeque::new(),
            announce_at: cx.now,
            announce_interval: ANNOUNCE_INTERVAL.start,
        }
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

    /// Handles data, a heartbeat or a probe of a session that has no image, or that is new to the
    /// socket. `back` leads to its sender, which is asked for a SETUP unless the session is ending.
    pub fn on_orphan(&mut self, frame: &Frame, back: Upstream, cx: &mut Context) {
        while self.elicited.front().is_some_and(|&(_, at)| cx.now - at >= ELICIT_INTERVAL) {
            self.elicited.pop_front();
        }
        let asked @ (ids, _) = (back.key.ids, back.path.socket);
        if self.elicited.len() >= MAX_ELICITED || self.elicited.iter().any(|it| it.0 == asked) {
            return;
        }
        let (ending, run) = match frame {
            Frame::Heartbeat(heartbeat) => (heartbeat.end, None),
            Frame::Rttm(rttm) => {
                rttm.probe.map_or((true, None), |it| (it.end.is_some(), Some(it.run)))
            }
            _ => (false, None),
        };
        let config = self.streams.get(&ids.stream);
        let ended = self.find_ended(ids).map(|index| &self.ended[index]);
        // The sender may have moved, or be heard over another path, since the session ended.
        let from_sender =
            |it: &&Ended| it.upstream.source == back.source || run == Some(it.session.run);
        let wanted = match ended.filter(from_sender).map(|ended| &ended.state) {
            // It may be a new session with the same ids, which only its SETUP can show.
            Some(EndState::Completed(status, _) | EndState::Deserted(status)) => {
                back.send(&status.encode(), cx);
                true
            }
            Some(EndState::Refused(until)) => cx.now >= *until,
            Some(_) => config.is_some_and(|config| config.rejoin),
            None if config.is_none() => return,
            None => true,
        };
        self.elicited.push_back((asked, cx.now));
        if let Some(config) = config.filter(|_| wanted && !ending) {
            back.elicit(config.tag, cx);
        }
    }

    /// Does all that is due, and returns when that is next needed.
    pub fn service(&mut self, cx: &mut Context) -> Time {
        let mut deadline = Time::NEVER;
        // Aeron sends a copy for each receiver id that it hears from an address.
        let own = (!self.streams.is_empty()).then_some(self.receiver);
        let receiver = own.or(self.mergers.values().next().map(|merger| merger.receiver));
        let publisher = self.config.control.filter(|_| !self.config.multicast);
        if let Some((publisher, receiver)) = publisher.zip(receiver) {
            if cx.now >= self.announce_at {
                let path = Path { socket: self.socket, peer: publisher.into(), tunnel: None };
                let announcement = Status { receiver, elicit: true, ..Status::default() };
                cx.send_control(&path, &announcement.encode());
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
