//! The sessions: each log, its file, and its writers and readers.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::sync::Arc;

use termline_client::control::Joined;
use termline_client::service::{Address, shortage};
use termline_client::{Channel, Reason};
use termline_log::{
    DEFAULT_MAX_MESSAGE, Declaration, JoinPoint, Log, LogError, LogKind, LogParams, MAX_ENVELOPE,
    MAX_MESSAGE_LIMIT, ReaderSlot, Sequence, SessionId, Start, StreamId, WriterPlace,
};

use super::addresses::Addresses;

use super::{Owner, Refusal, Result};
use crate::DriverOptions;
use crate::counters::Gauges;
use crate::directory::Directory;
use crate::protocol::wire::Ids;
use crate::protocol::{Key, LogId, PathReport, SocketId};
use crate::topology::NodeId;

const MAX_LOGS: usize = 8192;

/// The longest message in a log of `channel`. On a topic that includes the envelope.
pub(super) fn max_message(channel: &Channel) -> usize {
    let payload = channel.options().max_message.unwrap_or(DEFAULT_MAX_MESSAGE);
    let envelope = if channel.topic().is_some() { MAX_ENVELOPE } else { 0 };
    (payload + envelope).min(MAX_MESSAGE_LIMIT)
}

/// The identity of a channel: where its sessions come from or go to, without its other options.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum ChannelKey {
    Ipc,
    /// Publications that are sent over UDP, and their spies.
    Outbound(Addresses),
    Inbound(SocketId),
    /// Publications that are relayed, with a hash of their destinations.
    Relayed(u64),
    Queue,
    /// The publications of topics on this host, each on a stream of its own.
    Topic,
}

impl ChannelKey {
    /// The key of the publications that are relayed to these nodes, which are sorted.
    pub fn relayed(destinations: &[NodeId]) -> Self {
        let mut hasher = DefaultHasher::new();
        destinations.hash(&mut hasher);
        Self::Relayed(hasher.finish())
    }

    /// The socket that the channel's sessions arrive at.
    pub fn socket(self) -> Option<SocketId> {
        if let Self::Inbound(socket) = self { Some(socket) } else { None }
    }
}

/// A stream of a channel. The subscribers of a key read the sessions of that key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct StreamKey {
    pub channel_key: ChannelKey,
    pub stream: StreamId,
}

pub(super) struct Session {
    pub log: Log,
    pub key: StreamKey,
    pub channel: Channel,
    pub source: String,
    /// For an image, the sender's id for this run of the session.
    pub run: u64,
    pub writers: Vec<(Owner, WriterPlace)>,
    /// Places of writers that have left, whose holes cannot be padded yet.
    pub departed: Vec<WriterPlace>,
    pub readers: Vec<(Owner, ReaderSlot)>,
    /// The socket that the session is sent or received on, while an engine has the log.
    pub socket: Option<SocketId>,
    pub gauges: Option<Arc<Gauges>>,
    /// The paths over which an image is received.
    pub paths: Vec<PathReport>,
    /// The destinations of a manual publication, each as given and as resolved.
    pub destinations: Vec<(Address, SocketAddr)>,
    /// The subscribers that have a slot in an image but have not been told, because its sender has
    /// not answered yet. Anyone can send a SETUP, and a forged one must not look like a session
    /// that broke off. `None` once the sender has answered.
    pub unannounced: Option<Vec<(Owner, Joined)>>,
    pub history: HistoryFetch,
    /// Set when an image's last subscriber has left. The image then takes no new subscribers.
    pub closing: bool,
    /// Whether the session stays while nobody uses it, as a queue does.
    pub persistent: bool,
    pub warning: Option<String>,
    pub topic: Option<Arc<Declaration>>,
}

/// An image's part in fetching messages from before the image began.
#[derive(Default)]
pub(super) struct HistoryFetch {
    /// Whether the image began with the oldest message that its sender held.
    pub complete: bool,
    pub waiting: Vec<HistoryWaiter>,
    /// Set while this is a second image that is being opened: the first image, in which the
    /// subscribers wait.
    pub first: Option<LogId>,
}

/// A subscriber that waits for the sender to say how much history it has.
pub(super) struct HistoryWaiter {
    pub owner: Owner,
    pub start: Start,
    /// The slot that keeps the image's oldest messages meanwhile.
    pub slot: ReaderSlot,
}

impl Session {
    /// Whether the sender may hold messages from `start` on that are too early for this image.
    pub fn may_lack_history(&self, start: Start) -> bool {
        let wanted = match start {
            Start::Earliest => Sequence(0),
            Start::Sequence(wanted) => wanted,
            _ => return false,
        };
        let params = self.log.params();
        // A sender holds no more than an image does, so an image that has wrapped lacks nothing.
        self.is_image()
            && !self.history.complete
            && params.sequenced
            && wanted < params.start_sequence
            && self.log.floor() <= params.start_position
            && self.log.ended().is_none()
    }

    /// Where a subscriber that asks for `start` joins this session.
    pub fn start_for(&self, start: Start) -> Start {
        let is_shared = self.log.params().kind == LogKind::Shared;
        match self.topic.as_deref() {
            Some(Declaration { feed: Some(_), .. }) => Start::Earliest,
            // A message that is half written is not retained yet, so it has to come live.
            Some(Declaration { retained: true, .. }) if start == Start::Live && !is_shared => {
                Start::Sequence(self.log.tail().sequence)
            }
            _ => start,
        }
    }

    /// The notice that tells a subscriber of its join point in this session, whose log is `id`.
    pub fn joined(&self, id: LogId, point: JoinPoint) -> Joined {
        Joined { run: self.run, ..Joined::new(id.0, point, self.source.clone()) }
    }

    /// The protocol's key for this session, while an engine has the log.
    pub fn protocol_key(&self) -> Option<Key> {
        Some(Key::new(self.socket?, Ids::of(self.log.params())))
    }

    pub fn is_image(&self) -> bool {
        self.log.params().kind == LogKind::Image
    }

    /// Whether the remote peer is being heard from.
    pub fn is_heard(&self) -> bool {
        if self.is_image() { self.log.ended().is_none() } else { self.log.receivers().count() > 0 }
    }
}

/// The sessions and subscribers of one [`StreamKey`].
#[derive(Default)]
pub(super) struct Members {
    pub sessions: Vec<LogId>,
    pub subscribers: Vec<Owner>,
    /// The declaration of the stream's sessions, if it is a topic's.
    pub topic: Option<Arc<Declaration>>,
}

pub(super) struct Sessions {
    sessions: BTreeMap<LogId, Session>,
    members: HashMap<StreamKey, Members>,
    max_images: usize,
    max_image_memory: u64,
    next_log: u64,
    next_session: i32,
    directory: Directory,
}

impl Sessions {
    pub fn new(directory: Directory, options: &DriverOptions) -> Self {
        Self {
            sessions: BTreeMap::new(),
            members: HashMap::new(),
            max_images: options.max_images,
            max_image_memory: options.max_image_memory,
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

    /// The sessions of a stream, oldest first.
    pub fn of(&self, key: StreamKey) -> impl Iterator<Item = (LogId, &Session)> {
        let ids = self.members.get(&key).into_iter().flat_map(|members| &members.sessions);
        ids.filter_map(|&id| Some((id, self.get(id)?)))
    }

    pub fn subscribers(&self, key: StreamKey) -> &[Owner] {
        self.members.get(&key).map_or(&[], |members| &members.subscribers)
    }

    /// Changes the members of a stream, and forgets the stream if none are left.
    pub fn change(&mut self, key: StreamKey, change: impl FnOnce(&mut Members)) {
        let members = self.members.entry(key).or_default();
        change(members);
        if members.sessions.is_empty() && members.subscribers.is_empty() {
            self.members.remove(&key);
        }
    }

    /// A session id that no session of `key` has. Aeron reserves -1 to 1000 for ids that users
    /// choose.
    pub fn new_session_id(&mut self, key: StreamKey) -> SessionId {
        loop {
            self.next_session = self.next_session.wrapping_add(1);
            let id = SessionId(self.next_session);
            if !(-1..=1000).contains(&id.0)
                && self.of(key).all(|(_, other)| other.log.params().session != id)
            {
                return id;
            }
        }
    }

    /// Creates a session and its log, which last until [`Sessions::remove_if_unused`] removes them.
    pub fn create(
        &mut self,
        key: StreamKey,
        params: LogParams,
        channel: &Channel,
        source: String,
    ) -> Result<(LogId, &mut Session)> {
        if params.kind == LogKind::Image {
            self.check_image_limits(&params)?;
        }
        if self.sessions.len() >= MAX_LOGS {
            let message = format!("the driver has its limit of {MAX_LOGS} sessions; close some");
            return Err(Refusal::limit(message));
        }
        // If the directory was replaced, the path would lead into another driver's directory.
        self.directory.check().map_err(Refusal::resources)?;
        self.next_log += 1;
        let (id, directory) = (LogId(self.next_log), &self.directory);
        let created = Log::create(&directory.log_path(id), params, &source, directory.log_mode());
        let log = created.map_err(|error| {
            let (reason, remedy) = match &error {
                LogError::Setting { .. } => (Reason::Invalid, String::new()),
                LogError::Io(cause) => (Reason::Resources, shortage(cause)),
                _ => (Reason::Resources, String::new()),
            };
            let what = format!("a log in {:?} for {:?}", directory.path(), channel.as_str());
            Refusal::new(reason, format!("the driver cannot make {what}: {error}{remedy}"))
        })?;
        self.change(key, |members| members.sessions.push(id));
        let session = Session {
            log,
            key,
            channel: channel.clone(),
            source,
            run: 0,
            writers: Vec::new(),
            departed: Vec::new(),
            readers: Vec::new(),
            socket: None,
            gauges: None,
            paths: Vec::new(),
            destinations: Vec::new(),
            unannounced: (params.kind == LogKind::Image).then(Vec::new),
            history: HistoryFetch::default(),
            closing: false,
            persistent: false,
            warning: None,
            topic: self.members.get(&key).and_then(|members| members.topic.clone()),
        };
        Ok((id, self.sessions.entry(id).or_insert(session)))
    }

    pub fn on_paths(&mut self, id: LogId, paths: Vec<PathReport>) {
        if let Some(session) = self.get_mut(id) {
            paths.first().inspect(|first| session.source = first.source.to_string());
            session.paths = paths;
        }
    }

    fn check_image_limits(&self, params: &LogParams) -> Result<()> {
        let images = self.iter().filter(|(_, session)| session.is_image());
        let lengths: Vec<_> =
            images.map(|(_, session)| session.log.params().file_length() as u64).collect();
        let (most, most_bytes) = (self.max_images, self.max_image_memory);
        let limit = if lengths.len() >= most {
            format!("{most} sessions; raise max-images")
        } else if lengths.iter().sum::<u64>() + params.file_length() as u64 > most_bytes {
            format!(
                "{most_bytes} bytes of logs; raise max-image-memory, or lower the senders' term-length"
            )
        } else {
            return Ok(());
        };
        let message = format!("a session from the network was refused at the limit of {limit}");
        Err(Refusal::limit(message))
    }

    /// Removes a log that nobody writes, reads or sends. Existing mappings of the log stay valid.
    pub fn remove_if_unused(&mut self, id: LogId) {
        let unused = |session: &&Session| {
            session.writers.is_empty()
                && session.departed.is_empty()
                && session.readers.is_empty()
                && session.socket.is_none()
                && !session.persistent
        };
        if let Some(key) = self.get(id).filter(unused).map(|session| session.key) {
            self.directory.remove_log(id);
            self.sessions.remove(&id);
            self.change(key, |members| members.sessions.retain(|&other| other != id));
        }
    }
}
