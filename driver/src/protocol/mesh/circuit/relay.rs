//! A circuit that passes through this node. It is received into a log, and sent on from that log.
//!
//! What the relay confirms upstream is what the destinations have confirmed to it. So credit is end
//! to end, and the relay never holds the only copy of anything.

use std::sync::Arc;

use termline_log::{ImageWriter, Log, Position, Tap};

use super::Env;
use super::tree::Tree;
use crate::protocol::mesh::hops::{CircuitKey, HopId};
use crate::protocol::mesh::message::{Bind, Cause, Left};
use crate::protocol::mesh::network::Neighbour;
use crate::protocol::{Key, Time};
use crate::stats::{CircuitStats, build};

pub(super) struct Relay {
    pub upstream: HopId,
    pub tree: Tree,
    key: Key,
    buffer: usize,
    /// Kept here until every branch has reported. Then the bind is answered, and the image takes
    /// it.
    writer: Option<ImageWriter>,
    /// How many verdicts have been sent upstream.
    told: usize,
}

impl Relay {
    /// Reserves a log and passes the bind on. Returns `None` if there is no memory for the log.
    pub fn new(from: Neighbour, bind: &Bind, buffer: usize, env: &mut Env) -> Option<Self> {
        let log = Log::anonymous(bind.plan.params(), None).ok()?;
        let (retainer, writer) = (Tap::attach(log.clone()).ok()?, ImageWriter::attach(log).ok()?);
        let hop = env.hops.add(from, Some(bind.id), CircuitKey::Relay, env.cx.rng);
        let (upstream, key) = (hop.id, env.key(hop.id, &bind.plan));
        let mut tree = Tree::new(CircuitKey::Relay(upstream), bind.plan, retainer, Arc::default());
        tree.bind(&bind.destinations, bind.hops_left.min(env.network.hop_limit()) - 1, env);
        let relay = Self { upstream, tree, key, buffer, writer: Some(writer), told: 0 };
        relay.update_stats(env);
        Some(relay)
    }

    fn bytes(&self) -> u64 {
        self.tree.retainer.log().params().file_length() as u64
    }

    /// Does all that is due. Returns the next deadline, or `None` once the relay is over.
    pub fn service(&mut self, env: &mut Env) -> Option<Time> {
        let (key, tree) = (self.key, &mut self.tree);
        if tree.broken || tree.is_empty() || env.cx.now >= tree.deadline() {
            return None;
        }
        let due = tree.shed_laggards(env);
        let Some(mut progress) = tree.progress() else { return Some(tree.deadline()) };
        for verdict in tree.verdicts.iter().filter(|it| !tree.has_branch_for(it.destination)) {
            if let Cause::NoSubscriber { left: Left(left) } = verdict.cause {
                progress.left = progress.left.and(left);
            }
        }
        tree.retainer.release_to(Position(progress.consumed));

        let path = env.hops.get(self.upstream)?.path(env.network.socket)?;
        let opened = self.writer.take().map(|writer| {
            let (mtu, run) = (tree.plan.mtu as usize, tree.plan.run.0);
            env.streams.receivers.open_tunnelled(
                key,
                path,
                writer,
                (mtu, run),
                self.buffer,
                env.cx,
            );
        });
        env.streams.receivers.set_downstream(key, progress);
        if opened.is_some() || self.told < tree.verdicts.len() {
            self.told = tree.verdicts.len();
            env.hops.note_answer(self.upstream, self.told);
            env.answer(self.upstream, true, tree.verdicts.clone());
            self.update_stats(env);
        }
        if std::mem::take(&mut self.tree.has_just_shed) {
            self.update_stats(env);
        }
        Some(due)
    }

    /// Sends the last answer again if it had verdicts, because it may have been given up.
    pub fn repeat_verdicts(&self, env: &mut Env) {
        if self.told > 0 {
            env.answer(self.upstream, true, self.tree.verdicts[..self.told].to_vec());
        }
    }

    fn update_stats(&self, env: &Env) {
        let stats = build!(CircuitStats {
            upstream: env.name_beyond(self.upstream),
            downstream: self.tree.next_hops(env),
            reserved_bytes: self.bytes(),
            ..env.stats("relay", &self.tree.plan)
        });
        env.network.monitor.show_circuit(CircuitKey::Relay(self.upstream), Some(stats));
    }

    /// Closes the hops on both sides, and returns the bytes of memory that this frees.
    pub fn close(mut self, env: &mut Env) -> u64 {
        env.streams.receivers.close_tunnelled(self.key);
        env.answer(self.upstream, false, std::mem::take(&mut self.tree.verdicts));
        self.tree.unbind(env);
        self.bytes()
    }
}
