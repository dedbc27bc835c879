//! The start of a session's circuits. Each `lane` serves some of the destinations with one circuit, and
//! `flow_control` decides which destinations share a lane. A `topic`'s destinations come and go.

mod asking;
mod flow_control;
mod lane;
mod remote_slot;
mod target;
mod topic;

use std::time::Duration;

use flow_control::Policy;
use lane::Lane;
use remote_slot::RemoteSlot;
use target::Target;
use termline_client::service::FlowControl;
use termline_log::Tap;
use topic::Topic;
pub(crate) use topic::{Subscriber, TopicSource};

use super::Env;
use super::tree::Tree;
use crate::protocol::mesh::hops::{CircuitKey, HopId};
use crate::protocol::mesh::message::{Pace, Plan, RunId};
use crate::protocol::stream::Senders;
use crate::protocol::{Event, LogId, NetworkLog, Time};
use crate::stats::{CircuitStats, DestinationStats, build};
use crate::topology::NodeId;

/// The shortest time between two reports to the monitor that another destination sets the pace.
const SHOW_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct SourceConfig {
    /// Sorted by id. It is empty for a topic.
    pub destinations: Vec<NodeId>,
    /// A multiple of 64, so that a relay never separates a frame from the PAD that fills its cache
    /// line.
    pub mtu: usize,
    /// Whether slices may be longer than `mtu` on the links that carry that.
    pub grows: bool,
    /// Which destinations set the pace. By default the slowest does, however long it is cut off.
    pub flow: Option<FlowControl>,
    /// Whether the log is written while there is no receiver. The source then skips those messages.
    pub unattended: bool,
    /// How long a session that has ended waits for a route, and a topic for a node that is cut off.
    pub timeout: Duration,
    pub topic: Option<TopicSource>,
}

pub(super) struct Source {
    log: LogId,
    /// The first lane is always there. Each other lane has one destination.
    lanes: Vec<Lane>,
    /// How many trees the lanes have built.
    generation: u64,
    slot: RemoteSlot,
    policy: Policy,
    /// False for a topic, which skips in its own way.
    unattended: bool,
    timeout: Duration,
    topic: Option<Topic>,
    /// The destinations that the monitor shows as setting the pace, and since when.
    pace_setters: (Vec<NodeId>, Time),
}

impl Source {
    /// `generation` is that of the last tree that an earlier source of the session has built.
    pub fn new(log: NetworkLog<Tap>, config: SourceConfig, generation: u64, env: &mut Env) -> Self {
        let NetworkLog { id: log, end: tap, gauges } = log;
        let (params, me) = (tap.log().params(), env.network.me);
        let mut policy = Policy::new(config.flow, config.timeout);
        let plan = Plan {
            origin: me,
            run: RunId(config.topic.as_ref().map_or_else(|| env.cx.rng.u64(..), |it| it.run)),
            generation: 0,
            stream: params.stream.0,
            session: params.session.0,
            initial_term_id: params.initial_term_id,
            term_length: params.term_length as u32,
            mtu: config.mtu as u32,
            grows: config.grows,
            pace: Some(policy.pace),
            position: 0,
            sequence: 0,
            published: (0, 0),
        };
        let mut targets = Vec::from_iter(config.destinations.iter().map(|&it| Target::new(it, me)));
        let (mut slot, resume) = (RemoteSlot::new(tap.log().clone()), tap.scanned().0);
        let topic = config.topic.map(|TopicSource { subscribers, from, expected, .. }| {
            targets.extend(subscribers.into_iter().map(|it| Target::subscribing(it, true, env)));
            slot.adopt(expected, from);
            policy = policy.for_topic(config.timeout);
            Topic::new(from, env.cx.now)
        });
        let tree = Tree::new(CircuitKey::Source(log), plan, tap, gauges);
        Self {
            log,
            lanes: vec![Lane::new(tree, targets, resume, env.cx.now)],
            generation,
            slot,
            policy,
            unattended: config.unattended && topic.is_none(),
            timeout: config.timeout,
            topic,
            pace_setters: Default::default(),
        }
    }

    pub fn run(&self) -> RunId {
        self.lanes[0].tree.plan.run
    }

    /// The generation of the last tree, if the session is a topic's that may get another source.
    pub fn resumable_from(&self) -> Option<u64> {
        (self.topic.is_some() && !self.has_ended()).then_some(self.generation)
    }

    /// The tree that `hop` is a branch of.
    #[inline]
    pub fn tree_with(&mut self, hop: HopId) -> Option<&mut Tree> {
        self.lanes.iter_mut().map(|lane| &mut lane.tree).find(|tree| tree.has_hop(hop))
    }

    pub fn on_listening(&mut self, node: NodeId, history: bool, env: &Env) {
        self.lanes.iter_mut().for_each(|lane| lane.on_listening(node, history, env));
    }

    pub fn on_new_routes(&mut self) {
        self.lanes.iter_mut().for_each(Lane::on_new_routes);
    }

    /// Schedules the senders, because the log has grown or ended. Returns whether the source needs
    /// service too.
    #[inline]
    pub fn wake(&self, senders: &mut Senders) -> bool {
        self.lanes.iter().for_each(|lane| lane.tree.wake(senders));
        self.has_ended()
            || !self.lanes.iter().any(|lane| lane.tree.is_flowing())
            || self.topic.as_ref().is_some_and(Topic::is_watching)
    }

    #[inline]
    fn has_ended(&self) -> bool {
        self.lanes[0].tree.retainer.log().ended().is_some()
    }

    /// Does all that is due. Returns the next deadline, or `None` once the session is over or has
    /// no destination left.
    pub fn service(&mut self, env: &mut Env) -> Option<Time> {
        let (now, ended) = (env.cx.now, self.has_ended());
        self.lanes.iter_mut().for_each(|lane| lane.read_tree(env));
        let mut due = self.dismiss(env);
        let deserted = self.topic.is_some() && self.targets().next().is_none();
        if !deserted && let Some(gathering) = self.gather(env) {
            return Some(gathering.min(self.watch_log(now)).min(self.update_stats(env)));
        }
        due = due.min(self.call_roll(env)).min(self.set_aside(env));
        self.lanes.iter_mut().for_each(Lane::advance);
        if let Some(progress) = self.progress(now) {
            self.slot.show(progress);
        }
        for lane in self.lanes.iter_mut().filter(|_| ended) {
            due = due.min(lane.await_end(self.timeout, self.log, env));
        }
        if deserted || (ended && self.lanes.iter().all(Lane::is_idle)) {
            return None;
        }

        let generation = self.generation;
        due = due.min(self.make_way(env)).min(self.keep_pace(env));
        self.merge_lanes(ended, env);
        self.serve_history(env);
        for lane in &mut self.lanes {
            let built = lane.build(ended, &mut self.generation, env);
            due = due.min(built).min(lane.ask(ended, env)).min(lane.tree.deadline());
        }
        let unreceived = |lane: &Lane| !lane.has_joined() && !lane.is_awaited();
        if self.unattended && self.lanes[0].tree.is_empty() && self.lanes.iter().all(unreceived) {
            due = due.min(self.lanes[0].skip_unreceived(now)).min(self.keep_pace(env));
        }
        if matches!(self.policy.pace, Pace::Tagged(_)) {
            self.warn_of_unknown_tags(env);
        }
        // A new tree starts the clocks of its destinations.
        let again =
            if self.generation == generation { Time::NEVER } else { now + super::lag::PATIENCE };
        due = due.min(self.first_call(now)).min(self.watch_log(now));
        Some(due.min(again).min(self.update_stats(env)))
    }

    /// The destinations that the log waits for.
    fn pace_setters(&self) -> impl Iterator<Item = NodeId> {
        let lane = &self.lanes[self.leader()];
        let (cut_off, slowest) = (lane.is_cut_off(), lane.tree.roster().slowest);
        let holds = move |target: &&Target| match cut_off {
            true => !lane.tree.includes(target.node) || !lane.tree.is_settled(),
            false => slowest & lane.tree.bit_of(target.node) != 0,
        };
        lane.targets.iter().filter(|it| it.is_joined()).filter(holds).map(|target| target.node)
    }

    /// Brings the monitor up to date, and returns when to do so again.
    fn update_stats(&mut self, env: &Env) -> Time {
        let changed =
            self.lanes.iter_mut().fold(false, |any, it| std::mem::take(&mut it.changed) | any);
        if !changed && self.pace_setters().eq(self.pace_setters.0.iter().copied()) {
            return Time::NEVER;
        }
        if !changed && env.cx.now < self.pace_setters.1 + SHOW_INTERVAL {
            return self.pace_setters.1 + SHOW_INTERVAL;
        }
        self.pace_setters = (self.pace_setters().collect(), env.cx.now);

        let name = |node| env.network.topology.name_of(node);
        let mut targets = Vec::from_iter(self.targets());
        targets.sort_by_key(|target| target.node);
        let destinations =
            targets.into_iter().map(|&Target { node, reach: (reach, at), .. }| {
                build!(DestinationStats {
                    sets_pace: self.pace_setters.0.contains(&node),
                    ..DestinationStats::new(name(node), reach, name(at))
                })
            });
        let mut downstream = Vec::new();
        for next in self.lanes.iter().flat_map(|lane| lane.tree.next_hops(env)) {
            if !downstream.contains(&next) {
                downstream.push(next);
            }
        }
        let stats = build!(CircuitStats {
            downstream,
            destinations: destinations.collect(),
            generation: self.generation,
            ..env.stats("source", &self.lanes[0].tree.plan)
        });
        env.network.monitor.show_circuit(CircuitKey::Source(self.log), Some(stats));
        Time::NEVER
    }

    /// Releases the log, and tells any destination that still waits for data to stop waiting.
    pub fn close(mut self, env: &mut Env) {
        let log = self.log;
        self.lanes.iter_mut().for_each(|lane| lane.abandon(log, env));
        drop(self);
        env.cx.events.push(Event::Released(log));
    }
}
