//! The statistics of a mesh node.

use serde::{Deserialize, Serialize};

use crate::control::Command;
use crate::{Client, Destination, Error, Reach};

/// A node's view of its mesh.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MeshStats {
    /// The node's name.
    pub node: String,
    /// The node's address in the topology.
    pub address: String,
    /// The address that the node's single mesh port is bound to.
    pub bound: String,
    /// The routing mode.
    pub routing: String,
    /// The links to the node's neighbours.
    pub links: Vec<LinkStats>,
    /// The route to each other node.
    pub routes: Vec<RouteStats>,
    /// The circuits that start, pass through or end here.
    pub circuits: Vec<CircuitStats>,
    /// How many circuit hops the node has allocated an id for.
    pub forwarding_entries: u64,
    /// The bytes reserved for the circuits that pass through.
    pub reserved_bytes: u64,
    /// How many peers the node keeps exactly-once datagram state for.
    pub datagram_records: u64,
    /// How many ports are open for datagrams and listeners, the driver's own included.
    pub ports: u64,
}

/// The link to one neighbour.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LinkStats {
    /// The neighbour.
    pub node: String,
    /// The address that the neighbour is at, or its host name until that has been resolved.
    pub address: String,
    /// Whether the link works in both directions.
    pub up: bool,
    /// The smoothed round-trip time, while the link is up.
    pub round_trip_ns: Option<u64>,
}

/// The route to one node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RouteStats {
    /// The node.
    pub node: String,
    /// The nodes on the way, from the next hop to the node itself. Empty if there is no route.
    pub path: Vec<String>,
    /// The sum of the links' costs.
    pub cost: Option<u64>,
}

/// One node's part in a circuit.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CircuitStats {
    /// `source`, `relay` or `destination`.
    pub role: String,
    /// The node that publishes.
    pub origin: String,
    /// The stream id.
    pub stream: i32,
    /// The session id.
    pub session: i32,
    /// How many circuits have been built for the session, counting this one.
    pub generation: u64,
    /// The neighbour that the circuit comes from. A destination that is cut off has none.
    pub upstream: Option<String>,
    /// The neighbours that the circuit continues to.
    pub downstream: Vec<String>,
    /// The length of a relay's log.
    pub reserved_bytes: u64,
    /// At the source, the status of each destination.
    pub destinations: Vec<DestinationStats>,
}

impl CircuitStats {
    /// Why messages do not get through the circuit, or `None` if they do.
    pub fn obstacle(&self) -> Option<String> {
        if self.role == "destination" && self.upstream.is_none() {
            return Some(format!("cut off from {}, waiting for a new circuit", self.origin));
        }
        let unreached = self.destinations.iter().filter(|destination| !destination.connected);
        let reasons = Vec::from_iter(unreached.map(|destination| &*destination.status));
        (!reasons.is_empty()).then(|| reasons.join("; "))
    }
}

/// One destination of a circuit.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DestinationStats {
    /// The node.
    pub node: String,
    /// Whether messages reach the node.
    pub connected: bool,
    /// The destination's status as a sentence, with the cause if messages do not reach it.
    pub status: String,
    /// Whether the node is one that publishers wait for when the log is full.
    pub sets_pace: bool,
    #[doc(hidden)]
    #[serde(skip)]
    pub reach: (u8, String),
}

impl DestinationStats {
    #[doc(hidden)]
    pub fn new(node: String, reach: Reach, at: String) -> Self {
        let status = Destination::new(node.clone(), reach as u8, at.clone()).to_string();
        let connected = reach == Reach::Connected;
        Self { node, connected, status, sets_pace: false, reach: (reach as u8, at) }
    }
}

/// The route that a probe took to a node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Trace {
    /// Each hop, in order.
    pub hops: Vec<HopStats>,
    /// The probe's round-trip time.
    pub round_trip_ns: u64,
}

/// One hop of a [`Trace`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HopStats {
    /// The node that the hop leads to.
    pub node: String,
    /// The smoothed round-trip time of the hop's link.
    pub round_trip_ns: u64,
}

impl Trace {
    /// Asks `client`'s driver to send a probe along its route to `node`.
    ///
    /// # Errors
    /// [`Error::Refused`] when the driver is in no mesh, does not know the node, has no route to it
    /// or gets no answer within 3 s.
    pub fn fetch(client: &Client, node: &str) -> Result<Self, Error> {
        super::report(client, Command::Trace { node: node.into() })
    }
}
