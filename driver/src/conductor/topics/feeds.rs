//! The keeper's tasks, as the conductor sees them: reading a retained publication, and writing feeds.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use termline_client::control::Answer;
use termline_log::{
    Declaration, EndReason, Log, LogKind, LogParams, Reader, Role, SessionId, Start, StreamId,
    TopicPattern, Writer, WriterSlot,
};

use super::directory::Origin;
use super::wire::{Mode, Request, feed_stream};
use super::{Parts, Topics, here};
use crate::conductor::publications::{MTU, send_topic};
use crate::conductor::sessions::{ChannelKey, StreamKey};
use crate::conductor::{Context, Owner, Refusal, Result, parse};
use crate::keeper::{Before, Feed, Keeper, KeeperCommand, KeeperEvent, SharedStore, TaskId};
use crate::mailbox::EventSink;
use crate::protocol::LogId;
use crate::protocol::mesh::{MeshCommand, Subscriber};
use crate::topology::NodeId;

/// A subscriber may have many snapshots at once, and longer values stream through.
const SNAPSHOT_TERM_LENGTH: usize = 128 << 10;

/// Names a feed to another node.
pub(super) type FeedKey = (NodeId, StreamId);

struct Task {
    publication: StreamId,
    /// The publication's log, if the task reads it.
    reads: Option<LogId>,
}

/// A feed to another node. It is remembered for as long as it is wanted, so that it is made only once.
struct Remote {
    publication: StreamId,
    task: TaskId,
    log: LogId,
    /// The interest that a feed of the newest messages serves.
    interest: Option<u32>,
}

pub(super) struct Feeds {
    /// It is started for the first task.
    keeper: Option<Keeper>,
    store: SharedStore,
    events: EventSink<KeeperEvent>,
    tasks: BTreeMap<TaskId, Task>,
    next_task: u64,
    remote: BTreeMap<FeedKey, Remote>,
    /// The publication of each log that is being sent to another node, and whether the log has live
    /// messages.
    sending: HashMap<LogId, (StreamId, bool)>,
}

/// What a new feed is to have.
pub(super) struct FeedPlan {
    pub publication: StreamId,
    pub stream: StreamId,
    pub wanted: TopicPattern,
    /// The retained values from before this point or, without one, the newest messages from now on.
    pub before: Option<Before>,
    pub to: Origin,
}

/// The declaration of a feed of a publication's messages.
pub(super) fn declare_feed(of: &Declaration, session: i32, is_snapshot: bool) -> Arc<Declaration> {
    let feed = Some(termline_log::Feed { session: SessionId(session), is_snapshot });
    Arc::new(Declaration { feed, ..of.clone() })
}

impl Feeds {
    pub fn new(store: SharedStore, events: EventSink<KeeperEvent>) -> Self {
        let (keeper, tasks, next_task, remote, sending) = Default::default();
        Self { keeper, store, events, tasks, next_task, remote, sending }
    }

    /// Passes a command to the keeper. Returns false if there is none, and so no retained value.
    pub fn command(&self, command: KeeperCommand) -> bool {
        self.keeper.as_ref().map(|keeper| keeper.command(command)).is_some()
    }

    fn new_task(&mut self) -> Result<TaskId> {
        if self.keeper.is_none() {
            let keeper = Keeper::spawn(self.store.clone(), Arc::clone(&self.events));
            let failed =
                |error| format!("cannot start a thread: {error}; raise the driver's `ulimit`s");
            self.keeper = Some(keeper.map_err(failed).map_err(Refusal::resources)?);
        }
        self.next_task += 1;
        Ok(TaskId(self.next_task))
    }

    /// Has the keeper retain the messages of a new log.
    pub fn retain(&mut self, cx: &mut Context, log: LogId, of: &Arc<Declaration>) -> Result<()> {
        let task = self.new_task()?;
        let (mut reader, _) = join(cx, task, log, Role::TETHERED)?;
        reader.set_topic(Arc::clone(of), None);
        self.tasks
            .insert(task, Task { publication: reader.log().params().stream, reads: Some(log) });
        self.command(KeeperCommand::Retain { task, log, reader: reader.into() });
        Ok(())
    }

    /// Whether a publication's live messages are still being read, or sent in a feed.
    pub fn has_live_work(&self, publication: StreamId) -> bool {
        self.tasks.values().any(|it| it.publication == publication && it.reads.is_some())
            || self.sending.values().any(|&it| it == (publication, true))
    }

    /// As [`Feeds::has_live_work`], or a snapshot is under way.
    pub fn has_work(&self, publication: StreamId) -> bool {
        self.tasks.values().any(|task| task.publication == publication)
            || self.sending.values().any(|&(of, _)| of == publication)
    }

    /// The publication of a feed that the engine has let go of.
    pub fn publication_of(&mut self, log: LogId) -> Option<StreamId> {
        self.sending.remove(&log).map(|(publication, _)| publication)
    }

    /// Frees the slots of a task that is done, and returns its publication.
    pub fn on_done(&mut self, parts: &mut Parts, id: TaskId) -> Option<StreamId> {
        let task = self.tasks.remove(&id)?;
        free_slots(parts, id, task.reads);
        Some(task.publication)
    }

    /// Ends a feed that its node no longer wants.
    pub fn cancel(&mut self, cx: &Context, key: FeedKey) {
        if let Some(Remote { task, log, .. }) = self.remote.remove(&key) {
            self.command(KeeperCommand::Cancel(task));
            cx.tell_mesh(MeshCommand::Retarget { log, subscribers: Vec::new() });
        }
    }
}

/// Gives the keeper a reader at the end of a log. Also returns which retained values come before it.
fn join(cx: &mut Context, task: TaskId, id: LogId, role: Role) -> Result<(Reader, Option<Before>)> {
    let session = cx.sessions.get_mut(id).ok_or_else(|| Refusal::not_found("the log has gone"))?;
    let point = session.log.readers().add(session.start_for(Start::Live), role)?;
    session.readers.push((Owner::keeper(task), point.slot));
    Ok((Reader::attach(session.log.clone(), point, false)?, Before::joining_at(point)))
}

fn free_slots(parts: &mut Parts, task: TaskId, reads: Option<LogId>) {
    let owner = Owner::keeper(task);
    reads.into_iter().for_each(|log| parts.subscriptions.leave_session(parts.cx, owner, log));
    parts.publications.close(parts.cx, owner, EndReason::Closed);
}

impl Topics {
    /// Creates a feed's log, and has the keeper fill it. For a feed to this node, `join` adds its
    /// reader before the first message.
    pub(super) fn start_feed(
        &mut self,
        parts: &mut Parts,
        plan: FeedPlan,
        join: impl FnOnce(&mut Parts, StreamKey) -> Result<()>,
    ) -> Result<(TaskId, LogId)> {
        let task = self.feeds.new_task()?;
        let source = self.published.get(&plan.publication).map(|published| published.log);
        let reads = source.filter(|_| plan.before.is_none());
        let made = self.make_feed(parts, task, &plan, reads, join);
        let (log, feed) = made.inspect_err(|_| free_slots(parts, task, reads))?;
        if plan.to != Origin::Here {
            self.feeds.sending.insert(log, (plan.publication, reads.is_some()));
        }
        self.feeds.tasks.insert(task, Task { publication: plan.publication, reads });
        self.feeds.command(KeeperCommand::Feed { task, feed: feed.into() });
        Ok((task, log))
    }

    fn make_feed(
        &self,
        parts: &mut Parts,
        task: TaskId,
        plan: &FeedPlan,
        reads: Option<LogId>,
        join_here: impl FnOnce(&mut Parts, StreamKey) -> Result<()>,
    ) -> Result<(LogId, Feed)> {
        let entry = self.directory.publications.get(&here(plan.publication));
        let published = self.published.get(&plan.publication);
        let published = published.ok_or_else(|| Refusal::not_found("the publication has gone"))?;
        let source = parts.cx.sessions.get(published.log).map(|it| *it.log.params());
        let session = source.map(|it| it.session.0).or(entry.map(|it| it.session)).unwrap_or(0);
        let declaration = declare_feed(&published.declaration, session, reads.is_none());
        let (mut before, mut live) = (plan.before, None);
        if let Some(log) = reads {
            let (mut reader, earlier) = join(parts.cx, task, log, Role::LATEST)?;
            reader.set_topic(Arc::clone(&published.declaration), Some(&plan.wanted));
            reader.set_latest();
            (before, live) = (earlier.filter(|_| declaration.retained), Some((log, reader)));
        }

        let key = StreamKey { channel_key: ChannelKey::Topic, stream: plan.stream };
        let term_length = source.filter(|_| reads.is_some()).map(|it| it.term_length);
        let mut params =
            LogParams::new(LogKind::Exclusive, term_length.unwrap_or(SNAPSHOT_TERM_LENGTH));
        (params.stream, params.session) = (key.stream, parts.cx.sessions.new_session_id(key));
        params.max_message = termline_log::MAX_MESSAGE_LIMIT;
        if plan.to != Origin::Here {
            params.max_frame = MTU;
        }
        let channel = parse(&format!("topic:{}", declaration.pattern))?;
        let (id, session) = parts.cx.sessions.create(key, params, &channel, "ipc".into())?;
        let log: Log = session.log.clone();
        session.topic = Some(Arc::clone(&declaration));
        let added = parts.publications.add_writer(parts.cx, Owner::keeper(task), id)?;
        let Answer::Published { slot, .. } = added else {
            return Err(Refusal(added));
        };
        // A snapshot is written to its end even if its subscriber leaves.
        let unattended = plan.to == Origin::Here;
        let writer = Writer::attach(log, WriterSlot(slot), unattended)?.of_topic(&declaration);
        match plan.to {
            Origin::Here => join_here(parts, key)?,
            Origin::Node(node) => {
                let to = vec![Subscriber { node, lossless: true }];
                send_topic(parts.cx, id, to, crate::random(), 1)?;
            }
        }
        Ok((id, Feed::new((plan.publication, plan.wanted.clone()), (id, writer), before, live)))
    }

    fn start_remote_feed(&mut self, parts: &mut Parts, plan: FeedPlan, interest: Option<u32>) {
        let (Origin::Node(node), publication, stream) = (plan.to, plan.publication, plan.stream)
        else {
            return;
        };
        let what = format!("{} cannot be sent to node {}", plan.wanted, plan.to.name(parts.cx));
        match self.start_feed(parts, plan, |_, _| Ok(())) {
            Ok((task, log)) => {
                self.feeds
                    .remote
                    .insert((node, stream), Remote { publication, task, log, interest });
            }
            Err(refusal) => {
                parts.cx.problems.note(format!("topic {what}: {}", refusal.into_message()));
                self.review_later();
            }
        }
    }

    /// Answers another node's request for a snapshot.
    pub(super) fn on_request(&mut self, parts: &mut Parts, node: NodeId, request: &Request) {
        let (publication, stream) = (StreamId(request.publication), StreamId(request.stream));
        let is_ours = parts.cx.node.as_ref().is_some_and(|it| it.id() == request.origin);
        if is_ours
            && self.published.contains_key(&publication)
            && !self.feeds.remote.contains_key(&(node, stream))
        {
            let (wanted, before) = (request.pattern.clone(), Some(request.before));
            let plan = FeedPlan { publication, stream, wanted, before, to: Origin::Node(node) };
            self.start_remote_feed(parts, plan, None);
        }
    }

    /// Gives a feed to each subscriber on another node that wants a publication's newest messages, and
    /// ends the feeds of those that have left.
    pub(super) fn review_feeds(&mut self, parts: &mut Parts, publication: StreamId) {
        let Some(published) = self.published.get(&publication) else { return };
        let runs = parts.cx.sessions.get(published.log).is_some_and(|it| it.log.ended().is_none());
        let is_obsolete = |&(&(node, _), feed): &(&FeedKey, &Remote)| {
            let Some(id) = feed.interest.filter(|_| feed.publication == publication) else {
                return false;
            };
            !self.directory.interests.contains_key(&(Origin::Node(node), id))
                || (!runs && !self.feeds.sending.contains_key(&feed.log))
                || (!runs && !self.directory.is_reachable(Origin::Node(node)))
        };
        let obsolete = self.feeds.remote.iter().filter(is_obsolete).map(|(&key, _)| key);
        Vec::from_iter(obsolete).into_iter().for_each(|key| self.feeds.cancel(parts.cx, key));

        let interests = self.directory.interests.iter().take_while(|_| runs);
        let plans = interests.filter_map(|(&(to, id), interest)| {
            let (Origin::Node(node), stream) = (to, feed_stream(publication, id)) else {
                return None;
            };
            let is_due = interest.mode == Mode::Latest
                && interest.pattern.overlaps(&published.declaration.pattern)
                && self.directory.is_reachable(to)
                && !self.feeds.remote.contains_key(&(node, stream));
            let wanted = is_due.then(|| interest.pattern.clone())?;
            Some((FeedPlan { publication, stream, wanted, before: None, to }, id))
        });
        for (plan, id) in Vec::from_iter(plans) {
            self.start_remote_feed(parts, plan, Some(id));
        }
    }
}
