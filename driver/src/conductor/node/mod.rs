//! The driver as a node of a mesh: its socket, its topology, and the outcomes of datagrams and
//! traces.

mod listening;
mod neighbours;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use listening::{Listening, loop_address};
pub(crate) use listening::{check_bind, listens_at};
pub(crate) use neighbours::NeighbourLookup;
use neighbours::NeighbourNames;
use termline_client::control::Answer;
use termline_client::{Channel, Delivery, Reason};

use super::clients::Clients;
use super::problems::Problems;
use super::sockets::Sockets;
use super::{Owner, Refusal, Result};
use crate::protocol::mesh::{Limits, MeshCommand, MeshConfig, Monitor};
use crate::protocol::{Command, Outcome, SocketId, Token};
use crate::stats::Trace;
use crate::topology::NodeId;
use crate::{DriverError, DriverOptions, Topology};

/// How long the ends of a circuit wait for a route, unless their channels say otherwise.
pub(super) const ROUTE_TIMEOUT: Duration = Duration::from_secs(30);
/// The most datagrams and traces that may wait for their outcomes.
const MAX_AWAITED: usize = 16_384;

pub(super) struct MeshNode {
    pub name: String,
    pub monitor: Arc<Monitor>,
    pub topology: Arc<Topology>,
    pub socket: SocketId,
    pub neighbours: NeighbourNames,
    /// The requests that wait for the outcome of a datagram or a trace, each with the name of its
    /// target node.
    pub awaited: HashMap<Token, (Owner, String)>,
    tokens: u64,
}

impl MeshNode {
    /// Opens the node's socket and has the engine join the mesh, if `options` name a mesh.
    pub fn join(
        options: &DriverOptions,
        sockets: &mut Sockets,
        problems: &mut Problems,
    ) -> Result<Option<Self>, DriverError> {
        let Some((name, topology)) = options.mesh.clone() else { return Ok(None) };
        let failed = |cause| DriverError::io("join the mesh")(std::io::Error::other(cause));
        let node = topology.find(&name).map_err(failed)?;
        let (me, Listening { bind, ipv6, reason }) =
            (node.id, Listening::choose(node, &topology, options.bind));
        let socket = sockets.open_mesh(bind, options.bind.is_none());
        let socket = socket.map_err(|it| failed(it.into_message()))?;
        if let Some(reason) = reason {
            problems.note(format!(
                "node {name} listens on {bind}, because {reason}; --bind chooses an address"
            ));
        }
        let mut neighbours = NeighbourNames::new(ipv6);
        neighbours.set_topology(&topology, me);
        let (topology, monitor) = (Arc::new(topology), Arc::new(Monitor::default()));
        let buffer = sockets.socket(socket).receive_buffer;
        let limits = Limits { relay_memory: options.max_relay_memory, buffer };
        monitor.show_start(&topology, me);
        let address = loop_address(bind);
        let config = MeshConfig {
            me,
            topology: topology.clone(),
            socket,
            address,
            limits,
            monitor: monitor.clone(),
        };
        sockets.command(socket, Command::Join(config));
        Ok(Some(Self {
            name,
            monitor,
            topology,
            socket,
            neighbours,
            awaited: HashMap::new(),
            tokens: 0,
        }))
    }

    pub fn id(&self) -> NodeId {
        NodeId::of(&self.name)
    }

    /// Tells the engine that the node's socket has been replaced.
    pub fn on_reopened(&self, sockets: &Sockets) {
        let address = loop_address(sockets.socket(self.socket).address);
        sockets.command(self.socket, Command::Mesh(MeshCommand::Rebound(address)));
    }

    pub fn set_topology(&mut self, sockets: &Sockets, topology: Topology) {
        self.neighbours.set_topology(&topology, self.id());
        self.topology = Arc::new(topology);
        sockets.command(self.socket, Command::Mesh(MeshCommand::Reload(self.topology.clone())));
    }

    /// Checks that a subscription's channel names this node, and returns the node's socket.
    pub fn endpoint(&self, channel: &Channel) -> Result<SocketId> {
        if !self.nodes_of(channel)?.contains(&self.id()) {
            let problem = format!("it must name the receiver's node, which here is {}", self.name);
            return Err(Refusal::channel(channel, &problem));
        }
        Ok(self.socket)
    }

    fn find(&self, node: &str) -> Result<NodeId> {
        self.topology.find(node).map(|node| node.id).map_err(Refusal::address)
    }

    /// The nodes that a relay channel names, sorted.
    pub fn nodes_of(&self, channel: &Channel) -> Result<Vec<NodeId>> {
        let nodes = channel.options().nodes.iter().map(|node| self.find(node));
        let mut nodes = nodes.collect::<Result<Vec<_>, _>>()?;
        nodes.sort();
        Ok(nodes)
    }

    pub fn await_outcome(&mut self, owner: Owner, node: &str) -> Result<(Token, NodeId)> {
        let id = self.find(node)?;
        if self.awaited.len() >= MAX_AWAITED {
            let message = format!("{MAX_AWAITED} datagrams are on their way; wait for some");
            return Err(Refusal::limit(message));
        }
        self.tokens += 1;
        self.awaited.insert(Token(self.tokens), (owner, node.into()));
        Ok((Token(self.tokens), id))
    }

    pub fn on_sent(&mut self, clients: &mut Clients, token: Token, outcome: Outcome) {
        let Some((owner, _)) = self.awaited.remove(&token) else { return };
        let delivery = match outcome {
            Outcome::Delivered => Delivery::Delivered,
            Outcome::NoListener => Delivery::NoListener,
            Outcome::Full => Delivery::Full,
            Outcome::NoRoute => Delivery::NoRoute,
            Outcome::Unknown => Delivery::Unknown,
        };
        clients.reply(owner, Answer::Sent(delivery as u8), None);
    }

    pub fn on_traced(&mut self, clients: &mut Clients, token: Token, trace: Option<Trace>) {
        let Some((owner, node)) = self.awaited.remove(&token) else { return };
        let message = format!("there is no working route to node {node}; see `termline routes`");
        let json = trace.and_then(|trace| serde_json::to_string(&trace).ok());
        let answer = json.map_or(Answer::refused(Reason::Unreachable, message), Answer::Report);
        clients.reply(owner, answer, None);
    }
}
