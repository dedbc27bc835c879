//! The keeper's loop: it serves the tasks whose logs have rung, and otherwise sleeps.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token};
use termline_log::{Item, Log, Reader, StreamId};

use super::{Feed, KeeperCommand, KeeperEvent, SharedStore, TaskId};
use crate::epoll::{unwatch, watch};
use crate::mailbox::{EventSink, Mailbox};
use crate::protocol::LogId;

/// How many messages of one publication are kept before another task has its turn.
const TURN: usize = 1024;
/// The shortest time between two batches of claims.
const CLAIM_INTERVAL: Duration = Duration::from_millis(20);
/// How often to serve a task whose log's bell could not be added to the epoll set.
const LOOK: Duration = Duration::from_millis(5);

/// What a task's turn has come to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Progress {
    Busy,
    Idle,
    Done,
}

enum Task {
    Retain(LogId, Box<Reader>),
    Feed(Box<Feed>),
}

pub(super) struct Worker {
    poll: Poll,
    store: SharedStore,
    events: EventSink<KeeperEvent>,
    tasks: BTreeMap<TaskId, Task>,
    /// The tasks that use each log. A log's id is also its epoll token.
    users: HashMap<LogId, Vec<TaskId>>,
    ready: BTreeSet<TaskId>,
    /// The tasks that no bell wakes.
    unwatched: BTreeSet<TaskId>,
    /// The feeds that wait for the store to be up to date.
    awaiting_store: Vec<TaskId>,
    claims_due: Instant,
}

impl Task {
    fn logs(&self) -> Vec<(LogId, &Log)> {
        match self {
            Self::Retain(id, reader) => vec![(*id, reader.log())],
            Self::Feed(feed) => feed.logs().collect(),
        }
    }

    fn arm(&self) {
        match self {
            Self::Retain(_, reader) => reader.log().expect_commit(),
            Self::Feed(feed) => feed.arm(),
        }
    }

    fn step(&mut self, store: &SharedStore, events: &EventSink<KeeperEvent>) -> Progress {
        match self {
            Self::Retain(_, reader) => retain(reader, store, events),
            Self::Feed(feed) => feed.step(store),
        }
    }
}

fn publication_of(reader: &Reader) -> StreamId {
    reader.log().params().stream
}

/// Keeps one turn of a publication's messages. They are released only once they are in the store.
fn retain(reader: &mut Reader, shared: &SharedStore, events: &EventSink<KeeperEvent>) -> Progress {
    let (publication, mut store, mut refused) = (publication_of(reader), shared.lock(), 0);
    let count = reader.poll_held(TURN, |item| {
        if let Item::Message(message) = item {
            refused += u64::from(!store.put(publication, &message, shared));
        }
    });
    shared.show(&store);
    drop(store);
    if refused > 0 {
        if let Some(declaration) = reader.declaration().filter(|_| reader.log().unretained() == 0) {
            events(KeeperEvent::Problem(format!(
                "messages of topic {} are not retained, at the limit of {} bytes; clear some values, \
                 or raise --max-retained",
                declaration.pattern,
                shared.limit()
            )));
        }
        (0..refused).for_each(|_| reader.log().count_unretained());
    }
    reader.release();
    match count {
        _ if reader.is_finished() => Progress::Done,
        0 => Progress::Idle,
        _ => Progress::Busy,
    }
}

impl Worker {
    pub fn new(poll: Poll, store: SharedStore, events: EventSink<KeeperEvent>) -> Self {
        let (tasks, users, ready, unwatched, awaiting_store) = Default::default();
        let claims_due = Instant::now();
        Self { poll, store, events, tasks, users, ready, unwatched, awaiting_store, claims_due }
    }

    pub fn run(mut self, commands: &Mailbox<KeeperCommand>) {
        let mut rung = Events::with_capacity(256);
        loop {
            while let Some(command) = commands.take() {
                if matches!(command, KeeperCommand::Stop) {
                    return;
                }
                self.on_command(command);
            }
            std::mem::take(&mut self.ready).into_iter().for_each(|task| self.serve(task));
            self.start_snapshots();
            let claims = self.report();
            let look = (!self.unwatched.is_empty()).then_some(LOOK);
            let busy = (!self.ready.is_empty()).then_some(Duration::ZERO);
            let timeout = busy.into_iter().chain(claims).chain(look).min();
            if let Err(error) = self.poll.poll(&mut rung, timeout)
                && error.kind() != std::io::ErrorKind::Interrupted
            {
                (self.events)(KeeperEvent::Problem(format!("the keeper cannot wait: {error}")));
                std::thread::sleep(LOOK);
            }
            let users = rung.iter().filter_map(|it| self.users.get(&LogId(it.token().0 as u64)));
            self.ready.extend(users.flatten().chain(&self.unwatched));
        }
    }

    fn on_command(&mut self, command: KeeperCommand) {
        match command {
            KeeperCommand::Retain { task, log, reader } => {
                // What earlier publishers have sent must not replace what this one sends.
                self.catch_up();
                self.store.lock().begin(publication_of(&reader));
                self.add(task, Task::Retain(log, reader));
            }
            KeeperCommand::Feed { task, feed } => {
                self.awaiting_store.extend(feed.awaits_store().then_some(task));
                self.add(task, Task::Feed(feed));
            }
            KeeperCommand::Cancel(task) => self.finish(task),
            KeeperCommand::Clear { request, pattern } => {
                self.catch_up();
                let count = self.store.lock().clear(&pattern);
                self.report();
                (self.events)(KeeperEvent::Cleared { request, count });
            }
            KeeperCommand::Contest(publication) => self.store.lock().contest(publication),
            KeeperCommand::Supersede { claims, from, me } => {
                for claim in &claims {
                    self.store.witness(claim.clock);
                    self.store.lock().supersede(claim, me < from);
                }
            }
            KeeperCommand::Stop => {}
        }
    }

    fn add(&mut self, id: TaskId, task: Task) {
        for (log_id, log) in task.logs() {
            let (users, token) = (self.users.entry(log_id).or_default(), Token(log_id.0 as usize));
            let is_watched = match users.first() {
                Some(first) => !self.unwatched.contains(first),
                None => log.bell().is_some_and(|it| watch(self.poll.registry(), it, token).is_ok()),
            };
            self.unwatched.extend((!is_watched).then_some(id));
            users.push(id);
        }
        self.tasks.insert(id, task);
        self.ready.insert(id);
    }

    fn serve(&mut self, id: TaskId) {
        let Some(task) = self.tasks.get_mut(&id) else { return };
        let mut progress = task.step(&self.store, &self.events);
        if progress == Progress::Idle {
            // One more pass must follow the arming, because a commit just before it rings no bell.
            task.arm();
            progress = task.step(&self.store, &self.events);
        }
        match progress {
            Progress::Busy => _ = self.ready.insert(id),
            Progress::Idle => {}
            Progress::Done => self.finish(id),
        }
    }

    fn finish(&mut self, id: TaskId) {
        let Some(task) = self.tasks.remove(&id) else { return };
        for (log_id, log) in task.logs() {
            let users = self.users.entry(log_id).or_default();
            users.retain(|&user| user != id);
            if users.is_empty() {
                self.users.remove(&log_id);
                log.bell().inspect(|bell| unwatch(self.poll.registry(), bell));
            }
        }
        if let Task::Retain(_, reader) = &task {
            self.store.lock().end(publication_of(reader));
        }
        self.unwatched.remove(&id);
        drop(task);
        (self.events)(KeeperEvent::Done(id));
    }

    /// Brings the store up to date with all that has been published and can be read.
    fn catch_up(&mut self) {
        for (&id, task) in &mut self.tasks {
            let Task::Retain(_, reader) = task else { continue };
            let tail = reader.log().tail().position;
            while reader.progress().0 < tail
                && retain(reader, &self.store, &self.events) != Progress::Idle
            {
                self.ready.insert(id);
                if reader.is_finished() {
                    break;
                }
            }
        }
    }

    /// Starts the feeds for which the store has all that was published before their points.
    fn start_snapshots(&mut self) {
        if self.awaiting_store.is_empty() {
            return;
        }
        self.catch_up();
        // An open claim in a shared log can hold a reader up. Its commit rings the bell.
        let readers = self.tasks.values().filter_map(|task| match task {
            Task::Retain(_, reader) if !reader.is_finished() => Some(reader),
            _ => None,
        });
        let behind = readers.filter(|it| it.progress().0 < it.log().tail().position);
        let behind: HashMap<_, _> = behind.map(|it| (publication_of(it), it.progress())).collect();
        self.awaiting_store.retain(|id| {
            let Some(Task::Feed(feed)) = self.tasks.get_mut(id) else { return false };
            let reached = feed.before.zip(behind.get(&feed.publication));
            let waits = reached.is_some_and(|(before, (at, next))| before.includes(at.0, next.0));
            if !waits {
                feed.list_values(&self.store);
                self.ready.insert(*id);
            }
            waits
        });
    }

    /// Tells the conductor what has changed in the store. Returns the time until claims are due.
    fn report(&mut self) -> Option<Duration> {
        let mut store = self.store.lock();
        self.store.show(&store);
        store.emptied.drain(..).for_each(|it| (self.events)(KeeperEvent::Emptied(it)));
        let wait = self.claims_due.saturating_duration_since(Instant::now());
        if store.has_claims() && wait.is_zero() {
            self.claims_due = Instant::now() + CLAIM_INTERVAL;
            let claims = store.take_claims().into_iter();
            claims.for_each(|(it, claims)| (self.events)(KeeperEvent::Claims(it, claims)));
        }
        store.has_claims().then_some(wait)
    }
}
