//! Waiting until a topic's first destinations are ready, so that none of them misses anything.
//!
//! They hear of the publication by another way than the bind, and that may take longer.

use std::time::Duration;

use termline_log::Position;

use super::SUBSCRIBER_TIMEOUT;
use crate::protocol::mesh::circuit::Env;
use crate::protocol::mesh::circuit::source::Source;
use crate::protocol::mesh::circuit::source::target::{Stage, Target};
use crate::protocol::{Event, Time};

/// How long a node without lossless subscribers is waited for.
const DROPPABLE_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(super) struct Gathering {
    from: Position,
    since: Time,
}

impl Gathering {
    pub fn new(from: Position, since: Time) -> Self {
        Self { from, since }
    }
}

impl Source {
    /// Asks the first destinations until they listen. Returns when to go on with that, or `None` once
    /// trees may be built.
    pub(in super::super) fn gather(&mut self, env: &mut Env) -> Option<Time> {
        let Gathering { from, since } = self.topic.as_ref()?.gathering?;
        let (now, placed) = (env.cx.now, self.find_start(from));
        let lane = &mut self.lanes[0];
        let pressed = lane.tree.retainer.is_in_the_way();
        let deadline = |target: &Target| match target.member {
            Some(member) if member.lossless => since + SUBSCRIBER_TIMEOUT,
            _ if pressed => now,
            _ => since + DROPPABLE_TIMEOUT,
        };
        let network = env.network;
        let is_missing = |it: &&Target| {
            it.is_expected() && it.is_absent() && network.next_hop(it.node).is_some()
        };
        let last = lane.targets.iter().filter(is_missing).map(deadline).max();
        let due = last.filter(|&last| now < last);
        if due.is_some() || !placed {
            return Some(lane.ask(false, env).min(due.unwrap_or(Time::NEVER)));
        }

        for target in lane.targets.iter_mut().filter(|target| target.is_expected()) {
            let Some(member) = &mut target.member else { continue };
            member.expected = false;
            if target.stage == Stage::Wanted {
                // From here on it is served like one that has been cut off at the start.
                (target.stage, target.cut_off_at) = (Stage::Joined, Some(now));
            } else if member.lossless {
                let name = network.topology.name_of(target.node);
                let cause = match network.next_hop(target.node) {
                    Some(_) => format!("has not accepted the session in {SUBSCRIBER_TIMEOUT:?}"),
                    None => "has no route".into(),
                };
                let warning = format!(
                    "node {name} subscribes to the topic but {cause}, so its subscribers will miss \
                     the first messages; see `termline routes {name}` and that driver's log"
                );
                env.cx.events.push(Event::Warning(self.log, warning));
            }
        }
        lane.made_at = now;
        self.topic.as_mut()?.gathering = None;
        None
    }

    /// Moves the first lane on to `from`, and returns false while an open claim lies before that.
    fn find_start(&mut self, from: Position) -> bool {
        let lane = &mut self.lanes[0];
        let retainer = &mut lane.tree.retainer;
        // ORDER(ended): read before the frames. A claim that is open after the end stays open.
        let ended = retainer.log().ended().is_some();
        let placed = retainer.skip_to(from) || ended || {
            retainer.log().expect_commit();
            retainer.skip_to(from)
        };
        lane.resume = retainer.scanned().0;
        // Two terms of history leave the publisher its next term.
        let history = 2 * retainer.log().params().term_length as u64;
        retainer.release_to(Position(retainer.log().tail().position.0.saturating_sub(history)));
        placed
    }
}

impl Target {
    fn is_expected(&self) -> bool {
        self.member.is_some_and(|member| member.expected)
    }
}
