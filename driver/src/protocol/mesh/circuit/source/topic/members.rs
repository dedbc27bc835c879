//! The destinations of a topic: how they come and go, and which of them are waited for.

use std::ops::Range;
use std::time::Duration;

use termline_client::Reach;
use termline_client::control::MAX_DESTINATIONS;
use termline_log::Departures;

use super::{SUBSCRIBER_TIMEOUT, Subscriber};
use crate::protocol::Time;
use crate::protocol::mesh::circuit::Env;
use crate::protocol::mesh::circuit::lag::PATIENCE;
use crate::protocol::mesh::circuit::source::Source;
use crate::protocol::mesh::circuit::source::flow_control::Alarm;
use crate::protocol::mesh::circuit::source::target::{Stage, Target};
use crate::protocol::mesh::message::Pace;
use crate::topology::NodeId;

/// The shortest and longest delay between asking a destination whether it has a subscriber yet.
const ASK: Range<Duration> = Duration::from_millis(1)..Duration::from_secs(1);
/// The longest such delay while the other destinations wait for the answer.
const EXPECTED_ASK: Duration = Duration::from_millis(50);
/// How long a destination that is no longer wanted may take to report its subscribers' departure.
const VERDICT_TIMEOUT: Duration = Duration::from_secs(2);

/// What a source knows of a destination of a topic, beyond what it knows of any [`Target`].
#[derive(Clone, Copy, Default)]
pub(in super::super) struct Member {
    pub(super) lossless: bool,
    /// Whether it is one of the first destinations, which the source is still gathering.
    pub(super) expected: bool,
    pub(super) wants_history: bool,
    /// Whether a fork sheds its branch if it lags. A fork knows only the roster.
    pub sheddable: bool,
    /// When it last answered an Ask.
    pub(super) heard_at: Time,
    /// How often it has missed a roll call.
    pub(super) silences: u32,
    has_connected: bool,
    /// The delay before the next Ask. It goes on growing if the destination listens but refuses binds.
    ask_delay: Duration,
    /// Since when it has refused binds although none of its subscribers is known to have left.
    empty_since: Option<Time>,
    /// Since when it has not been wanted.
    retired_at: Option<Time>,
}

impl Member {
    /// Returns the delay until the next Ask, and backs off.
    pub fn next_ask(&mut self) -> Duration {
        let longest = if self.expected { EXPECTED_ASK } else { ASK.end };
        self.ask_delay = (self.ask_delay * 2).clamp(ASK.start, longest);
        self.ask_delay
    }

    pub fn on_connected(&mut self) {
        (self.has_connected, self.empty_since, self.ask_delay) = (true, None, Duration::ZERO);
    }
}

impl Target {
    pub fn subscribing(subscriber: Subscriber, expected: bool, env: &Env) -> Self {
        let Subscriber { node, lossless } = subscriber;
        Self {
            stage: Stage::Absent(env.cx.now, ASK.start),
            member: Some(Member { lossless, expected, ..Member::default() }),
            ..Self::new(node, env.network.me)
        }
    }

    /// Takes in a topic's destination's answer to an Ask. Returns whether the history that it wants
    /// takes a new tree of its lane.
    pub fn on_member_listening(&mut self, history: bool, env: &Env) -> bool {
        let (absent, connected) = (self.is_absent(), self.is_connected());
        let Some(member) = &mut self.member else { return false };
        member.heard_at = env.cx.now;
        if absent {
            member.wants_history = history;
            (self.stage, self.reach) = (Stage::Wanted, (Reach::Binding, env.network.me));
        }
        history && connected
    }

    /// Whether a new tree interrupts the destination. One that is expected begins before its first.
    pub fn has_had_circuit(&self) -> bool {
        self.has_begun() && self.member.is_none_or(|member| member.has_connected)
    }

    /// Has a topic's destination that is absent asked at once.
    pub fn ask_anew(&mut self) {
        if let (Stage::Absent(at, _), Some(member)) = (&mut self.stage, &mut self.member) {
            (*at, member.ask_delay) = (Time(0), Duration::ZERO);
        }
    }

    /// Whether to go on waiting for a destination that has refused a bind. If nobody has `left` it,
    /// its driver has probably restarted, and its subscribers are about to reattach.
    pub fn may_reattach(&mut self, left: Departures, now: Time) -> bool {
        let awaited = self.is_joined() && self.cut_off_at.is_some() && !self.standing.expendable;
        let member = self.member.as_mut().filter(|it| it.retired_at.is_none());
        member
            .filter(|_| awaited && left.receivers == 0)
            .is_some_and(|member| now < *member.empty_since.get_or_insert(now) + SUBSCRIBER_TIMEOUT)
    }

    /// Decides whether a topic's destination is waited for. Its interest is known even when its roster
    /// is not.
    pub fn apply_interest(&mut self, pace: Option<Pace>) {
        let (Some(member), standing) = (&self.member, &mut self.standing) else { return };
        standing.droppable = !member.lossless;
        standing.expendable = standing.droppable
            || match pace {
                None | Some(Pace::Slowest) => false,
                Some(Pace::Fastest) => member.has_connected,
                Some(Pace::Tagged(_)) => standing.known && !standing.tagged,
            };
    }

    /// Whether the destination is not wanted, and nothing more is to be heard from it.
    fn is_dismissed(&self, crowded: bool, alarm: &mut Alarm) -> bool {
        let Some(Member { retired_at: Some(since), has_connected, .. }) = self.member else {
            return false;
        };
        // An ordinary rebuild brings the verdict too.
        let cut_off = |at: Time| self.reach.0 != Reach::Binding || alarm.has_passed(at + PATIENCE);
        crowded
            || !(self.is_joined() && has_connected)
            || self.cut_off_at.is_some_and(cut_off)
            || alarm.has_passed(since + VERDICT_TIMEOUT)
    }
}

impl Source {
    /// Replaces the nodes that want a topic.
    pub fn retarget(&mut self, subscribers: &[Subscriber], env: &Env) {
        if self.topic.is_none() {
            return;
        }
        for target in self.lanes.iter_mut().flat_map(|lane| &mut lane.targets) {
            target.ask_anew();
            let Some(member) = &mut target.member else { continue };
            match subscribers.iter().find(|it| it.node == target.node) {
                Some(wanted) => (member.lossless, member.retired_at) = (wanted.lossless, None),
                None => _ = member.retired_at.get_or_insert(env.cx.now),
            }
        }
        for &subscriber in subscribers {
            if self.targets().all(|target| target.node != subscriber.node) {
                self.lanes[0].targets.push(Target::subscribing(subscriber, false, env));
            }
        }
        self.lanes[0].targets.sort_by_key(|target| target.node);
        self.lanes[0].changed = true;
    }

    /// Removes the destinations that are no longer wanted, and returns when to do so again.
    pub(in super::super) fn dismiss(&mut self, env: &mut Env) -> Time {
        if self.topic.is_none() {
            return Time::NEVER;
        }
        // A bind has no room for more.
        let crowded = self.targets().count() > MAX_DESTINATIONS;
        let mut alarm = Alarm::new(env.cx.now);
        for lane in &mut self.lanes {
            while let Some(at) =
                lane.targets.iter().position(|it| it.is_dismissed(crowded, &mut alarm))
            {
                lane.remove(at, env);
            }
        }
        alarm.next
    }
}

/// The subscribers that have left the destinations which a lane no longer has. A flush counts them.
#[derive(Default)]
pub(in super::super) struct Former {
    /// Those that a branch of the present tree may still report.
    recent: Vec<(NodeId, Departures)>,
    earlier: Departures,
}

impl Former {
    pub fn add(&mut self, node: NodeId, left: Departures) {
        self.recent.extend((left.receivers > 0).then_some((node, left)));
    }

    pub fn absorb(&mut self, mut other: Self) {
        self.earlier = self.earlier.and(other.unreported(|_| false));
    }

    /// The departures from all nodes but those that are still `reported`.
    #[inline]
    pub fn unreported(&mut self, reported: impl Fn(NodeId) -> bool) -> Departures {
        for (_, left) in self.recent.extract_if(.., |(node, _)| !reported(*node)) {
            self.earlier = self.earlier.and(left);
        }
        self.earlier
    }
}
