//! The nodes of a mesh, joined by a cable for each link and by nothing else.

use std::net::SocketAddr;

use serde_json::Value;

use crate::lan::Machine;
use crate::namespace::Namespace;
use crate::support::{links, topology};

fn name(place: usize) -> &'static str {
    &"abcdefgh"[place..=place]
}

pub fn address(name: &str) -> SocketAddr {
    SocketAddr::from(([10, 8, 0, name.as_bytes()[0] - b'a' + 1], 7000))
}

/// The nodes `a`, `b` and so on, with the links of `pairs`, once all have their routes. On each,
/// the device `eth-x` leads to the neighbour `x`. No kernel forwards, or has a route any further.
pub fn wire<const N: usize>(pairs: &str) -> [Machine; N] {
    let namespaces: [_; N] = std::array::from_fn(|_| Namespace::new());
    let of = |name: &str| &namespaces[usize::from(name.as_bytes()[0] - b'a')];
    for (one, other) in pairs.split(' ').map(|pair| pair.split_at(1)) {
        let pid = of(other).pid();
        of(one).run(&format!("ip link add eth-{other} type veth peer name eth-{one} netns {pid}"));
        for (near, far) in [(one, other), (other, one)] {
            // Without offloads a batch is cut up as it leaves, so that filters meet single datagrams.
            of(near).run(&format!(
                "echo 0 > /proc/sys/net/ipv4/ip_forward
                 ip address add {} peer {} dev eth-{far}
                 ip link set eth-{far} up
                 ethtool --offload eth-{far} tx-udp-segmentation off gso off gro off",
                address(near).ip(),
                address(far).ip()
            ));
        }
    }
    let file = topology(&links(pairs), (0..N).map(name).map(|name| (name, address(name))));
    let mut names = (0..N).map(name);
    let machines = namespaces.map(|namespace| {
        let mut host = namespace.host();
        host.write("mesh.toml", &file);
        host.start_driver(&["--node", names.next().unwrap(), "--topology", "mesh.toml"]);
        Machine { host, namespace, port: None }
    });
    machines.iter().for_each(|machine| machine.wait_for_routes());
    machines
}

impl Machine {
    /// Whether its kernel has any way to send to a node.
    pub fn reaches(&self, node: &str) -> bool {
        !self.namespace.run(&format!("ip route get {} || true", address(node).ip())).is_empty()
    }

    /// The bytes that it has put on the cable to a neighbour.
    pub fn bytes_to(&self, neighbour: &str) -> u64 {
        let json = self.namespace.run(&format!("ip -json -stats link show eth-{neighbour}"));
        let devices: Value = serde_json::from_str(&json).unwrap();
        devices[0]["stats64"]["tx"]["bytes"].as_u64().unwrap()
    }
}
