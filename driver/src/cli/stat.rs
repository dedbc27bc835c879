//! `termline stat`.

use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use termline_client::Client;
use termline_client::service::units;
use termline_driver::Report;
use termline_driver::stats::{
    CircuitStats, MeshStats, PublisherStats, ReaderStats, RecordingStats, SessionStats, Stats,
    XdpStats,
};

use super::arguments::{mesh_client, node_name};
use super::console::{counted, print, print_json};
use super::table::{Table, row, sections};
use super::{Failure, routes};

const EXAMPLES: &str = "\
Examples:
  termline stat
  termline stat --node london
  termline stat --json | jq '.sessions[] | {channel, stream, lag}'";

/// Show the driver's streams, who holds them back, circuits, losses and errors
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print everything as one JSON object
    #[arg(long)]
    json: bool,

    /// Show the driver of this node of the mesh
    #[arg(long, value_parser = node_name)]
    node: Option<String>,
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    let stats = match &args.node {
        Some(node) => Report::Stats.fetch(&mesh_client(dir)?, node)?,
        None => Stats::fetch(&Client::connect_to(dir)?)?,
    };
    if args.json {
        return print_json(&stats);
    }
    let overview = [("Diagnosis", diagnosis(&stats)), ("Sessions", sessions(&stats))];
    let tables = Vec::from_iter(overview.into_iter().chain(details(&stats)));
    print(&format!(
        "{}\n{}",
        heading(&stats, args.node.is_none().then_some(dir)),
        sections(&tables)
    ))
}

/// Another node's driver has no `dir`.
pub fn heading(stats: &Stats, dir: Option<&Path>) -> String {
    let node = stats.mesh.as_ref().map(|mesh| format!(", node {}", mesh.node));
    format!(
        "Driver {}{}{}: up {}, {}, {}, {}",
        stats.pid,
        dir.map(|dir| format!(" in {dir:?}")).unwrap_or_default(),
        node.unwrap_or_default(),
        age(stats.uptime_seconds),
        counted(stats.clients.saturating_sub(1), "other client"),
        counted(stats.sessions.len(), "session"),
        if stats.encrypted { "encrypted" } else { "not encrypted" },
    )
}

/// The tables that follow the sessions, here and in `top`, each with its title.
pub fn details(stats: &Stats) -> [(&'static str, Table); 15] {
    [
        ("Network", network(stats)),
        ("AF_XDP", xdp(stats)),
        ("Paths", paths(stats)),
        ("Links", stats.mesh.as_ref().map(routes::links).unwrap_or_default()),
        ("Circuits", stats.mesh.as_ref().map(circuits).unwrap_or_default()),
        ("Queues", queues(stats)),
        ("Retained values", retained(stats)),
        ("Recordings", recordings(stats)),
        ("Consumers", consumers(stats)),
        ("Mirrors", mirrors(stats)),
        ("Publishers and readers", members(stats)),
        ("Subscriptions", subscriptions(stats)),
        ("Warnings", warnings(stats)),
        ("Counters", counters(stats)),
        ("Errors", errors(stats)),
    ]
}

fn diagnosis(stats: &Stats) -> Table {
    Table::new(["WHAT", "WHY"], stats.diagnosis.iter().map(|it| row([&it.subject, &it.text])))
}

fn sessions(stats: &Stats) -> Table {
    let rows = stats.sessions.iter().map(|it| {
        let SessionStats { session, kind, sequence, position, .. } = it;
        let [channel, stream] = place(it.topic.as_deref(), &it.channel, it.stream);
        let encoding = it.encoding.as_deref().unwrap_or_default();
        row([
            session,
            &channel,
            &stream,
            &encoding,
            kind,
            sequence,
            position,
            &it.receivers,
            &it.state,
        ])
    });
    let headings = [
        ">SESSION",
        "CHANNEL",
        ">STREAM",
        "?ENCODING",
        "KIND",
        ">MESSAGES",
        ">POSITION",
        ">RECEIVERS",
        "STATE",
    ];
    Table::new(headings, rows)
}

/// The cells for a channel and its stream. A topic has a name, and no stream.
pub fn place(topic: Option<&str>, channel: &str, stream: i32) -> [String; 2] {
    match topic {
        Some(name) => [format!("topic:{name}"), "-".into()],
        None if channel.starts_with("topic:") => [channel.into(), "-".into()],
        None => [channel.into(), stream.to_string()],
    }
}

/// A message's age, which is negative if its publisher's clock is ahead.
pub fn message_age(seconds: Option<f64>) -> String {
    let show = |seconds: f64| {
        let length = Duration::try_from_secs_f64(seconds.abs()).ok()?;
        Some(format!("{}{length:.1?}", if seconds < 0.0 { "-" } else { "" }))
    };
    seconds.and_then(show).unwrap_or_default()
}

fn retained(stats: &Stats) -> Table {
    let used = Some(&stats.retained).filter(|it| it.values > 0 || it.refused > 0);
    let rows =
        used.map(|it| row([&it.values, &ByteSize(it.bytes), &ByteSize(it.limit), &it.refused]));
    Table::new([">VALUES", ">SIZE", ">LIMIT", ">REFUSED"], rows)
}

fn circuits(mesh: &MeshStats) -> Table {
    let rows = mesh.circuits.iter().map(|it| {
        let CircuitStats { session, stream, origin, role, generation, .. } = it;
        let from = it.upstream.as_deref().unwrap_or_default();
        let to = it.downstream.join(", ");
        let reserved = match it.reserved_bytes {
            0 => String::new(),
            bytes => ByteSize(bytes).to_string(),
        };
        let state = it.obstacle().unwrap_or("open".into());
        row([session, stream, origin, role, &from, &to, generation, &reserved, &state])
    });
    let headings =
        [">SESSION", ">STREAM", "ORIGIN", "ROLE", "FROM", "TO", ">BUILT", ">RESERVED", "STATE"];
    Table::new(headings, rows)
}

fn members(stats: &Stats) -> Table {
    let rows = stats.sessions.iter().flat_map(|session| {
        let publishers = session.publishers.iter().map(move |publisher| {
            let role = match publisher {
                PublisherStats { claim: Some(_), .. } => "publisher, in a claim",
                PublisherStats { opening_term: true, .. } => "publisher, opening a term",
                _ => "publisher",
            };
            let claim = publisher.claim.map(|at| at.to_string()).unwrap_or_default();
            row([&session.session, &publisher.name, &role, &claim, &"", &""])
        });
        let readers = session.readers.iter().map(move |reader| {
            let ReaderStats { name, position, lag, droppable, .. } = reader;
            let role = if *droppable { "reader, droppable" } else { "reader" };
            let age = message_age(reader.age_seconds);
            row([&session.session, name, &role, position, &ByteSize(*lag), &age])
        });
        publishers.chain(readers)
    });
    Table::new([">SESSION", "PROCESS", "ROLE", ">POSITION", ">BEHIND", ">?AGE"], rows)
}

fn queues(stats: &Stats) -> Table {
    let rows = stats.queues.iter().map(|queue| {
        let name = queue.name.clone().unwrap_or_else(|| format!("(temporary) {}", queue.id));
        let messages = format!("{} (peak {})", queue.messages, queue.peak_messages);
        let waiters = format!("{} (peak {})", queue.waiters, queue.peak_waiters);
        let state = if queue.flushed { "flushed" } else { "open" };
        let dead = match (queue.max_deliveries, queue.stuck_dead_letters) {
            (None, _) => String::new(),
            (_, 0) => queue.dead_letters.to_string(),
            (_, stuck) => format!("{} (and {stuck} stuck)", queue.dead_letters),
        };
        row([&queue.session, &name, &messages, &waiters, &queue.returned, &dead, &state])
    });
    Table::new(
        [">SESSION", "NAME", ">MESSAGES", ">WAITERS", ">RETURNED", ">?DEAD LETTERS", "STATE"],
        rows,
    )
}

fn network(stats: &Stats) -> Table {
    let crossing = stats.sessions.iter().filter(|session| !session.network.is_empty());
    let rows = crossing.map(|it| {
        let gauge = |name| it.network.get(name).copied().unwrap_or(0);
        let [window, resent, lost] =
            ["window", "bytes_resent", "bytes_lost"].map(gauge).map(ByteSize);
        let way = if it.sent.is_some() { "out" } else { "in" };
        let round_trip = match gauge("round_trip_ns") {
            0 => "unknown".into(),
            nanos => routes::round_trip(nanos),
        };
        let [naks, gaps] = ["naks", "gaps"].map(gauge);
        row([&it.session, &way, &it.source, &round_trip, &window, &naks, &gaps, &resent, &lost])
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
    Table::new(headings, rows)
}

fn xdp(stats: &Stats) -> Table {
    let rows = stats.xdp.iter().map(|it| {
        let XdpStats {
            device, queues, sent, received, sent_by_sockets, received_by_sockets, ..
        } = it;
        let mode = it.problem.as_ref().map_or(it.mode.clone(), |why| format!("{}: {why}", it.mode));
        row([
            device,
            queues,
            sent,
            received,
            &it.dropped,
            sent_by_sockets,
            received_by_sockets,
            &mode,
        ])
    });
    let headings = [
        "DEVICE",
        ">QUEUES",
        ">SENT",
        ">RECEIVED",
        ">DROPPED",
        ">SOCKETS SENT",
        ">SOCKETS RECEIVED",
        "MODE",
    ];
    Table::new(headings, rows)
}

/// The paths of the sessions of subscriptions with destinations.
fn paths(stats: &Stats) -> Table {
    let merged = |it: &&SessionStats| it.channel.contains("control-mode=manual");
    let rows = stats.sessions.iter().filter(merged).flat_map(|session| {
        session.paths.iter().map(|path| {
            let state = if path.silent { "silent" } else { "up" };
            row([&session.session, &path.destination, &path.source, &path.datagrams, &state])
        })
    });
    Table::new([">SESSION", "DESTINATION", "SENDER", ">DATAGRAMS", "STATE"], rows)
}

fn subscriptions(stats: &Stats) -> Table {
    let subscriptions = stats.subscriptions.iter();
    let rows = subscriptions.map(|it| {
        let [mut channel, stream] = place(it.topic.as_deref(), &it.channel, it.stream);
        if !it.destinations.is_empty() {
            channel += &format!(" at {}", it.destinations.join(", "));
        }
        row([&channel, &stream, &it.name, &it.sessions])
    });
    Table::new(["CHANNEL", ">STREAM", "PROCESS", ">SESSIONS"], rows)
}

fn recordings(stats: &Stats) -> Table {
    let rows = stats.recordings.iter().flat_map(|it| {
        let RecordingStats { name, channel, stream, appended, written, durable, state, .. } = it;
        let state = it.error.as_ref().map_or(state.clone(), |error| format!("{state}: {error}"));
        let [channel, stream] = place(None, channel, *stream);
        let first =
            row([name, &channel, &stream, appended, written, durable, &policies(it), &state]);
        let others = it.channels.iter().skip(1).map(|(channel, stream)| {
            let [channel, stream] = place(None, channel, *stream);
            row([&"", &channel, &stream, &"", &"", &"", &"", &""])
        });
        [first].into_iter().chain(others)
    });
    Table::new(
        ["NAME", "CHANNEL", ">STREAM", ">APPENDED", ">WRITTEN", ">DURABLE", "POLICIES", "STATE"],
        rows,
    )
}

fn consumers(stats: &Stats) -> Table {
    match &stats.consumers_error {
        Some(why) => Table::new(["NOT LISTED"], [row([why])]),
        None => super::consumer::listing(&stats.consumers),
    }
}

fn mirrors(stats: &Stats) -> Table {
    let recordings = stats.recordings.iter();
    super::mirroring::copies(recordings.filter_map(|it| Some((&*it.name, it.mirroring.as_ref()?))))
}

fn policies(recording: &RecordingStats) -> String {
    let sync = recording.sync_seconds.map(|seconds| match seconds {
        0.0 => "sync always".into(),
        _ => format!("sync {}", exact(seconds, format!("{seconds}s"))),
    });
    let max_age =
        recording.max_age_seconds.map(|seconds| format!("keep {}", exact(seconds, age(seconds))));
    let max_size = recording.max_bytes.map(|bytes| format!("keep {}", units::show_size(bytes)));
    let copies = recording.copies.filter(|&copies| copies > 1).map(|it| format!("{it} copies"));
    [sync, max_age, max_size, copies].into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// A duration as text that parses back to the same value. The `short` form is used if it is exact.
fn exact(seconds: f64, short: String) -> String {
    match Duration::try_from_secs_f64(seconds) {
        Ok(length) if units::duration(&short) != Ok(length) => units::show_duration(length),
        _ => short,
    }
}

fn warnings(stats: &Stats) -> Table {
    let warning = |it: &SessionStats| Some(row([&it.session, it.warning.as_ref()?]));
    Table::new([">SESSION", "WARNING"], stats.sessions.iter().filter_map(warning))
}

fn counters(stats: &Stats) -> Table {
    let moved = stats.counters.iter().filter(|&(_, &value)| value != 0);
    Table::new(["COUNTER", ">VALUE"], moved.map(|(name, value)| row([name, value])))
}

fn errors(stats: &Stats) -> Table {
    let ago = |seconds| format!("{} ago", age(seconds));
    let rows = stats.errors.iter().map(|it| row([&it.count, &ago(it.seconds_ago), &it.message]));
    Table::new([">COUNT", ">LAST", "ERROR"], rows)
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
