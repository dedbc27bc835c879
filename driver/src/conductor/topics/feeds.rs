//! The keeper's tasks, as the conductor sees them: reading a retained publication, and writing feeds.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use termline_client::control::Answer;
use termline_log::{
    Declaration, EndReason, Log, LogKind, LogParams, Reader, Role, SessionId, Start, StreamId,
    TopicPattern, Writer, WriterSlot,
};

use super::directory::Origin;
use super::remote_feeds::RemoteFeeds;
use super::{Parts, Topics, here};
use crate::conductor::publications::{MTU, send_topic};
use crate::conductor::sessions::{ChannelKey, StreamKey};
use crate::conductor::{Context, Owner, Refusal, Result, parse};
use crate::keeper::{Before, Feed, Keeper, KeeperCommand, KeeperEvent, SharedStore, TaskId};
use crate::mailbox::EventSink;
use crate::protocol::LogId;
use crate::protocol::mesh::Subscriber;

/// A subscriber may have many snapshots at once, and longer values stream through.
const SNAPSHOT_TERM_LENGTH: usize = 128 << 10;

/// A publication, and whether what is done for it concerns its live messages.
type Work = (StreamId, bool);

struct Task {
    publication: StreamId,
    /// The publication's log, if the task reads it.
    reads: Option<LogId>,
}

pub(super) struct Feeds {
    /// It is started for the first task.
    keeper: Option<Keeper>,
    store: SharedStore,
    events: EventSink<KeeperEvent>,
    tasks: BTreeMap<TaskId, Task>,
    next_task: u64,
    pub remote: RemoteFeeds,
    /// The logs that are being sent to another node.
    sending: HashMap<LogId, Work>,
    /// How many tasks and such logs there are of each kind.
    work: HashMap<Work, usize>,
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
        let (keeper, tasks, next_task, remote, sending, work) = Default::default();
        Self { keeper, store, events, tasks, next_task, remote, sending, work }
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
        self.add_task(task, Task { publication: reader.log().params().stream, reads: Some(log) });
        self.command(KeeperCommand::Retain { task, log, reader: reader.into() });
        Ok(())
    }

    /// Whether a publication's live messages are still being read, or sent in a feed.
    pub fn has_live_work(&self, publication: StreamId) -> bool {
        self.work.contains_key(&(publication, true))
    }

    /// As [`Feeds::has_live_work`], or a snapshot is under way.
    pub fn has_work(&self, publication: StreamId) -> bool {
        self.has_live_work(publication) || self.work.contains_key(&(publication, false))
    }

    pub fn is_sending(&self, log: LogId) -> bool {
        self.sending.contains_key(&log)
    }

    /// The publication of a feed that the engine has let go of.
    pub fn publication_of(&mut self, log: LogId) -> Option<StreamId> {
        let work = self.sending.remove(&log)?;
        self.end_work(work);
        Some(work.0)
    }

    /// Frees the slots of a task that is done, and returns its publication.
    pub fn on_done(&mut self, parts: &mut Parts, id: TaskId) -> Option<StreamId> {
        let task = self.tasks.remove(&id)?;
        self.end_work((task.publication, task.reads.is_some()));
        free_slots(parts, id, task.reads);
        Some(task.publication)
    }

    fn add_task(&mut self, id: TaskId, task: Task) {
        self.begin_work((task.publication, task.reads.is_some()));
        self.tasks.insert(id, task);
    }

    fn begin_work(&mut self, work: Work) {
        *self.work.entry(work).or_default() += 1;
    }

    fn end_work(&mut self, work: Work) {
        if let Some(count @ 2..) = self.work.remove(&work) {
            self.work.insert(work, count - 1);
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
            let work = (plan.publication, reads.is_some());
            self.feeds.sending.insert(log, work);
            self.feeds.begin_work(work);
        }
        self.feeds.add_task(task, Task { publication: plan.publication, reads });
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
}
