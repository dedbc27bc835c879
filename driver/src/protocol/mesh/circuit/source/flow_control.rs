//! Flow control among a source's destinations: which of them set the pace, and what becomes of the
//! others.
//!
//! All destinations start in the first lane, so that a shared link carries the stream once. One that
//! is *expendable* gets a lane of its own when it falls behind or is cut off. That lane loses nothing
//! until it is two terms behind the pace, and joins the first again once it has kept up for a while.

use std::time::Duration;

use termline_client::Reach;
use termline_client::service::FlowControl;

use super::Source;
use super::lane::{Lane, lacking_before};
use super::target::{Stage, Target};
use crate::counters::Counter;
use crate::protocol::mesh::circuit::Env;
use crate::protocol::mesh::circuit::lag::PATIENCE;
use crate::protocol::mesh::message::Pace;
use crate::protocol::stream::Progress;
use crate::protocol::{Event, Time};

/// How long a destination may be cut off under any `fc` that does not say.
const GROUP_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a lane must keep up before it is trusted again.
const PROBATION: Duration = Duration::from_secs(10);

/// What a channel's `fc` and `timeout` mean for its destinations.
#[derive(Clone, Copy)]
pub(super) struct Policy {
    pub pace: Pace,
    /// How many destinations, with the tag if there is one, make the publication connected.
    group_size: usize,
    /// How long a destination that is waited for may be cut off. `None` means for ever.
    awaited_timeout: Option<Duration>,
    /// How long an expendable destination may be cut off while no other is connected.
    expendable_timeout: Duration,
}

impl Policy {
    pub fn new(flow: Option<FlowControl>, route_timeout: Duration) -> Self {
        let (pace, group_size, timeout) = match flow {
            None => (Pace::Slowest, 0, None),
            Some(FlowControl::Max) => (Pace::Fastest, 0, Some(GROUP_TIMEOUT)),
            Some(FlowControl::Min { tag, min_size, timeout }) => {
                // An ordinary rebuild must not count as an outage.
                let timeout = timeout.unwrap_or(GROUP_TIMEOUT).max(PATIENCE);
                (tag.map_or(Pace::Slowest, Pace::Tagged), min_size, Some(timeout))
            }
        };
        let expendable_timeout = timeout.unwrap_or(route_timeout);
        Self { pace, group_size, awaited_timeout: timeout, expendable_timeout }
    }

    /// A topic's publisher did not choose its destinations, so it waits for none of them for ever.
    pub fn for_topic(self, route_timeout: Duration) -> Self {
        let awaited_timeout = self.awaited_timeout.or(Some(route_timeout.max(PATIENCE)));
        Self { awaited_timeout, expendable_timeout: PATIENCE, ..self }
    }
}

/// Collects the earliest of some deadlines that have yet to pass.
pub(super) struct Alarm {
    now: Time,
    pub next: Time,
}

impl Alarm {
    pub fn new(now: Time) -> Self {
        Self { now, next: Time::NEVER }
    }

    pub fn has_passed(&mut self, deadline: Time) -> bool {
        if deadline > self.now {
            self.next = self.next.min(deadline);
        }
        deadline <= self.now
    }
}

impl Source {
    pub(super) fn targets(&self) -> impl Iterator<Item = &Target> {
        self.lanes.iter().flat_map(|lane| &lane.targets)
    }

    /// Moves the destinations that must not hold the others to lanes of their own, and stops counting
    /// those that have been cut off for too long. Returns when to do so again.
    pub(super) fn set_aside(&mut self, env: &mut Env) -> Time {
        let mut alarm = Alarm { now: env.cx.now, next: self.lanes[0].tree.shed_laggards(env) };
        self.lanes[0].changed |= std::mem::take(&mut self.lanes[0].tree.has_just_shed);
        for at in (0..self.lanes[0].targets.len()).rev() {
            if self.lanes[0].targets.len() > 1
                && self.needs_own_lane(&self.lanes[0].targets[at], &mut alarm)
                && let Some(lane) = self.lanes[0].split_off(at, env)
            {
                env.cx.count(Counter::DestinationsSetAside);
                self.lanes.push(lane);
            }
        }
        let any_connected = self.targets().any(Target::is_connected);
        for lane in &mut self.lanes {
            let [target] = &mut lane.targets[..] else { continue };
            // Under `max`, a node whose first bind hangs is not waited for either.
            let joining = !target.is_joined() && lane.tree.includes(target.node);
            if joining && matches!(self.policy.pace, Pace::Fastest) {
                target.standing.expendable |= alarm.has_passed(lane.tree.bound_at() + PATIENCE);
            }
            let Some(since) = target.cut_off_at.filter(|_| target.is_joined()) else { continue };
            let timeout = match target.standing.expendable {
                true if any_connected => Some(PATIENCE),
                true => Some(self.policy.expendable_timeout),
                false => self.policy.awaited_timeout,
            };
            // A new lane gets time to bind, as another destination may have held up the old tree.
            let deadline = timeout.map_or(Time::NEVER, |timeout| since + timeout);
            if alarm.has_passed(deadline.max(lane.made_at + PATIENCE)) {
                (target.stage, lane.progress) = (Stage::Lapsed, None);
            }
        }
        alarm.next
    }

    fn needs_own_lane(&self, target: &Target, alarm: &mut Alarm) -> bool {
        let (lane, standing) = (&self.lanes[0], target.standing);
        match (target.stage, target.cut_off_at) {
            (Stage::Absent(..) | Stage::Wanted, _) => false,
            (Stage::Lapsed, _) => true,
            (Stage::Joined, _) if lane.tree.has_shed(target.node) => true,
            // A relay of the first release would wait for every branch.
            (Stage::Joined, None) => standing.expendable && !target.can_share(),
            (Stage::Joined, Some(since)) if standing.expendable => {
                target.reach.0 != Reach::Binding
                    || alarm.has_passed(since + PATIENCE + 2 * lane.bind_time)
            }
            (Stage::Joined, Some(since)) => {
                // The other nodes of a topic come and go while this one is waited for.
                let goes_on = |other: &Target| other.is_connected() || other.stage == Stage::Wanted;
                let hinders = self.topic.is_some()
                    && !lane.tree.includes(target.node)
                    && lane.targets.iter().any(goes_on);
                let timeout = match target.reach.0 {
                    Reach::NoSubscriber if hinders => Some(Duration::ZERO),
                    _ if hinders => Some(PATIENCE),
                    _ => self.policy.awaited_timeout,
                };
                timeout.is_some_and(|timeout| alarm.has_passed(since + timeout))
            }
        }
    }

    /// The index of the lane that sets the pace: the slowest that is waited for, or else the fastest.
    #[inline]
    pub(super) fn leader(&self) -> usize {
        if self.lanes.len() == 1 {
            return 0;
        }
        let lanes = || self.lanes.iter().enumerate();
        let slowest = lanes().filter(|(_, it)| it.is_awaited()).min_by_key(|(_, it)| it.resume);
        let fastest = || lanes().max_by_key(|(_, it)| (it.resume, it.tree.is_flowing()));
        slowest.or_else(fastest).map_or(0, |(at, _)| at)
    }

    /// Overtakes the lanes that would otherwise hold the log, and returns when to look again.
    pub(super) fn keep_pace(&mut self, env: &mut Env) -> Time {
        let (now, leading, mut due) = (env.cx.now, self.leader(), Time::NEVER);
        for at in 0..self.lanes.len() {
            let Ok([lane, leader]) = self.lanes.get_disjoint_mut([at, leading]) else { continue };
            let term = u64::from(lane.tree.plan.term_length);
            let behind = leader.resume.saturating_sub(lane.resume);
            if behind > if lane.is_idle() { 0 } else { 2 * term } {
                // A topic knows without a bind whether a node has to be waited for.
                match lane.holds_until().filter(|&until| now < until && self.topic.is_none()) {
                    Some(until) => due = due.min(until),
                    None => lane.skip_to(leader, env),
                }
            }
            if lane.lag.is_late(lane.resume, leader.resume, now) {
                lane.late_at = now;
            }
            due = due.min(lane.lag.deadline(now));
        }
        due
    }

    /// Returns to the first lane the destinations that have left, and those that keep up and share a
    /// link with another.
    pub(super) fn merge_lanes(&mut self, ended: bool, env: &mut Env) {
        let (now, network) = (env.cx.now, env.network);
        for at in (1..self.lanes.len()).rev() {
            let (first, lane) = (&self.lanes[0], &self.lanes[at]);
            let next_hop = |target: &Target| network.next_hop(target.node).map(|it| it.node);
            let fits = |target: &Target| {
                let shares =
                    |other: &Target| other.is_joined() && next_hop(other) == next_hop(target);
                target.is_connected()
                    && target.can_share()
                    && self.targets().filter(|other| shares(other)).count() > 1
            };
            let recovered = !ended
                && now - lane.late_at.max(lane.made_at) >= PROBATION
                && lane.resume >= first.tree.retainer.oldest().0
                && lane.resume.abs_diff(first.resume) <= u64::from(lane.tree.plan.term_length) / 2
                && (first.is_idle() || first.tree.is_flowing() && !first.is_cut_off())
                && lane.targets.iter().all(fits);
            if recovered || lane.is_idle() {
                let lane = self.lanes.remove(at);
                self.lanes[0].absorb(lane, env);
            }
        }
    }

    /// The progress of all lanes together. There is none while a destination is between two lanes,
    /// so that it counts neither twice nor not at all.
    #[inline]
    pub(super) fn progress(&self, now: Time) -> Option<Progress> {
        let leader = self.leader();
        // A flush does not wait for droppable subscribers that are known to be slow.
        let is_skipped = |at: usize, lane: &Lane| {
            at != leader
                && now - lane.late_at < PROBATION
                && lane
                    .targets
                    .iter()
                    .all(|target| !target.is_joined() || target.standing.droppable)
        };
        let joined = || self.lanes.iter().enumerate().filter(|(_, lane)| lane.has_joined());
        if joined().any(|(_, lane)| lane.progress.is_none()) {
            return None;
        }
        let awaited = joined().filter(|&(at, lane)| !is_skipped(at, lane));
        let consumed = awaited.filter_map(|(_, lane)| Some(lane.progress?.consumed)).min();
        let each = joined().filter_map(|(_, lane)| lane.shown()).map(|progress| match consumed {
            Some(consumed) if progress.consumed < consumed => {
                Progress { consumed, ..lacking_before(consumed, progress) }
            }
            _ => progress,
        });
        let mut all =
            each.reduce(Progress::with).unwrap_or(Progress::nobody_at(self.lanes[leader].resume));
        let others = self.lanes.iter().filter(|lane| !lane.has_joined());
        for progress in others.filter_map(|lane| lane.progress) {
            all.left = all.left.and(progress.left);
        }
        let tagged = matches!(self.policy.pace, Pace::Tagged(_));
        let members = self.targets().filter(|it| it.is_joined() && (it.standing.tagged || !tagged));
        if members.count() < self.policy.group_size {
            all.subscribers = 0;
        }
        Some(all)
    }

    /// Names the destinations that are waited for only because their tag is unknown.
    pub(super) fn warn_of_unknown_tags(&mut self, env: &mut Env) {
        let targets = self.lanes.iter_mut().flat_map(|lane| &mut lane.targets);
        for target in targets.filter(|it| it.is_connected() && !it.standing.known && !it.warned) {
            target.warned = true;
            let name = env.network.topology.name_of(target.node);
            let warning = format!(
                "node {name}, or a relay on the way to it, is too old to report a gtag, so \
                 fc=tagged waits for {name} and does not count it; upgrade that driver"
            );
            env.cx.events.push(Event::Warning(self.log, warning));
        }
    }
}
