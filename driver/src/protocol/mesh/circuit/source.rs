//! The start of a circuit. It holds every unconfirmed message, and builds a tree whenever it needs
//! one.

use std::ops::Range;
use std::time::Duration;

use termline_client::Reach;
use termline_log::frame::LINE;
use termline_log::{Departures, EndReason, Position, Tail, Tap};

use super::Env;
use super::remote_slot::RemoteSlot;
use super::tree::Tree;
use crate::counters::Counter;
use crate::protocol::mesh::hops::CircuitKey;
use crate::protocol::mesh::message::{Body, Cause, Left, Plan, RunId};
use crate::protocol::mesh::network::Routing;
use crate::protocol::stream::Progress;
use crate::protocol::{Event, LogId, NetworkLog, Time};
use crate::stats::{CircuitStats, DestinationStats, build};
use crate::topology::NodeId;

/// The shortest and longest delay between two trees. It doubles with each rebuild.
const REBUILD: Range<Duration> = Duration::from_millis(2)..Duration::from_secs(1);
/// The shortest and longest delay between asking a destination whether it has a subscriber yet.
const ASK: Range<Duration> = Duration::from_millis(2)..Duration::from_millis(100);
/// How often the source skips ahead in a log that is being written while nobody receives it.
const PASS_INTERVAL: Duration = Duration::from_micros(500);

pub(crate) struct SourceConfig {
    /// Sorted by id.
    pub destinations: Vec<NodeId>,
    /// A multiple of 64, so that a relay never separates a frame from the PAD that fills its cache
    /// line.
    pub mtu: usize,
    /// Whether slices may be longer than `mtu` on the links that carry that.
    pub grows: bool,
    /// Whether the log is written while there is no receiver. The source then skips those messages.
    pub unattended: bool,
    /// How long a session that has ended waits for a route.
    pub timeout: Duration,
}

/// Whether a destination takes part in the circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// The destination has no subscriber. It is asked again at this time, and then after this
    /// interval.
    Absent(Time, Duration),
    Wanted,
    /// The destination has been part of a tree and has not left. The source holds all that it
    /// lacks.
    Joined,
}

struct Target {
    node: NodeId,
    stage: Stage,
    /// What publishers are told of the destination, and which node reported that.
    reach: (Reach, NodeId),
    /// The subscribers that were last to leave the destination.
    left: Departures,
}

pub(super) struct Source {
    pub tree: Tree,
    log: LogId,
    targets: Vec<Target>,
    slot: RemoteSlot,
    /// Where the next tree starts.
    resume: u64,
    /// Whether a destination that is joining has asked for the oldest message in the log.
    history: bool,
    /// Whether a destination in the tree has asked for the oldest message, which takes a new tree.
    rewind: bool,
    unattended: bool,
    timeout: Duration,
    /// When the next tree may be built, and the delay that led to that time.
    rebuild: (Time, Duration),
    /// Since when the session has been over while a destination is cut off.
    stranded: Option<Time>,
    /// Whether the monitor is out of date.
    changed: bool,
}

impl Source {
    pub fn new(log: NetworkLog<Tap>, config: SourceConfig, env: &mut Env) -> Self {
        let NetworkLog { id: log, end: tap, gauges } = log;
        let (params, me) = (tap.log().params(), env.network.me);
        let plan = Plan {
            origin: me,
            run: RunId(env.cx.rng.u64(..)),
            generation: 0,
            stream: params.stream.0,
            session: params.session.0,
            initial_term_id: params.initial_term_id,
            term_length: params.term_length as u32,
            mtu: config.mtu as u32,
            grows: config.grows,
            position: 0,
            sequence: 0,
            published: (0, 0),
        };
        let (reach, left) = ((Reach::Binding, me), Departures::default());
        let target = |node| Target { node, stage: Stage::Wanted, reach, left };
        Self {
            log,
            targets: config.destinations.into_iter().map(target).collect(),
            slot: RemoteSlot::new(tap.log().clone()),
            resume: tap.scanned().0,
            history: false,
            rewind: false,
            unattended: config.unattended,
            timeout: config.timeout,
            rebuild: (Time(0), REBUILD.start),
            stranded: None,
            changed: true,
            tree: Tree::new(CircuitKey::Source(log), plan, tap, gauges),
        }
    }

    pub fn run(&self) -> RunId {
        self.tree.plan.run
    }

    pub fn on_listening(&mut self, node: NodeId, history: bool) {
        let Some(target) = self.targets.iter_mut().find(|it| it.node == node) else { return };
        match target.stage {
            Stage::Absent(..) => {
                (target.stage, self.history) = (Stage::Wanted, self.history || history);
            }
            Stage::Joined => self.rewind |= history,
            Stage::Wanted => {}
        }
    }

    pub fn on_new_routes(&mut self) {
        self.rebuild.0 = Time(0);
    }

    /// Does all that is due. Returns the next deadline, or `None` once the session is over.
    pub fn service(&mut self, env: &mut Env) -> Option<Time> {
        let (now, ended) = (env.cx.now, self.tree.retainer.log().ended().is_some());
        self.read_tree(env);
        let joined = || self.targets.iter().filter(|target| target.stage == Stage::Joined);
        let (any, flowing) = (joined().next().is_some(), self.tree.is_flowing());
        let cut_off = joined().any(|target| !flowing || !self.tree.includes(target.node));
        // While a destination is cut off, publishers go on seeing its last known progress.
        if !cut_off {
            self.show_progress();
        }
        self.stranded = (ended && cut_off).then(|| self.stranded.unwrap_or(now));
        let give_up = self.stranded.map_or(Time::NEVER, |since| since + self.timeout);
        if now >= give_up || (ended && !any && self.tree.is_empty()) {
            return None;
        }

        let mut due = give_up.min(self.build(ended, any, env)).min(self.ask(ended, env));
        if self.unattended && !any && self.tree.is_empty() {
            due = due.min(self.skip_unreceived(now));
        }
        if std::mem::take(&mut self.changed) {
            self.update_stats(env);
        }
        Some(due.min(self.tree.deadline()))
    }

    /// Updates the targets from the tree's verdicts, and takes the tree down if it is broken or too
    /// slow to bind.
    fn read_tree(&mut self, env: &mut Env) {
        let (now, me, tree) = (env.cx.now, env.network.me, &mut self.tree);
        let useless = tree.broken || now >= tree.deadline();
        for target in &mut self.targets {
            let (node, before) = (target.node, target.reach);
            if let Some(verdict) = tree.take_verdict(node) {
                target.reach = (reach_of(verdict.cause), verdict.at);
                if let Cause::NoSubscriber { left: Left(left) } = verdict.cause {
                    (target.stage, target.left) = (Stage::Absent(now + ASK.start, ASK.start), left);
                }
            } else if tree.includes(node) && tree.is_settled() && !useless {
                (target.stage, target.reach) = (Stage::Joined, (Reach::Connected, me));
                target.left = Departures::default();
            } else if env.network.next_hop(node).is_none() {
                target.reach = (Reach::NoRoute, me);
            } else if matches!(target.stage, Stage::Absent(..)) {
                target.reach = (Reach::NoSubscriber, node);
            } else if before.0 == Reach::Connected || before == (Reach::NoRoute, me) {
                target.reach = (Reach::Binding, me);
            }
            self.changed |= target.reach != before;
        }
        if useless {
            tree.unbind(env);
            self.changed = true;
        }
    }

    /// Passes on the destinations' progress to the log.
    fn show_progress(&mut self) {
        let tree = &mut self.tree;
        let mut progress = tree.progress().unwrap_or(Progress::nobody_at(self.resume));
        for target in self.targets.iter().filter(|target| !tree.has_branch_for(target.node)) {
            progress.left = progress.left.and(target.left);
        }
        progress.left.position = progress.left.position.min(tree.retainer.scanned());
        // The next subscriber goes on where the last one stopped.
        let reached = if tree.is_empty() { progress.left.position.0 } else { progress.consumed };
        if reached > self.resume && reached.is_multiple_of(LINE as u64) {
            self.resume = reached;
        }
        if tree.is_flowing() {
            tree.retainer.release_to(Position(self.resume));
        }
        self.slot.show(progress);
    }

    /// Builds a new tree if a destination needs one, and returns when to check again.
    fn build(&mut self, ended: bool, any_joined: bool, env: &mut Env) -> Time {
        let (now, network) = (env.cx.now, env.network);
        let wanted = self.targets.iter().filter(|target| match target.stage {
            Stage::Absent(..) => false,
            stage => (stage == Stage::Joined || !ended) && network.next_hop(target.node).is_some(),
        });
        self.rewind &= wanted.clone().next().is_some();
        let complete = wanted.clone().all(|target| self.tree.includes(target.node));
        if (complete && !self.rewind) || !self.tree.is_settled() {
            return Time::NEVER;
        }
        if now < self.rebuild.0 {
            return self.rebuild.0;
        }
        let destinations: Vec<_> = wanted.map(|target| target.node).collect();
        let calm = now - self.tree.bound_at() > 2 * REBUILD.end;
        let wait = if calm { REBUILD.start } else { (self.rebuild.1 * 2).min(REBUILD.end) };
        (self.rebuild, self.changed) = ((now + wait, wait), true);
        if any_joined {
            env.cx.count(Counter::CircuitsRebuilt);
        }

        let tree = &mut self.tree;
        let history = std::mem::take(&mut self.history) && !any_joined;
        if std::mem::take(&mut self.rewind) || history {
            self.resume = tree.retainer.oldest().0;
        }
        // A destination that has lost its image needs the whole of any message that it had begun.
        self.resume = tree.retainer.message_start(Position(self.resume)).0;
        tree.unbind(env);
        tree.plan.generation += 1;
        tree.plan.position = self.resume;
        tree.plan.sequence = tree.retainer.sequence_from(Position(self.resume)).0;
        let Tail { position, sequence } = tree.retainer.log().tail();
        tree.plan.published = (position.0, sequence.0);
        tree.bind(&destinations, network.hop_limit() - 1, env);
        Time::NEVER
    }

    /// Asks the destinations that had no subscriber, and returns when to do so again.
    fn ask(&mut self, ended: bool, env: &mut Env) -> Time {
        let (Plan { run, stream, session, .. }, mut due) = (self.tree.plan, Time::NEVER);
        for target in self.targets.iter_mut().filter(|_| !ended) {
            let Stage::Absent(at, interval) = &mut target.stage else { continue };
            if env.cx.now >= *at {
                let ask = Body::Ask { run, stream, session };
                env.network.send(Routing::Routed, target.node, ask, env.cx);
                *interval = (*interval * 2).min(ASK.end);
                *at = env.cx.now + *interval;
            }
            due = due.min(*at);
        }
        due
    }

    /// Skips what is published while nobody receives it, and returns when to do so again.
    fn skip_unreceived(&mut self, now: Time) -> Time {
        let retainer = &mut self.tree.retainer;
        let (before, term) = (retainer.scanned(), retainer.log().params().term_length);
        (0..4).map_while(|_| retainer.next_run(term)).for_each(drop);
        self.resume = retainer.scanned().0;
        retainer.release_to(Position(self.resume.saturating_sub(2 * term as u64)));
        if retainer.scanned() == before {
            retainer.log().expect_commit();
        }
        let busy = retainer.scanned() != before || retainer.has_more();
        let corrupt = retainer.is_corrupt(term);
        if corrupt && retainer.log().ended().is_none() {
            retainer.log().end(EndReason::Corrupt);
        }
        if busy && !corrupt { now + PASS_INTERVAL } else { Time::NEVER }
    }

    fn update_stats(&self, env: &Env) {
        let name = |node| env.network.topology.name_of(node);
        let destinations =
            self.targets.iter().map(|&Target { node, reach: (reach, at), .. }| {
                DestinationStats::new(name(node), reach, name(at))
            });
        let stats = build!(CircuitStats {
            downstream: self.tree.next_hops(env),
            destinations: destinations.collect(),
            ..env.stats("source", &self.tree.plan)
        });
        env.network.monitor.show_circuit(CircuitKey::Source(self.log), Some(stats));
    }

    /// Releases the log, and tells any destination that still waits for data to stop waiting.
    pub fn close(mut self, env: &mut Env) {
        for target in self.targets.iter().filter(|target| target.stage == Stage::Joined) {
            env.network.send(Routing::Routed, target.node, Body::Abort { run: self.run() }, env.cx);
            let name = env.network.topology.name_of(target.node);
            let warning = format!("gave up on node {name}, which may lack the session's end");
            env.cx.events.push(Event::Warning(self.log, warning));
        }
        self.tree.unbind(env);
        let log = self.log;
        drop(self);
        env.cx.events.push(Event::Released(log));
    }
}

fn reach_of(cause: Cause) -> Reach {
    match cause {
        Cause::NoSubscriber { .. } => Reach::NoSubscriber,
        Cause::NoRoute => Reach::NoRoute,
        Cause::RelayFull => Reach::RelayFull,
        Cause::HopLimit => Reach::HopLimit,
        Cause::NoResources => Reach::NoResources,
    }
}
