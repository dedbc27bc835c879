//! Reports on the whole driver: the answer to `termline stat`, and what is lost when it stops.

use std::collections::BTreeSet;
use std::time::Instant;

use bytesize::ByteSize;

use termline_client::Reason;
use termline_client::control::Answer;
use termline_log::{LogKind, MAX_READERS, ReaderSlot, Tail};

use super::ports::Ports;
use super::queues::Queues;
use super::recordings::Recordings;
use super::sessions::Session;
use super::subscriptions::Subscriptions;
use super::topics::Topics;
use super::{Context, Owner, problems};
use crate::protocol::{LogId, PathReport};
use crate::stats::{
    MeshStats, PathStats, PublisherStats, ReaderStats, SessionStats, Stats, SubscriptionStats,
    build, diagnosed,
};

/// A read-only view of the conductor's parts.
pub(super) struct Snapshot<'a> {
    pub started: Instant,
    pub cx: &'a Context,
    pub subscriptions: &'a Subscriptions,
    pub recordings: &'a Recordings,
    pub queues: &'a Queues,
    pub ports: &'a Ports,
    pub topics: &'a Topics,
}

impl Snapshot<'_> {
    pub fn report(&self) -> Answer {
        match serde_json::to_string(&self.stats()) {
            Ok(json) if json.len() < termline_client::control::MAX_REPLY - 64 => {
                Answer::Report(json)
            }
            _ => Answer::refused(Reason::Limit, "the statistics are too long to send"),
        }
    }

    pub fn stats(&self) -> Stats {
        let cx = self.cx;
        let subscribers = self.subscriptions.all().iter();
        let subscriptions = subscribers.map(|(&owner, subscriber)| {
            build!(SubscriptionStats {
                channel: subscriber.channel.to_string(),
                stream: subscriber.key.stream.0,
                topic: subscriber.channel.topic().map(ToString::to_string),
                name: self.name_of(owner),
                sessions: subscriber.sessions.len(),
                destinations: subscriber.destinations.iter().map(|it| it.name.clone()).collect(),
            })
        });
        let ports = self.ports.count() as u64;
        let stats = build!(Stats {
            pid: std::process::id(),
            encrypted: cx.sockets.encrypted,
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            clients: cx.clients.len().saturating_sub(self.ports.services.client().iter().count()),
            sessions: cx.sessions.iter().map(|(id, it)| self.session_stats(id, it)).collect(),
            subscriptions: subscriptions.collect(),
            recordings: self.recordings.stats(),
            queues: self.queues.stats(cx),
            mesh: cx.node.as_ref().map(|node| {
                let bound = cx.sockets.socket(node.socket).address.to_string();
                build!(MeshStats { ports, bound, ..node.monitor.stats() })
            }),
            retained: self.topics.retained(),
            xdp: cx.xdp.as_ref().map(|xdp| xdp.stats(&cx.counters)),
            counters: cx.counters.named().map(|(name, value)| (name.into(), value)).collect(),
            errors: cx.problems.stats(),
            diagnosis: Vec::new(),
        });
        diagnosed(stats, &self.topics.published_names())
    }

    fn name_of(&self, owner: Owner) -> String {
        if owner.is_keeper() {
            return "the driver".into();
        }
        let service = self.ports.services.proxies.get(&owner).map(|proxy| proxy.service.clone());
        let name = service.or_else(|| self.recordings.name_of(owner));
        name.unwrap_or_else(|| self.cx.clients.name(owner.client))
    }

    /// The party on whose behalf a service holds this handle, if a service holds it.
    fn party_of(&self, owner: Owner) -> Option<String> {
        self.ports.services.proxies.get(&owner).map(|proxy| proxy.party.clone())
    }

    fn session_stats(&self, id: LogId, session: &Session) -> SessionStats {
        let (log, params) = (&session.log, session.log.params());
        let Tail { position, sequence } = log.tail();
        // The ends of a queue are named after their remote parties. The local ends of a circuit are
        // named after their service.
        let name_of = |owner| {
            self.party_of(owner).filter(|_| params.queue).unwrap_or_else(|| self.name_of(owner))
        };
        let addressee = session.writers.first().and_then(|&(owner, _)| self.party_of(owner));
        let reader = |slot: ReaderSlot| {
            let (role, at) = log.readers().status(slot)?;
            // A queue's receiver that holds no message has the maximum position, which is shown as
            // the tail.
            let at = if params.queue { at.min(position) } else { at };
            let (name, proxied) = match session.readers.iter().find(|&&(_, own)| own == slot) {
                Some(&(owner, _)) => {
                    (name_of(owner), self.ports.services.proxies.contains_key(&owner))
                }
                None if params.queue && slot.0 == 0 => ("waiting messages".into(), false),
                None if params.queue
                    && slot == termline_log::DeadLetters::SLOT
                    && at < position =>
                {
                    ("dead letters".into(), false)
                }
                None if params.queue => return None,
                None if role.awaited => {
                    (addressee.clone().unwrap_or_else(|| "remote".into()), addressee.is_some())
                }
                None => return None,
            };
            Some(build!(ReaderStats {
                name,
                proxied,
                position: at.0,
                lag: position.0.saturating_sub(at.0),
                droppable: !role.awaited && !params.queue,
                age_seconds: log.readers().age(slot).map(|nanos| nanos as f64 / 1e9),
            }))
        };
        let readers: Vec<_> =
            (0..MAX_READERS).filter_map(|slot| reader(ReaderSlot(slot as u8))).collect();
        let publishers = session.writers.iter().map(|&(owner, place)| {
            let slot = log.writers().slot_of(place);
            build!(PublisherStats {
                name: name_of(owner),
                claim: slot.and_then(|slot| log.writers().open_claim(slot)).map(|at| at.0),
                opening_term: slot.is_some_and(|slot| log.writers().is_opening_term(slot)),
            })
        });
        let awaited = readers.iter().filter(|reader| !reader.droppable);
        let outage = session.socket.and_then(|socket| self.cx.sockets.outage(socket));
        let gauges = session.gauges.iter().flat_map(|gauges| gauges.named());
        let open =
            |path: &&PathReport| session.socket.is_some() && self.cx.sockets.is_used(path.socket);
        let paths = session.paths.iter().filter(open).map(|path| {
            build!(PathStats {
                destination: self.cx.sockets.socket(path.socket).address.to_string(),
                source: path.source.to_string(),
                datagrams: path.gauges.datagrams(),
                silent: path.gauges.is_silent(),
            })
        });
        let topic = session.topic.as_deref();
        build!(SessionStats {
            channel: match topic.filter(|_| session.is_image()) {
                Some(topic) => format!("topic:{}", topic.pattern),
                None => session.channel.to_string(),
            },
            topic: topic.map(|topic| topic.pattern.to_string()),
            encoding: topic.and_then(|topic| Some(topic.encoding.as_ref()?.name().into())),
            stream: params.stream.0,
            session: params.session.0,
            kind: match params.kind {
                LogKind::Exclusive => "exclusive".into(),
                LogKind::Shared if params.queue => "queue".into(),
                LogKind::Shared => "shared".into(),
                LogKind::Image => "image".into(),
            },
            source: session.source.clone(),
            file: self.cx.sessions.directory().log_path(id).to_string_lossy().into(),
            term_length: params.term_length,
            position: position.0,
            sequence: sequence.0,
            sent: (session.gauges.is_some() && !session.is_image()).then(|| log.head().0),
            receivers: log.receivers().count(),
            lag: awaited.map(|reader| reader.lag).max().unwrap_or(0),
            state: String::new(),
            ended: log.ended().map(|reason| reason.to_string()),
            warning: outage.or_else(|| session.warning.clone()),
            publishers: publishers.collect(),
            readers,
            paths: paths.collect(),
            network: gauges.map(|(name, value)| (name.into(), value)).collect(),
        })
    }

    /// Logs a line for each thing that cannot outlive the driver.
    pub fn log_losses(&self) {
        let sessions = self.stats().sessions;
        let services =
            BTreeSet::from_iter(self.ports.services.proxies.values().map(|it| &it.service));
        let services = services.into_iter().map(|service| match service.starts_with("queue ") {
            true => format!("the senders and receivers of {service} on other nodes"),
            false => format!("the {service}, and what it had not passed on"),
        });
        let ports = self.ports.unread().map(|(name, count)| {
            format!("up to {count} datagrams at the port {name}, unless its owner still reads them")
        });
        let datagrams =
            self.cx.node.as_ref().map(|node| node.awaited.len()).filter(|&count| count > 0);
        let datagrams = datagrams.map(|count| format!("datagrams that were on their way: {count}"));
        let values = Some(self.topics.retained().values).filter(|&count| count > 0);
        let values = values.map(|count| format!("retained values of topics: {count}"));
        let queues = self.queues.all_contents(self.cx);
        let losses = queues.chain(services).chain(ports).chain(datagrams).chain(values);
        for loss in losses.chain(sessions.iter().filter_map(undelivered)) {
            problems::log(&format!("the driver is stopping, and these are lost: {loss}"));
        }
    }
}

/// Describes what a session had not delivered to readers that depend on the driver. Readers on this
/// host can read on without it.
fn undelivered(session: &SessionStats) -> Option<String> {
    let needs_driver = |reader: &&ReaderStats| reader.name == "remote" || reader.proxied;
    let lags = session.readers.iter().filter(needs_driver).map(|reader| reader.lag);
    let unsent = session.sent.map(|sent| session.position.saturating_sub(sent));
    let bytes = lags.chain(unsent).max().filter(|&bytes| bytes > 0 && session.kind != "queue")?;
    let SessionStats { channel, stream, .. } = session;
    let size = ByteSize(bytes);
    Some(format!("up to {size} of {channel} stream {stream}, not confirmed by its receivers"))
}
