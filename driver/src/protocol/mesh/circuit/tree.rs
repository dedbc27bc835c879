//! The branches that leave a source or a relay: one for each next hop, each with a sender.

use std::sync::Arc;

use termline_client::control::FlowControl;
use termline_log::{Position, Tap};

use super::{BIND_TIMEOUT, Env};
use crate::counters::{Counter, Gauges};
use crate::protocol::mesh::hops::{HopId, Part};
use crate::protocol::mesh::message::{Answer, Bind, Cause, Content, Plan, Verdict};
use crate::protocol::sender::{Sender, Senders};
use crate::protocol::{Destinations, Key, LogId, SenderConfig, Standing, Time};
use crate::topology::NodeId;

struct Branch {
    hop: HopId,
    destinations: Vec<NodeId>,
    /// What its sender has heard, once it has.
    standing: Option<Standing>,
}

pub(super) struct Tree {
    pub plan: Plan,
    /// Holds the log for the branches that are yet to come, and never sends.
    pub keeper: Tap,
    /// One for each destination that has dropped out.
    pub verdicts: Vec<Verdict>,
    /// Whether a destination has been cut off, after which the tree is of no use.
    pub broken: bool,
    /// The verdicts that have not been taken.
    unread: Vec<Verdict>,
    part: Part,
    gauges: Arc<Gauges>,
    branches: Vec<Branch>,
    grown_at: Time,
}

impl Tree {
    pub fn new(part: Part, plan: Plan, keeper: Tap, gauges: Arc<Gauges>) -> Self {
        let (verdicts, unread, branches) = Default::default();
        Self {
            plan,
            keeper,
            verdicts,
            broken: false,
            unread,
            part,
            gauges,
            branches,
            grown_at: Time(0),
        }
    }

    /// Sends a bind to the next hop of each of `destinations`, which are sorted.
    pub fn grow(&mut self, destinations: &[NodeId], hops_left: u8, env: &mut Env) {
        self.grown_at = env.cx.now;
        for &destination in destinations {
            let Some(next) = env.network.next_hop(destination) else {
                self.note(env.verdict(destination, Cause::NoRoute));
                continue;
            };
            let hops = &mut *env.cx.hops;
            let leads =
                |it: &&mut Branch| hops.get(it.hop).is_some_and(|it| it.neighbour == next.0);
            match self.branches.iter_mut().find(leads) {
                Some(branch) => branch.destinations.push(destination),
                None => {
                    let hop = hops.add(next, None, |_| self.part, env.cx.rng);
                    self.branches.push(Branch {
                        hop,
                        destinations: vec![destination],
                        standing: None,
                    });
                }
            }
        }
        for Branch { hop, destinations, .. } in &self.branches {
            let Some(&hop) = env.cx.hops.get(*hop) else { continue };
            let destinations = destinations.clone();
            let bind = Bind { id: hop.ours, plan: self.plan, destinations, hops_left };
            env.signal(hop.neighbour, Content::Bind(bind));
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
        match (answer.id, env.cx.hops.get(hop).copied()) {
            (Some(id), Some(entry)) if entry.theirs.is_none() => {
                env.cx.hops.connect(hop, id);
                self.start_sending(hop, Destinations::Unicast(entry.address), env);
            }
            (Some(_), _) => {}
            (None, _) => {
                let Branch { destinations, .. } = self.branches.remove(at);
                self.broken |= destinations.iter().any(|&node| self.verdict(node).is_none());
                env.senders.remove(self.key(hop));
                env.cx.hops.remove(hop);
            }
        }
    }

    fn start_sending(&mut self, hop: HopId, destinations: Destinations, env: &mut Env) {
        let Ok(tap) = self.keeper.fork(Position(self.plan.position)) else {
            self.broken = true;
            return;
        };
        let config = SenderConfig {
            destinations,
            mtu: self.plan.mtu as usize,
            flow: FlowControl::Max,
            linger: std::time::Duration::ZERO,
            eos: true,
            ttl: 0,
            unattended: false,
            circuit: Some(self.plan.run.0),
        };
        let log = if let Part::Source(log) = self.part { log } else { LogId::NONE };
        let gauges = Arc::clone(&self.gauges);
        env.senders.add(Sender::new(log, hop.socket(), tap, config, gauges, env.cx.now), env.cx);
        env.cx.count(Counter::HopsBound);
    }

    fn key(&self, hop: HopId) -> Key {
        Key { socket: hop.socket(), ids: self.plan.ids() }
    }

    /// The log has grown or ended.
    #[inline]
    pub fn wake(&self, senders: &mut Senders) {
        self.branches.iter().for_each(|branch| senders.with(self.key(branch.hop), |_, _| {}));
    }

    /// Looks at a sender that has had its turn, and returns whether it has heard anything new.
    #[inline]
    pub fn on_sent(&mut self, hop: HopId, senders: &Senders) -> bool {
        let sender = senders.get(self.key(hop));
        let branch = self.branches.iter_mut().find(|branch| branch.hop == hop);
        let (Some(sender), Some(branch)) = (sender, branch) else { return false };
        self.keeper.follow(sender.tap());
        match (sender.standing(), branch.standing) {
            (now, before) if now == before => return false,
            (None, _) => self.broken = true,
            (now, _) => branch.standing = now,
        }
        true
    }

    fn note(&mut self, verdict: Verdict) {
        self.verdicts.push(verdict);
        self.unread.push(verdict);
    }

    /// The verdict on `node`, the first time that there is one.
    pub fn take_verdict(&mut self, node: NodeId) -> Option<Verdict> {
        let at = self.unread.iter().position(|verdict| verdict.destination == node)?;
        Some(self.unread.swap_remove(at))
    }

    pub fn grown_at(&self) -> Time {
        self.grown_at
    }

    fn verdict(&self, node: NodeId) -> Option<&Verdict> {
        self.verdicts.iter().find(|verdict| verdict.destination == node)
    }

    /// Whether a branch was made for `node` and is still there, if only for others.
    pub fn speaks_for(&self, node: NodeId) -> bool {
        self.branches.iter().any(|branch| branch.destinations.contains(&node))
    }

    pub fn includes(&self, node: NodeId) -> bool {
        self.speaks_for(node) && self.verdict(node).is_none()
    }

    pub fn is_empty(&self) -> bool {
        self.branches.is_empty()
    }

    /// Whether every branch has been heard from.
    pub fn is_settled(&self) -> bool {
        self.branches.iter().all(|branch| branch.standing.is_some())
    }

    pub fn is_flowing(&self) -> bool {
        !self.is_empty() && self.is_settled()
    }

    /// When it is given up, unless it has settled.
    pub fn deadline(&self) -> Time {
        if self.is_settled() { Time::NEVER } else { self.grown_at + BIND_TIMEOUT }
    }

    /// That of all the branches together, once each has been heard from.
    pub fn standing(&self) -> Option<Standing> {
        let each = self.branches.iter().filter_map(|branch| branch.standing);
        each.reduce(Standing::with).filter(|_| self.is_settled())
    }

    pub fn next_hops(&self, env: &Env) -> Vec<String> {
        self.branches.iter().filter_map(|branch| env.name_beyond(branch.hop)).collect()
    }

    /// Takes every branch down.
    pub fn fell(&mut self, env: &mut Env) {
        for Branch { hop, .. } in std::mem::take(&mut self.branches) {
            env.senders.remove(self.key(hop));
            let hop = env.cx.hops.remove(hop);
            env.signal(hop.neighbour, Content::Unbind { id: hop.ours });
        }
        self.verdicts.clear();
        self.unread.clear();
        self.broken = false;
    }
}
