//! The driver as a node of a mesh: relayed streams, the outcomes of datagrams, and traces.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use termline_client::control::Answer;
use termline_client::{Channel, Delivery, Reason};
use termline_log::frame::LINE;
use termline_log::{LogParams, Tap};

use super::sessions::{Place, Topic};
use super::{Conductor, Owner, Refusal};
use crate::protocol::mesh::{Limits, MeshCommand, MeshConfig, Monitor, SourceConfig};
use crate::protocol::{Command, LogId, Offer, Outcome, SocketId, Token};
use crate::stats::{MeshStats, Trace};
use crate::topology::NodeId;
use crate::{DriverError, Topology};

/// How long the ends of a circuit wait for a route, unless their channels say otherwise.
pub(super) const OUTAGE: Duration = Duration::from_secs(30);
/// The datagrams and traces that wait for their outcomes.
const MAX_AWAITED: usize = 16_384;

pub(super) struct Mesh {
    pub name: String,
    pub monitor: Arc<Monitor>,
    topology: Arc<Topology>,
    socket: SocketId,
    /// Each with the node that it concerns.
    pub awaited: HashMap<Token, (Owner, String)>,
    tokens: u64,
}

fn no_mesh() -> Refusal {
    let message = "this driver is in no mesh; start it with --node NAME --topology FILE";
    Refusal::new(Reason::Invalid, message)
}

impl Mesh {
    fn find(&self, node: &str) -> Result<NodeId, Refusal> {
        let found = self.topology.find(node);
        found.map(|node| node.id).map_err(|problem| Refusal::new(Reason::Address, problem))
    }

    /// The nodes that a relay channel names, sorted.
    fn nodes_of(&self, channel: &Channel) -> Result<Vec<NodeId>, Refusal> {
        let nodes = channel.options().nodes.iter().map(|node| self.find(node));
        let mut nodes = nodes.collect::<Result<Vec<_>, _>>()?;
        nodes.sort();
        Ok(nodes)
    }

    pub fn await_outcome(&mut self, owner: Owner, node: &str) -> Result<(Token, NodeId), Refusal> {
        let id = self.find(node)?;
        if self.awaited.len() >= MAX_AWAITED {
            let message = format!("{MAX_AWAITED} datagrams are on their way; wait for some");
            return Err(Refusal::new(Reason::Limit, message));
        }
        self.tokens += 1;
        self.awaited.insert(Token(self.tokens), (owner, node.into()));
        Ok((Token(self.tokens), id))
    }
}

impl Conductor {
    pub(crate) fn join_mesh(&mut self) -> Result<(), DriverError> {
        let Some((name, topology)) = self.options.mesh.take() else { return Ok(()) };
        let failed = |cause| DriverError::io("join the mesh")(std::io::Error::other(cause));
        let (me, address) = topology.find(&name).map(|it| (it.id, it.address)).map_err(failed)?;
        let socket = self.sockets.open_mesh(address).map_err(|it| failed(it.into_message()))?;
        let (topology, monitor) = (Arc::new(topology), Arc::new(Monitor::default()));
        let buffer = self.sockets.socket(socket).receive_buffer;
        let limits = Limits { relay_memory: self.options.max_relay_memory, buffer };
        let config = MeshConfig {
            me,
            topology: Arc::clone(&topology),
            socket,
            limits,
            monitor: monitor.clone(),
        };
        monitor.show_start(&topology, me);
        self.sockets.command(socket, Command::Join(config));
        self.mesh =
            Some(Mesh { name, monitor, topology, socket, awaited: HashMap::new(), tokens: 0 });
        Ok(())
    }

    pub(super) fn mesh_stats(&self) -> Option<MeshStats> {
        let ports = self.ports.count() as u64;
        self.mesh.as_ref().map(|mesh| MeshStats { ports, ..mesh.monitor.stats() })
    }

    pub(super) fn mesh(&mut self) -> Result<&mut Mesh, Refusal> {
        self.mesh.as_mut().ok_or_else(no_mesh)
    }

    pub(super) fn tell_mesh(&self, command: MeshCommand) {
        if let Some(mesh) = &self.mesh {
            self.sockets.command(mesh.socket, Command::Mesh(command));
        }
    }

    pub(super) fn set_topology(&mut self, topology: Topology) {
        let topology = Arc::new(topology);
        self.mesh.iter_mut().for_each(|mesh| mesh.topology = Arc::clone(&topology));
        self.tell_mesh(MeshCommand::Reload(topology));
    }

    /// Becomes a user of the mesh's socket, for a subscription.
    pub(super) fn acquire_mesh_endpoint(&mut self, channel: &Channel) -> Result<SocketId, Refusal> {
        let mesh = self.mesh()?;
        if !mesh.nodes_of(channel)?.contains(&NodeId::of(&mesh.name)) {
            let problem = format!("it must name the receiver's node, which here is {}", mesh.name);
            return Err(Refusal::invalid(channel, &problem));
        }
        let socket = mesh.socket;
        self.sockets.retain(socket);
        Ok(socket)
    }

    /// The sender's address or, for a circuit, its node.
    pub(super) fn name_of_source(&self, offer: &Offer) -> String {
        match self.mesh.as_ref().zip(offer.relayed_from) {
            Some((mesh, node)) => format!("relay://{}", mesh.topology.name_of(node)),
            None => offer.source.to_string(),
        }
    }

    pub(super) fn relayed_place(&mut self, channel: &Channel) -> Result<Place, Refusal> {
        let mut hasher = DefaultHasher::new();
        self.mesh()?.nodes_of(channel)?.hash(&mut hasher);
        Ok(Place::Relayed(hasher.finish()))
    }

    pub(super) fn start_relaying(
        &mut self,
        topic: Topic,
        params: LogParams,
        channel: &Channel,
        unattended: bool,
    ) -> Result<LogId, Refusal> {
        let mtu = self.mtu_of(channel)? / LINE * LINE;
        let mesh = self.mesh()?;
        let (destinations, socket) = (mesh.nodes_of(channel)?, mesh.socket);
        let source = format!("relay://{}", mesh.name);
        self.sockets.check_backlog(crate::net::Role::Receive)?;
        let (log, session) = self.sessions.create(topic, params, channel, source)?;
        let tap = Tap::attach(session.log.clone()).map_err(Refusal::from);
        let prepared = tap.and_then(|tap| Ok((tap, session.cross(log, socket, &self.sockets)?)));
        let (tap, gauges) = prepared.inspect_err(|_| self.sessions.remove_if_unused(log))?;
        self.sockets.retain(socket);
        let options = channel.options();
        let timeout = options.timeout.unwrap_or(OUTAGE);
        let config = SourceConfig { destinations, mtu, unattended, timeout, gauges };
        self.tell_mesh(MeshCommand::Send { log, tap, config });
        Ok(log)
    }

    pub(super) fn destinations(&self, publication: Owner) -> Result<Answer, Refusal> {
        let log = self.publications.get(&publication).copied();
        let session = log.and_then(|log| self.sessions.get(log));
        let session =
            session.ok_or_else(|| Refusal::new(Reason::NotFound, "no such publication"))?;
        let circuit = self.mesh.as_ref().zip(log).and_then(|(mesh, log)| mesh.monitor.source(log));
        let known = circuit.map_or_else(Vec::new, |circuit| circuit.destinations);
        let each = session.channel.options().nodes.iter().map(|node| {
            let known = known.iter().find(|destination| destination.node == *node);
            let (reach, at) = known.map(|it| it.reach.clone()).unwrap_or_default();
            (node.clone(), reach, at)
        });
        Ok(Answer::Destinations(each.collect()))
    }

    pub(super) fn on_sent(&mut self, token: Token, outcome: Outcome) {
        let delivery = match outcome {
            Outcome::Delivered => Delivery::Delivered,
            Outcome::NoListener => Delivery::NoListener,
            Outcome::Full => Delivery::Full,
            Outcome::NoRoute => Delivery::NoRoute,
            Outcome::Unknown => Delivery::Unknown,
        };
        self.answer_awaited(token, |_| Answer::Sent(delivery as u8));
    }

    pub(super) fn trace(&mut self, request: Owner, node: &str) -> Result<(), Refusal> {
        let (token, to) = self.mesh()?.await_outcome(request, node)?;
        self.tell_mesh(MeshCommand::Trace { token, to });
        Ok(())
    }

    pub(super) fn on_traced(&mut self, token: Token, trace: Option<Trace>) {
        self.answer_awaited(token, |node| {
            match trace.and_then(|it| serde_json::to_string(&it).ok()) {
                Some(json) => Answer::Report(json),
                None => Answer::refused(
                    Reason::Unreachable,
                    format!("there is no working route to node {node}; see `termline routes`"),
                ),
            }
        });
    }

    fn answer_awaited(&mut self, token: Token, answer: impl FnOnce(&str) -> Answer) {
        if let Some((owner, node)) = self.mesh.as_mut().and_then(|it| it.awaited.remove(&token)) {
            self.clients.reply(owner, answer(&node), None);
        }
    }
}
