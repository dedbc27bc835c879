//! The logs that exist, who uses each, and their files.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use termline_client::control::{Address, Joined, shortage};
use termline_client::{Channel, Reason};
use termline_log::{
    Log, LogError, LogKind, LogParams, ReaderSlot, SessionId, StreamId, WriterSlot,
};

use super::addresses::Route;
use super::history::History;
use super::{Owner, Refusal};
use crate::counters::Gauges;
use crate::directory::Directory;
use crate::protocol::{LogId, SocketId};

const MAX_LOGS: usize = 8192;
/// How soon, at first and at last, to look again at a dead writer's hole that a live one was in the
/// way of. That one may be paused for good.
const REPAIR_INTERVAL: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(50));

/// Where the sessions of a stream come from or go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Place {
    Ipc,
    /// Publications that are sent, and the spies on them.
    Outbound(Route),
    Inbound(SocketId),
    /// Publications that are relayed, with a hash of their destinations.
    Relayed(u64),
    Queue,
}

/// A stream in one place. Its subscribers read its sessions.
pub(super) type Topic = (Place, StreamId);

pub(super) struct Session {
    pub log: Log,
    pub topic: Topic,
    pub channel: Channel,
    pub source: String,
    /// For an image, its sender's name for this run of the session.
    pub run: u64,
    pub writers: Vec<(Owner, WriterSlot)>,
    /// Slots of writers that have left, whose holes cannot be padded yet.
    pub departed: Vec<WriterSlot>,
    pub readers: Vec<(Owner, ReaderSlot)>,
    /// The socket that it crosses, while an engine has the log.
    pub socket: Option<SocketId>,
    pub gauges: Option<Arc<Gauges>>,
    /// The destinations of a manual publication, as given and as found.
    pub destinations: Vec<(Address, SocketAddr)>,
    /// Until an image's sender has answered, its subscribers are seated but not told: anyone can
    /// send a SETUP, and it must not look like a session that broke off.
    pub untold: Option<Vec<(Owner, Joined)>>,
    pub history: History,
    /// An image whose subscribers have all left takes no new ones.
    pub deserted: bool,
    /// Whether it stays while nobody uses it, as a queue does.
    pub kept: bool,
    pub warning: Option<String>,
}

impl Session {
    pub fn is_image(&self) -> bool {
        self.log.params().kind == LogKind::Image
    }

    /// Whether the other end of the network is being heard from.
    pub fn is_heard(&self) -> bool {
        if self.is_image() { self.log.ended().is_none() } else { self.log.receivers().count() > 0 }
    }
}

/// Who is on a topic.
#[derive(Default)]
pub(super) struct Members {
    pub sessions: Vec<LogId>,
    pub subscribers: Vec<Owner>,
}

pub(super) struct Sessions {
    sessions: BTreeMap<LogId, Session>,
    topics: HashMap<Topic, Members>,
    /// Sessions with departed writers.
    pub repairing: BTreeSet<LogId>,
    /// When a writer last left.
    pub last_departure: Instant,
    next_log: u64,
    next_session: i32,
    directory: Directory,
}

impl Sessions {
    pub fn new(directory: Directory) -> Self {
        Self {
            sessions: BTreeMap::new(),
            topics: HashMap::new(),
            repairing: BTreeSet::new(),
            last_departure: Instant::now(),
            // A client of an earlier driver must not find a new log under an old name. The top
            // bits stay clear for the engine's tokens.
            next_log: crate::random() >> 4,
            next_session: crate::random() as i32,
            directory,
        }
    }

    pub fn get(&self, id: LogId) -> Option<&Session> {
        self.sessions.get(&id)
    }

    pub fn get_mut(&mut self, id: LogId) -> Option<&mut Session> {
        self.sessions.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LogId, &Session)> {
        self.sessions.iter().map(|(&id, session)| (id, session))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Session> {
        self.sessions.values_mut()
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// How long the next attempt at a repair can wait, if one is needed.
    pub fn patience(&self) -> Option<Duration> {
        let (first, last) = REPAIR_INTERVAL;
        (!self.repairing.is_empty()).then(|| self.last_departure.elapsed().clamp(first, last))
    }

    /// The sessions of a topic, oldest first.
    pub fn of(&self, topic: Topic) -> impl Iterator<Item = (LogId, &Session)> {
        let ids = self.topics.get(&topic).into_iter().flat_map(|members| &members.sessions);
        ids.filter_map(|&id| Some((id, self.get(id)?)))
    }

    pub fn subscribers(&self, topic: Topic) -> &[Owner] {
        self.topics.get(&topic).map_or(&[], |members| &members.subscribers)
    }

    /// Changes who is on a topic, and forgets it if that leaves nobody.
    pub fn change(&mut self, topic: Topic, change: impl FnOnce(&mut Members)) {
        let members = self.topics.entry(topic).or_default();
        change(members);
        if members.sessions.is_empty() && members.subscribers.is_empty() {
            self.topics.remove(&topic);
        }
    }

    /// An id that no session of `topic` has. Aeron keeps -1 to 1000 for ids that users choose.
    pub fn new_session_id(&mut self, topic: Topic) -> SessionId {
        loop {
            self.next_session = self.next_session.wrapping_add(1);
            let id = SessionId(self.next_session);
            if !(-1..=1000).contains(&id.0)
                && self.of(topic).all(|(_, other)| other.log.params().session != id)
            {
                return id;
            }
        }
    }

    /// Makes a log. It is removed by [`Sessions::remove_if_unused`].
    pub fn create(
        &mut self,
        topic: Topic,
        params: LogParams,
        channel: &Channel,
        source: String,
    ) -> Result<(LogId, &mut Session), Refusal> {
        if self.sessions.len() >= MAX_LOGS {
            let message = format!("the driver has its limit of {MAX_LOGS} sessions; close some");
            return Err(Refusal::new(Reason::Limit, message));
        }
        // The path may lead into a successor's directory.
        self.directory.check().map_err(|error| Refusal::new(Reason::Resources, error))?;
        self.next_log += 1;
        let (id, directory) = (LogId(self.next_log), &self.directory);
        let log = Log::create(&directory.log_path(id), params, &source, directory.log_mode())
            .map_err(|error| {
                let reason = if matches!(error, LogError::Setting { .. }) {
                    Reason::Invalid
                } else {
                    Reason::Resources
                };
                let remedy =
                    if let LogError::Io(cause) = &error { shortage(cause) } else { String::new() };
                Refusal::new(
                    reason,
                    format!(
                        "the driver cannot make a log in {:?} for {:?}: {error}{remedy}",
                        directory.path(),
                        channel.as_str()
                    ),
                )
            })?;
        self.change(topic, |members| members.sessions.push(id));
        let session = Session {
            log,
            topic,
            channel: channel.clone(),
            source,
            run: 0,
            writers: Vec::new(),
            departed: Vec::new(),
            readers: Vec::new(),
            socket: None,
            gauges: None,
            destinations: Vec::new(),
            untold: (params.kind == LogKind::Image).then(Vec::new),
            history: History::default(),
            deserted: false,
            kept: false,
            warning: None,
        };
        Ok((id, self.sessions.entry(id).or_insert(session)))
    }

    /// Removes a log that nobody writes, reads or sends. Mappings of it stay valid.
    pub fn remove_if_unused(&mut self, id: LogId) {
        let unused = |session: &&Session| {
            session.writers.is_empty()
                && session.departed.is_empty()
                && session.readers.is_empty()
                && session.socket.is_none()
                && !session.kept
        };
        if let Some(topic) = self.get(id).filter(unused).map(|session| session.topic) {
            self.directory.remove_log(id);
            self.sessions.remove(&id);
            self.change(topic, |members| members.sessions.retain(|&other| other != id));
        }
    }
}
