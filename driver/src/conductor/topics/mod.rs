//! Topics: connecting publications and subscribers by name, here and across the mesh.
//!
//! Every node has the whole `directory`, so each side of a connection acts by itself. The
//! publisher's node sends a log to the nodes that want it (`targets`), and the subscriber's node
//! accepts the streams that match (`subscribing`). Both use the ordinary publications and
//! subscriptions. Retained values reach a late subscriber in a snapshot (`catch_up`), which is one of
//! the `feeds` that the keeper writes.

mod by_pattern;
mod catch_up;
mod directory;
mod feeds;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod held;
mod listing;
mod publishing;
mod questions;
mod remote_feeds;
mod retained;
mod schemas;
mod subscribing;
mod survey;
mod targets;
mod wire;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use by_pattern::ByPattern;
use directory::{Change, Directory, Origin, PublicationId};
use feeds::Feeds;
use publishing::Published;
use questions::Questions;
use schemas::Schemas;
use subscribing::Subscriber;
pub(super) use survey::Surveyed;
use termline_client::control::{Answer, TopicCommand};
use termline_log::StreamId;

use super::names::Resolved;
use super::publications::{Publications, PublishRequest};
use super::subscriptions::Subscriptions;
use super::{Context, Mail, Owner, Result, parse};
use crate::keeper::{KeeperEvent, SharedStore};
use crate::mailbox::Mailbox;
use crate::protocol::LogId;
use crate::protocol::mesh::Slot;
use crate::stats::RetainedStats;
use crate::topology::NodeId;

/// How often to look again at whatever waits for time to pass. Nothing does in a settled mesh.
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);

/// The parts of the conductor that topics are built on.
pub(super) struct Parts<'a> {
    pub cx: &'a mut Context,
    pub publications: &'a mut Publications,
    pub subscriptions: &'a mut Subscriptions,
}

pub(super) struct Topics {
    directory: Directory,
    /// This node's publications, and their streams by log.
    published: BTreeMap<StreamId, Published>,
    by_log: HashMap<LogId, StreamId>,
    subscribers: ByPattern<Owner, Subscriber>,
    schemas: Schemas,
    feeds: Feeds,
    questions: Questions,
    store: SharedStore,
    mailbox: Arc<Mailbox<Mail>>,
    /// The publications and subscribers that [`Topics::settle`] is to bring up to date.
    stale_publications: BTreeSet<StreamId>,
    stale_subscribers: BTreeSet<Owner>,
    /// Those that become stale at `review_at`.
    due_publications: BTreeSet<StreamId>,
    due_subscribers: BTreeSet<Owner>,
    /// The publications whose links are then brought up to date.
    due_links: BTreeSet<PublicationId>,
    review_at: Option<Instant>,
}

impl Topics {
    pub fn new(max_retained: u64, mailbox: Arc<Mailbox<Mail>>) -> Self {
        let store = SharedStore::new(max_retained);
        Self {
            directory: Directory::default(),
            published: BTreeMap::new(),
            by_log: HashMap::new(),
            subscribers: ByPattern::default(),
            schemas: Schemas::default(),
            feeds: Feeds::new(store.clone(), mailbox.sink(Mail::Keeper)),
            questions: Questions::default(),
            store,
            mailbox,
            stale_publications: BTreeSet::new(),
            stale_subscribers: BTreeSet::new(),
            due_publications: BTreeSet::new(),
            due_subscribers: BTreeSet::new(),
            due_links: BTreeSet::new(),
            review_at: None,
        }
    }

    pub fn retained(&self) -> RetainedStats {
        self.store.stats()
    }

    /// The name or pattern of each publication in reach.
    pub fn published_names(&self) -> Vec<&str> {
        self.directory.reachable().map(|(_, publication)| publication.pattern.as_str()).collect()
    }

    /// How long the conductor may sleep.
    pub fn timeout(&self) -> Option<Duration> {
        self.review_at.map(|at| at.saturating_duration_since(Instant::now()))
    }

    fn review_later(&mut self) {
        self.review_at.get_or_insert_with(|| Instant::now() + REVIEW_INTERVAL);
    }

    fn review_publication_later(&mut self, stream: StreamId) {
        self.due_publications.insert(stream);
        self.review_later();
    }

    /// Acts on all that has changed since the last call.
    pub fn settle(&mut self, parts: &mut Parts) {
        if self.review_at.take_if(|at| *at <= Instant::now()).is_some() {
            self.stale_publications.append(&mut self.due_publications);
            self.stale_subscribers.append(&mut self.due_subscribers);
            for id in std::mem::take(&mut self.due_links) {
                self.link_subscribers(parts, id);
            }
            self.retry_schemas(parts);
        }
        // Each step leaves less to do, and none waits for another node.
        loop {
            if let Some(notice) = parts.subscriptions.take_topic_notice() {
                self.on_notice(parts, notice);
            } else if let Some(stream) = self.stale_publications.pop_first() {
                self.review_publication(parts, stream);
            } else if let Some(owner) = self.stale_subscribers.pop_first() {
                self.review_subscriber(parts, owner);
            } else {
                return;
            }
        }
    }

    /// Returns `None` if the command has no answer, or is answered later.
    pub fn on_command(
        &mut self,
        parts: &mut Parts,
        owner: Owner,
        command: TopicCommand,
    ) -> Result<Option<Answer>> {
        match command {
            TopicCommand::Publish { channel, shared, unattended, schema } => {
                let (channel, stream, names) =
                    (&parse(&channel)?, StreamId(0), &Resolved::default());
                let request = PublishRequest { channel, stream, shared, unattended, names };
                return self.publish(parts, owner, request, Some(schema)).map(Some);
            }
            TopicCommand::Outgrown => self.on_outgrown(parts, owner),
            TopicCommand::List { pattern, window_ms } => {
                self.list(parts.cx, owner, &pattern, window_ms)?
            }
            TopicCommand::Clear { pattern } => self.clear(parts.cx, owner, &pattern)?,
        }
        Ok(None)
    }

    /// Notes that a log has lost a writer, or its engine.
    pub fn on_log_changed(&mut self, log: LogId) {
        self.stale_publications.extend(self.by_log.get(&log));
        self.stale_publications.extend(self.feeds.publication_of(log));
    }

    pub fn on_catalogue(
        &mut self,
        parts: &mut Parts,
        node: NodeId,
        restarted: bool,
        entries: Vec<(Slot, Option<Vec<u8>>)>,
    ) {
        for change in self.directory.apply(parts.cx, node, restarted, entries) {
            match change {
                Change::Publication(id, is_new) => {
                    self.compare_with_own(parts, id, is_new);
                    self.link_subscribers(parts, id);
                }
                Change::PublicationWithdrawn(id, pattern) => self.on_withdrawn(parts, id, &pattern),
                Change::Interest(interest) => {
                    self.stale_publications.extend(self.directory.own(&interest.pattern));
                }
                Change::Request(request) => self.on_request(parts, node, &request),
                Change::RequestWithdrawn(request) => {
                    self.feeds.cancel_snapshot(parts.cx, node, StreamId(request.stream));
                }
            }
        }
    }

    pub fn on_reachable(&mut self, parts: &mut Parts, node: NodeId, reachable: bool) {
        self.directory.set_reachable(node, reachable);
        self.stale_publications.extend(self.published.keys());
        for (&owner, subscriber) in self.subscribers.iter_mut() {
            subscriber.catch_up.held.reconsider();
            self.stale_subscribers.insert(owner);
        }
        let theirs = self.directory.reachable().filter(|(id, _)| id.origin == Origin::Node(node));
        for id in Vec::from_iter(theirs.map(|(id, _)| id)) {
            self.compare_with_own(parts, id, true);
            self.link_subscribers(parts, id);
        }
    }

    pub fn on_keeper_event(&mut self, parts: &mut Parts, event: KeeperEvent) {
        match event {
            KeeperEvent::Done(task) => {
                let publication = self.feeds.on_done(parts, task);
                self.stale_publications.extend(publication);
            }
            KeeperEvent::Emptied(stream) => {
                self.published.entry(stream).and_modify(|it| it.may_have_values = false);
                self.stale_publications.insert(stream);
            }
            KeeperEvent::Cleared { request, count } => self.on_cleared(parts.cx, request, count),
            KeeperEvent::Claims(stream, claims) => self.send_claims(parts.cx, stream, &claims),
            KeeperEvent::Problem(problem) => parts.cx.problems.note(problem),
        }
    }
}

fn here(stream: StreamId) -> PublicationId {
    PublicationId { origin: Origin::Here, stream }
}

/// A stream id for a publication or a snapshot. It is unlikely to be any other stream's.
fn random_stream() -> StreamId {
    StreamId(crate::random() as i32)
}
