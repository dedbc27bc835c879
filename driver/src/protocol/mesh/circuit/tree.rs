//! The branches that leave a source or a relay: one for each next hop, each with a sender.

use std::sync::Arc;

use termline_client::service::FlowControl;
use termline_log::{Position, Tap};

use super::{BIND_TIMEOUT, Env};
use crate::counters::{Counter, Gauges};
use crate::protocol::mesh::hops::{CircuitKey, HopId};
use crate::protocol::mesh::message::{Answer, Bind, Cause, Content, Plan, Verdict};
use crate::protocol::path::Path;
use crate::protocol::stream::Progress;
use crate::protocol::stream::{Sender, Senders};
use crate::protocol::{Destinations, Key, LogId, NetworkLog, SenderConfig, Time};
use crate::topology::NodeId;

struct Branch {
    hop: HopId,
    /// The key of the branch's sender.
    key: Key,
    destinations: Vec<NodeId>,
    /// The downstream progress, once the branch's sender has had a report.
    progress: Option<Progress>,
}

pub(super) struct Tree {
    pub plan: Plan,
    /// Keeps the log's terms for branches that are yet to be added. It never sends.
    pub retainer: Tap,
    /// For each destination that the tree does not serve, the reason why.
    pub verdicts: Vec<Verdict>,
    /// Whether a destination has been cut off. A broken tree is taken down and built anew.
    pub broken: bool,
    /// The verdicts that [`Tree::take_verdict`] has yet to return.
    unread: Vec<Verdict>,
    circuit: CircuitKey,
    gauges: Arc<Gauges>,
    branches: Vec<Branch>,
    bound_at: Time,
}

impl Tree {
    pub fn new(circuit: CircuitKey, plan: Plan, retainer: Tap, gauges: Arc<Gauges>) -> Self {
        let (verdicts, broken, unread, branches, bound_at) = Default::default();
        Self { plan, retainer, verdicts, broken, unread, circuit, gauges, branches, bound_at }
    }

    /// Sends a bind to the next hop of each of `destinations`, which are sorted.
    pub fn bind(&mut self, destinations: &[NodeId], hops_left: u8, env: &mut Env) {
        self.bound_at = env.cx.now;
        for &destination in destinations {
            let Some(next) = env.network.next_hop(destination) else {
                self.note(env.verdict(destination, Cause::NoRoute));
                continue;
            };
            let hops = &*env.hops;
            let leads = |it: &&mut Branch| hops.get(it.hop).is_some_and(|it| it.neighbour == next);
            match self.branches.iter_mut().find(leads) {
                Some(branch) => branch.destinations.push(destination),
                None => {
                    let hop = env.hops.add(next, None, |_| self.circuit, env.cx.rng).id;
                    let (key, destinations) = (env.key(hop, &self.plan), vec![destination]);
                    self.branches.push(Branch { hop, key, destinations, progress: None });
                }
            }
        }
        for Branch { hop, destinations, .. } in &self.branches {
            let Some(&hop) = env.hops.get(*hop) else { continue };
            let destinations = destinations.clone();
            let bind = Bind { id: hop.ours, plan: self.plan, destinations, hops_left };
            env.signal(hop.neighbour.node, Content::Bind(bind));
        }
    }

    pub fn on_answer(&mut self, hop: HopId, answer: &Answer, env: &mut Env) {
        let Some(at) = self.branches.iter().position(|branch| branch.hop == hop) else { return };
        for verdict in &answer.verdicts {
            let ours = self.branches[at].destinations.contains(&verdict.destination);
            if ours && self.verdict(verdict.destination).is_none() {
                self.note(*verdict);
            }
        }
        if let Some(id) = answer.id {
            let path = env.hops.connect(hop, id).and_then(|hop| hop.path(env.network.socket));
            return path.into_iter().for_each(|path| self.start_sending(path, env));
        }
        let Branch { key, destinations, .. } = self.branches.remove(at);
        self.broken |= destinations.iter().any(|&node| self.verdict(node).is_none());
        env.streams.senders.remove(key);
        env.hops.remove(hop);
    }

    fn start_sending(&mut self, Path { socket, peer, tunnel }: Path, env: &mut Env) {
        let (Ok(tap), Some(tunnel)) = (self.retainer.fork(Position(self.plan.position)), tunnel)
        else {
            self.broken = true;
            return;
        };
        let config = SenderConfig {
            destinations: Destinations::Unicast(peer.address),
            mtu: self.plan.mtu as usize,
            grows: self.plan.grows,
            flow: FlowControl::Max,
            linger: std::time::Duration::ZERO,
            eos: true,
            ttl: 0,
            unattended: false,
        };
        let id = if let CircuitKey::Source(log) = self.circuit { log } else { LogId::NONE };
        let log = NetworkLog { id, end: tap, gauges: Arc::clone(&self.gauges) };
        let sender = Sender::new(log, socket, config, env.cx);
        env.streams.senders.add(sender.through(tunnel, self.plan.run.0), env.cx);
        env.cx.count(Counter::HopsBound);
    }

    /// Schedules every branch's sender, because the log has grown or ended.
    #[inline]
    pub fn wake(&self, senders: &mut Senders) {
        self.branches.iter().for_each(|branch| senders.with(branch.key, |_, _| {}));
    }

    /// Takes in the state of a sender that has had its turn. Returns whether its progress has
    /// changed.
    #[inline]
    pub fn update_progress(&mut self, hop: HopId, senders: &Senders) -> bool {
        let Some(branch) = self.branches.iter_mut().find(|it| it.hop == hop) else { return false };
        let Some(sender) = senders.get(branch.key) else { return false };
        self.retainer.follow(sender.tap());
        match (sender.progress(), branch.progress) {
            (now, before) if now == before => return false,
            (None, _) => self.broken = true,
            (now, _) => branch.progress = now,
        }
        true
    }

    fn note(&mut self, verdict: Verdict) {
        self.verdicts.push(verdict);
        self.unread.push(verdict);
    }

    /// Returns the verdict on `node`, once.
    pub fn take_verdict(&mut self, node: NodeId) -> Option<Verdict> {
        let at = self.unread.iter().position(|verdict| verdict.destination == node)?;
        Some(self.unread.swap_remove(at))
    }

    pub fn bound_at(&self) -> Time {
        self.bound_at
    }

    fn verdict(&self, node: NodeId) -> Option<&Verdict> {
        self.verdicts.iter().find(|verdict| verdict.destination == node)
    }

    /// Whether the branch that was made for `node` still exists, even if only for other
    /// destinations.
    pub fn has_branch_for(&self, node: NodeId) -> bool {
        self.branches.iter().any(|branch| branch.destinations.contains(&node))
    }

    pub fn includes(&self, node: NodeId) -> bool {
        self.has_branch_for(node) && self.verdict(node).is_none()
    }

    pub fn is_empty(&self) -> bool {
        self.branches.is_empty()
    }

    /// Whether every branch has reported its progress.
    pub fn is_settled(&self) -> bool {
        self.branches.iter().all(|branch| branch.progress.is_some())
    }

    pub fn is_flowing(&self) -> bool {
        !self.is_empty() && self.is_settled()
    }

    /// When the tree is given up unless it has settled.
    pub fn deadline(&self) -> Time {
        if self.is_settled() { Time::NEVER } else { self.bound_at + BIND_TIMEOUT }
    }

    /// The combined progress of all branches, once the tree has settled.
    pub fn progress(&self) -> Option<Progress> {
        let each = self.branches.iter().filter_map(|branch| branch.progress);
        each.reduce(Progress::with).filter(|_| self.is_settled())
    }

    pub fn next_hops(&self, env: &Env) -> Vec<String> {
        self.branches.iter().filter_map(|branch| env.name_beyond(branch.hop)).collect()
    }

    /// Takes every branch down.
    pub fn unbind(&mut self, env: &mut Env) {
        for Branch { hop, key, .. } in std::mem::take(&mut self.branches) {
            env.streams.senders.remove(key);
            let hop = env.hops.remove(hop);
            env.signal(hop.neighbour.node, Content::Unbind { id: hop.ours });
        }
        self.verdicts.clear();
        self.unread.clear();
        self.broken = false;
    }
}
