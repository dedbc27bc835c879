//! The nodes of a mesh, and the links between them.

mod addresses;
pub(crate) mod file;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

pub(crate) use addresses::{in_family_of, unmapped};
use borsh::{BorshDeserialize, BorshSerialize};
use termline_client::service::Address;

/// The most nodes in a mesh. One datagram must be able to list a node's neighbours.
pub(crate) const MAX_NODES: usize = 256;

/// Identifies a node on the wire. The id is derived from the name alone, so it survives changes to
/// the file.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub(crate) struct NodeId(pub u32);

impl NodeId {
    pub fn of(name: &str) -> Self {
        Self(crc32fast::hash(name.as_bytes()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub name: String,
    pub id: NodeId,
    /// A host name stays one, because it may resolve only later, or to another address.
    pub address: Address,
    /// The index of each neighbour in the topology, with the cost of the link to it.
    pub links: Vec<(usize, u32)>,
}

/// A checked topology file, which is the same on every node of a mesh.
///
/// ```
/// let topology: termline_driver::Topology = r#"
///     routing = "shortest"
///     links = [["a", "b"], ["b", "c"]]
///
///     [nodes]
///     a = { address = "127.0.0.1:7001" }
///     b = { address = "127.0.0.1:7002" }
///     c = { address = "127.0.0.1:7003" }
/// "#.parse()?;
/// # Ok::<(), termline_driver::TopologyError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    pub(crate) routing: &'static str,
    /// The nodes, in the order of the file.
    pub(crate) nodes: Vec<Node>,
    /// The index of each node, sorted by id.
    places: Vec<(NodeId, usize)>,
}

impl Topology {
    /// Reads a topology file. Its host names are looked up by the driver that uses it.
    ///
    /// # Errors
    /// When the file cannot be read or has a mistake, whose line the error gives.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, TopologyError> {
        let path = path.as_ref();
        let text =
            crate::text_file::read(path).map_err(|problem| TopologyError::new(None, problem));
        let loaded = text.and_then(|text| text.parse());
        loaded.map_err(|error| TopologyError { path: Some(path.into()), ..error })
    }

    fn new(routing: &'static str, nodes: Vec<Node>) -> Self {
        let mut places: Vec<_> = nodes.iter().map(|node| node.id).zip(0..).collect();
        places.sort();
        Self { routing, nodes, places }
    }

    pub(crate) fn place_of(&self, id: NodeId) -> Option<usize> {
        let found = self.places.binary_search_by_key(&id, |&(id, _)| id);
        found.ok().map(|at| self.places[at].1)
    }

    /// The node called `name`, or else an error message for the user.
    pub(crate) fn find(&self, name: &str) -> Result<&Node, String> {
        file::place(name, &self.nodes).map(|place| &self.nodes[place])
    }

    pub(crate) fn name_of(&self, id: NodeId) -> String {
        match self.place_of(id) {
            Some(place) => self.nodes[place].name.clone(),
            None => format!("unknown node {:08x}", id.0),
        }
    }

    /// A checksum of the nodes and links. It is equal on nodes whose topology files have the same
    /// meaning.
    pub(crate) fn fingerprint(&self) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        for &(id, place) in &self.places {
            let links = self.nodes[place].links.iter();
            let mut links: Vec<_> = links.map(|&(to, cost)| (self.nodes[to].id.0, cost)).collect();
            links.sort();
            let words = links.into_iter().flat_map(<[u32; 2]>::from);
            [id.0].into_iter().chain(words).for_each(|word| hasher.update(&word.to_le_bytes()));
        }
        hasher.finalize()
    }
}

impl FromStr for Topology {
    type Err = TopologyError;

    fn from_str(text: &str) -> Result<Self, TopologyError> {
        file::parse(text)
    }
}

/// What is wrong with a topology.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TopologyError {
    path: Option<PathBuf>,
    line: Option<usize>,
    problem: String,
}

impl TopologyError {
    pub(crate) fn new(line: Option<usize>, problem: String) -> Self {
        // The TOML parser quotes keys and values as they are.
        Self { path: None, line, problem: crate::text_file::escape_controls(&problem) }
    }

    /// The line of the mistake, counted from 1, if it has one.
    pub fn line(&self) -> Option<usize> {
        self.line
    }
}

impl fmt::Display for TopologyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("bad topology")?;
        self.path.iter().try_for_each(|path| write!(f, " {path:?}"))?;
        self.line.iter().try_for_each(|line| write!(f, ", line {line}"))?;
        write!(f, ": {}", self.problem)
    }
}

impl std::error::Error for TopologyError {}
