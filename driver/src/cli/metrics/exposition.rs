//! Statistics in Prometheus's text format.

use std::collections::BTreeMap;

use termline_driver::stats::{
    MeshStats, QueueStats, RecordingStats, SessionStats, Stats, XdpStats, greatest_age,
};

/// A metric's name after `termline_`, its help text, and a function that gives its value, if any. A
/// name that ends in `_total` is a counter, and any other is a gauge.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

#[rustfmt::skip]
const DRIVER: &[Metric<Stats>] = &[
    ("uptime_seconds", "How long the driver has run.", |it| Some(it.uptime_seconds)),
    ("encrypted", "1 if every link is encrypted.", |it| flag(it.encrypted)),
    ("clients", "Connected clients.", |it| number(it.clients as u64)),
    ("sessions", "Sessions that have a log.", |it| number(it.sessions.len() as u64)),
    ("subscriptions", "Subscriptions.", |it| number(it.subscriptions.len() as u64)),
    ("retained_values", "Names whose last message is retained.", |it| number(it.retained.values)),
    ("retained_bytes", "The memory that retained values take.", |it| number(it.retained.bytes)),
    ("retained_limit_bytes", "The most memory that they may take.", |it| number(it.retained.limit)),
    ("retained_refused_messages_total", "Messages that found no room to be retained.", |it| number(it.retained.refused)),
];

#[rustfmt::skip]
const SESSION: &[Metric<SessionStats>] = &[
    ("session_messages_total", "Messages since the session began.", |it| number(it.sequence)),
    ("session_bytes_total", "The log's position, with headers and padding.", |it| number(it.position)),
    ("session_sent_bytes_total", "How far the log has been sent.", |it| number(it.sent?)),
    ("session_lag_bytes", "How far the slowest awaited receiver is behind.", |it| number(it.lag)),
    ("session_term_bytes", "The length of a term.", |it| number(it.term_length as u64)),
    ("session_receivers", "Receivers, here and on other hosts.", |it| number(it.receivers as u64)),
    ("session_ended", "1 if the session has ended.", |it| flag(it.ended.is_some())),
    ("session_age_seconds", "The greatest age of a stamped message when a reader lately took it.", greatest_age),
    ("session_round_trip_seconds", "The smoothed round trip.", |it| seconds(*it.network.get("round_trip_ns")?)),
    ("session_window_bytes", "How far the sender may run ahead.", |it| network(it, "window")),
    ("session_gaps", "Ranges that are missing now.", |it| network(it, "gaps")),
    ("session_naks_total", "Requests to send again.", |it| network(it, "naks")),
    ("session_resent_bytes_total", "Bytes sent again.", |it| network(it, "bytes_resent")),
    ("session_lost_bytes_total", "Bytes given up.", |it| network(it, "bytes_lost")),
];

#[rustfmt::skip]
const RECORDING: &[Metric<RecordingStats>] = &[
    ("recording_up", "1 while it records without an error.", |it| flag(it.state == "recording")),
    ("recording_appended_messages_total", "Messages taken.", |it| number(it.appended)),
    ("recording_written_messages_total", "Messages that outlive the driver.", |it| number(it.written)),
    ("recording_durable_messages_total", "Messages that outlive a power loss.", |it| number(it.durable)),
];

#[rustfmt::skip]
const CONSUMER: &[Metric<termline_client::ConsumerInfo>] = &[
    ("consumer_lag_messages", "Recorded messages that are not committed.", |it| number(it.lag).filter(|_| it.error.is_none())),
    ("consumer_expired_messages", "Those that retention has removed.", |it| number(it.expired).filter(|_| it.error.is_none())),
    ("consumer_held", "1 while a process holds it.", |it| flag(it.holder.is_some())),
];

#[rustfmt::skip]
const QUEUE: &[Metric<QueueStats>] = &[
    ("queue_messages", "Messages that wait for a receiver.", |it| number(it.messages)),
    ("queue_waiters", "Receivers that wait for a message.", |it| number(it.waiters)),
    ("queue_returned_messages_total", "Messages given back.", |it| number(it.returned)),
    ("queue_dead_letters_total", "Messages moved to the dead-letter queue.", |it| number(it.dead_letters)),
    ("queue_stuck_dead_letters", "Dead letters that cannot move yet.", |it| number(it.stuck_dead_letters)),
];

#[rustfmt::skip]
const MESH: &[Metric<MeshStats>] = &[
    ("mesh_circuits", "Circuits that start, pass through or end here.", |it| number(it.circuits.len() as u64)),
    ("mesh_blocked_circuits", "Those that are cut off, or miss a destination.", |it| number(it.circuits.iter().filter_map(|it| it.obstacle()).count() as u64)),
    ("mesh_unreachable_nodes", "Nodes without a route.", |it| number(it.routes.iter().filter(|it| it.path.is_empty()).count() as u64)),
    ("mesh_reserved_bytes", "Memory reserved for relaying.", |it| number(it.reserved_bytes)),
];

#[rustfmt::skip]
const LINK: &[Metric<termline_driver::stats::LinkStats>] = &[
    ("link_up", "1 if the link works in both directions.", |it| flag(it.up)),
    ("link_round_trip_seconds", "The smoothed round trip.", |it| seconds(it.round_trip_ns?)),
];

#[rustfmt::skip]
const XDP: &[Metric<XdpStats>] = &[
    ("xdp_up", "1 while the driver is attached to the device.", |it| flag(it.problem.is_none())),
    ("xdp_dropped_datagrams_total", "Datagrams that found a ring full.", |it| number(it.dropped)),
];

fn number(value: u64) -> Option<f64> {
    Some(value as f64)
}

fn flag(value: bool) -> Option<f64> {
    number(value.into())
}

/// A round trip of 0 has not been measured.
fn seconds(nanos: u64) -> Option<f64> {
    (nanos > 0).then(|| nanos as f64 / 1e9)
}

fn network(session: &SessionStats, gauge: &str) -> Option<f64> {
    number(*session.network.get(gauge)?)
}

pub fn render(stats: &Stats) -> String {
    let mut page = Page::default();
    let version = labels(&[("version", env!("CARGO_PKG_VERSION"))]);
    page.family("build_info", "The driver's version.", [(&version, 1.0)]);
    page.add(DRIVER, [stats], |_| String::new());
    for (counter, &value) in &stats.counters {
        // Prometheus puts the unit at the end of a name.
        let name =
            counter.strip_prefix("bytes_").map_or(counter.clone(), |it| format!("{it}_bytes"));
        let help = format!("The driver's counter {counter}.");
        page.family(&format!("{name}_total"), &help, [(&String::new(), value as f64)]);
    }
    page.add(SESSION, &stats.sessions, |it| {
        let (stream, session) = (it.stream.to_string(), it.session.to_string());
        let mut pairs = vec![
            ("channel", &*it.channel),
            ("stream", &stream),
            ("session", &session),
            ("kind", &it.kind),
            ("source", &it.source),
        ];
        pairs.extend(it.topic.as_deref().map(|topic| ("topic", topic)));
        labels(&pairs)
    });
    page.add(RECORDING, &stats.recordings, |it| labels(&[("recording", &it.name)]));
    page.add(CONSUMER, &stats.consumers, |it| {
        labels(&[("recording", &it.recording), ("consumer", &it.name)])
    });
    page.add(QUEUE, &stats.queues, |it| {
        labels(&[("queue", it.name.as_deref().unwrap_or_default()), ("id", &it.id)])
    });
    page.add(XDP, &stats.xdp, |it| labels(&[("device", &it.device)]));
    page.add(MESH, &stats.mesh, |it| labels(&[("node", &it.node)]));
    let links = stats.mesh.iter().flat_map(|mesh| &mesh.links);
    page.add(LINK, links, |it| labels(&[("neighbour", &it.node)]));
    page.0
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let pairs = pairs.iter().map(|(name, value)| {
        let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        format!("{name}=\"{value}\"")
    });
    format!("{{{}}}", Vec::from_iter(pairs).join(","))
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn add<'a, T: 'a>(
        &mut self,
        metrics: &[Metric<T>],
        things: impl IntoIterator<Item = &'a T>,
        labels: impl Fn(&T) -> String,
    ) {
        // A session that is received again can share its labels with an old log that is still being
        // read. A series may appear only once, so the later session stands for both.
        let things = BTreeMap::from_iter(things.into_iter().map(|it| (labels(it), it)));
        for (name, help, value) in metrics {
            let series = things.iter().filter_map(|(labels, it)| Some((labels, value(it)?)));
            self.family(name, help, series);
        }
    }

    fn family<'a>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (&'a String, f64)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        for (index, (labels, value)) in series.into_iter().enumerate() {
            if index == 0 {
                self.0 +=
                    &format!("# HELP termline_{name} {help}\n# TYPE termline_{name} {kind}\n");
            }
            self.0 += &format!("termline_{name}{labels} {value}\n");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_escaped_and_no_series_comes_twice() {
        let session = serde_json::json!({"channel": "a\"\\\nb", "lag": 7});
        let stats = serde_json::json!({"sessions": [session, session]});
        let page = render(&serde_json::from_value(stats).unwrap());
        let lags = Vec::from_iter(page.lines().filter(|it| it.starts_with("termline_session_lag")));
        let labels = r#"{channel="a\"\\\nb",stream="0",session="0",kind="",source=""}"#;
        assert_eq!(lags, [format!("termline_session_lag_bytes{labels} 7")]);
    }
}
