//! A circuit that passes through: one image, sent on from the log that it is received into.
//!
//! What the relay confirms upstream is what the destinations have confirmed to it. So credit is end
//! to end, and the relay never holds the only copy of anything.

use std::net::SocketAddr;
use std::sync::Arc;

use termline_log::{ImageWriter, Log, Position, Tap};

use super::Env;
use super::tree::Tree;
use crate::protocol::mesh::hops::{HopId, Part};
use crate::protocol::mesh::message::{Bind, Cause, Left};
use crate::protocol::{Key, Time};
use crate::stats::CircuitStats;
use crate::topology::NodeId;

pub(super) struct Relay {
    pub upstream: HopId,
    pub tree: Tree,
    address: SocketAddr,
    buffer: usize,
    /// Until the bind is answered, which is when every branch has been heard from.
    writer: Option<ImageWriter>,
    /// How many verdicts have been passed on.
    told: usize,
}

impl Relay {
    /// Passes a bind on, unless there is no memory for its log.
    pub fn new(
        from: (NodeId, SocketAddr),
        bind: &Bind,
        buffer: usize,
        env: &mut Env,
    ) -> Option<Self> {
        let log = Log::anonymous(bind.plan.params(), None).ok()?;
        let (keeper, writer) = (Tap::attach(log.clone()).ok()?, ImageWriter::attach(log).ok()?);
        let upstream = env.cx.hops.add(from, Some(bind.id), Part::Relay, env.cx.rng);
        let mut tree = Tree::new(Part::Relay(upstream), bind.plan, keeper, Arc::default());
        tree.grow(&bind.destinations, bind.hops_left.min(env.network.hop_limit()) - 1, env);
        let relay = Self { upstream, tree, address: from.1, buffer, writer: Some(writer), told: 0 };
        relay.show(env);
        Some(relay)
    }

    fn key(&self) -> Key {
        Key { socket: self.upstream.socket(), ids: self.tree.plan.ids() }
    }

    fn bytes(&self) -> u64 {
        self.tree.keeper.log().params().file_length() as u64
    }

    /// Does all that is due, and returns when that is next needed, unless the relay is over.
    pub fn service(&mut self, env: &mut Env) -> Option<Time> {
        let (key, tree) = (self.key(), &mut self.tree);
        if tree.broken || tree.is_empty() || env.cx.now >= tree.deadline() {
            return None;
        }
        let Some(mut standing) = tree.standing() else { return Some(tree.deadline()) };
        for verdict in tree.verdicts.iter().filter(|it| !tree.speaks_for(it.destination)) {
            if let Cause::NoSubscriber { left: Left(left) } = verdict.cause {
                standing.left = standing.left.and(left);
            }
        }
        tree.keeper.release_to(Position(standing.consumed));

        let opening = self.writer.take().map(|writer| {
            let (mtu, run) = (tree.plan.mtu as usize, tree.plan.run.0);
            env.receivers.open_relayed(key, self.address, writer, (mtu, run), self.buffer, env.cx);
        });
        env.receivers.set_standing(key, standing);
        if opening.is_some() || self.told < tree.verdicts.len() {
            self.told = tree.verdicts.len();
            env.answer(self.upstream, true, tree.verdicts.clone());
            self.show(env);
        }
        Some(Time::NEVER)
    }

    fn show(&self, env: &Env) {
        let stats = CircuitStats {
            upstream: env.name_beyond(self.upstream),
            downstream: self.tree.next_hops(env),
            reserved_bytes: self.bytes(),
            ..env.stats("relay", &self.tree.plan)
        };
        env.network.board.show_circuit(Part::Relay(self.upstream), Some(stats));
    }

    /// Tells both sides, and returns the bytes that this frees.
    pub fn close(mut self, env: &mut Env) -> u64 {
        env.receivers.close_relayed(self.key());
        env.answer(self.upstream, false, std::mem::take(&mut self.tree.verdicts));
        self.tree.fell(env);
        self.bytes()
    }
}
