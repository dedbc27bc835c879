//! Giving a subscriber the retained values that it has missed, ahead of the live messages.
//!
//! The subscriber first gets its slot in a publication's log. A snapshot then brings the values from
//! before that point, and the subscriber is told of its slot only when it has read the snapshot. A
//! value that is replaced meanwhile is left out, because its successor is in the log. So there is
//! neither a gap nor a repeat.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use termline_client::Reason;
use termline_log::{EndReason, SessionId};

use super::directory::{Directory, Origin, PublicationId};
use super::feeds::{FeedPlan, declare_feed};
use super::held::Held;
use super::subscribing::{Subscriber, channel_key};
use super::wire::{Entry, Request};
use super::{Parts, Topics, random_stream};
use crate::conductor::sessions::StreamKey;
use crate::conductor::subscriptions::TopicNotice;
use crate::conductor::{Owner, Refusal, Result};
use crate::keeper::Before;
use crate::protocol::LogId;
use crate::protocol::mesh::Slot;

/// How many snapshots a subscriber gets at once.
const MAX_RUNNING: usize = 32;
/// How long a node that is in reach may take to begin a snapshot.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct CatchUp {
    waiting: VecDeque<(PublicationId, Before)>,
    running: Vec<Snapshot>,
    pub held: Held,
}

struct Snapshot {
    of: PublicationId,
    before: Before,
    key: StreamKey,
    /// The slot of the request, if that is to another node.
    request: Option<Slot>,
    /// The log, once the subscriber has been told of it.
    log: Option<LogId>,
    asked_at: Instant,
}

impl Snapshot {
    fn close(self, parts: &mut Parts, directory: &mut Directory, owner: Owner) {
        self.request.into_iter().for_each(|slot| directory.withdraw(parts.cx, slot));
        parts.subscriptions.unlink(parts.cx, owner, self.key);
    }
}

impl CatchUp {
    pub fn want(&mut self, of: PublicationId, before: Before) {
        self.waiting.push_back((of, before));
        self.held.expect_snapshot(of);
    }

    /// Drops the waiting snapshots of a publication that has no value left.
    pub fn forget(&mut self, gone: PublicationId) {
        if self.held.expects_snapshot(gone) {
            let before = self.waiting.len();
            self.waiting.retain(|&(of, _)| of != gone);
            (self.waiting.len()..before).for_each(|_| self.held.end_snapshot(gone));
        }
    }

    pub fn abandon(&mut self, parts: &mut Parts, directory: &mut Directory, owner: Owner) {
        self.running.drain(..).for_each(|snapshot| snapshot.close(parts, directory, owner));
    }
}

impl Topics {
    pub(super) fn on_notice(&mut self, parts: &mut Parts, notice: TopicNotice) {
        let (TopicNotice::Joined(owner, key, _) | TopicNotice::Left(owner, key, ..)) = notice;
        let Some(subscriber) = self.subscribers.get_mut(&owner) else { return };
        let catch_up = &mut subscriber.catch_up;
        let snapshot = catch_up.running.iter().position(|snapshot| snapshot.key == key);
        let link =
            subscriber.by_key.get(&key).and_then(|id| Some((id, subscriber.links.get_mut(id)?)));
        match (notice, snapshot, link) {
            (TopicNotice::Joined(.., joined), None, Some((&id, link))) => {
                // A feed of the newest messages begins with the retained values.
                let has_gap =
                    link.declaration.retained && !joined.resumed && key.stream == id.stream;
                if let Some(before) = Before::joining_at(joined.point()).filter(|_| has_gap) {
                    catch_up.want(id, before);
                }
                link.has_values = true;
                catch_up.held.add(id, link.declaration.pattern.clone(), *joined);
            }
            (TopicNotice::Joined(.., joined), snapshot, _) => {
                snapshot
                    .into_iter()
                    .for_each(|at| catch_up.running[at].log = Some(LogId(joined.log)));
                parts.subscriptions.tell(parts.cx, owner, *joined);
            }
            (TopicNotice::Left(..), Some(at), _) => {
                let snapshot = catch_up.running.remove(at);
                catch_up.held.end_snapshot(snapshot.of);
                snapshot.close(parts, &mut self.directory, owner);
            }
            // What was lost with a session's end may still be retained once the publication is over.
            (TopicNotice::Left(.., ended), None, Some((_, link))) => {
                link.has_values &= ended != Some(EndReason::TimedOut);
            }
            (TopicNotice::Left(..), None, None) => {}
        }
        self.stale_subscribers.insert(owner);
    }

    /// Starts and ends a subscriber's snapshots, and tells it of the sessions that need no longer wait.
    pub(super) fn review_subscriber(&mut self, parts: &mut Parts, owner: Owner) {
        self.end_hopeless_snapshots(parts, owner);
        while let Some((of, before)) = self.next_snapshot(owner) {
            let started = self.start_snapshot(parts, owner, of, before).unwrap_or_else(|refusal| {
                self.report_missing(parts, owner, of, &refusal.into_message());
                None
            });
            let Some(Subscriber { catch_up, .. }) = self.subscribers.get_mut(&owner) else {
                return;
            };
            match started {
                Some(snapshot) => catch_up.running.push(snapshot),
                None => catch_up.held.end_snapshot(of),
            }
        }
        let Some(Subscriber { catch_up, .. }) = self.subscribers.get_mut(&owner) else { return };
        for joined in catch_up.held.release(&self.directory) {
            parts.subscriptions.tell(parts.cx, owner, joined);
        }
        if catch_up.running.iter().any(|snapshot| snapshot.log.is_none()) {
            self.due_subscribers.insert(owner);
            self.review_later();
        }
    }

    /// Drops the snapshots of publications that have no value left, and gives up on those that do not
    /// begin. One from a node that is cut off waits for that node.
    fn end_hopeless_snapshots(&mut self, parts: &mut Parts, owner: Owner) {
        let Some(subscriber) = self.subscribers.get_mut(&owner) else { return };
        let (directory, catch_up) = (&self.directory, &mut subscriber.catch_up);
        let ended = catch_up.running.extract_if(.., |it| {
            it.log.is_none()
                && (!directory.publications.contains_key(&it.of)
                    || !directory.is_reachable(it.of.origin)
                    || it.asked_at.elapsed() >= PATIENCE)
        });
        for snapshot in Vec::from_iter(ended) {
            let (of, before) = (snapshot.of, snapshot.before);
            snapshot.close(parts, &mut self.directory, owner);
            let is_reachable = self.directory.is_reachable(of.origin);
            if is_reachable {
                self.report_missing(parts, owner, of, "see `termline stat` on both nodes");
            }
            let Some(Subscriber { catch_up, .. }) = self.subscribers.get_mut(&owner) else {
                return;
            };
            catch_up.held.end_snapshot(of);
            if !is_reachable && self.directory.publications.contains_key(&of) {
                catch_up.want(of, before);
            }
        }
    }

    /// Tells a subscriber that it lacks a publication's retained values, if there still are any.
    fn report_missing(&self, parts: &mut Parts, owner: Owner, of: PublicationId, cause: &str) {
        let Some(entry) = self.directory.publications.get(&of) else { return };
        let (pattern, node) = (&entry.pattern, of.origin.name(parts.cx));
        let message =
            format!("the retained values of {pattern} on node {node} did not come: {cause}");
        let refusal = Refusal::new(Reason::Resources, message);
        parts.subscriptions.report(parts.cx, owner, Some(SessionId(entry.session)), refusal);
    }

    fn next_snapshot(&mut self, owner: Owner) -> Option<(PublicationId, Before)> {
        let catch_up = &mut self.subscribers.get_mut(&owner)?.catch_up;
        let mut waiting =
            catch_up.waiting.iter().take_while(|_| catch_up.running.len() < MAX_RUNNING);
        let next = waiting.position(|(of, _)| self.directory.is_reachable(of.origin))?;
        catch_up.waiting.remove(next)
    }

    /// Returns `None` if the publication has gone.
    fn start_snapshot(
        &mut self,
        parts: &mut Parts,
        owner: Owner,
        of: PublicationId,
        before: Before,
    ) -> Result<Option<Snapshot>> {
        let subscriber = self.subscribers.get(&owner);
        let Some((subscriber, link)) = subscriber.and_then(|it| Some((it, it.links.get(&of)?)))
        else {
            return Ok(None);
        };
        let declaration = declare_feed(&link.declaration, link.session, true);
        let (pattern, stream) = (subscriber.pattern.clone(), random_stream());
        let key = StreamKey { channel_key: channel_key(parts.cx, of.origin), stream };
        let join =
            |parts: &mut Parts, key| parts.subscriptions.link(parts.cx, owner, key, declaration);
        let request = match of.origin {
            Origin::Here => {
                let (publication, before, to) = (of.stream, Some(before), Origin::Here);
                let plan = FeedPlan { publication, stream, wanted: pattern, before, to };
                self.start_feed(parts, plan, join)?;
                None
            }
            Origin::Node(origin) => {
                let slot = self.directory.reserve()?;
                join(parts, key).inspect_err(|_| self.directory.withdraw(parts.cx, slot))?;
                let (publication, stream) = (of.stream.0, stream.0);
                let request = Request { origin, publication, stream, pattern, before };
                self.directory.advertise(parts.cx, slot, Entry::Request(request));
                Some(slot)
            }
        };
        Ok(Some(Snapshot { of, before, key, request, log: None, asked_at: Instant::now() }))
    }
}
