//! Adding and closing subscriptions, and seating them in sessions.

mod history;
mod images;
mod recorder;

use std::collections::{BTreeMap, HashMap, HashSet};

use images::image_config;
pub(super) use recorder::RecorderFeed;
use termline_client::Channel;
use termline_client::control::{Answer, Joined};
use termline_client::service::Media;
use termline_log::{JoinError, JoinPoint, Log, Role, Sequence, Start, StreamId};

use super::addresses::Route;

use super::names::Resolved;
use super::sessions::{Place, Session, StreamKey};
use super::{Context, Owner, Refusal, Result};
use crate::protocol::{Command, LogId};

/// The subscriptions of clients and recordings.
#[derive(Default)]
pub(super) struct Subscriptions {
    subscribers: BTreeMap<Owner, Subscriber>,
    /// The subscribers that are recordings. Their sessions go to a recorder instead of a client.
    recorders: HashMap<Owner, RecorderFeed>,
}

pub(super) struct Subscriber {
    pub topic: StreamKey,
    pub channel: Channel,
    /// Where to start in its first session, until it has had one.
    pub start: Option<Start>,
    /// The sessions in which it has a slot.
    pub sessions: Vec<LogId>,
}

impl Subscriber {
    pub fn wants(&self, session: termline_log::SessionId) -> bool {
        self.channel.options().session_id.is_none_or(|id| id == session.0)
    }

    pub fn wants_history(&self) -> bool {
        self.start.is_some_and(|start| start != Start::Live)
    }

    fn role(&self, session: &Session) -> Role {
        let tethered = self.channel.options().tether != Some(false);
        let role = if tethered { Role::TETHERED } else { Role::DROPPABLE };
        let counts =
            self.channel.media() != Media::Spy || session.channel.options().ssc == Some(true);
        Role { receivers: counts.into(), ..role }
    }
}

/// A new subscriber's place in a running session.
#[derive(Clone, Copy)]
enum Joining {
    Joined(JoinPoint),
    /// The seat only holds the image, while its sender is asked for earlier messages.
    AwaitsHistory(JoinPoint),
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
        let place = match channel.media() {
            Media::Ipc => Place::Ipc,
            Media::Spy => Place::Outbound(Route::of(channel, names)?),
            Media::Udp => {
                let spec = Route::of(channel, names)?.receiving(channel, names)?;
                Place::Inbound(cx.sockets.acquire(spec, channel)?)
            }
            Media::Relay => {
                let socket = cx.node()?.endpoint(channel)?;
                cx.sockets.retain(socket);
                Place::Inbound(socket)
            }
        };
        let topic = StreamKey { place, stream };
        let subscriber = Subscriber {
            topic,
            channel: channel.clone(),
            start: Some(start),
            sessions: Vec::new(),
        };
        let points = self
            .check_company(cx, &subscriber)
            .and_then(|()| self.join_running(cx, &subscriber, start));
        let socket = if let Place::Inbound(socket) = place { Some(socket) } else { None };
        let points = points
            .inspect_err(|_| socket.into_iter().for_each(|socket| cx.sockets.release(socket)))?;

        cx.sessions.change(topic, |members| members.subscribers.push(owner));
        self.subscribers.insert(owner, subscriber);
        if let Some(socket) = socket {
            self.listen(cx, socket, stream);
        }
        for (id, point) in points {
            match point {
                Joining::Joined(point) => self.hand_over(cx, owner, id, point, None, false),
                Joining::AwaitsHistory(point) => {
                    self.await_history(cx, owner, id, start, point.slot)
                }
            }
        }
        let address = socket.map(|socket| cx.sockets.socket(socket).address.to_string());
        Ok(Answer::Subscribed { address })
    }

    /// The subscribers of a stream on one endpoint share its images, and so how they are repaired.
    fn check_company(&self, cx: &Context, subscriber: &Subscriber) -> Result<()> {
        let terms = |subscriber: &Subscriber| {
            let config = image_config(&subscriber.channel, 0);
            (config.reliable, config.rejoin, config.tag)
        };
        let first = cx.sessions.subscribers(subscriber.topic).first();
        let Some(first) = first.and_then(|owner| self.subscribers.get(owner)) else {
            return Ok(());
        };
        if subscriber.channel.media() != Media::Udp || terms(first) == terms(subscriber) {
            return Ok(());
        }
        let first = first.channel.as_str();
        let problem =
            format!("reliable, rejoin and gtag must be as in {first:?}, which shares the stream");
        Err(Refusal::conflict(subscriber.channel.error(problem)))
    }

    /// Seats a new subscriber in every running session, or in none.
    fn join_running(
        &self,
        cx: &Context,
        subscriber: &Subscriber,
        start: Start,
    ) -> Result<Vec<(LogId, Joining)>> {
        let mut joinable = Vec::from_iter(cx.sessions.of(subscriber.topic).filter(|(_, it)| {
            let has_something = start != Start::Live || it.log.ended().is_none();
            let open = !it.deserted && !it.is_opening_second_image();
            has_something && open && subscriber.wants(it.log.params().session)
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

        let mut points: Vec<(LogId, &Log, Joining)> = Vec::new();
        for (id, session @ Session { log, .. }) in joinable {
            let added = match session.may_lack_history(start) {
                true => {
                    log.readers().add(Start::Earliest, Role::SENDER).map(Joining::AwaitsHistory)
                }
                false => log.readers().add(start, subscriber.role(session)).map(Joining::Joined),
            };
            match added {
                Ok(point) => points.push((id, log, point)),
                Err(error) => {
                    for (_, log, Joining::Joined(point) | Joining::AwaitsHistory(point)) in points {
                        // SAFETY: nobody has been told of these seats.
                        unsafe { log.readers().remove(point.slot) };
                    }
                    return Err(error.into());
                }
            }
        }
        Ok(points.into_iter().map(|(id, _, point)| (id, point)).collect())
    }

    /// Seats a topic's subscribers in its new session. If the log starts further back than the
    /// sender is, `live` is the first message for those that did not ask for history.
    pub fn offer_to_subscribers(
        &mut self,
        cx: &mut Context,
        id: LogId,
        live: Option<Sequence>,
        resumed: bool,
    ) {
        let Some(session) = cx.sessions.get(id) else { return };
        let (topic, session) = (session.topic, session.log.params().session);
        for owner in cx.sessions.subscribers(topic).to_vec() {
            let Some(subscriber) = self.subscribers.get(&owner).filter(|it| it.wants(session))
            else {
                continue;
            };
            let start = subscriber.start.filter(|&start| start != Start::Live);
            let continued = self.recorders.get(&owner).is_some_and(|it| it.has_bookmark(session));
            let live = live.filter(|_| !continued);
            let start = start.unwrap_or(live.map_or(Start::Earliest, Start::Sequence));
            self.join(cx, owner, id, start, resumed);
        }
    }

    /// Seats a subscriber whose subscription has been accepted.
    pub fn join(&mut self, cx: &mut Context, owner: Owner, id: LogId, start: Start, resumed: bool) {
        let Some(subscriber) = self.subscribers.get(&owner) else { return };
        let Some(session) = cx.sessions.get(id) else { return };
        let role = subscriber.role(session);
        let added = match session.log.readers().add(start, role) {
            // It is too late to refuse the subscription, so it is told of a loss instead.
            Err(JoinError::Gone { wanted, .. }) => {
                session.log.readers().add(Start::Earliest, role).map(|point| (point, Some(wanted)))
            }
            other => other.map(|point| (point, None)),
        };
        match added {
            Ok((point, wanted)) => self.hand_over(cx, owner, id, point, wanted, resumed),
            Err(error) => {
                if let Some(recorder) = self.recorders.get(&owner) {
                    recorder.leave_out(session.log.params().session);
                    cx.problems.note(format!(
                        "recording {}: a session is left out: {error}",
                        recorder.name
                    ));
                }
                cx.clients.reply(owner, Refusal::from(error).0, None);
            }
        }
    }

    /// Tells a subscriber of its seat.
    fn hand_over(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        id: LogId,
        point: JoinPoint,
        wanted: Option<Sequence>,
        resumed: bool,
    ) {
        let Some(subscriber) = self.subscribers.get_mut(&owner) else { return };
        let Some(session) = cx.sessions.get_mut(id) else { return };
        subscriber.sessions.push(id);
        session.readers.push((owner, point.slot));
        let wanted = wanted.map(|wanted| wanted.0);
        let joined = Joined::new(id.0, point, session.source.clone());
        let joined = Joined { wanted, resumed, run: session.run, ..joined };
        match &mut session.untold {
            Some(untold) => untold.push((owner, joined)),
            None => self.tell(cx, owner, id, joined),
        }
    }

    pub fn on_proven(&mut self, cx: &mut Context, id: LogId) {
        let untold = cx.sessions.get_mut(id).and_then(|session| session.untold.take());
        untold.into_iter().flatten().for_each(|(owner, joined)| self.tell(cx, owner, id, joined));
        self.settle_second_image(cx, id, true);
    }

    fn tell(&mut self, cx: &mut Context, owner: Owner, id: LogId, joined: Joined) {
        let Some(subscriber) = self.subscribers.get_mut(&owner) else { return };
        let Some(session) = cx.sessions.get(id) else { return };
        let had_history = subscriber.wants_history();
        subscriber.start = None;
        let topic = subscriber.topic;
        let log = session.log.clone();
        if let Place::Inbound(socket) = topic.place
            && had_history
        {
            self.listen(cx, socket, topic.stream);
        }
        match self.recorders.get_mut(&owner) {
            Some(recorder) => recorder.join(joined, log),
            None => cx.clients.reply(owner, Answer::Session(joined), log.bell().cloned()),
        }
    }

    /// Cleans up after an engine has dropped a log. Subscribers that were never told of it leave.
    pub fn on_released(&mut self, cx: &mut Context, id: LogId) {
        let untold = cx.sessions.get_mut(id).and_then(|session| session.untold.take());
        untold.into_iter().flatten().for_each(|(owner, _)| self.leave_session(cx, owner, id));
        self.settle_second_image(cx, id, false);
        cx.sessions.remove_if_unused(id);
    }

    /// Frees a subscriber's slot in one session.
    pub fn leave_session(&mut self, cx: &mut Context, owner: Owner, id: LogId) {
        if let Some(subscriber) = self.subscribers.get_mut(&owner) {
            subscriber.sessions.retain(|&other| other != id);
        }
        let Some(session) = cx.sessions.get_mut(id) else { return };
        session.untold.iter_mut().for_each(|untold| untold.retain(|(other, _)| *other != owner));
        for (_, slot) in session.readers.extract_if(.., |(other, _)| *other == owner) {
            // SAFETY: a client drops its `Reader` before it releases the session or closes the
            // subscription, and keeps its end of the connection open for as long as it has one. A
            // recorder drops its own before it reports that it has left or ended.
            unsafe { session.log.readers().remove(slot) };
        }
        close_if_unread(cx, id);
    }

    pub fn close(&mut self, cx: &mut Context, owner: Owner) {
        self.recorders.remove(&owner);
        let Some(Subscriber { topic, sessions, .. }) = self.subscribers.remove(&owner) else {
            return;
        };
        cx.sessions.change(topic, |members| members.subscribers.retain(|&other| other != owner));
        if let StreamKey { place: Place::Inbound(socket), stream } = topic
            && cx.sessions.subscribers(topic).is_empty()
        {
            cx.sockets.command(socket, Command::Listen { socket, stream, config: None });
        }
        // Newest first, or for a moment it would seem to have read an image that a later one continues.
        sessions.into_iter().rev().for_each(|id| self.leave_session(cx, owner, id));
        if let Place::Inbound(socket) = topic.place {
            cx.sockets.release(socket);
        }
    }
}

/// Closes an image that has no readers left, and removes any log that is no longer used.
fn close_if_unread(cx: &mut Context, id: LogId) {
    if let Some(session) = cx.sessions.get_mut(id)
        && let Some(socket) =
            session.socket.filter(|_| session.is_image() && session.readers.is_empty())
        && !std::mem::replace(&mut session.deserted, true)
    {
        cx.sockets.command(socket, Command::CloseImage { log: id });
    }
    cx.sessions.remove_if_unused(id);
}
