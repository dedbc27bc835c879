//! A topic's source, whose destinations follow the interest in the topic.
//!
//! A destination is asked before it is bound, so one that is dead or not yet ready disturbs nobody.
//! `gathering` waits for the first destinations, `members` adds and removes destinations, and
//! `roll_call` finds the one that holds up a bind. This file keeps the source out of the way of the
//! publisher, whose log has other readers too.

mod gathering;
mod members;
mod roll_call;

use std::time::Duration;

use gathering::Gathering;
pub(super) use members::{Former, Member};
use termline_log::{Position, ReaderSlot};

use super::Source;
use super::lane::{Lane, PASS_INTERVAL};
use super::target::{Stage, Target};
use crate::protocol::Time;
use crate::protocol::mesh::circuit::Env;
use crate::topology::NodeId;

/// How long a node that is said to have lossless subscribers may deny that, and still be waited for.
const SUBSCRIBER_TIMEOUT: Duration = Duration::from_secs(5);
/// The shortest time between two looks at a log that grows very fast.
const MIN_WATCH_INTERVAL: Duration = Duration::from_micros(20);

/// A node that has subscribers to a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Subscriber {
    pub node: NodeId,
    /// False if all of the node's subscribers are droppable.
    pub lossless: bool,
}

/// How the source of a topic's publication starts.
pub(crate) struct TopicSource {
    /// Sorted by node. There are at most `MAX_DESTINATIONS`.
    pub subscribers: Vec<Subscriber>,
    /// The same for every source of one log.
    pub run: u64,
    /// Where these subscribers start: a tail that the log has had since its tap was attached.
    pub from: Position,
    /// A remote slot that stands for the subscribers until they report. The source removes it.
    pub expected: Option<ReaderSlot>,
}

pub(super) struct Topic {
    /// Present until the first tree may be built.
    gathering: Option<Gathering>,
    /// The log's tail when the source last looked, and that time, while it has to watch the log.
    watched: Option<(Position, Time)>,
    /// When the destinations of a tree that is slow to bind were last asked.
    called_at: Time,
}

impl Topic {
    pub fn new(from: Position, now: Time) -> Self {
        Self { gathering: Some(Gathering::new(from, now)), watched: None, called_at: now }
    }

    /// Whether the source needs service when the log grows.
    #[inline]
    pub fn is_watching(&self) -> bool {
        self.watched.is_some()
    }
}

impl Source {
    /// While no destination has to be waited for, lets go of whatever the publisher is about to need.
    /// Returns when to look again.
    pub(super) fn make_way(&mut self, env: &mut Env) -> Time {
        if self.topic.is_none() || self.lanes.iter().any(Lane::is_awaited) {
            return Time::NEVER;
        }
        if self.lanes.iter().all(Lane::is_idle) {
            return self.lanes[0].skip_unreceived(env.cx.now);
        }
        self.lanes.iter_mut().for_each(|lane| lane.make_way(env));
        Time::NEVER
    }

    /// Makes sure of service when the log grows, if the source may then have to make way. A sender
    /// does not watch the log while its window is full. Returns when to look again.
    pub(super) fn watch_log(&mut self, now: Time) -> Time {
        let Some(topic) = &mut self.topic else { return Time::NEVER };
        let log = self.lanes[0].tree.retainer.log();
        if self.lanes.iter().any(Lane::is_awaited) || log.ended().is_some() {
            topic.watched = None;
            return Time::NEVER;
        }
        let tail = log.tail().position;
        // The log may have grown since the source made way, so the first look is repeated.
        let Some((seen, seen_at)) = topic.watched.replace((tail, now)) else {
            return now + MIN_WATCH_INTERVAL;
        };
        if seen == tail {
            log.expect_commit();
            return if log.tail().position == tail {
                Time::NEVER
            } else {
                now + MIN_WATCH_INTERVAL
            };
        }
        // The publisher has a term left, so the next look comes when it may have written half of that.
        let terms = tail.0.abs_diff(seen.0) as f64 / log.params().term_length as f64;
        let half_term = (now - seen_at).min(PASS_INTERVAL).div_f64((2.0 * terms).max(1e-3));
        now + half_term.clamp(MIN_WATCH_INTERVAL, PASS_INTERVAL)
    }

    /// Starts the newcomers that have asked for history at the oldest frame. They get lanes of their
    /// own, unless nobody else would be sent that history.
    pub(super) fn serve_history(&mut self, env: &mut Env) {
        let asks = |target: &Target| target.member.is_some_and(|member| member.wants_history);
        let first = &mut self.lanes[0];
        if !first.targets.iter().any(asks) {
            return;
        }
        let is_held = first.tree.retainer.oldest().0 < first.resume;
        let shared = first.targets.iter().any(|it| !asks(it) && !it.is_absent());
        for at in (0..first.targets.len()).rev() {
            let member = self.lanes[0].targets[at].member.as_mut();
            if !member.is_some_and(|it| std::mem::take(&mut it.wants_history)) || !is_held {
                continue;
            }
            match shared.then(|| self.lanes[0].split_off(at, env)).flatten() {
                Some(mut lane) => {
                    lane.rewind = true;
                    self.lanes.push(lane);
                }
                None => self.lanes[0].rewind = true,
            }
        }
    }
}

impl Lane {
    /// Goes on in the newest term, if the publisher's next term would have to wait for the lane.
    fn make_way(&mut self, env: &mut Env) {
        let retainer = &mut self.tree.retainer;
        if !retainer.is_in_the_way() {
            return;
        }
        retainer.release_to(Position(self.resume));
        if !retainer.is_in_the_way() {
            return;
        }
        retainer.skip_to(retainer.log().tail().position);
        let newest = retainer.log().params().term_start(retainer.scanned().0.saturating_sub(1));
        if newest > self.resume {
            self.overtake(newest, env);
            // A hold at the very start of a term keeps the term before it too.
            self.tree.retainer.release_to(Position(newest + 1));
        }
    }
}

impl Target {
    fn is_absent(&self) -> bool {
        matches!(self.stage, Stage::Absent(..))
    }
}
