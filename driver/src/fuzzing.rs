//! What the targets in `fuzz` need of this crate's internals.

pub use crate::conductor::fuzzing::topic_message;
pub use crate::secure::pair::forge_sealed;
pub use crate::sim::Rig;
use crate::topology::{MAX_NODES, file};
use crate::{Topology, TopologyError};

/// Reads a topology file, and checks what a mesh relies on.
pub fn topology(bytes: &[u8]) -> Result<Topology, TopologyError> {
    let topology = file::parse(&crate::text_file::decode(bytes))?;
    assert!((1..=MAX_NODES).contains(&topology.nodes.len()));
    for (place, node) in topology.nodes.iter().enumerate() {
        assert_eq!(topology.place_of(node.id), Some(place));
        assert_eq!(topology.find(&node.name), Ok(node));
        assert_eq!(node.links.is_empty(), topology.nodes.len() == 1);
        for &(to, cost) in &node.links {
            let back = topology.nodes[to].links.iter().filter(|link| link.0 == place);
            assert!(to != place && cost > 0 && back.count() == 1);
        }
    }
    std::hint::black_box(topology.fingerprint());
    Ok(topology)
}
