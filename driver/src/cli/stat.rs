//! `termline stat`.

use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use termline_client::Client;
use termline_client::service::units;
use termline_driver::stats::{
    MeshStats, PublisherStats, ReaderStats, RecordingStats, SessionStats, Stats,
};

use super::console::{counted, print, print_json};
use super::table::{sections, table};
use super::{Failure, routes};

const EXAMPLES: &str = "\
Examples:
  termline stat
  termline stat --json | jq '.sessions[] | {channel, stream, lag}'";

/// Show the driver's streams, who holds them back, circuits, losses and errors
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print everything as one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    let stats = Stats::fetch(&Client::connect_to(dir)?)?;
    if args.json {
        return print_json(&stats);
    }
    let overview = [("Diagnosis", diagnosis(&stats)), ("Sessions", sessions(&stats))];
    let tables = Vec::from_iter(overview.into_iter().chain(details(&stats)));
    print(&format!("{}\n{}", heading(&stats, dir), sections(&tables)))
}

pub fn heading(stats: &Stats, dir: &Path) -> String {
    let node = stats.mesh.as_ref().map(|mesh| format!(", node {}", mesh.node));
    format!(
        "Driver {} in {dir:?}{}: up {}, {}, {}, {}",
        stats.pid,
        node.unwrap_or_default(),
        age(stats.uptime_seconds),
        counted(stats.clients.saturating_sub(1), "other client"),
        counted(stats.sessions.len(), "session"),
        if stats.encrypted { "encrypted" } else { "not encrypted" },
    )
}

/// The tables that follow the sessions, here and in `top`, each with its title.
pub fn details(stats: &Stats) -> [(&'static str, String); 10] {
    [
        ("Network", network(stats)),
        ("Links", stats.mesh.as_ref().map(routes::links).unwrap_or_default()),
        ("Circuits", stats.mesh.as_ref().map(circuits).unwrap_or_default()),
        ("Queues", queues(stats)),
        ("Recordings", recordings(stats)),
        ("Publishers and readers", members(stats)),
        ("Subscriptions", subscriptions(stats)),
        ("Warnings", warnings(stats)),
        ("Counters", counters(stats)),
        ("Errors", errors(stats)),
    ]
}

fn diagnosis(stats: &Stats) -> String {
    table(["WHAT", "WHY"], stats.diagnosis.iter().map(|it| [it.subject.clone(), it.text.clone()]))
}

fn sessions(stats: &Stats) -> String {
    let rows = stats.sessions.iter().map(|session| {
        [
            session.session.to_string(),
            session.channel.clone(),
            session.stream.to_string(),
            session.kind.clone(),
            session.sequence.to_string(),
            session.position.to_string(),
            session.receivers.to_string(),
            session.state.clone(),
        ]
    });
    let headings =
        [">SESSION", "CHANNEL", ">STREAM", "KIND", ">MESSAGES", ">POSITION", ">RECEIVERS", "STATE"];
    table(headings, rows)
}

fn circuits(mesh: &MeshStats) -> String {
    let rows = mesh.circuits.iter().map(|circuit| {
        [
            circuit.session.to_string(),
            circuit.stream.to_string(),
            circuit.origin.clone(),
            circuit.role.clone(),
            circuit.upstream.clone().unwrap_or_default(),
            circuit.downstream.join(", "),
            circuit.generation.to_string(),
            match circuit.reserved_bytes {
                0 => String::new(),
                bytes => ByteSize(bytes).to_string(),
            },
            circuit.obstacle().unwrap_or("open".into()),
        ]
    });
    let headings =
        [">SESSION", ">STREAM", "ORIGIN", "ROLE", "FROM", "TO", ">BUILT", ">RESERVED", "STATE"];
    table(headings, rows)
}

fn members(stats: &Stats) -> String {
    let rows = stats.sessions.iter().flat_map(|session| {
        let id = || session.session.to_string();
        let publishers = session.publishers.iter().map(move |publisher| {
            let role = match publisher {
                PublisherStats { claim: Some(_), .. } => "publisher, in a claim",
                PublisherStats { opening_term: true, .. } => "publisher, opening a term",
                _ => "publisher",
            };
            let claim = publisher.claim.map(|at| at.to_string()).unwrap_or_default();
            [id(), publisher.name.clone(), role.into(), claim, String::new()]
        });
        let readers = session.readers.iter().map(move |reader| {
            let ReaderStats { name, position, lag, droppable, .. } = reader;
            let role = if *droppable { "reader, droppable" } else { "reader" };
            [id(), name.clone(), role.into(), position.to_string(), ByteSize(*lag).to_string()]
        });
        publishers.chain(readers)
    });
    table([">SESSION", "PROCESS", "ROLE", ">POSITION", ">BEHIND"], rows)
}

fn queues(stats: &Stats) -> String {
    let rows = stats.queues.iter().map(|queue| {
        [
            queue.session.to_string(),
            queue.name.clone().unwrap_or_else(|| format!("(temporary) {}", queue.id)),
            format!("{} (peak {})", queue.messages, queue.peak_messages),
            format!("{} (peak {})", queue.waiters, queue.peak_waiters),
            queue.returned.to_string(),
            if queue.flushed { "flushed" } else { "open" }.into(),
        ]
    });
    table([">SESSION", "NAME", ">MESSAGES", ">WAITERS", ">RETURNED", "STATE"], rows)
}

fn network(stats: &Stats) -> String {
    let crossing = stats.sessions.iter().filter(|session| !session.network.is_empty());
    let rows = crossing.map(|session| {
        let gauge = |name| session.network.get(name).copied().unwrap_or(0);
        let bytes = |name| ByteSize(gauge(name)).to_string();
        [
            session.session.to_string(),
            if session.sent.is_some() { "out" } else { "in" }.into(),
            session.source.clone(),
            match gauge("round_trip_ns") {
                0 => "unknown".into(),
                nanos => routes::round_trip(nanos),
            },
            bytes("window"),
            gauge("naks").to_string(),
            gauge("gaps").to_string(),
            bytes("bytes_resent"),
            bytes("bytes_lost"),
        ]
    });
    let headings = [
        ">SESSION",
        "WAY",
        "SENDER",
        ">ROUND TRIP",
        ">WINDOW",
        ">NAKS",
        ">GAPS",
        ">RESENT",
        ">LOST",
    ];
    table(headings, rows)
}

fn subscriptions(stats: &Stats) -> String {
    let rows = stats.subscriptions.iter().map(|each| {
        [
            each.channel.clone(),
            each.stream.to_string(),
            each.name.clone(),
            each.sessions.to_string(),
        ]
    });
    table(["CHANNEL", ">STREAM", "PROCESS", ">SESSIONS"], rows)
}

fn recordings(stats: &Stats) -> String {
    let rows = stats.recordings.iter().map(|each| {
        [
            each.name.clone(),
            each.channel.clone(),
            each.stream.to_string(),
            each.appended.to_string(),
            each.written.to_string(),
            each.durable.to_string(),
            policies(each),
            match &each.error {
                Some(error) => format!("{}: {error}", each.state),
                None => each.state.clone(),
            },
        ]
    });
    table(
        ["NAME", "CHANNEL", ">STREAM", ">APPENDED", ">WRITTEN", ">DURABLE", "POLICIES", "STATE"],
        rows,
    )
}

fn policies(recording: &RecordingStats) -> String {
    let sync = recording.sync_seconds.map(|seconds| match seconds {
        0.0 => "sync always".into(),
        _ => format!("sync {}", exact(seconds, format!("{seconds}s"))),
    });
    let max_age =
        recording.max_age_seconds.map(|seconds| format!("keep {}", exact(seconds, age(seconds))));
    let max_size = recording.max_bytes.map(|bytes| format!("keep {}", units::show_size(bytes)));
    [sync, max_age, max_size].into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// A duration as text that parses back to the same value. The `short` form is used if it is exact.
fn exact(seconds: f64, short: String) -> String {
    match Duration::try_from_secs_f64(seconds) {
        Ok(length) if units::duration(&short) != Ok(length) => units::show_duration(length),
        _ => short,
    }
}

fn warnings(stats: &Stats) -> String {
    let row = |each: &SessionStats| Some([each.session.to_string(), each.warning.clone()?]);
    table([">SESSION", "WARNING"], stats.sessions.iter().filter_map(row))
}

fn counters(stats: &Stats) -> String {
    let moved = stats.counters.iter().filter(|&(_, &value)| value != 0);
    table(["COUNTER", ">VALUE"], moved.map(|(name, value)| [name.clone(), value.to_string()]))
}

fn errors(stats: &Stats) -> String {
    let rows = stats.errors.iter().map(|error| {
        [error.count.to_string(), format!("{} ago", age(error.seconds_ago)), error.message.clone()]
    });
    table([">COUNT", ">LAST", "ERROR"], rows)
}

/// A span of time in its two largest units.
pub fn age(seconds: f64) -> String {
    match seconds as u64 {
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        seconds @ ..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}
