//! The branches that leave a source or a relay: one for each next hop, each with a sender.

use std::sync::Arc;

use termline_client::service::FlowControl;
use termline_log::{Position, Tap};

use super::lag::Lag;
use super::{BIND_TIMEOUT, Env};
use crate::counters::{Counter, Gauges};
use crate::protocol::mesh::hops::{CircuitKey, HopId};
use crate::protocol::mesh::message::{Answer, Bind, Cause, Content, Pace, Plan, Verdict};
use crate::protocol::path::Path;
use crate::protocol::stream::{Progress, Sender, Senders};
use crate::protocol::wire::Roster;
use crate::protocol::{Destinations, Key, LogId, NetworkLog, SenderConfig, Time};
use crate::topology::NodeId;

/// A branch is shed when it is this many terms, or bytes, behind. Both are three quarters of a relay's
/// window, so the other branches have not had to wait yet.
const MAX_LAG: (f64, u64) = (1.5, 3 << 20);

struct Branch {
    hop: HopId,
    /// The key of the branch's sender.
    key: Key,
    /// The branch's destinations, as bits of the tree's.
    members: u32,
    /// The downstream progress, once the branch's sender has had a report.
    progress: Option<Progress>,
    /// The roster of that progress, as bits of the tree's destinations.
    roster: Roster,
    lag: Lag,
}

/// Moves bit N of `bits` to the place of the Nth bit that is set in `places`.
fn spread(bits: u32, places: u32) -> u32 {
    let places = (0..u32::BITS).filter(|place| places >> place & 1 != 0);
    places.zip(0..).fold(0, |all, (place, index)| all | (bits >> index & 1) << place)
}

pub(super) struct Tree {
    pub plan: Plan,
    /// Keeps the log's terms for branches that are yet to be added. It never sends.
    pub retainer: Tap,
    /// For each destination that the tree does not serve, the reason why.
    pub verdicts: Vec<Verdict>,
    /// Whether a destination has been cut off. A broken tree is taken down and built anew.
    pub broken: bool,
    /// Whether a branch has been shed since the tree's owner last looked.
    pub has_just_shed: bool,
    /// The destinations of the last bind, sorted. Each has the bit of its index in every mask.
    destinations: Vec<NodeId>,
    /// The destinations that have a verdict, and those that have been shed here or downstream.
    judged: u32,
    shed: u32,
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
        let (has_just_shed, destinations, judged, shed) = Default::default();
        Self {
            plan,
            retainer,
            verdicts,
            broken,
            has_just_shed,
            destinations,
            judged,
            shed,
            unread,
            circuit,
            gauges,
            branches,
            bound_at,
        }
    }

    /// An empty tree that retains the same part of the log, unless the log has no reader slot left.
    pub fn sibling(&self) -> Option<Self> {
        let retainer = self.retainer.fork(self.retainer.scanned()).ok()?;
        Some(Self::new(self.circuit, self.plan, retainer, Arc::clone(&self.gauges)))
    }

    /// Sends a bind to the next hop of each of `destinations`, which are sorted.
    pub fn bind(&mut self, destinations: &[NodeId], hops_left: u8, env: &mut Env) {
        (self.bound_at, self.destinations) = (env.cx.now, destinations.into());
        for &destination in destinations {
            let bit = self.bit_of(destination);
            let Some(next) = env.network.next_hop(destination) else {
                self.note(env.verdict(destination, Cause::NoRoute));
                continue;
            };
            let hops = &*env.hops;
            let leads = |it: &&mut Branch| {
                hops.get(it.hop).is_some_and(|it| it.neighbour.node == next.node)
            };
            match self.branches.iter_mut().find(leads) {
                Some(branch) => branch.members |= bit,
                None => {
                    let hop = env.hops.add(next, None, |_| self.circuit, env.cx.rng).id;
                    let (key, (progress, roster, lag)) =
                        (env.key(hop, &self.plan), Default::default());
                    self.branches.push(Branch { hop, key, members: bit, progress, roster, lag });
                }
            }
        }
        for Branch { hop, members, .. } in &self.branches {
            let Some(&hop) = env.hops.get(*hop) else { continue };
            let own = destinations.iter().filter(|&&node| self.bit_of(node) & members != 0);
            let destinations = own.copied().collect();
            let bind = Bind { id: hop.ours, plan: self.plan, destinations, hops_left };
            env.signal(hop.neighbour.node, Content::Bind(bind));
        }
    }

    pub fn on_answer(&mut self, hop: HopId, answer: &Answer, env: &mut Env) {
        let Some(at) = self.branches.iter().position(|branch| branch.hop == hop) else { return };
        for verdict in &answer.verdicts {
            if self.served_by(&self.branches[at]) & self.bit_of(verdict.destination) != 0 {
                self.note(*verdict);
            }
        }
        if let Some(id) = answer.id {
            env.hops.note_answer(hop, answer.verdicts.len());
            let path = env.hops.connect(hop, id).and_then(|hop| hop.path(env.network.socket));
            return path.into_iter().for_each(|path| self.start_sending(path, env));
        }
        let branch = self.branches.remove(at);
        self.broken |= self.served_by(&branch) != 0;
        env.streams.senders.remove(branch.key);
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
        let mut sender = Sender::new(log, socket, config, env.cx);
        // No hellos vouch for a hop from a node to itself.
        if env.hops.get(tunnel.id).is_some_and(|hop| hop.neighbour.node != env.network.me) {
            sender.allow_rest();
        }
        env.streams.senders.add(sender.through(tunnel, peer.local, self.plan.run.0), env.cx);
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
        let mut progress = sender.progress();
        // Only the hop into a destination carries that destination's tag.
        if let (Some(progress), Some(Pace::Tagged(tag))) = (&mut progress, self.plan.pace) {
            progress.roster.tagged |= u32::from(sender.receiver_tag() == Some(tag));
        }
        match (progress, std::mem::replace(&mut branch.progress, progress)) {
            (now, before) if now == before => return false,
            (None, before) => (self.broken, branch.progress) = (true, before),
            (Some(now), before) if before.is_some_and(|it| it.roster == now.roster) => {}
            (Some(now), _) => {
                branch.roster = now.roster.map(|bits| spread(bits, branch.members));
                self.shed |= branch.roster.shed;
            }
        }
        true
    }

    /// The destinations that need not be waited for, among those of `roster`.
    #[inline]
    pub fn expendable(&self, roster: &Roster) -> u32 {
        match self.plan.pace {
            // The source would not hear of a branch that is shed.
            None => 0,
            Some(Pace::Slowest) => roster.droppable,
            Some(Pace::Fastest) => u32::MAX,
            Some(Pace::Tagged(_)) => roster.droppable | (roster.known & !roster.tagged),
        }
    }

    /// Sheds the branches that lag and need not be waited for. Returns when to look again.
    #[inline]
    pub fn shed_laggards(&mut self, env: &mut Env) -> Time {
        if self.branches.len() < 2 || self.plan.pace.is_none() || !self.is_settled() {
            return Time::NEVER;
        }
        let is_awaited =
            |tree: &Self, it: &Branch| tree.served_by(it) & !tree.expendable(&it.roster) != 0;
        let consumed = |it: &Branch| it.progress.map_or(0, |progress| progress.consumed);
        let slowest = self.branches.iter().filter(|it| is_awaited(self, it)).map(consumed).min();
        let pace = slowest.or_else(|| self.branches.iter().map(consumed).max()).unwrap_or(0);
        let limit = ((f64::from(self.plan.term_length) * MAX_LAG.0) as u64).min(MAX_LAG.1);

        let (now, mut due) = (env.cx.now, Time::NEVER);
        for at in (0..self.branches.len()).rev() {
            if is_awaited(self, &self.branches[at]) {
                continue;
            }
            let branch = &mut self.branches[at];
            let reached = consumed(branch);
            if !branch.lag.is_late(reached, pace, now) && pace < reached + limit {
                due = due.min(branch.lag.deadline(now));
                continue;
            }
            let branch = self.branches.remove(at);
            (self.shed, self.has_just_shed) = (self.shed | self.served_by(&branch), true);
            take_down(&branch, env);
        }
        due
    }

    fn note(&mut self, verdict: Verdict) {
        self.judged |= self.bit_of(verdict.destination);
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

    /// The bit that stands for `node` in the tree's masks, or 0 if the tree was not bound for it.
    #[inline]
    pub fn bit_of(&self, node: NodeId) -> u32 {
        self.destinations.binary_search(&node).map_or(0, |index| 1 << index)
    }

    /// The destinations that `branch` still leads to.
    #[inline]
    fn served_by(&self, branch: &Branch) -> u32 {
        branch.members & !self.judged & !self.shed
    }

    #[inline]
    pub fn has_hop(&self, hop: HopId) -> bool {
        self.branches.iter().any(|branch| branch.hop == hop)
    }

    /// Whether the branch that was made for `node` still reports for it, even if only its departure.
    pub fn has_branch_for(&self, node: NodeId) -> bool {
        let bit = self.bit_of(node) & !self.shed;
        self.branches.iter().any(|branch| branch.members & bit != 0)
    }

    pub fn includes(&self, node: NodeId) -> bool {
        let bit = self.bit_of(node);
        self.branches.iter().any(|branch| self.served_by(branch) & bit != 0)
    }

    #[inline]
    pub fn has_shed(&self, node: NodeId) -> bool {
        self.shed != 0 && self.shed & self.bit_of(node) != 0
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
        let all = each.reduce(Progress::with).filter(|_| self.is_settled())?;
        Some(Progress { roster: self.roster(), ..all })
    }

    /// The combined roster of all branches.
    #[inline]
    pub fn roster(&self) -> Roster {
        let (mut all, mut least) = (Roster { shed: self.shed, ..Roster::default() }, u64::MAX);
        for branch @ Branch { roster, progress, .. } in &self.branches {
            all.known |= roster.known;
            all.droppable |= roster.droppable;
            all.tagged |= roster.tagged;
            let Some(Progress { consumed, .. }) = progress.filter(|it| it.consumed <= least) else {
                continue;
            };
            // A relay of the first release does not say which of its destinations is the slowest.
            let slowest = if roster.slowest == 0 { self.served_by(branch) } else { roster.slowest };
            all.slowest = slowest | if consumed == least { all.slowest } else { 0 };
            least = consumed;
        }
        all
    }

    pub fn next_hops(&self, env: &Env) -> Vec<String> {
        self.branches.iter().filter_map(|branch| env.name_beyond(branch.hop)).collect()
    }

    /// Takes every branch down.
    pub fn unbind(&mut self, env: &mut Env) {
        self.branches.drain(..).for_each(|branch| take_down(&branch, env));
        self.verdicts.clear();
        self.unread.clear();
        (self.broken, self.judged, self.shed) = (false, 0, 0);
    }
}

fn take_down(branch: &Branch, env: &mut Env) {
    env.streams.senders.remove(branch.key);
    let hop = env.hops.remove(branch.hop);
    env.signal(hop.neighbour.node, Content::Unbind { id: hop.ours });
}
