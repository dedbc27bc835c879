//! Mirroring the places of a recording's consumers.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use termline_log::Sequence;
use termline_log::archive::{
    Archive, ArchiveError, ConsumerError, ConsumerName, MAX_CONSUMERS, RecordingName, Result,
};

use super::wire::ConsumerPlace;

/// The pause after a failure. A consumer that is held here makes each attempt wait.
const RETRY: Duration = Duration::from_secs(2);

pub fn list(archive: &Archive, name: &RecordingName) -> Result<Vec<ConsumerPlace>> {
    let consumers = archive.consumers(name)?.into_iter();
    Ok(Vec::from_iter(consumers.map(|it| ConsumerPlace {
        name: it.name.to_string(),
        next: it.place.ok().map(|place| place.next.0),
    })))
}

/// A mirror's copies of its source's places. Consumers that only the mirror has are left alone.
#[derive(Default)]
pub struct Places(BTreeMap<ConsumerName, Place>);

#[derive(Default)]
struct Place {
    /// The place at the source. It is `None` once the consumer has been deleted there.
    wanted: Option<Sequence>,
    /// The place that is known to be stored here.
    stored: Option<Sequence>,
    /// What the last attempt was to store, and when, if it failed.
    failed: Option<(Option<Sequence>, Instant)>,
}

impl Places {
    pub fn want(&mut self, places: &[ConsumerPlace]) {
        let mut earlier = BTreeMap::new();
        for (name, place) in &mut self.0 {
            earlier.insert(name.clone(), place.wanted.take());
        }
        for ConsumerPlace { name, next } in places.iter().take(MAX_CONSUMERS) {
            let Ok(name) = name.parse::<ConsumerName>() else { continue };
            // A place that the source cannot read stays as it is here.
            if let Some(next) = next.map(Sequence).or(earlier.get(&name).copied().flatten()) {
                self.0.entry(name).or_default().wanted = Some(next);
            }
        }
    }

    /// Stores the places that have moved, but none beyond `durable`. Returns what has newly
    /// failed, which later calls try again.
    pub fn store(
        &mut self,
        archive: &Archive,
        name: &RecordingName,
        durable: Sequence,
    ) -> Vec<ArchiveError> {
        let mut errors = Vec::new();
        self.0.retain(|consumer, place| {
            let next = place.wanted.map(|next| next.min(durable));
            if place.failed.is_some_and(|(tried, at)| tried == next && at.elapsed() < RETRY) {
                return true;
            }
            let outcome = match next {
                Some(_) if place.stored == next => Ok(()),
                Some(next) => archive.copy_consumer(name, consumer, next),
                None => match archive.delete_consumer(name, consumer) {
                    Err(ArchiveError::Consumer(ConsumerError::NotFound { .. })) => Ok(()),
                    outcome => outcome,
                },
            };
            let is_news = place.failed.is_none();
            place.stored = next.filter(|_| outcome.is_ok());
            place.failed = outcome.is_err().then(|| (next, Instant::now()));
            errors.extend(outcome.err().filter(|_| is_news));
            next.is_some() || place.failed.is_some()
        });
        errors
    }
}
