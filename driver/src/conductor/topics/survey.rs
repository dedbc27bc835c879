//! Measuring this node's publications for a listing. The driver is not on their path, so a thread looks
//! at their logs when somebody asks.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use termline_client::control::to_bytes;
use termline_log::{Declaration, Item, Log, Reader, Role, Sequence, Start, StreamId, TopicPattern};

use super::Topics;
use super::questions::Asker;
use super::wire::Activity;
use crate::conductor::{Context, Mail};
use crate::keeper::SharedStore;
use crate::protocol::mesh::MAX_ANSWER;

const MAX_SURVEYS: usize = 16;
/// A node that asks gives up after 3 s.
const MAX_WINDOW: Duration = Duration::from_secs(2);
/// How many messages of a log are looked at for their names.
const MAX_SAMPLE: usize = 1 << 17;

/// The answer that a survey has come to.
pub(crate) struct Surveyed(Asker, Vec<u8>);

/// A publication, with its log if that still exists.
type Subject = (StreamId, Arc<Declaration>, Option<Log>);

impl Topics {
    pub(super) fn survey(
        &mut self,
        cx: &mut Context,
        asker: Asker,
        pattern: TopicPattern,
        ms: u32,
    ) {
        let matching =
            self.published.iter().filter(|(_, it)| it.declaration.pattern.overlaps(&pattern));
        let subjects = Vec::from_iter(matching.map(|(&stream, published)| {
            let running = cx.sessions.get(published.log).filter(|it| !it.writers.is_empty());
            (stream, Arc::clone(&published.declaration), running.map(|it| it.log.clone()))
        }));
        let (store, mailbox) = (self.store.clone(), Arc::clone(&self.mailbox));
        let window = Duration::from_millis(ms.into()).min(MAX_WINDOW);
        let run = move || {
            let answer = to_bytes(&measure(&subjects, &pattern, window, &store));
            mailbox.put(Mail::Surveyed(Surveyed(asker, answer)));
        };
        let started = match self.questions.surveys {
            ..MAX_SURVEYS => std::thread::Builder::new().name("termline-survey".into()).spawn(run),
            _ => Err(std::io::Error::other(format!("{MAX_SURVEYS} are running"))),
        };
        match started {
            Ok(_) => self.questions.surveys += 1,
            Err(error) => {
                cx.problems.note(format!("a list of topics lacks this node's rates: {error}"));
                self.reply(cx, asker, Vec::new());
            }
        }
    }

    pub fn on_surveyed(&mut self, cx: &mut Context, Surveyed(asker, answer): Surveyed) {
        self.questions.surveys -= 1;
        self.reply(cx, asker, answer);
    }
}

fn measure(
    subjects: &[Subject],
    pattern: &TopicPattern,
    window: Duration,
    store: &SharedStore,
) -> Vec<Activity> {
    let next = |(_, _, log): &Subject| log.as_ref().map(|log| log.tail().sequence);
    let (firsts, started) = (Vec::from_iter(subjects.iter().map(next)), Instant::now());
    if firsts.iter().any(Option::is_some) {
        std::thread::sleep(window);
    }
    let (ends, seconds) =
        (Vec::from_iter(subjects.iter().map(next)), started.elapsed().as_secs_f64());
    let mut retained = HashMap::<_, Vec<_>>::new();
    store
        .names(pattern)
        .into_iter()
        .for_each(|(of, name)| retained.entry(of).or_default().push(name));
    // Each activity and each name takes at most this many bytes, apart from the name's own.
    const OVERHEAD: usize = 20;
    let mut room = MAX_ANSWER.saturating_sub(OVERHEAD * (subjects.len() + 1));

    let spans = firsts.into_iter().zip(ends).map(|(first, end)| first.zip(end));
    let activities = subjects.iter().zip(spans).map(|((stream, declaration, log), span)| {
        let count =
            span.filter(|_| !window.is_zero()).map(|(first, end)| end.0.saturating_sub(first.0));
        let millirate = count.map(|count| count as f64 * 1e3 / seconds);
        let mut counts = BTreeMap::new();
        if !declaration.pattern.is_name() {
            if let Some((log, (first, _))) = log.as_ref().zip(span) {
                counts = count_names(log, declaration, first);
            }
            for name in retained.remove(stream).into_iter().flatten() {
                counts.entry(name.to_string()).or_default();
            }
        }
        let sampled = counts.values().sum::<u64>().max(1) as f64;
        let names =
            counts.into_iter().filter(|(name, _)| pattern.matches(name)).map_while(|(name, n)| {
                room = room.checked_sub(OVERHEAD + name.len())?;
                Some((name, millirate.map(|rate| (rate * n as f64 / sampled) as u64)))
            });
        Activity {
            stream: stream.0,
            millirate: millirate.map(|it| it as u64),
            names: names.collect(),
        }
    });
    activities.collect()
}

/// The names that are still in a log, each with the number of its messages from `first` on.
fn count_names(
    log: &Log,
    declaration: &Arc<Declaration>,
    first: Sequence,
) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    // A log without a free slot is listed by its pattern alone.
    let Ok(point) = log.readers().add(Start::Earliest, Role { receivers: 0, ..Role::DROPPABLE })
    else {
        return counts;
    };
    if let Ok(mut reader) = Reader::attach(log.clone(), point, false) {
        reader.set_topic(Arc::clone(declaration), None);
        let mut bytes = 0;
        for _ in 0..MAX_SAMPLE {
            if bytes > log.params().file_length() || !reader.advance() {
                break;
            }
            let Some(Item::Message(message)) = reader.current() else { continue };
            let Some(name) = message.topic() else { continue };
            bytes += message.len();
            let recent = u64::from(message.sequence() >= first);
            match counts.get_mut(name) {
                Some(count) => *count += recent,
                None => _ = counts.insert(name.to_owned(), recent),
            }
        }
    }
    // SAFETY: the reader has been dropped, or was never made.
    unsafe { log.readers().remove(point.slot) };
    counts
}
