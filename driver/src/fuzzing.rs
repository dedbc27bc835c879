//! What the targets in `fuzz` need of this crate's internals.

use std::net::{IpAddr, SocketAddr};

use termline_client::service::Address;

pub use crate::secure::pair::forge_sealed;
pub use crate::sim::Rig;
use crate::topology::{MAX_NODES, file};
use crate::{Topology, TopologyError};

/// Reads a topology file without looking up any name, and checks what a mesh relies on.
pub fn topology(bytes: &[u8]) -> Result<Topology, TopologyError> {
    let look_up = |Address { host, port }: &Address| match host.parse::<IpAddr>() {
        Ok(ip) => Ok(SocketAddr::new(ip, *port)),
        Err(_) if host.ends_with(".test") => Ok(([192, 0, 2, host.len() as u8], *port).into()),
        Err(_) => Err("there is no such host".into()),
    };
    let topology = file::parse(&crate::text_file::decode(bytes), look_up)?;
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
