//! Virtual circuits.
//!
//! A circuit is a tree from a session's `source`, through any number of `relay`s, to each
//! `destination`. It only ever loses branches. When one breaks or another is wanted, the source
//! takes the whole tree down and builds the next generation from the first byte that not every
//! destination has confirmed. Destinations keep their images, and drop what they have already.

mod destination;
mod ledger;
mod relay;
mod source;
mod tree;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use destination::Destination;
use relay::Relay;
use source::Source;
pub(crate) use source::SourceConfig;
use termline_client::control::MAX_DESTINATIONS;
use termline_log::Tap;

use super::agenda::Agenda;
use super::datagrams::Datagrams;
use super::hops::{Hop, HopId, News, Part, address_of};
use super::message::{Answer, Bind, Body, Cause, Content, Plan, RunId, Verdict};
use super::network::{Network, Upset, Way};
use crate::counters::Counter;
use crate::protocol::receiver::Receivers;
use crate::protocol::sender::Senders;
use crate::protocol::wire::{self, Frame};
use crate::protocol::{Context, LogId, Time};
use crate::stats::CircuitStats;
use crate::topology::NodeId;

/// How long a bind may take, over all of its hops.
const BIND_TIMEOUT: Duration = Duration::from_secs(10);
/// The circuits that a node relays or is a destination of.
const MAX_CIRCUITS: usize = 8192;

/// What a node can hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The bytes of the logs of all the circuits that it relays.
    pub relay_memory: u64,
    /// Of the mesh's socket.
    pub buffer: usize,
}

/// What a circuit works with.
pub(super) struct Env<'a, 'b> {
    pub network: &'a Network,
    pub datagrams: &'a mut Datagrams,
    pub senders: &'a mut Senders,
    pub receivers: &'a mut Receivers,
    pub cx: &'a mut Context<'b>,
}

impl Env<'_, '_> {
    /// Tells a neighbour, exactly once. Should that fail, a timeout at either end clears up.
    fn signal(&mut self, neighbour: NodeId, content: Content) {
        self.datagrams.send((neighbour, Way::Direct), content, BIND_TIMEOUT, None, self.cx.now);
    }

    /// Answers the bind of an inbound hop, which is removed unless it is to stay `open`.
    fn answer(&mut self, id: HopId, open: bool, verdicts: Vec<Verdict>) {
        let hop = if open { self.cx.hops.get(id).copied() } else { Some(self.cx.hops.remove(id)) };
        if let Some(Hop { neighbour, ours, theirs: Some(to), .. }) = hop {
            let answer = Answer { to, id: open.then_some(ours), verdicts };
            self.signal(neighbour, Content::Answer(answer));
        }
    }

    fn verdict(&self, destination: NodeId, cause: Cause) -> Verdict {
        Verdict { destination, at: self.network.me, cause }
    }

    fn name_beyond(&self, hop: HopId) -> Option<String> {
        self.cx.hops.get(hop).map(|hop| self.network.topology.name_of(hop.neighbour))
    }

    fn stats(&self, role: &str, plan: &Plan) -> CircuitStats {
        CircuitStats {
            role: role.into(),
            origin: self.network.topology.name_of(plan.origin),
            stream: plan.stream,
            session: plan.session,
            generation: plan.generation,
            ..CircuitStats::default()
        }
    }
}

pub(super) struct Circuits {
    limits: Limits,
    sources: BTreeMap<LogId, Source>,
    by_run: BTreeMap<RunId, LogId>,
    relays: BTreeMap<HopId, Relay>,
    /// The bytes of the relays' logs.
    reserved: u64,
    destinations: BTreeMap<SocketAddr, Destination>,
    agenda: Agenda<Part>,
}

impl Circuits {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            sources: BTreeMap::new(),
            by_run: BTreeMap::new(),
            relays: BTreeMap::new(),
            reserved: 0,
            destinations: BTreeMap::new(),
            agenda: Agenda::new(),
        }
    }

    #[inline]
    pub fn reserved(&self) -> u64 {
        self.reserved
    }

    pub fn has_sources(&self) -> bool {
        !self.sources.is_empty()
    }

    pub fn add_source(&mut self, log: LogId, tap: Tap, config: SourceConfig, env: &mut Env) {
        let source = Source::new(log, tap, config, env);
        self.by_run.insert(source.run(), log);
        self.sources.insert(log, source);
        self.service(Part::Source(log), env);
    }

    /// Takes in an Aeron frame that has come over a hop.
    #[inline]
    pub fn on_frame(&mut self, (id, hop): (HopId, Hop), bytes: &[u8], env: &mut Env) {
        let Some(frame) = wire::parse(bytes) else { return env.cx.count(Counter::Invalid) };
        let (socket, from) = match hop.part {
            _ if !hop.inbound => {
                return env.senders.on_frame(id.socket(), &frame, hop.address, env.cx);
            }
            Part::Destination(session) => (env.network.socket, session),
            _ => (id.socket(), hop.address),
        };
        if let (Frame::Setup(setup), Part::Destination(session)) = (&frame, hop.part) {
            let destination = self.destinations.get_mut(&session);
            if !destination.is_some_and(|destination| destination.admits(setup, env)) {
                return self.service(hop.part, env);
            }
        }
        if let Some(ack) = env.receivers.on_frame(socket, &frame, from.into(), env.cx) {
            env.senders.defer_ack(ack, env.cx);
        }
        if let (Frame::Setup(_), Part::Destination(session)) = (&frame, hop.part) {
            self.destinations.get(&session).inspect(|it| it.complete_offer(env));
        }
    }

    /// Takes in an exactly-once datagram from a neighbour.
    pub fn on_signal(&mut self, from: NodeId, signal: Content, env: &mut Env) {
        let Some(neighbour) = env.network.direct(from) else { return };
        match signal {
            Content::Bind(bind) => self.on_bind(neighbour, bind, env),
            Content::Unbind { id } => {
                env.cx.hops.find_bound(from, id).inspect(|&hop| self.cut(hop, false, env));
            }
            Content::Answer(answer) => {
                match env.cx.hops.find(answer.to, neighbour.1).filter(|(_, hop)| !hop.inbound) {
                    Some((id, Hop { part, .. })) => {
                        self.tree_of(part)
                            .into_iter()
                            .for_each(|it| it.on_answer(id, &answer, env));
                        self.service(part, env);
                    }
                    // The hop was given up, and that news has overtaken its bind.
                    None if answer.id.is_some() => {
                        env.signal(from, Content::Unbind { id: answer.to })
                    }
                    None => {}
                }
            }
            Content::User { .. } => {}
        }
    }

    fn tree_of(&mut self, part: Part) -> Option<&mut tree::Tree> {
        match part {
            Part::Source(log) => self.sources.get_mut(&log).map(|source| &mut source.tree),
            Part::Relay(hop) => self.relays.get_mut(&hop).map(|relay| &mut relay.tree),
            Part::Destination(_) => None,
        }
    }

    fn on_bind(&mut self, from: (NodeId, SocketAddr), bind: Bind, env: &mut Env) {
        let (me, plan) = (env.network.me, bind.plan);
        if !plan.is_valid()
            || !(1..=MAX_DESTINATIONS).contains(&bind.destinations.len())
            || !bind.destinations.is_sorted_by(|a, b| a < b)
            || env.cx.hops.find_bound(from.0, bind.id).is_some()
        {
            return env.cx.count(Counter::Invalid);
        }
        let session = address_of(plan.origin, plan.run);
        let full = self.relays.len() + self.destinations.len() >= MAX_CIRCUITS;
        let bound = if env.network.topology.place_of(plan.origin).is_none() {
            Err(Cause::NoRoute)
        } else if bind.destinations != [me] {
            self.relay(from, &bind, full, env)
        } else if full && !self.destinations.contains_key(&session) {
            Err(Cause::NoResources)
        } else {
            let destination = self.destinations.entry(session).or_insert(Destination::new(plan));
            destination.bind(from, &bind, env);
            Ok(Part::Destination(session))
        };
        match bound {
            Ok(part) => self.service(part, env),
            Err(cause) => {
                env.cx.count(Counter::BindsRefused);
                let verdicts = bind.destinations.iter().map(|&node| env.verdict(node, cause));
                let answer = Answer { to: bind.id, id: None, verdicts: verdicts.collect() };
                env.signal(from.0, Content::Answer(answer));
            }
        }
    }

    fn relay(
        &mut self,
        from: (NodeId, SocketAddr),
        bind: &Bind,
        full: bool,
        env: &mut Env,
    ) -> Result<Part, Cause> {
        let bytes = bind.plan.params().file_length() as u64;
        if bind.hops_left == 0 {
            return Err(Cause::HopLimit);
        }
        if full || self.reserved + bytes > self.limits.relay_memory {
            return Err(Cause::RelayFull);
        }
        let relay = Relay::new(from, bind, self.limits.buffer, env).ok_or(Cause::RelayFull)?;
        let hop = relay.upstream;
        self.relays.insert(hop, relay);
        self.reserved += bytes;
        Ok(Part::Relay(hop))
    }

    /// Takes in a notice that has come from one end of a circuit to the other.
    pub fn on_notice(&mut self, from: NodeId, notice: &Body, env: &mut Env) {
        match *notice {
            Body::Ask { run, stream, session } => {
                destination::on_ask(from, run, stream, session, env)
            }
            Body::Listening { run, history } => {
                let Some(&log) = self.by_run.get(&run) else { return };
                self.sources.entry(log).and_modify(|source| source.on_listening(from, history));
                self.service(Part::Source(log), env);
            }
            Body::Abort { run } => {
                self.destinations.get(&address_of(from, run)).inspect(|it| it.abort(env));
            }
            Body::Waiting { run } if !self.by_run.contains_key(&run) => {
                env.network.send(Way::Routed, from, Body::Abort { run }, env.cx);
            }
            _ => {}
        }
    }

    /// A hop is gone. If it is `broken`, the node beyond it has not been heard to say so.
    fn cut(&mut self, id: HopId, broken: bool, env: &mut Env) {
        let Some(&Hop { part, .. }) = env.cx.hops.get(id) else { return };
        if broken {
            env.cx.count(Counter::HopsBroken);
        }
        match part {
            Part::Destination(session) => {
                self.destinations.entry(session).and_modify(|it| it.unbind(env));
            }
            _ => self.tree_of(part).into_iter().for_each(|tree| tree.broken = true),
        }
        self.service(part, env);
    }

    pub fn on_upset(&mut self, upset: Upset, env: &mut Env) {
        match upset {
            Upset::Link(node) => {
                for hop in env.cx.hops.over(node) {
                    // A source may have built anew meanwhile, and given the number to another hop.
                    if env.cx.hops.get(hop).is_some_and(|hop| hop.neighbour == node) {
                        self.cut(hop, true, env);
                    }
                }
            }
            Upset::Restart(_) => {}
            Upset::Routes => {
                for (&log, source) in &mut self.sources {
                    source.on_new_routes();
                    self.agenda.set(Part::Source(log), env.cx.now);
                }
            }
        }
    }

    pub fn on_bell(&mut self, log: LogId, senders: &mut Senders) {
        if let Some(source) = self.sources.get(&log) {
            source.tree.wake(senders);
            if !source.tree.is_flowing() {
                self.agenda.set(Part::Source(log), Time(0));
            }
        }
    }

    #[inline]
    pub fn on_news(&mut self, env: &mut Env) {
        while let Some(news) = env.cx.hops.news.pop() {
            match news {
                News::Received(hop) => {
                    self.relays.get(&hop).inspect(|relay| relay.tree.wake(env.senders));
                }
                News::Sent(hop) => {
                    let Some(&Hop { part, .. }) = env.cx.hops.get(hop) else { continue };
                    if self.tree_of(part).is_some_and(|tree| tree.on_sent(hop, env.senders)) {
                        self.service(part, env);
                    }
                }
                News::Ended(part @ Part::Destination(session), ending) => {
                    self.destinations.entry(session).and_modify(|it| it.on_ended(ending, env));
                    self.service(part, env);
                }
                News::Ended(Part::Relay(hop), _) => self.cut(hop, true, env),
                News::Ended(Part::Source(_), _) => {}
                News::HistoryWanted(session) => {
                    self.destinations.get(&session).inspect(|it| it.ask_for_history(env));
                }
            }
        }
    }

    pub fn poll(&mut self, env: &mut Env) {
        while let Some(part) = self.agenda.pop_due(env.cx.now) {
            self.service(part, env);
        }
    }

    /// Lets one part do all that is due, and removes it if it is over.
    fn service(&mut self, part: Part, env: &mut Env) {
        let next = match part {
            Part::Source(log) => self.sources.get_mut(&log).and_then(|it| it.service(env)),
            Part::Relay(hop) => self.relays.get_mut(&hop).and_then(|it| it.service(env)),
            Part::Destination(at) => self.destinations.get_mut(&at).and_then(|it| it.service(env)),
        };
        match next {
            Some(time) => self.agenda.set(part, time),
            None => self.remove(part, env),
        }
    }

    fn remove(&mut self, part: Part, env: &mut Env) {
        self.agenda.set(part, Time::NEVER);
        env.network.board.show_circuit(part, None);
        match part {
            Part::Source(log) => {
                let Some(source) = self.sources.remove(&log) else { return };
                self.by_run.remove(&source.run());
                source.close(env);
            }
            Part::Relay(hop) => {
                self.reserved -= self.relays.remove(&hop).map_or(0, |relay| relay.close(env));
            }
            Part::Destination(session) => {
                self.destinations.remove(&session).into_iter().for_each(|mut it| it.unbind(env));
            }
        }
    }

    pub fn close_all(&mut self, env: &mut Env) {
        let sources = self.sources.keys().map(|&log| Part::Source(log));
        let relays = self.relays.keys().map(|&hop| Part::Relay(hop));
        let destinations = self.destinations.keys().map(|&session| Part::Destination(session));
        for part in Vec::from_iter(sources.chain(relays).chain(destinations)) {
            self.remove(part, env);
        }
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.agenda.next()
    }
}
