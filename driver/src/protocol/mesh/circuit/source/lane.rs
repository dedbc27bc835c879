//! Some destinations that move through a log together. A lane holds all that they have not confirmed,
//! and builds a tree whenever it needs one.

use std::ops::Range;
use std::time::Duration;

use termline_client::Reach;
use termline_log::frame::LINE;
use termline_log::{Departures, EndReason, Missed, Position, Tail};

use super::asking::ASK;
use super::target::{Stage, Standing, Target, reach_of};
use super::topic::{Former, Member};
use crate::counters::Counter;
use crate::protocol::mesh::circuit::Env;
use crate::protocol::mesh::circuit::lag::Lag;
use crate::protocol::mesh::circuit::tree::Tree;
use crate::protocol::mesh::message::{Body, Cause, Left};
use crate::protocol::mesh::network::Routing;
use crate::protocol::stream::Progress;
use crate::protocol::{Event, LogId, Time};

/// The shortest and longest delay between two trees. It doubles with each rebuild.
const REBUILD: Range<Duration> = Duration::from_millis(2)..Duration::from_secs(1);
/// The shortest time between the trees of a lane that is overtaken again and again.
const OVERTAKEN_REBUILD: Duration = Duration::from_millis(100);
/// On a long path, a fast stream can overtake a lane before each of its binds is done. After this long
/// one bind may hold the log, for at most `BIND_HOLD`, or a subscriber that must be waited for would
/// never be heard of.
const STARVATION: Duration = Duration::from_secs(5);
const BIND_HOLD: Duration = Duration::from_secs(1);
/// How often the source skips ahead in a log that is being written while nobody receives it.
pub(super) const PASS_INTERVAL: Duration = Duration::from_micros(500);

pub(super) struct Lane {
    pub tree: Tree,
    /// Sorted by node.
    pub targets: Vec<Target>,
    former: Former,
    /// Where the next tree starts.
    pub resume: u64,
    /// The progress when no destination was last cut off. There is none after a change of members.
    pub progress: Option<Progress>,
    /// Where the lane went on after it was overtaken, until its destinations report their losses.
    skipped_to: u64,
    /// Whether a destination that is joining has asked for the oldest message in the log.
    pub history: bool,
    /// Whether a destination in the tree has asked for the oldest message, which takes a new tree.
    pub rewind: bool,
    /// When the next tree may be built, and the delay that led to that time.
    rebuild: (Time, Duration),
    /// How long the last tree took to settle.
    pub bind_time: Duration,
    pub made_at: Time,
    pub lag: Lag,
    /// When the lane last failed to keep up with the pace.
    pub late_at: Time,
    /// Since when every tree has been overtaken while it was binding.
    starved: Option<Time>,
    /// Since when the session has been over while a destination is cut off.
    stranded: Option<Time>,
    /// Whether the monitor is out of date.
    pub changed: bool,
}

impl Lane {
    pub fn new(tree: Tree, targets: Vec<Target>, resume: u64, now: Time) -> Self {
        Self {
            tree,
            targets,
            former: Former::default(),
            resume,
            progress: None,
            skipped_to: 0,
            history: false,
            rewind: false,
            rebuild: (Time(0), REBUILD.start),
            bind_time: Duration::ZERO,
            made_at: now,
            lag: Lag::default(),
            late_at: Time(0),
            starved: None,
            stranded: None,
            changed: true,
        }
    }

    /// Gives a destination a lane of its own, unless the log has no reader slot left.
    pub fn split_off(&mut self, at: usize, env: &mut Env) -> Option<Self> {
        let tree = self.tree.sibling()?;
        let mut target = self.targets.remove(at);
        if self.tree.includes(target.node) {
            self.tree.unbind(env);
        }
        target.cut_off_at.get_or_insert(env.cx.now);
        // A topic's other nodes must still be counted while this one is away. It has one subscriber
        // at least, and no more of them are counted until it is back.
        let before = self.progress.take().unwrap_or_default();
        let progress = (target.member.is_some() && target.is_joined()).then(|| Progress {
            joined: before.joined,
            subscribers: 1,
            missed: Missed { receivers: before.missed.receivers.min(1), ..before.missed },
            ..Progress::nobody_at(self.resume)
        });
        Some(Self {
            progress,
            skipped_to: self.skipped_to,
            ..Self::new(tree, vec![target], self.resume, env.cx.now)
        })
    }

    /// Forgets a destination, all but its departures.
    pub fn remove(&mut self, at: usize, env: &mut Env) {
        let target = self.targets.remove(at);
        if self.tree.includes(target.node) || self.targets.is_empty() {
            self.tree.unbind(env);
        }
        self.former.add(target.node, target.left);
        self.changed = true;
    }

    /// Takes over the destinations of `other`. This lane must still hold all that they lack.
    pub fn absorb(&mut self, mut other: Self, env: &mut Env) {
        other.tree.unbind(env);
        self.tree.retainer.follow(&other.tree.retainer);
        if other.has_joined() {
            self.tree.unbind(env);
            (self.resume, self.progress) = (self.resume.min(other.resume), None);
        }
        self.former.absorb(other.former);
        self.targets.append(&mut other.targets);
        self.targets.sort_by_key(|target| target.node);
        self.changed = true;
    }

    pub fn on_new_routes(&mut self) {
        self.rebuild.0 = Time(0);
        let unroutable = self.targets.iter_mut().filter(|it| it.reach.0 == Reach::NoRoute);
        unroutable.for_each(Target::ask_anew);
    }

    #[inline]
    pub fn has_joined(&self) -> bool {
        self.targets.iter().any(Target::is_joined)
    }

    /// Whether the lane has no tree, and no destination that waits for one.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.tree.is_empty() && !self.targets.iter().any(Target::has_begun)
    }

    #[inline]
    pub fn is_cut_off(&self) -> bool {
        self.targets.iter().any(|target| target.is_joined() && target.cut_off_at.is_some())
    }

    /// Whether the log must keep all that the lane has not confirmed.
    #[inline]
    pub fn is_awaited(&self) -> bool {
        let present = |it: &Target| it.is_joined() || self.tree.includes(it.node);
        self.targets.iter().any(|target| !target.standing.expendable && present(target))
    }

    /// Updates the targets from the tree's verdicts and reports, and takes the tree down if it is
    /// broken or too slow to bind.
    pub fn read_tree(&mut self, env: &mut Env) {
        let (now, me, tree) = (env.cx.now, env.network.me, &mut self.tree);
        let useless = tree.broken || now >= tree.deadline();
        let roster = tree.roster();
        let expendable = tree.expendable(&roster);
        for target in &mut self.targets {
            let (node, before) = (target.node, target.reach);
            let verdict = tree.take_verdict(node);
            let connected = tree.includes(node) && tree.is_settled() && !useless;
            if let Some(verdict) = verdict {
                target.reach = (reach_of(verdict.cause), verdict.at);
                if let Cause::NoSubscriber { left: Left(left) } = verdict.cause
                    && !target.may_reattach(left, now)
                {
                    let delay = target.member.as_mut().map_or(ASK.start, Member::next_ask);
                    (target.stage, target.left) = (Stage::Absent(now + delay, delay), left);
                    target.standing = Standing::default();
                }
            } else if connected {
                if !target.is_connected() {
                    self.bind_time = now - tree.bound_at();
                }
                (target.stage, target.reach) = (Stage::Joined, (Reach::Connected, me));
                (target.left, self.starved) = (Departures::default(), None);
                let has = |mask: u32| mask & tree.bit_of(node) != 0;
                // A destination that is leaving drops out of the roster before its verdict comes.
                if has(roster.known) || before.0 != Reach::Connected {
                    target.standing = Standing {
                        known: has(roster.known),
                        droppable: has(roster.droppable),
                        tagged: has(roster.tagged),
                        expendable: has(expendable),
                    };
                    target.member.iter_mut().for_each(|it| it.sheddable = has(expendable));
                }
                target.member.iter_mut().for_each(Member::on_connected);
            } else if env.network.next_hop(node).is_none() {
                (target.reach, self.starved) = ((Reach::NoRoute, me), None);
            } else if matches!(target.stage, Stage::Absent(..)) {
                target.reach = (Reach::NoSubscriber, node);
            } else if before.0 == Reach::Connected || before == (Reach::NoRoute, me) {
                target.reach = (Reach::Binding, me);
            }
            target.apply_interest(tree.plan.pace);
            let cut_off = target.has_begun() && !connected;
            target.cut_off_at = cut_off.then(|| target.cut_off_at.unwrap_or(now));
            self.changed |= target.reach != before;
        }
        if useless {
            tree.unbind(env);
            self.changed = true;
        }
    }

    /// Takes in the destinations' progress, and lets go of what they have confirmed. While one of
    /// them is cut off, the last known progress stands.
    pub fn advance(&mut self) {
        let tree = &self.tree;
        if self
            .targets
            .iter()
            .any(|it| it.is_joined() && !(tree.is_flowing() && tree.includes(it.node)))
        {
            return;
        }
        let tree = &mut self.tree;
        let mut progress = tree.progress().unwrap_or(Progress::nobody_at(self.resume));
        for target in self.targets.iter().filter(|target| !tree.has_branch_for(target.node)) {
            progress.left = progress.left.and(target.left);
        }
        progress.left = progress.left.and(self.former.unreported(|it| tree.has_branch_for(it)));
        progress.left.position = progress.left.position.min(tree.retainer.scanned());
        // The next subscriber goes on where the last one stopped.
        let reached = if tree.is_empty() { progress.left.position.0 } else { progress.consumed };
        if reached > self.resume && reached.is_multiple_of(LINE as u64) {
            self.resume = reached;
        }
        if tree.is_flowing() {
            tree.retainer.release_to(Position(self.resume));
            // The first release does not report losses, or pass such reports on.
            let reported = self.targets.iter().all(|it| !it.has_begun() || it.standing.known);
            if reported && progress.consumed > self.skipped_to {
                self.skipped_to = 0;
            }
        }
        self.progress = Some(progress);
    }

    /// The progress to show to publishers.
    #[inline]
    pub fn shown(&self) -> Option<Progress> {
        self.progress.map(|progress| lacking_before(self.skipped_to, progress))
    }

    /// Until when a bind that is under way must not be overtaken.
    pub fn holds_until(&self) -> Option<Time> {
        let bound_at = self.tree.bound_at();
        let starving = self.starved.is_some_and(|since| bound_at - since >= STARVATION);
        (starving && !self.tree.is_empty()).then(|| bound_at + BIND_HOLD)
    }

    /// Gives up all that lies before where `leader` is. The destinations are told of the loss.
    pub fn skip_to(&mut self, leader: &Self, env: &mut Env) {
        self.tree.retainer.follow(&leader.tree.retainer);
        self.overtake(leader.resume, env);
    }

    /// Gives up all that lies before `position`, which the retainer has scanned.
    pub fn overtake(&mut self, position: u64, env: &mut Env) {
        if !self.tree.is_empty() {
            let since = self.starved.filter(|_| self.holds_until().is_none());
            self.starved = (!self.tree.is_settled()).then(|| since.unwrap_or(env.cx.now));
            self.tree.unbind(env);
            (self.rebuild, self.changed) =
                ((self.tree.bound_at() + OVERTAKEN_REBUILD, REBUILD.start), true);
        }
        self.tree.retainer.release_to(Position(position));
        self.pass_to(position, env.cx.now);
        let begun = self.targets.iter_mut().filter(|target| target.has_begun());
        begun.for_each(|target| _ = target.cut_off_at.get_or_insert(env.cx.now));
    }

    fn pass_to(&mut self, position: u64, now: Time) {
        if position > self.resume && self.targets.iter().any(Target::has_begun) {
            (self.skipped_to, self.late_at) = (position, now);
        }
        self.resume = position;
    }

    /// Builds a new tree if a destination needs one, and returns when to check again. `generation`
    /// counts the trees of all lanes.
    pub fn build(&mut self, ended: bool, generation: &mut u64, env: &mut Env) -> Time {
        let (now, network) = (env.cx.now, env.network);
        let wanted = self.targets.iter().filter(|target| match target.stage {
            Stage::Absent(..) => false,
            _ => (target.has_begun() || !ended) && network.next_hop(target.node).is_some(),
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
        let any_begun = self.targets.iter().any(Target::has_begun);
        if self.targets.iter().any(Target::has_had_circuit) {
            env.cx.count(Counter::CircuitsRebuilt);
        }

        let tree = &mut self.tree;
        let history = std::mem::take(&mut self.history) && !any_begun;
        if std::mem::take(&mut self.rewind) || history {
            self.resume = tree.retainer.oldest().0;
        }
        // A destination that has lost its image needs the whole of any message that it had begun.
        self.resume = tree.retainer.message_start(Position(self.resume)).0;
        tree.unbind(env);
        self.former.unreported(|_| false);
        if self.targets.iter().any(|target| target.member.is_some()) {
            // The senders inherit the hold, and a topic's publisher must not wait for its history.
            tree.retainer.release_to(Position(self.resume));
        }
        *generation += 1;
        tree.plan.generation = *generation;
        tree.plan.position = self.resume;
        tree.plan.sequence = tree.retainer.sequence_from(Position(self.resume)).0;
        let Tail { position, sequence } = tree.retainer.log().tail();
        tree.plan.published = (position.0, sequence.0);
        tree.bind(&destinations, network.hop_limit() - 1, env);
        let begun = self.targets.iter_mut().filter(|target| target.has_begun());
        begun.for_each(|target| _ = target.cut_off_at.get_or_insert(now));
        Time::NEVER
    }

    /// Skips what is published while nobody receives it, and returns when to do so again.
    pub fn skip_unreceived(&mut self, now: Time) -> Time {
        let retainer = &mut self.tree.retainer;
        let (before, term) = (retainer.scanned(), retainer.log().params().term_length);
        (0..4).map_while(|_| retainer.next_run(term)).for_each(drop);
        let scanned = retainer.scanned();
        retainer.release_to(Position(scanned.0.saturating_sub(2 * term as u64)));
        if scanned == before {
            retainer.log().expect_commit();
        }
        let busy = scanned != before || retainer.has_more();
        let corrupt = retainer.is_corrupt(term);
        if corrupt && retainer.log().ended().is_none() {
            retainer.log().end(EndReason::Corrupt);
        }
        self.pass_to(scanned.0, now);
        if busy && !corrupt { now + PASS_INTERVAL } else { Time::NEVER }
    }

    /// Once the session has ended, gives up on destinations that stay cut off for `timeout`. Returns
    /// when that is due.
    pub fn await_end(&mut self, timeout: Duration, log: LogId, env: &mut Env) -> Time {
        let cut_off = self.targets.iter().any(|target| target.cut_off_at.is_some());
        self.stranded = cut_off.then(|| self.stranded.unwrap_or(env.cx.now));
        let give_up = self.stranded.map_or(Time::NEVER, |since| since + timeout);
        if env.cx.now < give_up {
            return give_up;
        }
        self.abandon(log, env);
        Time::NEVER
    }

    /// Takes the tree down, and tells any destination that still waits for data to stop waiting.
    pub fn abandon(&mut self, log: LogId, env: &mut Env) {
        for target in self.targets.iter_mut().filter(|target| target.has_begun()) {
            let abort = Body::Abort { run: self.tree.plan.run };
            env.network.send(Routing::Routed, target.node, abort, env.cx);
            let name = env.network.topology.name_of(target.node);
            let warning = format!("gave up on node {name}, which may lack the session's end");
            env.cx.events.push(Event::Warning(log, warning));
            (target.stage, target.cut_off_at) = (Stage::Wanted, None);
        }
        self.tree.unbind(env);
    }
}

/// `progress`, with every subscriber counted as lacking something before `position`, unless that is 0.
#[inline]
pub(super) fn lacking_before(position: u64, progress: Progress) -> Progress {
    if position == 0 {
        return progress;
    }
    let behind = Missed::before(Position(position), progress.subscribers);
    Progress { missed: Missed { receivers: 0, ..progress.missed }.and(behind), ..progress }
}
