//! Explaining in words why messages do not move.

use bytesize::ByteSize;
use termline_client::service::nearest_topic;
use termline_log::TERM_COUNT;

use super::{
    CircuitStats, Finding, ReaderStats, SessionStats, Stats, SubscriptionStats, build, subject,
};

const FIND_REMOTE_HOLDER: &str =
    "see to that one, whose process `termline stat` on its node lists under that stream";

/// How many subscriptions get a suggestion. Each compares every published name, on the conductor's
/// thread.
const MAX_SUGGESTIONS: usize = 8;

/// Fills in each session's `state` and the `diagnosis`, which follow from the other fields and from
/// the names of the mesh's `topics`.
pub(crate) fn diagnosed(mut stats: Stats, topics: &[&str]) -> Stats {
    let states = Vec::from_iter(stats.sessions.iter().map(|it| state(&stats, it)));
    stats.sessions.iter_mut().zip(states).for_each(|(session, state)| session.state = state);
    let sessions = stats.sessions.iter().filter_map(|it| session_finding(&stats, it));
    stats.diagnosis = sessions.chain(other_findings(&stats, topics)).collect();
    stats
}

fn session_finding(stats: &Stats, session: &SessionStats) -> Option<Finding> {
    let mut subject = subject(session.topic.as_deref(), &session.channel, session.stream);
    let is_full = session.lag >= (TERM_COUNT - 1) * session.term_length as u64;
    let gaps = session.network.get("gaps").copied().unwrap_or(0);
    let text = if session.kind == "queue" {
        let queue = stats.queues.iter().find(|queue| queue.session == session.session)?;
        subject = format!("queue {}", queue.name.as_ref().unwrap_or(&queue.id));
        if let Some(problem) = &queue.dead_letter_problem {
            let senders = if is_full { "hold its senders back" } else { "will stop its senders" };
            format!(
                "dead letters stay in it ({}), and {senders}: {problem}",
                queue.stuck_dead_letters
            )
        } else if queue.messages > 0 && session.readers.len() <= 1 {
            // The one reader is the queue's cursor, not a receiver.
            "messages wait and it has no receiver; start one".into()
        } else if is_full {
            let remedy = match slowest(session) {
                Some(reader) if reader.proxied => FIND_REMOTE_HOLDER,
                _ => "add receivers, or see to that one",
            };
            format!("it is full ({}); {remedy}", session.state)
        } else {
            return None;
        }
    } else if let Some(obstacle) = obstacle(stats, session) {
        format!("{obstacle}; `termline routes` shows the way to each node")
    } else if is_full {
        let remedy = match slowest(session) {
            Some(reader) if reader.name == "remote" => &format!(
                "run `termline stat` on {}, and check the network",
                holding_nodes(stats, session).unwrap_or("the receiving host".into())
            ),
            Some(reader) if reader.proxied => &behind_proxy(stats, session, reader),
            Some(_) if session.topic.is_some() => {
                "resume that reader, speed it up, or subscribe to the latest message only"
            }
            Some(_) => "resume that reader, speed it up, or subscribe with tether=false",
            None => "resume or end that publisher",
        };
        format!("the log is full, so publishing waits: {}; {remedy}", session.state)
    } else if session.ended.is_some() {
        return None;
    } else if session.receivers == 0 && session.topic.is_some() && !session.publishers.is_empty() {
        "nobody subscribes; start a subscriber or a recording on this topic".into()
    } else if session.receivers == 0 && session.topic.is_none() && session.sent.is_some() {
        "no receiver answers; check that one subscribes to this channel and stream, that UDP \
         gets through both ways, and that both drivers have the same key or none"
            .into()
    } else if session.receivers == 0 && !session.publishers.is_empty() {
        "nobody subscribes; start a subscriber or a recording on this channel and stream".into()
    } else if gaps > 0 {
        "lost datagrams are being sent again; if this lasts, check the network".into()
    } else {
        return None;
    };
    Some(build!(Finding { session: Some(session.session), subject, text }))
}

/// The remedy for a session that is held back by a service of the driver, or by the service's
/// party.
fn behind_proxy(stats: &Stats, session: &SessionStats, reader: &ReaderStats) -> String {
    if session.sent.is_some() {
        return FIND_REMOTE_HOLDER.into();
    }
    let service = &reader.name;
    let queue = stats.queues.iter().find(|queue| {
        service.strip_prefix("queue ") == Some(queue.name.as_ref().unwrap_or(&queue.id))
    });
    let is_outlet = |other: &&SessionStats| match queue {
        Some(queue) => other.kind == "queue" && other.session == queue.session,
        None => other.publishers.iter().any(|publisher| publisher.name == *service),
    };
    let holders = stats.sessions.iter().filter(is_outlet).filter_map(slowest);
    match holders.max_by_key(|holder| holder.lag) {
        Some(holder) => format!("{service} is itself held by {}; see to that", holder.name),
        None => format!("{service} is catching up"),
    }
}

fn other_findings(stats: &Stats, topics: &[&str]) -> impl Iterator<Item = Finding> {
    // A recording is meant to wait between publishers.
    let subscribers = stats.subscriptions.iter().filter(|it| !it.name.starts_with("recording "));
    let idle = subscribers.filter(|it| it.sessions == 0).enumerate().map(move |(count, it)| {
        let topics = if count < MAX_SUGGESTIONS { topics } else { &[] };
        let text = format!("{} has no publisher; {}", it.name, find_publisher(it, topics));
        (subject(it.topic.as_deref(), &it.channel, it.stream), text)
    });
    let recordings = stats.recordings.iter().filter_map(|it| {
        Some((format!("recording {}", it.name), format!("{}: {}", it.state, it.error.as_ref()?)))
    });
    let links = stats.mesh.iter().flat_map(|mesh| &mesh.links).filter(|it| !it.up).map(|it| {
        let text = match it.address.parse::<std::net::SocketAddr>() {
            Ok(address) => format!("it is down; check that a driver runs at {address}"),
            Err(_) => format!("it is down, because {} does not resolve yet", it.address),
        };
        (format!("link to {}", it.node), text)
    });
    let refusals = [
        ("wrong_key_handshakes", "handshakes with a wrong key"),
        ("plain_datagrams", "datagrams without encryption"),
    ];
    let keys = refusals.into_iter().filter_map(|(counter, what)| {
        let count = stats.counters.get(counter).filter(|&&count| count > 0)?;
        let text = format!("{what} since the start: {count}; give all drivers the same key");
        Some(("encryption".into(), text))
    });
    let all = recordings.chain(links).chain(keys).chain(idle);
    all.map(|(subject, text)| build!(Finding { session: None, subject, text }))
}

/// The remedy for a subscription that has no session.
fn find_publisher(subscription: &SubscriptionStats, topics: &[&str]) -> String {
    let Some(topic) = &subscription.topic else {
        return "check the channel and stream of both".into();
    };
    match topic.parse().ok().and_then(|wanted| nearest_topic(&wanted, topics.iter().copied())) {
        Some(near) => format!("did you mean topic:{near}?"),
        None => "`termline topics` lists the names".into(),
    }
}

/// What is wrong with the circuit that a session is sent into, or comes out of.
fn obstacle(stats: &Stats, session: &SessionStats) -> Option<String> {
    circuit_of(stats, session)?.obstacle()
}

/// The nodes that a relayed publication waits for, such as `node b` or `nodes b, c`.
fn holding_nodes(stats: &Stats, session: &SessionStats) -> Option<String> {
    let holders = circuit_of(stats, session)?.destinations.iter().filter(|it| it.sets_pace);
    match &Vec::from_iter(holders.map(|it| &*it.node))[..] {
        [] => None,
        [one] => Some(format!("node {one}")),
        several => Some(format!("nodes {}", several.join(", "))),
    }
}

fn circuit_of<'a>(stats: &'a Stats, session: &SessionStats) -> Option<&'a CircuitStats> {
    let origin = session.source.strip_prefix("relay://")?;
    let role = if session.kind == "image" { "destination" } else { "source" };
    // An image that has ended needs no circuit.
    let mesh = stats.mesh.as_ref().filter(|_| role == "source" || session.ended.is_none())?;
    mesh.circuits.iter().find(|it| {
        (it.session, it.stream, &*it.origin, &*it.role)
            == (session.session, session.stream, origin, role)
    })
}

fn first_claim(session: &SessionStats) -> Option<(u64, &String)> {
    session.publishers.iter().filter_map(|it| Some((it.claim?, &it.name))).min()
}

fn slowest(session: &SessionStats) -> Option<&ReaderStats> {
    // A reader that has reached an open claim is waiting for the publisher, and is not at fault.
    let readable = first_claim(session).map_or(session.position, |(at, _)| at);
    let awaited = session.readers.iter().filter(|it| !it.droppable && it.position < readable);
    awaited.max_by_key(|reader| reader.lag)
}

/// What a session is waiting for, if anything.
fn state(stats: &Stats, session: &SessionStats) -> String {
    let holder = |reader: &ReaderStats| {
        let nodes = holding_nodes(stats, session).filter(|_| reader.name == "remote");
        nodes.unwrap_or_else(|| reader.name.clone())
    };
    let opener = session.publishers.iter().find(|publisher| publisher.opening_term);
    let parts = [
        session.ended.as_ref().map(|reason| format!("ended: {reason}")),
        obstacle(stats, session),
        first_claim(session).map(|(at, name)| format!("waiting for {name}, in a claim at {at}")),
        opener.map(|publisher| format!("waiting for {}, opening a term", publisher.name)),
        slowest(session).map(|it| format!("held by {}, {} behind", holder(it), ByteSize(it.lag))),
    ];
    match Vec::from_iter(parts.into_iter().flatten()).as_slice() {
        [] if session.receivers == 0 => "no receiver".into(),
        [] => "caught up".into(),
        parts => parts.join("; "),
    }
}
