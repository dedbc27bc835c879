//! Adding and closing subscriptions, and seating them in sessions.

use std::collections::HashSet;

use termline_client::control::{Answer, Joined, Media};
use termline_client::{Channel, Reason};
use termline_log::{JoinError, JoinPoint, Log, Role, Sequence, Start, StreamId};

use super::addresses::Route;
use super::clients::ClientId;
use super::images::image_config;
use super::names::Resolved;
use super::sessions::{Place, Session, Topic};
use super::{Conductor, Owner, Refusal};
use crate::protocol::{Command, LogId};

pub(super) struct Subscriber {
    pub topic: Topic,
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
        let role = if self.channel.options().tether == Some(false) {
            Role::DROPPABLE
        } else {
            Role::TETHERED
        };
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

impl Conductor {
    pub(super) fn subscribe(
        &mut self,
        owner: Owner,
        channel: &Channel,
        stream: StreamId,
        start: Start,
        names: &Resolved,
    ) -> Result<Answer, Refusal> {
        let place = match channel.media() {
            Media::Ipc => Place::Ipc,
            Media::Spy => Place::Outbound(Route::of(channel, names)?),
            Media::Udp => {
                let spec = Route::of(channel, names)?.receiving(channel, names)?;
                Place::Inbound(self.sockets.acquire(spec, channel)?)
            }
            Media::Relay => Place::Inbound(self.acquire_mesh_endpoint(channel)?),
        };
        let topic = (place, stream);
        let subscriber = Subscriber {
            topic,
            channel: channel.clone(),
            start: Some(start),
            sessions: Vec::new(),
        };
        let points =
            self.check_company(&subscriber).and_then(|()| self.join_running(&subscriber, start));
        let socket = if let Place::Inbound(socket) = place { Some(socket) } else { None };
        let points = points
            .inspect_err(|_| socket.into_iter().for_each(|socket| self.sockets.release(socket)))?;

        self.sessions.change(topic, |members| members.subscribers.push(owner));
        self.subscribers.insert(owner, subscriber);
        if let Some(socket) = socket {
            self.listen(socket, stream);
        }
        for (id, point) in points {
            match point {
                Joining::Joined(point) => self.hand_over(owner, id, point, None, false),
                Joining::AwaitsHistory(point) => self.await_history(owner, id, start, point.slot),
            }
        }
        Ok(Answer::Subscribed {
            address: socket.map(|socket| self.sockets.socket(socket).address.to_string()),
        })
    }

    /// The subscribers of a stream on one endpoint share its images, and so how they are repaired.
    fn check_company(&self, subscriber: &Subscriber) -> Result<(), Refusal> {
        let terms = |subscriber: &Subscriber| {
            let config = image_config(&subscriber.channel, 0);
            (config.reliable, config.rejoin, config.tag)
        };
        let first = self
            .sessions
            .subscribers(subscriber.topic)
            .first()
            .and_then(|owner| self.subscribers.get(owner));
        match first.filter(|first| {
            subscriber.channel.media() == Media::Udp && terms(first) != terms(subscriber)
        }) {
            None => Ok(()),
            Some(first) => {
                let problem = format!(
                    "reliable, rejoin and gtag must be as in {:?}, which shares the stream",
                    first.channel.as_str()
                );
                Err(Refusal::new(Reason::Conflict, subscriber.channel.error(problem)))
            }
        }
    }

    /// Seats a new subscriber in every running session, or in none.
    fn join_running(
        &self,
        subscriber: &Subscriber,
        start: Start,
    ) -> Result<Vec<(LogId, Joining)>, Refusal> {
        let mut joinable = Vec::from_iter(self.sessions.of(subscriber.topic).filter(|(_, it)| {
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
    pub(super) fn offer_to_subscribers(
        &mut self,
        id: LogId,
        live: Option<Sequence>,
        resumed: bool,
    ) {
        let Some(topic) = self.sessions.get(id).map(|session| session.topic) else { return };
        for owner in self.sessions.subscribers(topic).to_vec() {
            let (Some(subscriber), Some(session)) =
                (self.subscribers.get(&owner), self.sessions.get(id))
            else {
                continue;
            };
            if !subscriber.wants(session.log.params().session) {
                continue;
            }
            let start = subscriber.start.filter(|&start| start != Start::Live);
            let continued = self.recordings.has_bookmark(owner, session.log.params().session);
            let live = live.filter(|_| !continued);
            let start = start.unwrap_or(live.map_or(Start::Earliest, Start::Sequence));
            self.join(owner, id, start, resumed);
        }
    }

    /// Seats a subscriber whose subscription has been accepted.
    pub(super) fn join(&mut self, owner: Owner, id: LogId, start: Start, resumed: bool) {
        let (Some(subscriber), Some(session)) =
            (self.subscribers.get(&owner), self.sessions.get(id))
        else {
            return;
        };
        let role = subscriber.role(session);
        let added = match session.log.readers().add(start, role) {
            // It is too late to refuse the subscription, so it is told of a loss instead.
            Err(JoinError::Gone { wanted, .. }) => {
                session.log.readers().add(Start::Earliest, role).map(|point| (point, Some(wanted)))
            }
            other => other.map(|point| (point, None)),
        };
        match added {
            Ok((point, wanted)) => self.hand_over(owner, id, point, wanted, resumed),
            Err(error) => {
                self.recordings.leave_out(owner, session.log.params().session);
                self.note_recording(owner, &format!("a session is left out: {error}"));
                self.clients.reply(owner, Refusal::from(error).0, None);
            }
        }
    }

    /// Tells a subscriber of its seat.
    fn hand_over(
        &mut self,
        owner: Owner,
        id: LogId,
        point: JoinPoint,
        wanted: Option<Sequence>,
        resumed: bool,
    ) {
        let (Some(subscriber), Some(session)) =
            (self.subscribers.get_mut(&owner), self.sessions.get_mut(id))
        else {
            return;
        };
        subscriber.sessions.push(id);
        session.readers.push((owner, point.slot));
        let wanted = wanted.map(|wanted| wanted.0);
        let joined = Joined {
            wanted,
            resumed,
            run: session.run,
            ..Joined::new(id.0, point, session.source.clone())
        };
        match &mut session.untold {
            Some(untold) => untold.push((owner, joined)),
            None => self.tell(owner, id, joined),
        }
    }

    pub(super) fn on_proven(&mut self, id: LogId) {
        let untold = self.sessions.get_mut(id).and_then(|session| session.untold.take());
        untold.into_iter().flatten().for_each(|(owner, joined)| self.tell(owner, id, joined));
        self.settle_second_image(id, true);
    }

    fn tell(&mut self, owner: Owner, id: LogId, joined: Joined) {
        let (Some(subscriber), Some(session)) =
            (self.subscribers.get_mut(&owner), self.sessions.get(id))
        else {
            return;
        };
        let had_history = subscriber.wants_history();
        subscriber.start = None;
        let topic = subscriber.topic;
        let log = session.log.clone();
        if let ((Place::Inbound(socket), stream), true) = (topic, had_history) {
            self.listen(socket, stream);
        }
        if owner.client == ClientId::RECORDER {
            return self.recordings.join(owner, joined, &log);
        }
        self.clients.reply(owner, Answer::Session(joined), log.bell().cloned());
    }

    /// Frees a subscriber's slot in one session.
    pub(super) fn leave_session(&mut self, owner: Owner, id: LogId) {
        if let Some(subscriber) = self.subscribers.get_mut(&owner) {
            subscriber.sessions.retain(|&other| other != id);
        }
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.untold.iter_mut().for_each(|untold| untold.retain(|(other, _)| *other != owner));
        for (_, slot) in session.readers.extract_if(.., |(other, _)| *other == owner) {
            // SAFETY: a client drops its `Reader` before it releases the session or closes the
            // subscription, and keeps its end of the connection open for as long as it has one. A
            // recorder drops its own before it reports that it has left or ended.
            unsafe { session.log.readers().remove(slot) };
        }
        self.close_if_deserted(id);
    }

    pub(super) fn close_if_deserted(&mut self, id: LogId) {
        if let Some(session) = self.sessions.get_mut(id)
            && let Some(socket) =
                session.socket.filter(|_| session.is_image() && session.readers.is_empty())
            && !std::mem::replace(&mut session.deserted, true)
        {
            self.sockets.command(socket, Command::CloseImage { log: id });
        }
        self.sessions.remove_if_unused(id);
    }

    pub(super) fn close_subscription(&mut self, owner: Owner) {
        let Some(Subscriber { topic, sessions, .. }) = self.subscribers.remove(&owner) else {
            return;
        };
        self.sessions.change(topic, |members| members.subscribers.retain(|&other| other != owner));
        if let (Place::Inbound(socket), stream) = topic
            && self.sessions.subscribers(topic).is_empty()
        {
            self.sockets.command(socket, Command::Listen { socket, stream, config: None });
        }
        // Newest first, or for a moment it would seem to have read an image that a later one continues.
        sessions.into_iter().rev().for_each(|id| self.leave_session(owner, id));
        if let Place::Inbound(socket) = topic.0 {
            self.sockets.release(socket);
        }
    }
}
