//! Sending a publication's log to the other nodes that want it.

use std::time::Duration;

use termline_client::control::MAX_DESTINATIONS;
use termline_log::{StreamId, TopicPattern};

use super::Topics;
use super::directory::{Directory, Origin};
use super::wire::Mode;
use crate::conductor::Context;
use crate::conductor::node::ROUTE_TIMEOUT;
use crate::conductor::publications::send_topic;
use crate::protocol::mesh::{MeshCommand, Subscriber};
use crate::topology::NodeId;

/// How long after its `timeout` a node that is cut off is no longer sent to.
const GRACE: Duration = Duration::from_secs(5);

/// Where a log goes.
pub(super) struct Targets {
    /// Names the session on other nodes, across all the circuits that it may have.
    run: u64,
    /// The nodes that the engine has been told to send to, in order.
    nodes: Vec<Subscriber>,
    /// Whether some nodes are left out, because there are too many.
    is_full: bool,
    /// Set until the first choice of nodes, before which the log is empty.
    is_new: bool,
}

/// Who wants a log, on the other nodes.
#[derive(Default)]
struct Demand {
    nodes: Vec<Subscriber>,
    subscribers: u16,
    /// Whether one of the nodes is cut off, and is still waited for.
    has_absent: bool,
}

impl Targets {
    pub fn new() -> Self {
        Self { run: crate::random(), nodes: Vec::new(), is_full: false, is_new: true }
    }

    /// The nodes that get the log, if others are left out.
    pub fn only_to(&self) -> Vec<NodeId> {
        self.nodes.iter().take_while(|_| self.is_full).map(|it| it.node).collect()
    }

    fn has(&self, node: NodeId) -> bool {
        self.nodes.iter().any(|it| it.node == node)
    }

    fn demand(&self, directory: &Directory, pattern: &TopicPattern, patience: Duration) -> Demand {
        let mut demand = Demand::default();
        for ((origin, _), interest) in directory.interests.overlapping(pattern) {
            // A subscriber to the newest messages has a feed instead.
            let (Origin::Node(node), false) = (origin, interest.mode == Mode::Latest) else {
                continue;
            };
            if !directory.is_reachable(origin) {
                let recent = directory.cut_off_at(node).is_some_and(|it| it.elapsed() < patience);
                if !recent || !self.has(node) {
                    continue;
                }
                demand.has_absent = true;
            }
            let lossless = interest.mode == Mode::Lossless;
            match demand.nodes.last_mut().filter(|last| last.node == node) {
                Some(last) => last.lossless |= lossless,
                None => demand.nodes.push(Subscriber { node, lossless }),
            }
            demand.subscribers = demand.subscribers.saturating_add(1);
        }
        demand
    }

    /// Chooses which of `nodes` get the log. Those that have it keep it.
    fn admit(&self, mut nodes: Vec<Subscriber>) -> Vec<Subscriber> {
        nodes.sort_by_key(|it| !self.has(it.node));
        nodes.truncate(MAX_DESTINATIONS);
        nodes.sort_by_key(|it| it.node);
        nodes
    }
}

impl Topics {
    /// Has the engine send a log to the nodes that want it. Without such a node the engine does not
    /// have the log at all.
    pub(super) fn retarget(&mut self, cx: &mut Context, stream: StreamId) {
        let Some(published) = self.published.get_mut(&stream) else { return };
        let (log, targets) = (published.log, &mut published.targets);
        let Some(session) = cx.sessions.get(log) else { return };
        let (is_sent, has_ended) = (session.socket.is_some(), session.log.ended().is_some());
        let patience = session.channel.options().timeout.unwrap_or(ROUTE_TIMEOUT) + GRACE;
        let demand = targets.demand(&self.directory, &published.declaration.pattern, patience);
        let is_full = demand.nodes.len() > MAX_DESTINATIONS;
        let nodes = targets.admit(demand.nodes);
        if is_full && !targets.is_full {
            cx.warn(
                log,
                format!("more than {MAX_DESTINATIONS} nodes want it, and some are left out"),
            );
        }

        let mut failed = false;
        if is_sent && nodes != targets.nodes {
            cx.tell_mesh(MeshCommand::Retarget { log, subscribers: nodes.clone() });
        } else if !is_sent && !has_ended && !nodes.is_empty() {
            let expected = if targets.is_new { demand.subscribers } else { 0 };
            if let Err(refusal) = send_topic(cx, log, nodes.clone(), targets.run, expected) {
                cx.warn(log, format!("it does not reach other nodes: {}", refusal.into_message()));
                failed = true;
            }
        }
        (targets.nodes, targets.is_full, targets.is_new) = (nodes, is_full, false);
        // Once the engine has let go of an ended log, time changes nothing.
        if failed || (demand.has_absent && (is_sent || !has_ended)) {
            self.review_publication_later(stream);
        }
    }
}
