//! `termline archive list` and `termline record list`.

use std::path::Path;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize, Serializer};
use termline_client::Client;
use termline_driver::Report;
use termline_driver::stats::Stats;

use super::Selection;
use crate::cli::Failure;
use crate::cli::arguments::{mesh_client, node_name};
use crate::cli::console::{note, print, print_json};
use crate::cli::table::{row, sections, table};

type Listing = termline_driver::Listing<Time>;

/// It is read as nanoseconds since 1970, and written as RFC 3339.
#[derive(Clone, Copy, Default, Deserialize)]
struct Time(i64);

#[derive(Debug, clap::Args)]
#[group(id = "listing")]
pub struct Args {
    #[command(flatten)]
    selection: Selection,

    /// List the recordings of this node of the mesh
    #[arg(long, value_parser = node_name)]
    node: Option<String>,
}

/// Lists the recordings. An unreadable recording is an error, but the others are still listed.
pub fn run(dir: &Path, given: Option<&Path>, args: Args, json: bool) -> Result<(), Failure> {
    let listings = match (args.node, given) {
        (Some(_), Some(_)) => {
            return Err(Failure::usage("--node contradicts --archive; remove one of them"));
        }
        (Some(node), None) => {
            let report = Report::Recordings(args.selection.name);
            let listings: Vec<Listing> = report.fetch(&mesh_client(dir)?, &node)?;
            if listings.is_empty() {
                note(format_args!("there are no recordings on node {node}"));
            }
            listings
        }
        (None, _) => {
            let archive = super::locate(dir, given)?;
            let running = match given {
                Some(_) => Vec::new(),
                None => Stats::fetch(&Client::connect_to(dir)?)?.recordings,
            };
            Listing::all(&archive, &args.selection.names(&archive)?, &running)
        }
    };
    if json {
        print_json(&listings)?;
    } else {
        let headings = [
            "NAME",
            "STATE",
            "CHANNEL",
            ">STREAM",
            ">MESSAGES",
            ">FIRST",
            ">SIZE",
            "FROM",
            "UNTIL",
        ];
        print(&table(headings, listings.iter().flat_map(rows)))?;
        let mirrored = listings.iter().filter_map(|it| Some((&*it.name, it.mirroring.as_ref()?)));
        print(&sections(&[("Mirrors", crate::cli::mirroring::copies(mirrored))]))?;
    }
    let mut outcome = Ok(());
    for error in listings.iter().filter_map(|listing| listing.error.as_ref()) {
        note(format_args!("error: {error}"));
        outcome = Err(Failure::Reported);
    }
    outcome
}

/// The recording's row, and one for each further channel.
fn rows(listing: &Listing) -> impl Iterator<Item = [String; 9]> {
    let Listing { name, state, messages, first_sequence, .. } = listing;
    let channel = listing.channel.as_deref().unwrap_or_default();
    let stream = listing.stream.map(|stream| stream.to_string()).unwrap_or_default();
    let size = ByteSize(listing.bytes);
    let [from, until] = [listing.first_time, listing.latest_time].map(|time| {
        time.and_then(Time::timestamp).map(|time| format!("{time:.0}")).unwrap_or_default()
    });
    let first =
        row([name, state, &channel, &stream, messages, first_sequence, &size, &from, &until]);
    let others = listing.channels.iter().skip(1);
    let others = others.map(|(it, stream)| row([&"", &"", it, stream, &"", &"", &"", &"", &""]));
    [first].into_iter().chain(others)
}

impl Time {
    fn timestamp(self) -> Option<jiff::Timestamp> {
        jiff::Timestamp::from_nanosecond(self.0.into()).ok()
    }
}

impl From<i64> for Time {
    fn from(nanoseconds: i64) -> Self {
        Self(nanoseconds)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.timestamp().map(|time| time.to_string()).serialize(serializer)
    }
}
