//! Reading a topology file. Every routing mode comes down to links with a cost in each direction.

use std::collections::BTreeMap;

use serde::Deserialize;
use termline_client::control::check_node_name;
use termline_client::service::Address;
use toml::{Spanned, Value};

use super::addresses::{is_host_name, normalized};
use super::{MAX_NODES, Node, NodeId, Topology, TopologyError};
use crate::text_file;

const MODES: [&str; 4] = ["shortest", "direct", "ring", "fat-tree"];
const MAX_COST: i64 = 1_000_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    routing: Option<Spanned<String>>,
    #[serde(default)]
    links: Vec<Spanned<Vec<Value>>>,
    #[serde(default)]
    groups: Vec<Vec<Spanned<String>>>,
    #[serde(default)]
    nodes: BTreeMap<Spanned<String>, NodeEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { address = \"HOST:PORT\" }")]
struct NodeEntry {
    address: Spanned<String>,
}

/// The offset of a problem in the file, and its description.
type Mistake = (usize, String);

pub(crate) fn parse(text: &str) -> Result<Topology, TopologyError> {
    let text = &text_file::tidy(text);
    let line = |offset| text_file::line_at(text, offset);
    let file =
        text_file::parse(text).map_err(|(line, problem)| TopologyError::new(line, problem))?;
    build(file).map_err(|(offset, problem)| TopologyError::new(Some(line(offset)), problem))
}

fn build(file: File) -> Result<Topology, Mistake> {
    let given = file.routing.unwrap_or(Spanned::new(0..0, MODES[0].into()));
    let Some(routing) = MODES.into_iter().find(|mode| mode.eq_ignore_ascii_case(given.get_ref()))
    else {
        let problem = format!("unknown routing {:?}; write one of {MODES:?}", given.get_ref());
        return Err((given.span().start, problem));
    };
    let mut entries = Vec::from_iter(file.nodes);
    entries.sort_by_key(|(name, _)| name.span().start);
    let mut nodes = Vec::new();
    for (name, entry) in &entries {
        nodes.push(node(name, entry, &nodes)?);
    }
    if nodes.is_empty() {
        return Err((0, "it has no nodes; list them under [nodes]".into()));
    }

    // Links and groups are checked in every mode, so that changing the mode uncovers no old
    // mistake.
    let (listed, groups) = (links(&file.links, &nodes)?, groups(&file.groups, &nodes)?);
    let count = nodes.len();
    let pairs = (0..count).flat_map(|a| (0..a).map(move |b| (b, a)));
    let links: Vec<_> = match routing {
        "direct" => pairs.map(|(a, b)| (a, b, [1, 1])).collect(),
        "ring" if count <= 2 => pairs.map(|(a, b)| (a, b, [1, 1])).collect(),
        // One step backwards costs more than any route forwards.
        "ring" => (0..count).map(|a| (a, (a + 1) % count, [1, count as u32])).collect(),
        "fat-tree" => {
            let linked = |&(a, b): &_| groups[a] == groups[b] || (groups[a], groups[b]) == (a, b);
            pairs.filter(linked).map(|(a, b)| (a, b, [1, 1])).collect()
        }
        _ => listed,
    };
    for (a, b, [there, back]) in links {
        nodes[a].links.push((b, there));
        nodes[b].links.push((a, back));
    }
    match unreachable_node(&nodes) {
        None => Ok(Topology::new(routing, nodes)),
        Some((place, problem)) => Err((entries[place].0.span().start, problem)),
    }
}

fn node(name: &Spanned<String>, entry: &NodeEntry, earlier: &[Node]) -> Result<Node, Mistake> {
    let (at, name, given) = (name.span().start, name.get_ref(), entry.address.get_ref());
    if earlier.len() == MAX_NODES {
        return Err((at, format!("it has more than the limit of {MAX_NODES} nodes")));
    }
    check_node_name(name).map_err(|problem| (at, problem))?;
    let id = NodeId::of(name);
    if let Some(other) = earlier.iter().find(|other| other.id == id) {
        return Err((at, format!("{name:?} has the checksum of {:?}; rename one", other.name)));
    }

    let at = entry.address.span().start;
    let address = given.trim().parse::<Address>().map_err(|problem| (at, problem))?;
    let node = Node { name: name.clone(), id, address: normalized(address), links: Vec::new() };
    let (address, ip) = (&node.address, node.literal_address().map(|it| it.ip()));
    if node.is_ipv6().is_none() && !is_host_name(&address.host) {
        return Err((
            at,
            format!("{:?} is no address or host name; check its spelling", address.host),
        ));
    }
    if address.port == 0 || ip.is_some_and(|ip| ip.is_unspecified() || ip.is_multicast()) {
        return Err((at, format!("others cannot send to {given:?}; give the node's own address")));
    }
    match earlier.iter().find(|other| other.address == *address) {
        Some(Node { name, .. }) => {
            Err((at, format!("{address} is also the address of {name:?}; give each its own")))
        }
        None => Ok(node),
    }
}

/// The index of the node called `name`, or else a message that suggests the most similar name.
pub(super) fn place(name: &str, nodes: &[Node]) -> Result<usize, String> {
    let names = || nodes.iter().map(|node| &*node.name);
    names().position(|known| known == name).ok_or_else(|| {
        let shown: String = name.chars().take(80).collect();
        let nearest = names().min_by_key(|known| strsim::damerau_levenshtein(&shown, known));
        format!(
            "the topology has no node {shown:?}; did you mean {:?}?",
            nearest.unwrap_or_default()
        )
    })
}

fn links(
    given: &[Spanned<Vec<Value>>],
    nodes: &[Node],
) -> Result<Vec<(usize, usize, [u32; 2])>, Mistake> {
    let mut links = BTreeMap::new();
    for link in given {
        let mistake = |problem: String| (link.span().start, problem);
        let (a, b, cost) = match &link.get_ref()[..] {
            [Value::String(a), Value::String(b)] => (a, b, 1),
            [Value::String(a), Value::String(b), Value::Integer(cost @ 1..=MAX_COST)] => {
                (a, b, *cost as u32)
            }
            _ => {
                return Err(mistake(format!(
                    r#"a link is ["a", "b"], or ["a", "b", COST] with a cost from 1 to {MAX_COST}"#
                )));
            }
        };
        let (from, to) = (place(a, nodes).map_err(mistake)?, place(b, nodes).map_err(mistake)?);
        if from == to {
            return Err(mistake(format!("{a:?} is linked to itself; name another node")));
        }
        if links.insert((from.min(to), from.max(to)), cost).is_some_and(|other| other != cost) {
            return Err(mistake(format!("the link of {a:?} and {b:?} has two costs; keep one")));
        }
    }
    Ok(links.into_iter().map(|((a, b), cost)| (a, b, [cost; 2])).collect())
}

/// The leader of each node's group. A node that is in no group is its own leader.
fn groups(given: &[Vec<Spanned<String>>], nodes: &[Node]) -> Result<Vec<usize>, Mistake> {
    let mut leaders = vec![None; nodes.len()];
    for group in given {
        let mut leader = None;
        for member in group {
            let (at, name) = (member.span().start, member.get_ref());
            let member = place(name, nodes).map_err(|problem| (at, problem))?;
            if leaders[member].replace(*leader.get_or_insert(member)).is_some() {
                return Err((at, format!("{name:?} is listed twice in groups; keep one")));
            }
        }
    }
    Ok(leaders.into_iter().enumerate().map(|(own, leader)| leader.unwrap_or(own)).collect())
}

/// A node that cannot be reached, and why.
fn unreachable_node(nodes: &[Node]) -> Option<(usize, String)> {
    let family = nodes.iter().find_map(Node::is_ipv6);
    let foreign = |node: &Node| node.is_ipv6().is_some_and(|ipv6| Some(ipv6) != family);
    if let Some(place) = nodes.iter().position(foreign) {
        return Some((place, "IPv4 and IPv6 addresses are mixed; use one family".into()));
    }
    // Start from a node that has links, so that the error names the node that has none.
    let start = nodes.iter().position(|node| !node.links.is_empty()).unwrap_or(0);
    let (mut reached, mut next) = (vec![false; nodes.len()], vec![start]);
    while let Some(place) = next.pop() {
        if !std::mem::replace(&mut reached[place], true) {
            next.extend(nodes[place].links.iter().map(|&(to, _)| to));
        }
    }
    let place = reached.iter().position(|&reached| !reached)?;
    let (name, from) = (&nodes[place].name, &nodes[start].name);
    Some((place, format!("{name:?} is unreachable from {from:?}; add a link to it")))
}
