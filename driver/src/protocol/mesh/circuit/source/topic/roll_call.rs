//! Finding the destination that holds up a tree of a topic.
//!
//! A relay answers a bind only when all its branches have, and a link to a dead node stays up for
//! over a second. A topic rebuilds its tree whenever a node joins, so it does not wait for that.

use std::time::Duration;

use crate::counters::Counter;
use crate::protocol::Time;
use crate::protocol::mesh::circuit::Env;
use crate::protocol::mesh::circuit::source::Source;
use crate::protocol::mesh::circuit::source::asking::send_ask;
use crate::protocol::mesh::circuit::source::flow_control::Alarm;
use crate::protocol::mesh::circuit::source::target::{Stage, Target};

/// How long a bind may take before its destinations are asked, and the shortest time between Asks.
const CALL_INTERVAL: Duration = Duration::from_millis(20);
/// How long after the bind a destination must have answered. This doubles each time that it has not,
/// in case it is only far away.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(100);
const MAX_DOUBLINGS: u32 = 4;

impl Source {
    /// When to call the roll of a tree that has been bound just `now`.
    pub(in super::super) fn first_call(&self, now: Time) -> Time {
        let is_new = self.topic.is_some() && self.lanes[0].tree.bound_at() == now;
        if is_new { now + CALL_INTERVAL } else { Time::NEVER }
    }

    /// Goes on without the destinations that stay silent while the first lane's tree is slow to bind
    /// and another destination answers. Returns when to look again.
    pub(in super::super) fn call_roll(&mut self, env: &mut Env) -> Time {
        let (Some(topic), lane) = (&mut self.topic, &self.lanes[0]) else { return Time::NEVER };
        let present = || lane.targets.iter().filter(|target| !target.is_absent());
        if lane.tree.is_settled() || present().count() < 2 {
            return Time::NEVER;
        }
        let (now, bound_at, usual) = (env.cx.now, lane.tree.bound_at(), lane.bind_time);
        let has_answered = |it: &Target| it.member.is_some_and(|it| it.heard_at > bound_at);
        let mut alarm = Alarm::new(now);
        let interval = CALL_INTERVAL.max((topic.called_at.max(bound_at) - bound_at) / 4);
        if alarm.has_passed(topic.called_at.max(bound_at) + interval) {
            topic.called_at = now;
            alarm.has_passed(now + interval);
            let unheard = present().filter(|target| !has_answered(target));
            unheard.for_each(|target| send_ask(&lane.tree.plan, target.node, env));
        }
        if !present().any(has_answered) {
            return alarm.next;
        }

        let is_silent = |target: &Target| {
            let doublings = target.member.map_or(0, |it| it.silences.min(MAX_DOUBLINGS));
            lane.tree.includes(target.node)
                && !has_answered(target)
                && alarm.has_passed(bound_at + usual + ANSWER_TIMEOUT * (1 << doublings))
        };
        let silent = Vec::from_iter(lane.targets.iter().map(is_silent));
        for at in (0..silent.len()).rev().filter(|&at| silent[at]) {
            let first = &mut self.lanes[0];
            let target = &mut first.targets[at];
            target.member.iter_mut().for_each(|it| it.silences = it.silences.saturating_add(1));
            if !target.has_begun() {
                target.stage = Stage::Absent(now, Duration::ZERO);
                first.tree.unbind(env);
            } else if let Some(lane) = first.split_off(at, env) {
                env.cx.count(Counter::DestinationsSetAside);
                self.lanes.push(lane);
            }
        }
        alarm.next
    }
}
