//! `termline routes` and `termline trace`.

use std::path::Path;
use std::time::Duration;

use termline_client::Client;
use termline_driver::stats::{MeshStats, Stats, Trace};

use super::Failure;
use super::console::{counted, escaped, print, print_json};
use super::table::{Table, row, sections, table};

const EXAMPLES: &str = "\
Examples:
  termline routes
  termline routes c       the same as `termline trace c`
  termline routes --json | jq '.links[] | select(.up | not) | .node'";

/// Show this node's links and routes in its mesh, or trace one route
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Send a probe to this node, and show each hop with its round trip
    pub node: Option<String>,

    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

/// Send a probe through the mesh to a node, and show each hop with its round trip
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:\n  termline trace c\n  termline trace c --json")]
pub struct TraceArgs {
    /// The node, by its name in the topology
    pub node: String,

    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

pub fn run(dir: &Path, node: Option<String>, json: bool) -> Result<(), Failure> {
    let client = Client::connect_to(dir)?;
    let mesh = Stats::fetch(&client)?.mesh.ok_or(Failure::NoMesh)?;
    match node {
        Some(node) if json => print_json(&Trace::fetch(&client, &node)?),
        Some(node) => print(&trace(&mesh.node, &node, &Trace::fetch(&client, &node)?)),
        None if json => print_json(&mesh),
        None => {
            let MeshStats { node, address, bound, routing, .. } = &mesh;
            let elsewhere = !bound.is_empty() && bound != address;
            let bound = if elsewhere { format!(" (bound to {bound})") } else { String::new() };
            let heading = escaped(&format!("Node {node} at {address}{bound}, routing {routing}"));
            let tables =
                sections(&[("Links", links(&mesh).to_string()), ("Routes", routes(&mesh))]);
            print(&format!("{heading}\n{tables}"))
        }
    }
}

pub fn links(mesh: &MeshStats) -> Table {
    let rows = mesh.links.iter().map(|link| {
        let state = if link.up { "up" } else { "down" };
        let round_trip = link.round_trip_ns.map(round_trip).unwrap_or_default();
        row([&link.node, &link.address, &state, &round_trip])
    });
    Table::new(["NEIGHBOUR", "ADDRESS", "STATE", ">ROUND TRIP"], rows)
}

fn routes(mesh: &MeshStats) -> String {
    let rows = mesh.routes.iter().map(|route| match route.cost {
        Some(cost) => {
            let path = format!("{} > {}", mesh.node, route.path.join(" > "));
            row([&route.node, &route.path.len(), &cost, &path])
        }
        None => row([&route.node, &"", &"", &"no route"]),
    });
    table(["NODE", ">HOPS", ">COST", "PATH"], rows)
}

fn trace(from: &str, to: &str, trace: &Trace) -> String {
    let (hops, total) = (counted(trace.hops.len(), "hop"), round_trip(trace.round_trip_ns));
    let heading = escaped(&format!("From {from} to {to}: {hops}, there and back in {total}"));
    let starts = std::iter::once(from).chain(trace.hops.iter().map(|hop| &*hop.node));
    let rows = (1_u32..).zip(starts).zip(&trace.hops).map(|((number, start), hop)| {
        row([&number, &start, &hop.node, &round_trip(hop.round_trip_ns)])
    });
    let hops = table([">HOP", "FROM", "TO", ">ROUND TRIP"], rows);
    format!("{heading}\n{}", sections(&[("Hops", hops)]))
}

pub fn round_trip(nanos: u64) -> String {
    format!("{:.1?}", Duration::from_nanos(nanos))
}
