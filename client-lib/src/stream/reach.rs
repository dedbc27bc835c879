//! Whether a relayed publication reaches each of its destinations.

use std::fmt;

/// Whether messages reach a node, and why not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reach {
    /// A circuit is being built, or rebuilt.
    Binding = 0,
    /// Messages reach the node.
    Connected = 1,
    /// Nobody on the node subscribes to the stream.
    NoSubscriber = 2,
    /// No working links lead to the node.
    NoRoute = 3,
    /// A relay has no room for the circuit.
    RelayFull = 4,
    /// The route is too long, or goes round in a circle.
    HopLimit = 5,
    /// The node cannot make a log for the session.
    NoResources = 6,
}

/// One node that a `relay://` publication is for. It displays as a sentence.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Destination {
    /// The node.
    pub node: String,
    /// Whether messages reach the node.
    pub reach: Reach,
    /// The node that reported `reach`.
    pub reported_by: String,
}

impl Destination {
    #[doc(hidden)]
    pub fn new(node: String, code: u8, reported_by: String) -> Self {
        use Reach::*;
        let known = [Connected, NoSubscriber, NoRoute, RelayFull, HopLimit, NoResources];
        let reach = known.into_iter().find(|&reach| reach as u8 == code).unwrap_or(Binding);
        Self { node, reach, reported_by }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { node, reported_by: at, .. } = self;
        match self.reach {
            Reach::Binding => write!(f, "building a circuit to {node}"),
            Reach::Connected => write!(f, "connected to {node}"),
            Reach::NoSubscriber => write!(f, "nobody on {node} subscribes to the stream"),
            Reach::NoRoute => write!(f, "no route from {at} to {node}; see `termline routes`"),
            Reach::RelayFull => write!(
                f,
                "the relay {at} has no room for a circuit to {node}; \
                 raise its max-relay-memory, or lower term-length"
            ),
            Reach::HopLimit => write!(
                f,
                "the route to {node} reached its hop limit at {at}; check that all topologies agree"
            ),
            Reach::NoResources => {
                write!(f, "{node} cannot make a log for the session; see `termline stat` there")
            }
        }
    }
}
