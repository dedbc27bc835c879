//! Hosts that are the nodes of a mesh, on loopback.

use std::net::SocketAddr;
use std::ops::{Index, IndexMut};

use super::{Host, free_address, wait_until};

/// The text of a topology file: `head`, and then the nodes.
pub fn topology<'a>(head: &str, nodes: impl IntoIterator<Item = (&'a str, SocketAddr)>) -> String {
    let line = |(name, address)| format!("{name} = {{ address = \"{address}\" }}\n");
    format!("{head}\n\n[nodes]\n{}", String::from_iter(nodes.into_iter().map(line)))
}

/// The `links` of a topology, from pairs of one-letter names such as `"ab bc"`.
pub fn links(pairs: &str) -> String {
    let pair = |pair: &str| format!("[{:?}, {:?}]", &pair[..1], &pair[1..]);
    format!("links = [{}]", Vec::from_iter(pairs.split(' ').map(pair)).join(", "))
}

/// Nodes with one-letter names, by which it is indexed.
pub struct Mesh {
    nodes: Vec<(String, SocketAddr, Host)>,
}

impl Mesh {
    /// Starts the nodes that `pairs` link, and waits until each has a route to every other.
    pub fn start(pairs: &str) -> Self {
        let mut names = Vec::from_iter(pairs.chars().filter(char::is_ascii_alphabetic));
        names.sort();
        names.dedup();
        Self::start_with(&String::from_iter(&names), &links(pairs))
    }

    /// As [`Mesh::without_drivers`], and then starts them and waits for their routes.
    pub fn start_with(names: &str, head: &str) -> Self {
        let mut mesh = Self::without_drivers(names, head);
        names.chars().for_each(|name| mesh.start_node(&name.to_string(), &[]));
        mesh.wait_for_routes();
        mesh
    }

    /// A node for each letter of `names`, with a topology that begins with `head`.
    pub fn without_drivers(names: &str, head: &str) -> Self {
        let node = |name: char| (name.to_string(), free_address(), Host::without_driver());
        let mesh = Self { nodes: names.chars().map(node).collect() };
        mesh.write_topology(head);
        mesh
    }

    /// Gives every node a `mesh.toml` that begins with `head`.
    pub fn write_topology(&self, head: &str) {
        let text = topology(head, self.nodes.iter().map(|(name, at, _)| (&name[..], *at)));
        self.hosts().for_each(|host| host.write("mesh.toml", &text));
    }

    /// Starts a node's driver, or starts it again, with further arguments.
    pub fn start_node(&mut self, name: &str, args: &[&str]) {
        self[name].start_driver(&[&["--node", name, "--topology", "mesh.toml"], args].concat());
    }

    pub fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.nodes.iter().map(|(_, _, host)| host)
    }

    pub fn address(&self, name: &str) -> SocketAddr {
        self.nodes[self.place(name)].1
    }

    /// Waits until every link is up, and every node has a route to every other.
    #[track_caller]
    pub fn wait_for_routes(&self) {
        self.hosts().for_each(Host::wait_for_routes);
    }

    fn place(&self, name: &str) -> usize {
        self.nodes.iter().position(|(other, ..)| other == name).expect("a node of the mesh")
    }
}

impl Host {
    /// Waits until this node's links are up, and it has a route to every other.
    #[track_caller]
    pub fn wait_for_routes(&self) {
        wait_until("routes to all nodes", || {
            let mesh = self.stats().mesh.unwrap();
            mesh.links.iter().all(|link| link.up)
                && mesh.routes.iter().all(|route| !route.path.is_empty())
        });
    }

    /// Waits until this node's route to `node` passes the one-letter nodes of `path`.
    #[track_caller]
    pub fn wait_for_path(&self, node: &str, path: &str) {
        wait_until(&format!("the route {path:?} to {node}"), || {
            let routes = self.stats().mesh.unwrap().routes;
            routes.iter().any(|route| route.node == node && route.path.concat() == path)
        });
    }

    /// The neighbour that this node's only circuit goes on to, if it has one.
    pub fn next_hop(&self) -> Option<String> {
        self.stats().mesh?.circuits.pop()?.downstream.pop()
    }
}

impl Index<&str> for Mesh {
    type Output = Host;

    fn index(&self, name: &str) -> &Host {
        &self.nodes[self.place(name)].2
    }
}

impl IndexMut<&str> for Mesh {
    fn index_mut(&mut self, name: &str) -> &mut Host {
        let place = self.place(name);
        &mut self.nodes[place].2
    }
}
