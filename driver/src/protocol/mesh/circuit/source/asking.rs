//! Asking the destinations that have no subscriber whether they have one yet.

use std::ops::Range;
use std::time::Duration;

use super::lane::Lane;
use super::target::Stage;
use super::topic::Member;
use crate::protocol::Time;
use crate::protocol::mesh::circuit::Env;
use crate::protocol::mesh::message::{Body, Plan};
use crate::protocol::mesh::network::Routing;
use crate::topology::NodeId;

/// The shortest and longest delay between asking a destination whether it has a subscriber yet.
pub(super) const ASK: Range<Duration> = Duration::from_millis(2)..Duration::from_millis(100);

impl Lane {
    /// Asks the destinations that had no subscriber, and returns when to do so again.
    pub fn ask(&mut self, ended: bool, env: &mut Env) -> Time {
        let mut due = Time::NEVER;
        for target in self.targets.iter_mut().filter(|_| !ended) {
            let Stage::Absent(at, interval) = &mut target.stage else { continue };
            if target.member.is_some() && env.network.next_hop(target.node).is_none() {
                continue;
            }
            if env.cx.now >= *at {
                send_ask(&self.tree.plan, target.node, env);
                let doubled = (*interval * 2).min(ASK.end);
                *interval = target.member.as_mut().map_or(doubled, Member::next_ask);
                *at = env.cx.now + *interval;
            }
            due = due.min(*at);
        }
        due
    }

    pub fn on_listening(&mut self, node: NodeId, history: bool, env: &Env) {
        let Some(target) = self.targets.iter_mut().find(|it| it.node == node) else { return };
        match target.stage {
            _ if target.member.is_some() => self.rewind |= target.on_member_listening(history, env),
            Stage::Absent(..) => {
                (target.stage, self.history) = (Stage::Wanted, self.history || history);
            }
            Stage::Joined => self.rewind |= history,
            Stage::Wanted | Stage::Lapsed => {}
        }
    }
}

/// Asks `node` whether it would accept the session.
pub(super) fn send_ask(&Plan { run, stream, session, .. }: &Plan, node: NodeId, env: &mut Env) {
    env.network.send(Routing::Routed, node, Body::Ask { run, stream, session }, env.cx);
}
