//! Putting together the answer to `termline stat`.

use termline_client::Reason;
use termline_client::control::Answer;
use termline_log::{LogKind, MAX_READERS, ReaderSlot, Tail};

use super::sessions::Session;
use super::{Conductor, Owner};
use crate::protocol::LogId;
use crate::stats::{PublisherStats, ReaderStats, SessionStats, Stats, SubscriptionStats};

impl Conductor {
    pub(super) fn report(&self) -> Answer {
        match serde_json::to_string(&self.stats()) {
            Ok(json) if json.len() < termline_client::control::MAX_REPLY - 64 => {
                Answer::Report(json)
            }
            _ => Answer::refused(Reason::Limit, "the statistics are too long to send"),
        }
    }

    pub(super) fn stats(&self) -> Stats {
        let mut subscribers: Vec<_> = self.subscribers.iter().collect();
        subscribers.sort_by_key(|(owner, _)| **owner);
        let subscriptions = subscribers.into_iter().map(|(&owner, subscriber)| SubscriptionStats {
            channel: subscriber.channel.to_string(),
            stream: subscriber.topic.1.0,
            name: self.name_of(owner),
            sessions: subscriber.sessions.len(),
        });
        let stats = Stats {
            pid: std::process::id(),
            encrypted: self.sockets.encrypted,
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            clients: self.clients.len().saturating_sub(self.service_connections()),
            sessions: self
                .sessions
                .iter()
                .map(|(id, session)| self.session_stats(id, session))
                .collect(),
            subscriptions: subscriptions.collect(),
            recordings: self.recordings.stats(),
            queues: self.queue_stats(),
            mesh: self.mesh_stats(),
            counters: self.counters.named().map(|(name, value)| (name.into(), value)).collect(),
            errors: self.problems.stats(),
            diagnosis: Vec::new(),
        };
        stats.diagnosed()
    }

    fn name_of(&self, owner: Owner) -> String {
        let service = self.ports.agencies.get(&owner).map(|agency| agency.service.clone());
        let name = service.or_else(|| self.recordings.name_of(owner));
        name.unwrap_or_else(|| self.clients.name(owner.client))
    }

    /// The one for whom a service of the driver holds this handle, if one does.
    fn party_of(&self, owner: Owner) -> Option<String> {
        self.ports.agencies.get(&owner).map(|agency| agency.party.clone())
    }

    fn session_stats(&self, id: LogId, session: &Session) -> SessionStats {
        let (log, params) = (&session.log, session.log.params());
        let Tail { position, sequence } = log.tail();
        // A queue's ends go by their parties, and a circuit's ends here by their service.
        let name_of = |owner| {
            self.party_of(owner).filter(|_| params.queue).unwrap_or_else(|| self.name_of(owner))
        };
        let addressee = session.writers.first().and_then(|&(owner, _)| self.party_of(owner));
        let reader = |slot: ReaderSlot| {
            let (role, at) = log.readers().status(slot)?;
            // A queue's receiver that holds nothing is at the highest position.
            let at = if params.queue { at.min(position) } else { at };
            let (name, proxied) = match session.readers.iter().find(|&&(_, own)| own == slot) {
                Some(&(owner, _)) => (name_of(owner), self.ports.agencies.contains_key(&owner)),
                None if params.queue && slot.0 == 0 => ("waiting messages".into(), false),
                None if role.awaited => {
                    (addressee.clone().unwrap_or_else(|| "remote".into()), addressee.is_some())
                }
                None => return None,
            };
            Some(ReaderStats {
                name,
                proxied,
                position: at.0,
                lag: position.0.saturating_sub(at.0),
                droppable: !role.awaited && !params.queue,
            })
        };
        let readers: Vec<_> =
            (0..MAX_READERS).filter_map(|slot| reader(ReaderSlot(slot as u8))).collect();
        let publishers = session.writers.iter().map(|&(owner, slot)| PublisherStats {
            name: name_of(owner),
            claim: log.writers().open_claim(slot).map(|at| at.0),
            opening_term: log.writers().is_opening_term(slot),
        });
        let gauges = session.gauges.iter().flat_map(|gauges| gauges.named());
        SessionStats {
            channel: session.channel.to_string(),
            stream: params.stream.0,
            session: params.session.0,
            kind: match params.kind {
                LogKind::Exclusive => "exclusive".into(),
                LogKind::Shared if params.queue => "queue".into(),
                LogKind::Shared => "shared".into(),
                LogKind::Image => "image".into(),
            },
            source: session.source.clone(),
            file: self.sessions.directory().log_path(id).to_string_lossy().into(),
            term_length: params.term_length,
            position: position.0,
            sequence: sequence.0,
            sent: (session.gauges.is_some() && !session.is_image()).then(|| log.head().0),
            receivers: log.receivers().count(),
            lag: readers
                .iter()
                .filter(|reader| !reader.droppable)
                .map(|reader| reader.lag)
                .max()
                .unwrap_or(0),
            state: String::new(),
            ended: log.ended().map(|reason| reason.to_string()),
            warning: session.warning.clone(),
            publishers: publishers.collect(),
            readers,
            network: gauges.map(|(name, value)| (name.into(), value)).collect(),
        }
    }
}
