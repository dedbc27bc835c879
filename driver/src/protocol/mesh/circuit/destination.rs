//! The end of a circuit. Its image is made like any other, and outlives the hops that feed it.

use std::time::Duration;

use termline_log::{EndReason, Position, Sequence, SessionId, StreamId};

use super::{BIND_TIMEOUT, Env};
use crate::counters::Counter;
use crate::protocol::mesh::hops::{CircuitKey, HopId};
use crate::protocol::mesh::message::{Answer, Bind, Body, Cause, Content, Left, Plan, RunId};
use crate::protocol::mesh::network::{Neighbour, Routing};
use crate::protocol::path::Path;
use crate::protocol::stream::{Acceptance, Ending};
use crate::protocol::wire::{Ids, Setup};
use crate::protocol::{Event, Key, Offer, Time};
use crate::stats::{CircuitStats, build};
use crate::topology::NodeId;

/// How often the source is asked whether the session still exists, while no hop feeds its image.
const WAITING_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Destination {
    /// The plan of the latest bind.
    plan: Plan,
    /// The inbound hop, and the deadline by which it must have led to an image.
    hop: Option<(HopId, Time)>,
}

/// Answers a source that asks whether its session would be accepted now.
pub(super) fn on_ask(from: NodeId, run: RunId, stream: i32, session: i32, env: &mut Env) {
    let ids = Ids { stream: StreamId(stream), session: SessionId(session) };
    let history = match env.streams.receivers.acceptance(Key::new(env.network.socket, ids), run.0) {
        Acceptance::Open => false,
        Acceptance::Wanted { history } => history,
        Acceptance::Unwanted { .. } => return,
    };
    env.network.send(Routing::Routed, from, Body::Listening { run, history }, env.cx);
}

impl Destination {
    pub fn new(plan: Plan) -> Self {
        Self { plan, hop: None }
    }

    fn key(&self, env: &Env) -> Key {
        Key::new(env.network.socket, self.plan.ids())
    }

    fn circuit(&self) -> CircuitKey {
        CircuitKey::Destination(self.plan.run)
    }

    fn acceptance(&self, env: &Env) -> Acceptance {
        env.streams.receivers.acceptance(self.key(env), self.plan.run.0)
    }

    pub fn bind(&mut self, from: Neighbour, bind: &Bind, env: &mut Env) {
        let same = (bind.plan.origin, bind.plan.ids()) == (self.plan.origin, self.plan.ids());
        if bind.plan.generation < self.plan.generation || !same {
            let overtaken = Answer { to: bind.id, id: None, verdicts: Vec::new() };
            return env.signal(from.node, Content::Answer(overtaken));
        }
        self.unbind(env);
        self.plan = bind.plan;
        let hop = env.hops.add(from, Some(bind.id), |_| self.circuit(), env.cx.rng);
        self.hop = Some((hop.id, env.cx.now + BIND_TIMEOUT));
        self.set_path(hop.path(env.network.socket), env);
        if self.close_unless_wanted(env) {
            env.answer(hop.id, true, Vec::new());
        }
    }

    pub fn set_path(&self, path: Option<Path>, env: &mut Env) {
        let key = self.key(env);
        env.streams.receivers.set_path(key, self.plan.run.0, path);
    }

    /// Takes in a SETUP that has come over the hop, and returns whether it was acted on.
    pub fn on_setup(&mut self, setup: &Setup, path: &Path, env: &mut Env) -> bool {
        let Plan { origin, run, generation, published: (position, sequence), .. } = self.plan;
        if setup.ids != self.plan.ids() || setup.hello.map(|hello| hello.run) != Some(run.0) {
            env.cx.count(Counter::Invalid);
            return false;
        }
        if !self.close_unless_wanted(env) {
            return false;
        }
        if let Some(offer) = env.streams.receivers.on_setup(None, setup, path, env.cx) {
            env.cx.events.push(Event::ImageWanted(Offer {
                relayed_from: Some(origin),
                reached: offer.reached.max((Position(position), Sequence(sequence))),
                repeats_before: Sequence(if generation > 1 { sequence } else { 0 }),
                ..offer
            }));
        }
        true
    }

    /// Asks the source for a circuit that starts at the oldest message which it holds.
    pub fn ask_for_history(&self, env: &mut Env) {
        let listening = Body::Listening { run: self.plan.run, history: true };
        env.network.send(Routing::Routed, self.plan.origin, listening, env.cx);
    }

    /// Closes the hop unless someone wants the session, and returns whether the hop stays open.
    fn close_unless_wanted(&mut self, env: &mut Env) -> bool {
        let Acceptance::Unwanted { left } = self.acceptance(env) else { return true };
        self.close(Some(Cause::NoSubscriber { left: Left(left) }), env);
        false
    }

    pub fn on_ended(&mut self, ending: Ending, env: &mut Env) {
        let cause = match ending {
            Ending::Parted(left) => Some(Cause::NoSubscriber { left: Left(left) }),
            Ending::Refused => Some(Cause::NoResources),
            Ending::TimedOut => None,
        };
        self.close(cause, env);
    }

    /// Closes the hop as a broken one, so that the source builds another.
    pub fn unbind(&mut self, env: &mut Env) {
        self.close(None, env);
    }

    fn close(&mut self, cause: Option<Cause>, env: &mut Env) {
        if let Some((hop, _)) = self.hop.take() {
            self.set_path(None, env);
            let verdict = cause.map(|cause| env.verdict(env.network.me, cause));
            env.answer(hop, false, Vec::from_iter(verdict));
        }
    }

    /// Ends the image, because the source at `from` has given the session up.
    pub fn abort(&self, from: NodeId, env: &mut Env) {
        if from == self.plan.origin && self.acceptance(env) == Acceptance::Open {
            let key = self.key(env);
            env.streams.receivers.end(key, EndReason::DriverStopped, env.cx);
        }
    }

    /// Does all that is due. Returns the next deadline, or `None` once the destination can be
    /// removed.
    pub fn service(&mut self, env: &mut Env) -> Option<Time> {
        let open = self.acceptance(env) == Acceptance::Open;
        let deadline = self.hop.map(|(_, deadline)| deadline).filter(|&at| env.cx.now < at);
        let upstream = self.hop.and_then(|(hop, _)| env.name_beyond(hop));
        let stats = build!(CircuitStats { upstream, ..env.stats("destination", &self.plan) });
        env.network.monitor.show_circuit(self.circuit(), Some(stats));
        if open && self.hop.is_none() {
            let waiting = Body::Waiting { run: self.plan.run };
            env.network.send(Routing::Routed, self.plan.origin, waiting, env.cx);
            return Some(env.cx.now + WAITING_INTERVAL);
        }
        if open { Some(Time::NEVER) } else { deadline }
    }
}
