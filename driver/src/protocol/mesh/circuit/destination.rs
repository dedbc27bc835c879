//! The end of a circuit. Its image is made like any other, and outlives the hops that feed it.

use std::net::SocketAddr;
use std::time::Duration;

use termline_log::{EndReason, Position, Sequence, SessionId, StreamId};

use super::{BIND_TIMEOUT, Env};
use crate::counters::Counter;
use crate::protocol::mesh::hops::{Ending, HopId, Part, address_of};
use crate::protocol::mesh::message::{Answer, Bind, Body, Cause, Content, Left, Plan, RunId};
use crate::protocol::mesh::network::Way;
use crate::protocol::receiver::Welcome;
use crate::protocol::wire::{Ids, Setup};
use crate::protocol::{Event, Key, Time};
use crate::stats::CircuitStats;
use crate::topology::NodeId;

/// How often the source is asked whether the session still exists, while no hop feeds its image.
const WAITING_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Destination {
    /// Of the latest bind.
    plan: Plan,
    /// The hop that feeds it, and by when there has to be an image.
    hop: Option<(HopId, Time)>,
}

/// Tells a source if its session would be taken now.
pub(super) fn on_ask(from: NodeId, run: RunId, stream: i32, session: i32, env: &mut Env) {
    let ids = Ids { stream: StreamId(stream), session: SessionId(session) };
    let history = match env.receivers.welcome(Key { socket: env.network.socket, ids }, run.0) {
        Welcome::Open => false,
        Welcome::Wanted { history } => history,
        Welcome::Unwanted { .. } => return,
    };
    env.network.send(Way::Routed, from, Body::Listening { run, history }, env.cx);
}

impl Destination {
    pub fn new(plan: Plan) -> Self {
        Self { plan, hop: None }
    }

    fn key(&self, env: &Env) -> Key {
        Key { socket: env.network.socket, ids: self.plan.ids() }
    }

    fn part(&self) -> Part {
        Part::Destination(address_of(self.plan.origin, self.plan.run))
    }

    fn welcome(&self, env: &Env) -> Welcome {
        env.receivers.welcome(self.key(env), self.plan.run.0)
    }

    pub fn bind(&mut self, from: (NodeId, SocketAddr), bind: &Bind, env: &mut Env) {
        if bind.plan.generation < self.plan.generation || bind.plan.ids() != self.plan.ids() {
            let overtaken = Answer { to: bind.id, id: None, verdicts: Vec::new() };
            return env.signal(from.0, Content::Answer(overtaken));
        }
        self.unbind(env);
        self.plan = bind.plan;
        let hop = env.cx.hops.add(from, Some(bind.id), |_| self.part(), env.cx.rng);
        self.hop = Some((hop, env.cx.now + BIND_TIMEOUT));
        if self.is_wanted(env) {
            env.answer(hop, true, Vec::new());
        }
    }

    /// Whether a SETUP that has come over the hop is to be acted on.
    pub fn admits(&mut self, setup: &Setup, env: &mut Env) -> bool {
        let run = setup.hello.map(|hello| hello.run);
        if setup.ids != self.plan.ids() || run != Some(self.plan.run.0) {
            env.cx.count(Counter::Invalid);
            return false;
        }
        self.is_wanted(env)
    }

    /// Adds what only the bind says to the offer that a SETUP has just led to, if it has.
    pub fn complete_offer(&self, env: &mut Env) {
        let (source, (position, sequence)) =
            (address_of(self.plan.origin, self.plan.run), self.plan.published);
        if let Some(Event::ImageWanted(offer)) = env.cx.events.last_mut()
            && offer.source == source
        {
            offer.reached = offer.reached.max((Position(position), Sequence(sequence)));
            if self.plan.generation > 1 {
                offer.repeats_before = Sequence(sequence);
            }
        }
    }

    /// Asks the source for a circuit that starts at the oldest message which it holds.
    pub fn ask_for_history(&self, env: &mut Env) {
        let listening = Body::Listening { run: self.plan.run, history: true };
        env.network.send(Way::Routed, self.plan.origin, listening, env.cx);
    }

    /// Closes the hop unless someone wants the session.
    fn is_wanted(&mut self, env: &mut Env) -> bool {
        let Welcome::Unwanted { left } = self.welcome(env) else { return true };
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
            let verdict = cause.map(|cause| env.verdict(env.network.me, cause));
            env.answer(hop, false, Vec::from_iter(verdict));
        }
    }

    /// The source is gone for good.
    pub fn abort(&self, env: &mut Env) {
        if self.welcome(env) == Welcome::Open {
            env.receivers.end(self.key(env), EndReason::DriverStopped, env.cx);
        }
    }

    /// Does all that is due, and returns when that is next needed, unless nothing is left.
    pub fn service(&mut self, env: &mut Env) -> Option<Time> {
        let open = self.welcome(env) == Welcome::Open;
        let deadline = self.hop.map(|(_, deadline)| deadline).filter(|&at| env.cx.now < at);
        let upstream = self.hop.and_then(|(hop, _)| env.name_beyond(hop));
        let stats = CircuitStats { upstream, ..env.stats("destination", &self.plan) };
        env.network.board.show_circuit(self.part(), Some(stats));
        if open && self.hop.is_none() {
            let waiting = Body::Waiting { run: self.plan.run };
            env.network.send(Way::Routed, self.plan.origin, waiting, env.cx);
            return Some(env.cx.now + WAITING_INTERVAL);
        }
        if open { Some(Time::NEVER) } else { deadline }
    }
}
