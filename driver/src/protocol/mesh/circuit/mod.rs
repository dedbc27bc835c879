//! Virtual circuits.
//!
//! A circuit is a tree from a session's `source`, through any number of `relay`s, to each
//! `destination`. A built tree never gains a branch. When one breaks or another is wanted, the source
//! takes the whole tree down and builds the next generation from the first byte that not every
//! destination has confirmed. Destinations keep their images, and drop what they have already.
//!
//! Where a tree forks, it *sheds* a branch that lags if nobody beyond it has to be waited for. The
//! source then serves those destinations with circuits of their own.

mod destination;
mod dormant;
mod lag;
mod relay;
mod source;
mod tree;

use std::collections::BTreeMap;
use std::time::Duration;

use destination::Destination;
use dormant::Dormant;
use relay::Relay;
use source::Source;
pub(crate) use source::{SourceConfig, Subscriber, TopicSource};
use termline_client::control::MAX_DESTINATIONS;
use termline_log::Tap;

use super::datagrams::Datagrams;
use super::hops::{CircuitKey, Hop, HopId, Hops};
use super::message::{Answer, Bind, Body, Cause, Content, Plan, RunId, Verdict};
use super::network::{Neighbour, Network, NetworkEvent, Routing};
use crate::counters::Counter;
use crate::protocol::deadlines::Deadlines;
use crate::protocol::stream::{ImageEvent, Senders, Streams};
use crate::protocol::wire::{self, Frame};
use crate::protocol::{Context, Key, LogId, NetworkLog, Time};
use crate::stats::{CircuitStats, build};
use crate::topology::NodeId;

/// How long a bind may take, over all of its hops.
const BIND_TIMEOUT: Duration = Duration::from_secs(10);
/// The most circuits that a node relays or is a destination of.
const MAX_CIRCUITS: usize = 8192;

/// The memory that a node has for circuits.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    /// The most bytes for the logs of all relayed circuits together.
    pub relay_memory: u64,
    /// The receive buffer of the mesh's socket.
    pub buffer: usize,
}

/// The parts of the node that a circuit uses.
pub(super) struct Env<'a, 'b> {
    pub network: &'a Network,
    pub datagrams: &'a mut Datagrams,
    pub hops: &'a mut Hops,
    pub streams: &'a mut Streams,
    pub cx: &'a mut Context<'b>,
}

impl Env<'_, '_> {
    /// Sends `content` to a neighbour, exactly once. If that fails, the link's digests differ,
    /// which wakes its hops, and a timeout at each end cleans up.
    fn signal(&mut self, neighbour: NodeId, content: Content) {
        self.datagrams.send((neighbour, Routing::Direct), content, BIND_TIMEOUT, None, self.cx.now);
    }

    /// Answers the bind of an inbound hop, which is removed unless it is to stay `open`.
    fn answer(&mut self, id: HopId, open: bool, verdicts: Vec<Verdict>) {
        let hop = if open { self.hops.get(id).copied() } else { Some(self.hops.remove(id)) };
        if let Some(Hop { neighbour, ours, theirs: Some(to), .. }) = hop {
            let answer = Answer { to, id: open.then_some(ours), verdicts };
            self.signal(neighbour.node, Content::Answer(answer));
        }
    }

    /// The key of the sender or the relay's image that uses `hop`.
    fn key(&self, hop: HopId, plan: &Plan) -> Key {
        Key { ids: plan.ids(), socket: self.network.socket, tunnel: Some(hop) }
    }

    fn verdict(&self, destination: NodeId, cause: Cause) -> Verdict {
        Verdict { destination, at: self.network.me, cause }
    }

    fn name_beyond(&self, hop: HopId) -> Option<String> {
        self.hops.get(hop).map(|hop| self.network.topology.name_of(hop.neighbour.node))
    }

    fn stats(&self, role: &str, plan: &Plan) -> CircuitStats {
        build!(CircuitStats {
            role: role.into(),
            origin: self.network.topology.name_of(plan.origin),
            stream: plan.stream,
            session: plan.session,
            generation: plan.generation,
            ..CircuitStats::default()
        })
    }
}

#[derive(Default)]
pub(super) struct Circuits {
    limits: Limits,
    sources: BTreeMap<LogId, Source>,
    by_run: BTreeMap<RunId, LogId>,
    dormant: Dormant,
    relays: BTreeMap<HopId, Relay>,
    /// The bytes of the relays' logs.
    reserved: u64,
    destinations: BTreeMap<RunId, Destination>,
    deadlines: Deadlines<CircuitKey>,
}

impl Circuits {
    pub fn new(limits: Limits) -> Self {
        Self { limits, ..Self::default() }
    }

    #[inline]
    pub fn reserved(&self) -> u64 {
        self.reserved
    }

    pub fn has_sources(&self) -> bool {
        !self.sources.is_empty()
    }

    pub fn add_source(&mut self, log: NetworkLog<Tap>, config: SourceConfig, env: &mut Env) {
        let generation = config.topic.as_ref().and_then(|it| self.dormant.take(RunId(it.run)));
        let (log, source) = (log.id, Source::new(log, config, generation.unwrap_or(0), env));
        self.by_run.insert(source.run(), log);
        self.sources.insert(log, source);
        self.service(CircuitKey::Source(log), env);
    }

    pub fn retarget(&mut self, log: LogId, subscribers: &[Subscriber], env: &mut Env) {
        if let Some(source) = self.sources.get_mut(&log) {
            source.retarget(subscribers, env);
            self.service(CircuitKey::Source(log), env);
        }
    }

    /// Takes in an Aeron frame that has come over a hop.
    #[inline]
    pub fn on_frame(&mut self, hop: Hop, bytes: &[u8], env: &mut Env) {
        let Some(frame) = wire::parse(bytes) else { return env.cx.count(Counter::Invalid) };
        // An outbound hop has no sender until its bind has been answered.
        let Some(path) = hop.path(env.network.socket) else { return };
        match (hop.circuit, &frame) {
            _ if !hop.inbound => env.streams.senders.on_frame(&frame, &path, env.cx),
            (CircuitKey::Destination(run), Frame::Setup(setup)) => {
                let destination = self.destinations.get_mut(&run);
                if !destination.is_some_and(|it| it.on_setup(setup, &path, env)) {
                    self.service(hop.circuit, env);
                }
            }
            (CircuitKey::Destination(_), _) => {
                env.streams.on_data_frame(None, &frame, &path, env.cx)
            }
            _ => env.streams.on_data_frame(Some(hop.id), &frame, &path, env.cx),
        }
    }

    /// Takes in a bind, an answer or an unbind from a neighbour.
    pub fn on_signal(&mut self, from: NodeId, signal: Content, env: &mut Env) {
        let Some(neighbour) = env.network.direct(from) else { return };
        match signal {
            Content::Bind(bind) => self.on_bind(neighbour, bind, env),
            Content::Unbind { id } => {
                env.hops.find_bound(from, id).inspect(|&hop| self.cut(hop, false, env));
            }
            Content::Answer(answer) => {
                match env.hops.find(answer.to).filter(|it| it.neighbour.node == from && !it.inbound)
                {
                    Some(Hop { id, circuit, .. }) => {
                        self.tree_of(circuit, id)
                            .into_iter()
                            .for_each(|it| it.on_answer(id, &answer, env));
                        self.service(circuit, env);
                    }
                    // The hop was given up, but its unbind overtook its bind, so the unbind is sent
                    // again.
                    None if answer.id.is_some() => {
                        env.signal(from, Content::Unbind { id: answer.to })
                    }
                    None => {}
                }
            }
            Content::User { .. } => {}
        }
    }

    fn tree_of(&mut self, circuit: CircuitKey, hop: HopId) -> Option<&mut tree::Tree> {
        match circuit {
            CircuitKey::Source(log) => self.sources.get_mut(&log)?.tree_with(hop),
            CircuitKey::Relay(hop) => self.relays.get_mut(&hop).map(|relay| &mut relay.tree),
            CircuitKey::Destination(_) => None,
        }
    }

    fn on_bind(&mut self, from: Neighbour, bind: Bind, env: &mut Env) {
        let (me, plan) = (env.network.me, bind.plan);
        if !plan.is_valid()
            || !(1..=MAX_DESTINATIONS).contains(&bind.destinations.len())
            || !bind.destinations.is_sorted_by(|a, b| a < b)
            || env.hops.find_bound(from.node, bind.id).is_some()
        {
            return env.cx.count(Counter::Invalid);
        }
        let run = plan.run;
        let full = self.relays.len() + self.destinations.len() >= MAX_CIRCUITS;
        let bound = if env.network.topology.place_of(plan.origin).is_none() {
            Err(Cause::NoRoute)
        } else if bind.destinations != [me] {
            self.relay(from, &bind, full, env)
        } else if full && !self.destinations.contains_key(&run) {
            Err(Cause::NoResources)
        } else {
            let destination = self.destinations.entry(run).or_insert(Destination::new(plan));
            destination.bind(from, &bind, env);
            Ok(CircuitKey::Destination(run))
        };
        match bound {
            Ok(circuit) => self.service(circuit, env),
            Err(cause) => {
                env.cx.count(Counter::BindsRefused);
                let verdicts = bind.destinations.iter().map(|&node| env.verdict(node, cause));
                let answer = Answer { to: bind.id, id: None, verdicts: verdicts.collect() };
                env.signal(from.node, Content::Answer(answer));
            }
        }
    }

    fn relay(
        &mut self,
        from: Neighbour,
        bind: &Bind,
        full: bool,
        env: &mut Env,
    ) -> Result<CircuitKey, Cause> {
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
        Ok(CircuitKey::Relay(hop))
    }

    /// Takes in a notice that has come from one end of a circuit to the other.
    pub fn on_notice(&mut self, from: NodeId, notice: &Body, env: &mut Env) {
        match *notice {
            Body::Ask { run, stream, session } => {
                destination::on_ask(from, run, stream, session, env)
            }
            Body::Listening { run, history } => {
                let Some(&log) = self.by_run.get(&run) else { return };
                self.sources.entry(log).and_modify(|it| it.on_listening(from, history, env));
                self.service(CircuitKey::Source(log), env);
            }
            Body::Abort { run } => {
                self.destinations.get(&run).inspect(|it| it.abort(from, env));
            }
            Body::Waiting { run }
                if !self.by_run.contains_key(&run) && !self.dormant.contains(run) =>
            {
                env.network.send(Routing::Routed, from, Body::Abort { run }, env.cx);
            }
            _ => {}
        }
    }

    /// Takes a hop down. It is `broken` if the neighbour did not ask for that.
    fn cut(&mut self, id: HopId, broken: bool, env: &mut Env) {
        let Some(&Hop { circuit, .. }) = env.hops.get(id) else { return };
        if broken {
            env.cx.count(Counter::HopsBroken);
        }
        match circuit {
            CircuitKey::Destination(run) => {
                self.destinations.entry(run).and_modify(|it| it.unbind(env));
            }
            _ => self.tree_of(circuit, id).into_iter().for_each(|tree| tree.broken = true),
        }
        self.service(circuit, env);
    }

    pub fn on_network_event(&mut self, event: NetworkEvent, env: &mut Env) {
        match event {
            NetworkEvent::LinkLost(node) => {
                for hop in env.hops.over(node) {
                    // A source may have built a new tree meanwhile, and reused the id for another
                    // hop.
                    if env.hops.get(hop).is_some_and(|hop| hop.neighbour.node == node) {
                        self.cut(hop, true, env);
                    }
                }
            }
            NetworkEvent::Moved(node) => {
                let Some(neighbour) = env.network.direct(node) else { return };
                for id in env.hops.over(node) {
                    env.hops.move_to(id, neighbour).inspect(|&hop| self.on_moved(hop, env));
                }
            }
            NetworkEvent::HopsDiffer(node) => {
                for id in env.hops.over(node) {
                    // A hop that is pointed at its addresses wakes, even if they are the same.
                    env.hops.get(id).copied().inspect(|&hop| self.on_moved(hop, env));
                    self.relays.get(&id).inspect(|relay| relay.repeat_verdicts(env));
                }
            }
            NetworkEvent::NodeRestarted(_) => {}
            NetworkEvent::RoutesChanged => {
                for (&log, source) in &mut self.sources {
                    source.on_new_routes();
                    self.deadlines.set(CircuitKey::Source(log), env.cx.now);
                }
            }
        }
    }

    /// Points the sender or the image that uses `hop` at the hop's new addresses.
    fn on_moved(&mut self, hop: Hop, env: &mut Env) {
        let path = hop.path(env.network.socket);
        if let CircuitKey::Destination(run) = hop.circuit {
            self.destinations.get(&run).inspect(|it| it.set_path(path, env));
        } else if let Some(&mut tree::Tree { plan, .. }) = self.tree_of(hop.circuit, hop.id) {
            let key = env.key(hop.id, &plan);
            match hop.inbound {
                true => env.streams.receivers.set_path(key, plan.run.0, path),
                false => env.streams.senders.redirect(key, hop.neighbour.peer, env.cx.now),
            }
        }
    }

    pub fn on_bell(&mut self, log: LogId, senders: &mut Senders) {
        if self.sources.get(&log).is_some_and(|source| source.wake(senders)) {
            self.deadlines.set(CircuitKey::Source(log), Time(0));
        }
    }

    /// Passes on, between the hops of each circuit, what their senders and images have done.
    #[inline]
    pub fn on_tunnel_events(&mut self, env: &mut Env) {
        while let Some(hop) = env.streams.senders.serviced.pop() {
            let Some(&Hop { circuit, .. }) = env.hops.get(hop) else { continue };
            if self
                .tree_of(circuit, hop)
                .is_some_and(|tree| tree.update_progress(hop, &env.streams.senders))
            {
                self.service(circuit, env);
            }
        }
        while let Some(event) = env.streams.receivers.events.pop() {
            match event {
                ImageEvent::Advanced(hop) => {
                    self.relays.get(&hop).inspect(|it| it.tree.wake(&mut env.streams.senders));
                }
                ImageEvent::Ended { key: Key { tunnel: Some(hop), .. }, .. } => {
                    self.cut(hop, true, env)
                }
                ImageEvent::Ended { run, ending, .. } => {
                    self.destinations.entry(RunId(run)).and_modify(|it| it.on_ended(ending, env));
                    self.service(CircuitKey::Destination(RunId(run)), env);
                }
                ImageEvent::HistoryWanted { run } => {
                    self.destinations.get(&RunId(run)).inspect(|it| it.ask_for_history(env));
                }
            }
        }
    }

    pub fn poll(&mut self, env: &mut Env) {
        while let Some(circuit) = self.deadlines.pop_due(env.cx.now) {
            self.service(circuit, env);
        }
    }

    /// Lets one circuit do all that is due, and removes it if it is over.
    fn service(&mut self, circuit: CircuitKey, env: &mut Env) {
        let next = match circuit {
            CircuitKey::Source(log) => self.sources.get_mut(&log).and_then(|it| it.service(env)),
            CircuitKey::Relay(hop) => self.relays.get_mut(&hop).and_then(|it| it.service(env)),
            CircuitKey::Destination(at) => {
                self.destinations.get_mut(&at).and_then(|it| it.service(env))
            }
        };
        match next {
            Some(time) => self.deadlines.set(circuit, time),
            None => self.remove(circuit, env),
        }
    }

    fn remove(&mut self, circuit: CircuitKey, env: &mut Env) {
        self.deadlines.set(circuit, Time::NEVER);
        env.network.monitor.show_circuit(circuit, None);
        match circuit {
            CircuitKey::Source(log) => {
                let Some(source) = self.sources.remove(&log) else { return };
                self.by_run.remove(&source.run());
                source.resumable_from().inspect(|&it| self.dormant.insert(source.run(), it));
                source.close(env);
            }
            CircuitKey::Relay(hop) => {
                self.reserved -= self.relays.remove(&hop).map_or(0, |relay| relay.close(env));
            }
            CircuitKey::Destination(run) => {
                self.destinations.remove(&run).into_iter().for_each(|mut it| it.unbind(env));
            }
        }
    }

    pub fn close_all(&mut self, env: &mut Env) {
        let sources = self.sources.keys().map(|&log| CircuitKey::Source(log));
        let relays = self.relays.keys().map(|&hop| CircuitKey::Relay(hop));
        let destinations = self.destinations.keys().map(|&run| CircuitKey::Destination(run));
        for circuit in Vec::from_iter(sources.chain(relays).chain(destinations)) {
            self.remove(circuit, env);
        }
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.deadlines.next()
    }
}
