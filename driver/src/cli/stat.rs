//! `termline stat`.

use std::path::Path;

use bytesize::ByteSize;
use termline_client::Client;
use termline_driver::stats::{
    CircuitStats, MeshStats, PublisherStats, ReaderStats, RecordingStats, SessionStats, Stats,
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
    let tables = [
        ("Sessions", sessions(&stats)),
        ("Publishers and readers", members(&stats)),
        ("Queues", queues(&stats)),
        ("Network", network(&stats)),
        ("Links", stats.mesh.as_ref().map(routes::links).unwrap_or_default()),
        ("Circuits", stats.mesh.as_ref().map(circuits).unwrap_or_default()),
        ("Subscriptions", subscriptions(&stats)),
        ("Recordings", recordings(&stats)),
        ("Warnings", warnings(&stats)),
        ("Counters", counters(&stats)),
        ("Errors", errors(&stats)),
    ];
    let node = stats.mesh.as_ref().map(|mesh| format!(", node {}", mesh.node));
    let heading = format!(
        "Driver {} in {dir:?}{}: up {}, {}, {}\n",
        stats.pid,
        node.unwrap_or_default(),
        age(stats.uptime_seconds),
        counted(stats.clients.saturating_sub(1), "other client"),
        counted(stats.sessions.len(), "session"),
    );
    print(&(heading + &sections(&tables)))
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
            state(session, circuit_of(session, stats).and_then(obstacle)),
        ]
    });
    let headings =
        [">SESSION", "CHANNEL", ">STREAM", "KIND", ">MESSAGES", ">POSITION", ">RECEIVERS", "STATE"];
    table(headings, rows)
}

/// What a session is waiting for, if anything.
fn state(session: &SessionStats, obstacle: Option<String>) -> String {
    let claims = session.publishers.iter().filter_map(|it| Some((it.claim?, &it.name)));
    let claim = claims.min();
    let opener = session.publishers.iter().find(|publisher| publisher.opening_term);
    // A reader that has come as far as an open claim is not the one at fault.
    let readable = claim.map_or(session.position, |(at, _)| at);
    let awaited = session.readers.iter().filter(|it| !it.droppable && it.position < readable);
    let slowest = awaited.max_by_key(|reader| reader.lag);
    let held =
        slowest.map(|reader| format!("held by {}, {} behind", reader.name, ByteSize(reader.lag)));
    let parts = [
        session.ended.as_ref().map(|reason| format!("ended: {reason}")),
        obstacle,
        claim.map(|(at, name)| format!("waiting for {name}, in a claim at {at}")),
        opener.map(|publisher| format!("waiting for {}, opening a term", publisher.name)),
        held,
    ];
    match Vec::from_iter(parts.into_iter().flatten()).as_slice() {
        [] if session.receivers == 0 => "no receiver".into(),
        [] => "caught up".into(),
        parts => parts.join("; "),
    }
}

/// The circuit that a session on this node is sent into, or comes out of.
fn circuit_of<'a>(session: &SessionStats, stats: &'a Stats) -> Option<&'a CircuitStats> {
    let origin = session.source.strip_prefix("relay://")?;
    let role = if session.kind == "image" { "destination" } else { "source" };
    // An image that has ended needs no circuit.
    let mesh = stats.mesh.as_ref().filter(|_| role == "source" || session.ended.is_none())?;
    mesh.circuits.iter().find(|it| {
        (it.session, it.stream, &*it.origin, &*it.role)
            == (session.session, session.stream, origin, role)
    })
}

/// Why messages do not get through a circuit, if they do not.
fn obstacle(circuit: &CircuitStats) -> Option<String> {
    if circuit.role == "destination" && circuit.upstream.is_none() {
        return Some(format!("cut off from {}, waiting for a new circuit", circuit.origin));
    }
    let unreached = circuit.destinations.iter().filter(|destination| !destination.connected);
    let reasons = Vec::from_iter(unreached.map(|destination| &*destination.status));
    (!reasons.is_empty()).then(|| reasons.join("; "))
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
            obstacle(circuit).unwrap_or("open".into()),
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
        _ => format!("sync {seconds}s"),
    });
    let max_age = recording.max_age_seconds.map(|seconds| format!("keep {}", age(seconds)));
    let max_size = recording.max_bytes.map(|bytes| format!("keep {}", ByteSize(bytes)));
    [sync, max_age, max_size].into_iter().flatten().collect::<Vec<_>>().join(", ")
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
fn age(seconds: f64) -> String {
    match seconds as u64 {
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        seconds @ ..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}
