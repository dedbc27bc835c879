//! Relaying through a mesh of drivers: links and routes (`network`), exactly-once `datagrams`, and
//! the virtual circuits that those set up (`circuit`). `docs/relaying.md` explains the whole. The
//! `catalogue` and `queries` carry bytes to which the conductor gives a meaning.

mod catalogue;
mod circuit;
mod command;
mod datagrams;
mod hops;
mod links;
mod message;
mod monitor;
mod network;
mod notes;
mod queries;
mod routes;
mod trace;
mod whereabouts;

use std::collections::BTreeMap;

use catalogue::Catalogue;
pub(crate) use catalogue::{MAX_ENTRIES, MAX_ENTRY};
use circuit::{Circuits, Env};
pub(crate) use circuit::{Limits, SourceConfig, Subscriber, TopicSource};
pub(crate) use command::{MeshCommand, MeshConfig};
use datagrams::Datagrams;
use hops::Hops;
pub(crate) use message::PREFIX_LENGTH;
#[cfg(any(test, fuzzing))]
pub(crate) use message::as_first_release;
use message::{Body, CONTROL, CircuitId, Content, Packet};
pub(crate) use monitor::Monitor;
use network::{Network, NetworkEvent, Reassembly, Routing};
use notes::{Arrival, Note};
use queries::Queries;
pub(crate) use queries::{MAX_ANSWER, MAX_QUESTION};
use termline_client::control::MAX_UNREAD_DATAGRAMS;
use trace::Traces;

pub(crate) use super::context::{QueryId, Slot};
use super::stream::{Senders, Streams};
use super::{Context, Event, LogId, Outcome, Peer, SocketId, Time};
use crate::counters::Counter;
use crate::topology::NodeId;

pub(super) struct Mesh {
    network: Network,
    reassembly: Reassembly,
    hops: Hops,
    datagrams: Datagrams,
    circuits: Circuits,
    traces: Traces,
    catalogue: Catalogue,
    queries: Queries,
    /// How many datagrams wait at each open port.
    ports: BTreeMap<String, usize>,
    /// The totals that the monitor shows.
    shown: [u64; 3],
}

impl Mesh {
    pub fn new(config: MeshConfig, cx: &mut Context) -> Self {
        let limits = config.limits;
        Self {
            network: Network::new(config, cx),
            reassembly: Reassembly::default(),
            hops: Hops::default(),
            datagrams: Datagrams::default(),
            circuits: Circuits::new(limits),
            traces: Traces::default(),
            catalogue: Catalogue::default(),
            queries: Queries::default(),
            ports: BTreeMap::new(),
            shown: [0; 3],
        }
    }

    #[inline]
    pub fn socket(&self) -> SocketId {
        self.network.socket
    }

    #[inline]
    fn circuits<T>(
        &mut self,
        streams: &mut Streams,
        cx: &mut Context,
        action: impl FnOnce(&mut Circuits, &mut Env) -> T,
    ) -> T {
        let Self { network, hops, datagrams, circuits, .. } = self;
        action(circuits, &mut Env { network, hops, datagrams, streams, cx })
    }

    pub fn on_command(&mut self, command: MeshCommand, streams: &mut Streams, cx: &mut Context) {
        match command {
            MeshCommand::Reload(topology) => self.network.reload(topology, cx),
            MeshCommand::Locate { node, address } => self.network.locate(node, address, cx),
            MeshCommand::Rebound(address) => self.network.on_rebound(address),
            MeshCommand::Send { log, config } => {
                self.circuits(streams, cx, |circuits, env| circuits.add_source(log, config, env));
            }
            MeshCommand::Retarget { log, subscribers } => {
                self.circuits(streams, cx, |circuits, env| {
                    circuits.retarget(log, &subscribers, env)
                });
            }
            MeshCommand::Port { name, open: true } => _ = self.ports.insert(name, 0),
            MeshCommand::Port { name, open: false } => _ = self.ports.remove(&name),
            MeshCommand::Taken { name, count } => {
                self.ports.entry(name).and_modify(|unread| *unread = unread.saturating_sub(count));
            }
            MeshCommand::Datagram { token, to: (node, to), from, payload, timeout } => {
                let content = Content::User { to, from, payload };
                if !self.datagrams.send(
                    (node, Routing::Routed),
                    content,
                    timeout,
                    Some(token),
                    cx.now,
                ) {
                    cx.events.push(Event::Sent(token, Outcome::Full));
                }
            }
            MeshCommand::Trace { token, to } => self.traces.start(token, to, cx.now),
            MeshCommand::Advertise { slot, entry } => {
                self.catalogue.advertise(slot, entry, &mut self.network, cx);
            }
            MeshCommand::Query { token, to, .. }
                if self.catalogue.is_refused_by(to, &self.network) =>
            {
                cx.events.push(Event::Answered(token, None));
            }
            MeshCommand::Query { token, to, question } => {
                self.queries.asking.start(token, to, question, &self.network, cx);
            }
            MeshCommand::Reply { id, answer } => {
                self.queries.answering.reply(id, answer, &self.network, cx);
            }
        }
    }

    #[inline]
    pub fn on_datagram(
        &mut self,
        from: Peer,
        bytes: &[u8],
        streams: &mut Streams,
        cx: &mut Context,
    ) {
        let parts = bytes.split_first_chunk();
        if let Some((&id, frame)) = parts
            && let Some(hop) = self.hops.find(CircuitId(id))
            && (hop.neighbour.peer.address == from.address
                || self.network.neighbour_at(from.address) == Some(hop.neighbour.node))
        {
            return self.circuits(streams, cx, |circuits, env| circuits.on_frame(hop, frame, env));
        }
        let control = parts.filter(|&(prefix, _)| *prefix == CONTROL);
        let packet = control.and_then(|(_, bytes)| Packet::parse(bytes));
        match (packet, self.network.neighbour_at(from.address)) {
            (Some(Packet::Hello(hello)), _) => self.network.on_hello(from, &hello, &self.hops, cx),
            (Some(Packet::PathCheck(check)), _) => self.network.on_path_check(from, &check, cx),
            (_, None) => return cx.count(Counter::Stranger),
            (Some(Packet::Fragment(fragment)), Some(neighbour)) if fragment.is_valid() => {
                let Some(bytes) = self.reassembly.add(neighbour, fragment) else { return };
                let Some(packet) = Packet::parse(&bytes) else { return cx.count(Counter::Invalid) };
                return self.on_packet(neighbour, packet, streams, cx);
            }
            (Some(packet), Some(neighbour)) => {
                return self.on_packet(neighbour, packet, streams, cx);
            }
            (None, _) if control.is_some() || parts.is_none() => return cx.count(Counter::Invalid),
            (None, _) => return cx.count(Counter::UnknownCircuit),
        }
        // The hops must be up to date before the neighbour's next packet uses one or makes one.
        self.on_network_events(streams, cx);
    }

    fn on_packet(
        &mut self,
        neighbour: NodeId,
        packet: Packet,
        streams: &mut Streams,
        cx: &mut Context,
    ) {
        let network = &mut self.network;
        match packet {
            // None of these comes in fragments.
            Packet::Hello(_) | Packet::PathCheck(_) | Packet::Fragment(_) => {
                cx.count(Counter::Invalid)
            }
            Packet::Advert(advert) => {
                let node = advert.node;
                if network.on_advert(neighbour, advert, cx) {
                    self.catalogue.on_advert(node, network, cx);
                }
            }
            Packet::Summary { range, versions } => {
                network.on_summary(neighbour, range, &versions, cx)
            }
            // The link is not up, so there is no way to answer. The neighbour sends it again.
            Packet::Direct(_) if network.ticket(neighbour, cx.now).is_none() => {}
            Packet::Direct(body) => self.on_body((neighbour, Routing::Direct), body, streams, cx),
            Packet::Routed { from, .. } if network.topology.place_of(from).is_none() => {
                cx.count(Counter::Stranger);
            }
            Packet::Routed { from, to, body, .. } if to == network.me => {
                match Arrival::of(&body, from, network) {
                    Some(arrival) => self.on_arrival(from, arrival, cx),
                    None => self.on_body((from, Routing::Routed), body, streams, cx),
                }
            }
            Packet::Routed { from, to, hops_left, body } => {
                if !network.forward(from, to, hops_left.min(network.hop_limit()), body, cx) {
                    cx.count(Counter::Unroutable);
                }
            }
        }
    }

    fn on_arrival(&mut self, from: NodeId, arrival: Arrival, cx: &mut Context) {
        let Self { network, catalogue, queries, .. } = self;
        match arrival {
            Arrival::Note(Note::Pull(pull)) => catalogue.on_pull(from, pull, network, cx),
            Arrival::Note(Note::Page(page)) => catalogue.on_page(from, page, network, cx),
            Arrival::Note(Note::Query(number, note)) => {
                queries.on_note((from, number), note, network, cx);
            }
            Arrival::Refusal => {
                catalogue.on_refusal(from, network, cx);
                queries.asking.on_refusal(from, cx);
            }
            Arrival::Malformed => cx.count(Counter::Invalid),
            Arrival::Late => {}
        }
    }

    fn on_body(
        &mut self,
        from: (NodeId, Routing),
        body: Body,
        streams: &mut Streams,
        cx: &mut Context,
    ) {
        let (node, network, mut signal) = (from.0, &self.network, None);
        match body {
            Body::Datagram(packet) => {
                let deliver = |content, cx: &mut Context| match content {
                    Content::User { to, from, payload } => match self.ports.get_mut(&to) {
                        None => Outcome::NoListener,
                        Some(MAX_UNREAD_DATAGRAMS..) => Outcome::Full,
                        Some(unread) => {
                            *unread += 1;
                            let from = (network.topology.name_of(node), from);
                            cx.events.push(Event::Datagram { port: to, from, payload });
                            Outcome::Delivered
                        }
                    },
                    // Only a neighbour may send a signal about a hop.
                    _ if from.1 == Routing::Routed => Outcome::NoListener,
                    other => {
                        signal = Some(other);
                        Outcome::Delivered
                    }
                };
                self.datagrams.on_packet(from, packet, network, cx, deliver);
                if let Some(signal) = signal {
                    self.circuits(streams, cx, |circuits, env| {
                        circuits.on_signal(node, signal, env)
                    });
                }
            }
            Body::Trace { asked, hops } => {
                network.send(Routing::Routed, node, Body::Traced { asked, hops }, cx);
            }
            Body::Traced { asked, hops } => self.traces.on_traced(node, asked, &hops, network, cx),
            Body::Ask { .. }
            | Body::Listening { .. }
            | Body::Abort { .. }
            | Body::Waiting { .. } => {
                self.circuits(streams, cx, |circuits, env| circuits.on_notice(node, &body, env));
            }
        }
    }

    pub fn on_network_changed(&mut self) {
        self.network.greet_all_now();
    }

    pub fn on_bell(&mut self, log: LogId, senders: &mut Senders) {
        self.circuits.on_bell(log, senders);
    }

    fn on_network_events(&mut self, streams: &mut Streams, cx: &mut Context) {
        for event in std::mem::take(&mut self.network.events) {
            match event {
                // If the link was only reset, some waiting signals may concern new hops, so they
                // stay.
                NetworkEvent::LinkLost(node) if self.network.link(node).is_none() => {
                    self.datagrams.on_link_lost(node);
                }
                NetworkEvent::NodeRestarted(node) => self.datagrams.on_restart(node, cx.now),
                NetworkEvent::RoutesChanged => self.catalogue.on_routes(&self.network, cx),
                NetworkEvent::LinkLost(_)
                | NetworkEvent::Moved(_)
                | NetworkEvent::HopsDiffer(_) => {}
            }
            self.circuits(streams, cx, |circuits, env| circuits.on_network_event(event, env));
        }
    }

    /// Does all that is due, and returns whether there was anything. It runs before the streams are
    /// polled, so that a relay sends on what it has just received in the same pass.
    #[inline]
    pub fn poll(&mut self, streams: &mut Streams, cx: &mut Context) -> bool {
        let events = streams.has_tunnel_events();
        if events {
            self.circuits(streams, cx, Circuits::on_tunnel_events);
        }
        let due = cx.now >= self.deadline();
        if due {
            self.network.poll(&self.hops, cx);
            self.on_network_events(streams, cx);
            self.circuits(streams, cx, Circuits::poll);
            self.datagrams.poll(&self.network, cx);
            self.traces.poll(&self.network, cx);
            self.catalogue.poll(&self.network, cx);
            self.queries.poll(&self.network, cx);
        }
        let totals =
            [self.hops.len() as u64, self.circuits.reserved(), self.datagrams.records() as u64];
        if std::mem::replace(&mut self.shown, totals) != totals {
            self.network.monitor.show_totals(totals);
        }
        events || due
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        let own = self.network.deadline().min(self.datagrams.deadline());
        let notes = self.catalogue.deadline().min(self.queries.deadline());
        own.min(notes).min(self.circuits.deadline()).min(self.traces.deadline())
    }

    /// Whether a session of this node's own is still being sent.
    pub fn is_sending(&self) -> bool {
        self.circuits.has_sources()
    }

    /// Closes every circuit, and tells the neighbours. Call it after the images have been ended.
    pub fn leave(mut self, streams: &mut Streams, cx: &mut Context) {
        self.circuits(streams, cx, Circuits::on_tunnel_events);
        self.circuits(streams, cx, Circuits::close_all);
        self.datagrams.poll(&self.network, cx);
        self.network.leave(cx);
        self.queries.asking.abandon(cx);
        streams.senders.serviced.clear();
        streams.receivers.events.clear();
    }
}
