//! The rules for what one subscription to topics delivers.

use std::collections::{BTreeMap, HashMap};

use termline_client::{Loss, SessionId};

use crate::cast::{Interest, STATE, Topic};
use crate::message::{Label, Run, Writer};

pub struct TopicOrder {
    topic: &'static Topic,
    interest: &'static Interest,
    sessions: HashMap<SessionId, Session>,
    /// The last message of each writer and name, with the session's `reports` at that time.
    last: BTreeMap<(Writer, usize), (u64, u64)>,
    /// The latest writer that each name has come from.
    writers: BTreeMap<usize, Writer>,
    /// How many messages a newest-only subscription has certainly skipped.
    skipped: u64,
}

#[derive(Default)]
struct Session {
    writer: Option<Writer>,
    /// The number of the next live message, of any name. It is unknown after a break.
    next: Option<u64>,
    /// How many messages, of any name, have been reported lost since `next`.
    lost: u64,
    /// How many losses and breaks have been reported in all.
    reports: u64,
}

impl TopicOrder {
    pub fn new(topic: &'static Topic, interest: &'static Interest) -> Self {
        let (sessions, last, writers) = Default::default();
        Self { topic, interest, sessions, last, writers, skipped: 0 }
    }

    fn wants(&self, number: u64) -> bool {
        self.interest.names.contains(&self.topic.place_of(number))
    }

    /// The messages of other names between this message and the wanted ones before and after it.
    pub fn unwanted_around(&self, number: u64) -> impl Iterator<Item = u64> {
        let before = (0..number).rev().take_while(|&other| !self.wants(other));
        before.chain((number + 1..).take_while(|&other| !self.wants(other)))
    }

    pub fn started(&mut self, session: SessionId, sequence: u64) {
        let session = self.sessions.entry(session).or_default();
        if session.reports == 0 {
            session.next.get_or_insert(sequence);
        }
    }

    pub fn message(&mut self, id: SessionId, label: Label, name: &str, retained: bool) {
        let Label { writer, number, .. } = label;
        assert_eq!(name, self.topic.name_of(number), "the name of {label:?}");
        assert!(self.wants(number), "{name} was not asked for");
        assert!(self.topic.retained || !retained, "{label:?} came as a retained value");
        let (place, round) = (self.topic.place_of(number), self.topic.names.len() as u64);
        // A retained topic has one client as its publisher, so its writers follow each other.
        let newest = self.writers.entry(place).or_insert(writer);
        assert!(!retained || *newest <= writer, "a stale value: {label:?} after {newest:?}");
        *newest = writer.max(*newest);

        let session = self.sessions.entry(id).or_default();
        assert_eq!(*session.writer.get_or_insert(writer), writer, "the writer of session {id}");
        // Each name by itself. This is what joins a retained value to the live messages.
        if let Some((last, reports)) = self.last.insert((writer, place), (number, session.reports))
        {
            assert!(number > last, "repeated or reordered: {label:?} after {last}");
            let missing = (number - last) / round - 1;
            match self.interest.latest {
                _ if session.reports > reports => {}
                true => self.skipped += missing,
                false => assert!(missing == 0, "a silent gap: {label:?} after {last}"),
            }
        }
        if !retained && !self.interest.latest {
            self.follow(id, label);
        }
    }

    /// Checks a live message against the one order that all names of its session have.
    fn follow(&mut self, id: SessionId, label: Label) {
        let session = self.sessions.entry(id).or_default();
        let lost = std::mem::take(&mut session.lost);
        let Some(next) = session.next.replace(label.number + 1) else { return };
        assert!(label.number >= next, "repeated or reordered: {label:?}, not {next}");
        let missing = (next..label.number).filter(|&number| self.wants(number)).count() as u64;
        assert!(
            (missing..=label.number - next).contains(&lost),
            "{missing} missing since {next} and {lost} reported lost before {label:?}"
        );
    }

    pub fn loss(&mut self, loss: Loss) {
        assert!(!self.interest.latest, "a newest-only subscriber {loss}");
        let Some(count) = loss.messages else { return self.broke_off(loss.session) };
        let session = self.sessions.entry(loss.session).or_default();
        session.lost += count;
        session.reports += 1;
    }

    pub fn broke_off(&mut self, session: SessionId) {
        let session = self.sessions.entry(session).or_default();
        session.next = None;
        session.reports += 1;
    }

    /// The writer of a closed session, with how many messages it can have sent at most.
    pub fn closed(&self, session: SessionId) -> Option<(Writer, u64)> {
        let session = self.sessions.get(&session).filter(|_| !self.interest.latest)?;
        let mut wanted = (session.next?..).filter(|&number| self.wants(number));
        Some((session.writer?, wanted.nth(session.lost as usize)?))
    }

    pub fn check_skips(&self, counted: u64) {
        assert!(counted >= self.skipped, "{} skipped and {counted} counted", self.skipped);
    }
}

/// Delivers retained values, the start of their session at `start`, and live messages.
fn deliver(interest: usize, retained: &[u64], start: u64, live: &[u64]) -> TopicOrder {
    let (mut order, session) = (TopicOrder::new(&STATE, &STATE.interests[interest]), SessionId(1));
    for (numbers, retained) in [(retained, true), (live, false)] {
        for &number in numbers {
            let label = Label { writer: Run(0, 0, 0), number, calm: false };
            order.message(session, label, STATE.name_of(number), retained);
        }
        order.started(session, start);
    }
    order
}

#[test]
#[should_panic(expected = "a silent gap")]
fn a_gap_after_a_retained_value_is_caught() {
    deliver(2, &[1], 6, &[7]);
}

#[test]
#[should_panic(expected = "repeated or reordered")]
fn a_retained_value_that_also_comes_live_is_caught() {
    deliver(2, &[4], 4, &[4]);
}

#[test]
#[should_panic(expected = "1 missing since 3 and 0 reported")]
fn a_missing_first_message_is_caught() {
    deliver(0, &[], 3, &[4]);
}

#[test]
#[should_panic(expected = "not asked for")]
fn another_name_is_caught() {
    deliver(2, &[], 0, &[1, 2]);
}

#[test]
#[should_panic(expected = "2 skipped and 1 counted")]
fn an_uncounted_skip_is_caught() {
    deliver(3, &[0], 1, &[9]).check_skips(1);
}
