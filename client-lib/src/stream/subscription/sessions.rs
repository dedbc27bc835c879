//! The sessions that a subscription is reading, as they start and end.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use termline_log::{EndReason, Item, Log, Reader, SessionId, Start, StreamId};

use super::rejoin::{MAX_REMEMBERED, RemoteProgress};
use super::{Rejoins, SessionStart};
use crate::control::{Answer, Command, Joined};
use crate::stream::EndError;
use crate::stream::connection::{Connection, Registration};
use crate::stream::inbox::{Mailbox, Notification};
use crate::stream::wait::Sleeper;
use crate::stream::watch::{Selector, Watch};
use crate::{Channel, Error, Reason, SubscribeOptions};

/// How many times a subscription can reattach without reading what the earlier drivers left.
const MAX_SUCCESSORS: usize = 16;

/// A subscription's registration with one driver, and the mailbox for that driver's notices.
pub(super) struct Feed {
    mailbox: Arc<Mailbox>,
    pub registration: Registration,
}

impl Feed {
    /// Subscribes. Also returns the address that the driver listens at.
    pub fn open(
        connection: &Arc<Connection>,
        channel: &Channel,
        stream: StreamId,
        start: Start,
    ) -> Result<(Self, Option<SocketAddr>), Error> {
        connection.require_channel(channel)?;
        let registration = Registration::new(connection)?;
        let feed = Self { mailbox: connection.inbox.open_mailbox(registration.id), registration };
        let (channel, stream, start) = (channel.to_string(), stream.0, start.into());
        let command = Command::Subscribe { channel, stream, start };
        let (Answer::Subscribed { address }, _) = feed.registration.request(command)? else {
            return Err(Error::unexpected_answer("a subscription"));
        };
        Ok((feed, address.and_then(|address| address.parse().ok())))
    }
}

pub(super) struct Session {
    pub reader: Reader,
    /// Whether the session's start has been delivered.
    pub announced: bool,
    /// Whether the session only brings retained values.
    pub is_snapshot: bool,
    /// Whether the session's bell has been added to the watch.
    watched: bool,
    joined: Joined,
}

impl Session {
    #[inline]
    pub fn id(&self) -> SessionId {
        let feed = self.reader.declaration().and_then(|declaration| declaration.feed);
        feed.map_or(self.reader.log().params().session, |feed| feed.session)
    }

    /// Whether an item is the clean end of a snapshot of retained values. Like the snapshot's start,
    /// that is no event.
    #[inline]
    pub fn hides(is_snapshot: bool, item: &Item<'_>) -> bool {
        matches!(item, Item::End(EndReason::Closed)) && is_snapshot
    }

    pub fn start(&self) -> SessionStart<'_> {
        let point = self.joined.point();
        let (position, sequence) = (point.position, point.sequence);
        let Joined { source, resumed, .. } = &self.joined;
        let repeats_before = Some(self.reader.log().repeats_before());
        let repeats_before = repeats_before.filter(|&before| !resumed && sequence < before);
        let (session, resumed) = (self.id(), *resumed);
        let retained = self.reader.declaration().is_some_and(|it| it.retained);
        SessionStart { session, position, sequence, source, resumed, repeats_before, retained }
    }
}

/// A subscription's only session, whose end is also the subscription's end.
pub(super) struct Pinned {
    pub log: Log,
    pub error: EndError,
}

pub(super) struct Sessions {
    // The readers are dropped before the registration, whose close frees their slots.
    pub active: Vec<Session>,
    /// Whether [`Sessions::refresh`] has work left that the mailbox does not announce.
    pub stale: bool,
    /// Notices that wait behind an error, or for an earlier run of their session to be finished.
    backlog: VecDeque<Notification>,
    rejoins: Rejoins,
    remote_progress: RemoteProgress,
    /// The sessions that a driver's end has broken off, for the next reattachment to report.
    broken: Vec<SessionId>,
    had_session: bool,
    /// Set once the subscription takes no further session.
    pub pinned: Option<Pinned>,
    driver_gone: bool,
    /// Whether the subscription has moved on from its first driver.
    reattached: bool,
    options: SubscribeOptions,
    /// How many messages the sessions that have been retired skipped for newer ones.
    pub skipped: u64,
    pub sleeper: Sleeper,
    /// Set while an event loop or a set waits for the subscription.
    watch: Option<Arc<Watch>>,
    pub feed: Feed,
    /// Feeds from later drivers. Each takes over when every earlier feed has been read to its end.
    successors: VecDeque<Feed>,
}

impl Sessions {
    pub fn new(feed: Feed, options: SubscribeOptions, sleeper: Sleeper) -> Self {
        Self {
            active: Vec::new(),
            stale: false,
            backlog: VecDeque::new(),
            rejoins: Rejoins::default(),
            remote_progress: RemoteProgress::default(),
            broken: Vec::new(),
            had_session: false,
            pinned: None,
            driver_gone: false,
            reattached: false,
            options,
            skipped: 0,
            sleeper,
            watch: None,
            feed,
            successors: VecDeque::new(),
        }
    }

    pub fn newest_feed(&self) -> &Feed {
        self.successors.back().unwrap_or(&self.feed)
    }

    pub fn newest_connection(&self) -> Arc<Connection> {
        Arc::clone(&self.newest_feed().registration.connection)
    }

    /// Whether the subscription has ever been given a session.
    pub fn has_had_session(&self) -> bool {
        let mut feeds = self.successors.iter().chain([&self.feed]);
        self.had_session || feeds.any(|feed| !feed.mailbox.sessions().is_empty())
    }

    pub fn check_room_for_successor(&self) -> Result<(), Error> {
        if self.successors.len() < MAX_SUCCESSORS {
            return Ok(());
        }
        let message = format!(
            "the subscription has reattached {MAX_SUCCESSORS} times without being read; read it first"
        );
        Err(Error::Refused { reason: Reason::Limit, message })
    }

    /// Adds the feed of a new driver, and returns the sessions that have broken off.
    pub fn add_successor(&mut self, feed: Feed) -> Vec<SessionId> {
        let mut open = self.newest_feed().mailbox.sessions();
        // If there is a successor already, an earlier call has reported these sessions.
        if self.successors.is_empty() {
            open.extend(self.active.iter().map(|session| session.reader.log().clone()));
            open.extend(self.backlog.iter().filter_map(Notification::log).cloned());
        }
        open.retain(|log| matches!(log.ended(), None | Some(EndReason::DriverStopped)));
        let mut broken = std::mem::take(&mut self.broken);
        broken.extend(open.iter().map(|log| log.params().session));
        broken.truncate(MAX_REMEMBERED);
        self.successors.push_back(feed);
        self.stale = true;
        self.notify();
        broken
    }

    /// Retires finished sessions and admits new ones.
    #[inline]
    pub fn refresh(&mut self) -> Result<(), Error> {
        if self.stale || self.feed.mailbox.is_filled() { self.update() } else { Ok(()) }
    }

    #[cold]
    fn update(&mut self) -> Result<(), Error> {
        while let Some(at) = self.active.iter().position(|session| session.reader.is_finished()) {
            let session = self.active.remove(at);
            self.retire(session);
        }
        self.backlog.extend(self.feed.mailbox.take());
        self.stale = true;
        for _ in 0..self.backlog.len() {
            match self.backlog.pop_front() {
                Some(Notification::Session(joined, log)) => self.admit(joined, log)?,
                Some(Notification::Failed(log, error)) => {
                    log.into_iter().for_each(|log| self.release(log));
                    return Err(error);
                }
                Some(Notification::DriverGone) | None => self.driver_gone = true,
            }
        }
        if self.driver_gone {
            // No driver is left to end these sessions, or to report the death of their publishers.
            self.active
                .iter()
                .for_each(|session| session.reader.log().end(EndReason::DriverStopped));
            if self.active.is_empty() {
                self.feed = self.successors.pop_front().ok_or(Error::DriverGone)?;
                self.feed.mailbox.set_watch(self.watch.clone());
                (self.driver_gone, self.reattached) = (false, true);
                return self.update();
            }
        }
        self.stale = false;
        Ok(())
    }

    fn admit(&mut self, mut joined: Joined, log: Log) -> Result<(), Error> {
        if self.pinned.is_some() {
            self.release(joined.log);
            return Ok(());
        }
        self.had_session = true;
        let id = log.params().session;
        if joined.resumed && self.active.iter().any(|session| session.id() == id) {
            self.backlog.push_back(Notification::Session(joined, log));
            return Ok(());
        }
        let attached = self.rejoins.attach(log, &joined, self.options.fragments);
        let mut reader = attached.map_err(|error| {
            self.release(joined.log);
            Error::protocol(error)
        })?;
        if self.options.latest {
            reader.set_latest();
        }
        let is_snapshot = reader.declaration().is_some_and(|it| it.is_snapshot());
        if self.reattached && !joined.resumed && !is_snapshot {
            joined.resumed = self.remote_progress.resume(&mut reader, &joined);
        }
        let (announced, watched) = (is_snapshot, false);
        self.active.push(Session { reader, announced, is_snapshot, watched, joined });
        // The new session is not armed, and the current call may skip its start event and go to
        // sleep.
        self.sleeper.disarm();
        self.notify();
        Ok(())
    }

    fn retire(&mut self, session: Session) {
        let log = session.reader.log();
        if let Some(bell) = log.bell() {
            self.sleeper.forget(bell);
            self.watch.iter().for_each(|watch| watch.remove(bell));
        }
        let unreported = self.successors.is_empty() && self.broken.len() < MAX_REMEMBERED;
        if unreported && log.ended() == Some(EndReason::DriverStopped) {
            self.broken.push(session.id());
        }
        self.skipped = self.skipped.saturating_add(session.reader.skipped());
        self.remote_progress.note(&session.reader, &session.joined);
        self.rejoins.retire(session.reader);
        self.release(session.joined.log);
    }

    fn release(&self, log: u64) {
        self.feed.registration.tell(Command::Release { log });
    }

    /// Asks every session to ring at its next commit.
    pub fn arm(&self) {
        self.active.iter().for_each(|session| session.reader.log().expect_commit());
    }

    /// Sends the subscription's wake-ups to `selector` under `key`. One wake-up is sent at once,
    /// for any waiting events.
    pub fn watch(&mut self, selector: Arc<Selector>, key: u64) -> Arc<Watch> {
        let watch = Watch::new(selector, key, &self.sleeper.interrupter);
        self.watch = Some(Arc::clone(&watch));
        self.feed.mailbox.set_watch(self.watch.clone());
        self.notify();
        watch
    }

    pub fn is_watched(&self) -> bool {
        self.watch.is_some()
    }

    pub fn unwatch(&mut self) {
        let Some(watch) = self.watch.take() else { return };
        self.feed.mailbox.set_watch(None);
        for session in &mut self.active {
            session.watched = false;
            session.reader.log().bell().inspect(|bell| watch.remove(bell));
        }
    }

    /// As [`Self::arm`], and adds every session's bell to the watch.
    pub fn arm_watch(&mut self) -> Result<(), Error> {
        for session in self.active.iter_mut().filter(|session| !session.watched) {
            if let (Some(watch), Some(bell)) = (&self.watch, session.reader.log().bell()) {
                watch.add(bell)?;
                session.watched = true;
            }
        }
        self.arm();
        Ok(())
    }

    fn notify(&self) {
        self.watch.iter().for_each(|watch| watch.notify());
    }

    /// As [`Self::arm`], and gives every session's bell to the sleeper.
    pub fn arm_sleeper(&mut self) -> Result<(), Error> {
        if let [only] = &self.active[..] {
            only.reader.log().outwait_ring();
        }
        self.arm();
        self.sleeper.watch(self.active.iter().filter_map(|session| session.reader.log().bell()))
    }
}
