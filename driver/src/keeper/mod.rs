//! The keeper: one thread that reads topics' logs on the driver's behalf. It keeps their retained
//! values in the `store`, and writes `feed`s: the snapshots of those values for late subscribers, and
//! the newest messages for subscribers on other nodes.

mod feed;
mod store;
mod worker;

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use borsh::{BorshDeserialize, BorshSerialize};
pub(crate) use feed::Feed;
use mio::Poll;
pub(crate) use store::{Claim, Clock, SharedStore};
use termline_log::{JoinPoint, Reader, StreamId, TopicPattern};

use crate::mailbox::{EventSink, Mailbox};
use crate::protocol::LogId;
use crate::topology::NodeId;

/// Names the keeper's work on one publication or feed. Later tasks have higher numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TaskId(pub u64);

/// Where a subscriber's live messages begin. A snapshot has only the values from before that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum Before {
    Position(u64),
    Sequence(u64),
}

impl Before {
    /// The subscriber gets no live message.
    pub const THE_END: Self = Self::Position(u64::MAX);

    /// `None` if the subscriber gets the whole session.
    pub fn joining_at(point: JoinPoint) -> Option<Self> {
        match point.exact {
            true => (point.sequence.0 > 0).then_some(Self::Sequence(point.sequence.0)),
            false => (point.position.0 > 0).then_some(Self::Position(point.position.0)),
        }
    }

    fn includes(self, position: u64, sequence: u64) -> bool {
        match self {
            Self::Position(limit) => position < limit,
            Self::Sequence(limit) => sequence < limit,
        }
    }
}

/// What the conductor asks of the keeper.
pub(crate) enum KeeperCommand {
    /// Keeps the last message of each name that `reader` delivers, until its session ends.
    Retain {
        task: TaskId,
        log: LogId,
        reader: Box<Reader>,
    },
    /// Writes a feed to its end.
    Feed {
        task: TaskId,
        feed: Box<Feed>,
    },
    /// Ends a task early.
    Cancel(TaskId),
    /// Removes the values of these names, including any that have been published and not yet read.
    Clear {
        request: u64,
        pattern: TopicPattern,
    },
    /// Another node retains names that a publication here has too. Its values are claimed now, and so is
    /// each name that it gains.
    Contest(StreamId),
    /// Removes the values that are older than another node's claims.
    Supersede {
        claims: Vec<Claim>,
        from: NodeId,
        me: NodeId,
    },
    Stop,
}

/// What the keeper tells the conductor.
pub(crate) enum KeeperEvent {
    /// A task has dropped its reader and its writer.
    Done(TaskId),
    /// A publication whose task is done has no retained value left. It follows that `Done`.
    Emptied(StreamId),
    Cleared {
        request: u64,
        count: u64,
    },
    /// The other nodes should be told that a publication has these values.
    Claims(StreamId, Vec<Claim>),
    Problem(String),
}

/// The conductor's end of the keeper. Dropping it ends the thread.
pub(crate) struct Keeper {
    commands: Arc<Mailbox<KeeperCommand>>,
    thread: Option<JoinHandle<()>>,
}

impl Keeper {
    pub fn spawn(store: SharedStore, events: EventSink<KeeperEvent>) -> io::Result<Self> {
        let poll = Poll::new()?;
        let commands = Arc::new(Mailbox::new(poll.registry())?);
        let inbox = Arc::clone(&commands);
        let run = move || worker::Worker::new(poll, store, events).run(&inbox);
        let thread = thread::Builder::new().name("termline-keeper".into()).spawn(run)?;
        Ok(Self { commands, thread: Some(thread) })
    }

    pub fn command(&self, command: KeeperCommand) {
        self.commands.put(command);
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.command(KeeperCommand::Stop);
        // A panic has been reported by the thread itself.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
