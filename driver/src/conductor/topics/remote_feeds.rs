//! The feeds that go to other nodes: snapshots that they ask for, and the newest messages.

use std::collections::{BTreeMap, HashMap};

use termline_log::StreamId;

use super::directory::Origin;
use super::feeds::{FeedPlan, Feeds};
use super::wire::{Mode, Request, feed_stream};
use super::{Parts, Topics};
use crate::conductor::Context;
use crate::keeper::{KeeperCommand, TaskId};
use crate::protocol::LogId;
use crate::protocol::mesh::MeshCommand;
use crate::topology::NodeId;

/// A feed is remembered for as long as it is wanted, so that it is made only once.
#[derive(Default)]
pub(super) struct RemoteFeeds {
    /// By the node that asked, and the stream that it named.
    snapshots: HashMap<(NodeId, StreamId), Remote>,
    /// By publication, and then by interest.
    newest: HashMap<StreamId, BTreeMap<(Origin, u32), Remote>>,
}

#[derive(Clone, Copy)]
struct Remote {
    task: TaskId,
    log: LogId,
}

impl Feeds {
    /// Ends a snapshot that its node no longer wants.
    pub fn cancel_snapshot(&mut self, cx: &Context, node: NodeId, stream: StreamId) {
        if let Some(feed) = self.remote.snapshots.remove(&(node, stream)) {
            self.cancel(cx, feed);
        }
    }

    fn cancel(&self, cx: &Context, Remote { task, log }: Remote) {
        self.command(KeeperCommand::Cancel(task));
        cx.tell_mesh(MeshCommand::Retarget { log, subscribers: Vec::new() });
    }
}

impl Topics {
    /// Answers another node's request for a snapshot. If that fails, the node gives up and tells its
    /// subscriber.
    pub(super) fn on_request(&mut self, parts: &mut Parts, node: NodeId, request: &Request) {
        let (publication, stream) = (StreamId(request.publication), StreamId(request.stream));
        let is_ours = parts.cx.node.as_ref().is_some_and(|it| it.id() == request.origin);
        if is_ours
            && self.published.contains_key(&publication)
            && !self.feeds.remote.snapshots.contains_key(&(node, stream))
        {
            let (wanted, before) = (request.pattern.clone(), Some(request.before));
            let plan = FeedPlan { publication, stream, wanted, before, to: Origin::Node(node) };
            let feed = self.start_remote_feed(parts, plan);
            self.feeds.remote.snapshots.extend(feed.map(|feed| ((node, stream), feed)));
        }
    }

    /// Gives a feed to each subscriber on another node that wants a publication's newest messages, and
    /// ends the feeds of those that have left.
    pub(super) fn review_feeds(&mut self, parts: &mut Parts, publication: StreamId) {
        let Some(published) = self.published.get(&publication) else { return };
        let runs = parts.cx.sessions.get(published.log).is_some_and(|it| it.log.ended().is_none());
        let mut feeds = self.feeds.remote.newest.remove(&publication).unwrap_or_default();
        feeds.retain(|key, feed| {
            let can_finish = self.feeds.is_sending(feed.log) && self.directory.is_reachable(key.0);
            let is_wanted = self.directory.interests.contains_key(key) && (runs || can_finish);
            if !is_wanted {
                self.feeds.cancel(parts.cx, *feed);
            }
            is_wanted
        });

        let interests = self.directory.interests.overlapping(&published.declaration.pattern);
        let due = interests.into_iter().filter(|(key, interest)| {
            runs && interest.mode == Mode::Latest
                && key.0 != Origin::Here
                && self.directory.is_reachable(key.0)
                && !feeds.contains_key(key)
        });
        for ((to, id), wanted) in Vec::from_iter(due.map(|(key, it)| (key, it.pattern.clone()))) {
            let stream = feed_stream(publication, id);
            let plan = FeedPlan { publication, stream, wanted, before: None, to };
            match self.start_remote_feed(parts, plan) {
                Some(feed) => _ = feeds.insert((to, id), feed),
                None => self.review_publication_later(publication),
            }
        }
        if !feeds.is_empty() {
            self.feeds.remote.newest.insert(publication, feeds);
        }
    }

    /// Notes the problem if the feed cannot be made.
    fn start_remote_feed(&mut self, parts: &mut Parts, plan: FeedPlan) -> Option<Remote> {
        let what = format!("{} cannot be sent to node {}", plan.wanted, plan.to.name(parts.cx));
        match self.start_feed(parts, plan, |_, _| Ok(())) {
            Ok((task, log)) => Some(Remote { task, log }),
            Err(refusal) => {
                parts.cx.problems.note(format!("topic {what}: {}", refusal.into_message()));
                None
            }
        }
    }
}
