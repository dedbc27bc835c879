//! Adding and closing subscriptions, and giving them slots in sessions.

mod destinations;
mod history;
mod images;
mod linked;
mod recorder;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use destinations::{Destination, is_manual};
use images::image_config;
pub(super) use linked::TopicNotice;
pub(super) use recorder::RecorderFeed;
use termline_client::Channel;
use termline_client::control::{Answer, Joined, TopicJoin};
use termline_client::service::Media;
use termline_log::{JoinError, Role, Sequence, SessionId, Start, StreamId};

use super::addresses::Addresses;

use super::names::Resolved;
use super::sessions::{ChannelKey, Session, StreamKey};
use super::{Context, Owner, Refusal, Result};
use crate::protocol::{Command, LogId};

/// The subscriptions of clients and recordings.
#[derive(Default)]
pub(super) struct Subscriptions {
    subscribers: BTreeMap<Owner, Subscriber>,
    /// The subscribers that are recordings. Their sessions go to a recorder instead of a client.
    recorders: HashMap<Owner, RecorderFeed>,
    /// The conductor takes these before it sleeps.
    topic_notices: VecDeque<TopicNotice>,
}

pub(super) struct Subscriber {
    pub key: StreamKey,
    pub channel: Channel,
    /// Where to start in the first session. `None` once the subscriber has been told of a session.
    pub start: Option<Start>,
    /// The sessions in which the subscriber has a slot.
    pub sessions: Vec<LogId>,
    pub destinations: Vec<Destination>,
}

/// A new subscriber's slot in a session that was already running.
struct RunningJoin {
    joined: Joined,
    /// Whether the slot only holds the image, while its sender is asked for earlier messages.
    awaits_history: bool,
}

impl Subscriber {
    fn new(key: StreamKey, channel: &Channel, start: Start) -> Self {
        let (sessions, destinations) = (Vec::new(), Vec::new());
        Self { key, channel: channel.clone(), start: Some(start), sessions, destinations }
    }

    pub fn wants(&self, session: SessionId) -> bool {
        self.channel.options().session_id.is_none_or(|id| id == session.0)
    }

    pub fn wants_history(&self) -> bool {
        self.start.is_some_and(|start| start != Start::Live)
    }

    fn role(&self, session: &Session) -> Role {
        let role = match self.channel.options() {
            _ if session.topic.as_ref().is_some_and(|topic| topic.is_snapshot()) => Role::TETHERED,
            options if options.latest == Some(true) => Role::LATEST,
            options if options.is_tethered() => Role::TETHERED,
            _ => Role::DROPPABLE,
        };
        let counts = match self.key.channel_key {
            ChannelKey::Outbound(_) => session.channel.options().ssc == Some(true),
            // Otherwise the publisher would start without the subscribers that it sends to.
            ChannelKey::Relayed(_) => false,
            _ => true,
        };
        Role { receivers: counts.into(), ..role }
    }

    /// Takes a slot in every running session, or in none.
    fn join_running(&self, cx: &Context, key: StreamKey) -> Result<Vec<RunningJoin>> {
        let start = self.start.unwrap_or(Start::Live);
        let mut joinable = Vec::from_iter(cx.sessions.of(key).filter(|(_, it)| {
            let has_something = start != Start::Live || it.log.ended().is_none();
            let open = !it.closing && it.history.first.is_none();
            has_something && open && self.wants(it.log.params().session)
        }));
        // Of a session's two images, the first is for live messages and the second for history.
        if start != Start::Live {
            joinable.reverse();
        }
        let mut seen = HashSet::new();
        joinable.retain(|(_, it)| {
            !it.is_image() || it.log.ended().is_some() || seen.insert(it.log.params().session)
        });
        joinable.sort_by_key(|&(id, _)| id);

        let mut joins: Vec<RunningJoin> = Vec::new();
        for &(id, session) in &joinable {
            let awaits_history = session.may_lack_history(start);
            let start = session.start_for(start);
            let added = match awaits_history {
                true => session.log.readers().add(Start::Earliest, Role::SENDER),
                false => session.log.readers().add(start, self.role(session)),
            };
            let point = added.inspect_err(|_| {
                for ((_, session), join) in joinable.iter().zip(&joins) {
                    // SAFETY: no subscriber has been told of these slots.
                    unsafe { session.log.readers().remove(join.joined.point().slot) };
                }
            })?;
            joins.push(RunningJoin { joined: session.joined(id, point), awaits_history });
        }
        Ok(joins)
    }
}

impl Subscriptions {
    pub fn all(&self) -> &BTreeMap<Owner, Subscriber> {
        &self.subscribers
    }

    /// Sends the sessions of `owner` to a recorder, until its subscription is closed.
    pub fn feed_recorder(&mut self, owner: Owner, feed: RecorderFeed) {
        self.recorders.insert(owner, feed);
    }

    pub fn subscribe(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        channel: &Channel,
        stream: StreamId,
        start: Start,
        names: &Resolved,
    ) -> Result<Answer> {
        cx.problems.ignored_options.note(channel);
        let channel_key = match channel.media() {
            Media::Ipc => ChannelKey::Ipc,
            Media::Topic => return Err(Refusal::channel(channel, "a topic has no one stream")),
            Media::Spy => ChannelKey::Outbound(Addresses::of(channel, names)?),
            Media::Udp if is_manual(channel) => {
                ChannelKey::Inbound(cx.sockets.open_merger(channel)?)
            }
            Media::Udp => {
                let spec = Addresses::of(channel, names)?.receiving(channel, names)?;
                ChannelKey::Inbound(cx.sockets.acquire(spec, channel, names)?)
            }
            // A recording of a channel to other nodes takes what this node sends there.
            Media::Relay
                if owner.as_recording().is_some() && cx.node()?.endpoint(channel).is_err() =>
            {
                ChannelKey::relayed(&cx.node()?.nodes_of(channel)?)
            }
            Media::Relay => {
                let socket = cx.node()?.endpoint(channel)?;
                cx.sockets.retain(socket);
                ChannelKey::Inbound(socket)
            }
        };
        self.insert(cx, owner, Subscriber::new(StreamKey { channel_key, stream }, channel, start))?;
        let socket = channel_key.socket().filter(|_| !is_manual(channel));
        if let Some(first) = channel.options().endpoint.as_ref().filter(|_| is_manual(channel)) {
            let added = self.add_destination(cx, owner, &first.to_string(), channel, names);
            // A recording that waits for its address keeps its feed, and tries again.
            added.inspect_err(|_| self.remove(cx, owner))?;
        }
        let address = socket.map(|socket| cx.sockets.socket(socket).address.to_string());
        Ok(Answer::Subscribed { address })
    }

    /// Adds a subscriber that holds its key's socket. If it is refused, the socket is released.
    fn insert(&mut self, cx: &mut Context, owner: Owner, subscriber: Subscriber) -> Result<()> {
        let key = subscriber.key;
        let socket = key.channel_key.socket();
        let points = (self.check_unmerged(&subscriber))
            .and_then(|()| self.check_compatible(cx, &subscriber))
            .and_then(|()| subscriber.join_running(cx, key));
        let points =
            points.inspect_err(|_| socket.iter().for_each(|&it| cx.sockets.release(it)))?;

        cx.sessions.change(key, |members| members.subscribers.push(owner));
        self.subscribers.insert(owner, subscriber);
        self.enter(cx, owner, key, points);
        Ok(())
    }

    /// Gives a stream's new subscriber its slots in the running sessions.
    fn enter(&mut self, cx: &mut Context, owner: Owner, key: StreamKey, joins: Vec<RunningJoin>) {
        let start = self.subscribers.get(&owner).and_then(|it| it.start).unwrap_or(Start::Live);
        self.listen(cx, key);
        for RunningJoin { joined, awaits_history } in joins {
            match awaits_history {
                true => self.await_history(cx, owner, &joined, start),
                false => self.give_slot(cx, owner, joined),
            }
        }
    }

    /// The subscribers of a stream on one endpoint share its images, so they must agree on how the
    /// images are repaired.
    fn check_compatible(&self, cx: &Context, subscriber: &Subscriber) -> Result<()> {
        let terms = |subscriber: &Subscriber| {
            let config = image_config(&subscriber.channel, 0);
            (config.reliable, config.rejoin, config.tag)
        };
        let first = cx.sessions.subscribers(subscriber.key).first();
        let Some(first) = first.and_then(|owner| self.subscribers.get(owner)) else {
            return Ok(());
        };
        let has_images = subscriber.key.channel_key.socket().is_some();
        if !has_images || terms(first) == terms(subscriber) {
            return Ok(());
        }
        let first = first.channel.as_str();
        let problem =
            format!("reliable, rejoin and gtag must be as in {first:?}, which shares the stream");
        Err(Refusal::conflict(subscriber.channel.error(problem)))
    }

    /// The subscribers of a stream that want the session with this id.
    fn wanting(&self, cx: &Context, key: StreamKey, session: SessionId) -> Vec<Owner> {
        let owners = cx.sessions.subscribers(key).iter().copied();
        owners.filter(|owner| self.subscribers[owner].wants(session)).collect()
    }

    /// Lets a stream's subscribers join its new session. If the log starts with history, `live` is
    /// the first message for the subscribers that did not ask for history.
    pub fn join_subscribers(
        &mut self,
        cx: &mut Context,
        id: LogId,
        live: Option<Sequence>,
        resumed: bool,
    ) {
        let Some(session) = cx.sessions.get(id) else { return };
        let (key, session) = (session.key, session.log.params().session);
        for owner in self.wanting(cx, key, session) {
            let start = self.subscribers[&owner].start.filter(|&start| start != Start::Live);
            let continued = self.recorders.get(&owner).is_some_and(|it| it.has_bookmark(session));
            let live = live.filter(|_| !continued);
            let start = start.unwrap_or(live.map_or(Start::Earliest, Start::Sequence));
            self.join(cx, owner, id, start, resumed);
        }
    }

    /// Lets a subscriber join a session after its subscription has been accepted.
    fn join(&mut self, cx: &mut Context, owner: Owner, id: LogId, start: Start, resumed: bool) {
        let Some(subscriber) = self.subscribers.get(&owner) else { return };
        let Some(session) = cx.sessions.get(id) else { return };
        let (role, start) = (subscriber.role(session), session.start_for(start));
        let (added, wanted) = match session.log.readers().add(start, role) {
            // It is too late to refuse the subscription, so the subscriber is told of a loss instead.
            Err(JoinError::Gone { wanted, .. }) => {
                (session.log.readers().add(Start::Earliest, role), Some(wanted.0))
            }
            other => (other, None),
        };
        match added {
            Ok(point) => {
                let joined = Joined { wanted, resumed, ..session.joined(id, point) };
                self.give_slot(cx, owner, joined);
            }
            Err(error) => {
                let session = session.log.params().session;
                self.report(cx, owner, Some(session), error.into());
            }
        }
    }

    /// Records that a subscriber holds a slot, and returns the slot's session.
    fn record_slot<'a>(
        &mut self,
        cx: &'a mut Context,
        owner: Owner,
        joined: &Joined,
    ) -> Option<&'a mut Session> {
        let session = cx.sessions.get_mut(LogId(joined.log))?;
        self.subscribers.get_mut(&owner)?.sessions.push(LogId(joined.log));
        session.readers.push((owner, joined.point().slot));
        Some(session)
    }

    /// Gives a subscriber its slot. The subscriber is told now, or when the image's sender has answered.
    fn give_slot(&mut self, cx: &mut Context, owner: Owner, joined: Joined) {
        let Some(session) = self.record_slot(cx, owner, &joined) else { return };
        match &mut session.unannounced {
            Some(unannounced) => unannounced.push((owner, joined)),
            None => self.announce(cx, owner, joined),
        }
    }

    pub fn on_proven(&mut self, cx: &mut Context, id: LogId) {
        let unannounced = cx.sessions.get_mut(id).and_then(|session| session.unannounced.take());
        unannounced
            .into_iter()
            .flatten()
            .for_each(|(owner, joined)| self.announce(cx, owner, joined));
        self.settle_second_image(cx, id, true);
    }

    fn announce(&mut self, cx: &mut Context, owner: Owner, mut joined: Joined) {
        let Some(subscriber) = self.subscribers.get_mut(&owner) else { return };
        let Some(session) = cx.sessions.get(LogId(joined.log)) else { return };
        if let Some((declaration, wanted)) = session.topic.clone().zip(subscriber.channel.topic()) {
            // The publications of a topic become known one by one, and history is wanted of each.
            subscriber
                .start
                .take_if(|start| *start != Start::Earliest && !declaration.is_snapshot());
            joined.topic = Some(TopicJoin { declaration, wanted: wanted.clone() }.into());
            return self.topic_notices.push_back(TopicNotice::Joined(
                owner,
                session.key,
                joined.into(),
            ));
        }
        let (key, wanted_history) = (subscriber.key, subscriber.wants_history());
        subscriber.start = None;
        if wanted_history {
            self.listen(cx, key);
        }
        self.tell(cx, owner, joined);
    }

    /// Tells a subscriber, or its recorder, of its slot in a session.
    pub fn tell(&mut self, cx: &mut Context, owner: Owner, joined: Joined) {
        let Some(log) = cx.sessions.get(LogId(joined.log)).map(|it| it.log.clone()) else { return };
        match self.recorders.get_mut(&owner) {
            Some(recorder) => recorder.join(joined, log),
            None => cx.clients.reply(owner, joined.into_answer(), log.bell().cloned()),
        }
    }

    /// Cleans up after an engine has dropped a log. Subscribers that were never told of the session
    /// leave it.
    pub fn on_released(&mut self, cx: &mut Context, id: LogId) {
        let unannounced = cx.sessions.get_mut(id).and_then(|session| session.unannounced.take());
        unannounced.into_iter().flatten().for_each(|(owner, _)| self.leave_session(cx, owner, id));
        self.settle_second_image(cx, id, false);
        cx.sessions.remove_if_unused(id);
    }

    /// Frees a subscriber's slot in one session.
    pub fn leave_session(&mut self, cx: &mut Context, owner: Owner, id: LogId) {
        if let Some(subscriber) = self.subscribers.get_mut(&owner) {
            subscriber.sessions.retain(|&other| other != id);
        }
        let Some(session) = cx.sessions.get_mut(id) else { return };
        session
            .unannounced
            .iter_mut()
            .for_each(|unannounced| unannounced.retain(|(other, _)| *other != owner));
        for (_, slot) in session.readers.extract_if(.., |(other, _)| *other == owner) {
            // SAFETY: a client drops its `Reader` before it releases the session or closes the
            // subscription, and keeps its connection open for as long as it has a `Reader`. A
            // recorder and the keeper drop a `Reader` before they report that they are done with it.
            unsafe { session.log.readers().remove(slot) };
            let left = TopicNotice::Left(owner, session.key, session.log.ended());
            self.topic_notices.extend(session.topic.is_some().then_some(left));
        }
        close_if_unread(cx, id);
    }

    pub fn close(&mut self, cx: &mut Context, owner: Owner) {
        self.recorders.remove(&owner);
        self.remove(cx, owner);
    }

    fn remove(&mut self, cx: &mut Context, owner: Owner) {
        let Some(Subscriber { key, sessions, destinations, .. }) = self.subscribers.remove(&owner)
        else {
            return;
        };
        leave_stream(cx, owner, key);
        // Leave the newest session first. Otherwise the subscriber would briefly seem to have
        // finished an image that a later image continues.
        sessions.into_iter().rev().for_each(|id| self.leave_session(cx, owner, id));
        destinations.into_iter().for_each(|it| self.release_destination(cx, it, key.stream));
        key.channel_key.socket().into_iter().for_each(|socket| cx.sockets.release(socket));
    }
}

/// Takes a subscriber off its stream's list, and stops listening if it was the last.
fn leave_stream(cx: &mut Context, owner: Owner, key: StreamKey) {
    cx.sessions.change(key, |members| members.subscribers.retain(|&other| other != owner));
    if let Some(socket) =
        key.channel_key.socket().filter(|_| cx.sessions.subscribers(key).is_empty())
    {
        cx.sockets.command(socket, Command::Listen { socket, stream: key.stream, config: None });
    }
}

/// Closes an image that has no readers left, and removes any log that is no longer used.
fn close_if_unread(cx: &mut Context, id: LogId) {
    if let Some(session) = cx.sessions.get_mut(id)
        && let Some(socket) =
            session.socket.filter(|_| session.is_image() && session.readers.is_empty())
        && !std::mem::replace(&mut session.closing, true)
    {
        cx.sockets.command(socket, Command::CloseImage { log: id });
    }
    cx.sessions.remove_if_unused(id);
}
