//! Goes through one stream's journal, and settles each claim in it.

use std::collections::{BTreeMap, BTreeSet};

use super::MUTE;
use super::arrivals::Arrivals;
use super::findings::Findings;
use super::recording::Recording;
use super::sequence::Sequence;
use crate::cast::{Path, Stream};
use crate::journal::Entry;
use crate::message::{Reader, Run, Writer};

const RECORDER: Reader = Run(u32::MAX, 0, 0);

pub struct Ledger {
    stream: &'static Stream,
    recording: Recording,
    arrivals: Arrivals,
    sequence: Sequence,
    /// The claims that can be settled only when all has arrived.
    open: Vec<Entry>,
    /// How many messages each writer sent, and the message after its last confirmed one.
    sent: BTreeMap<Writer, u64>,
    confirmed: BTreeMap<Writer, u64>,
    /// The writers that have begun since the queue was last lost.
    writers_to_queue: BTreeSet<Writer>,
    counts: BTreeMap<&'static str, u64>,
    findings: Findings,
}

impl Ledger {
    pub fn new(stream: &'static Stream, recording: Option<Recording>) -> Self {
        let (recording, mut arrivals) = (recording.unwrap_or_default(), Arrivals::default());
        recording.messages.iter().for_each(|&(writer, n)| arrivals.add(RECORDER, writer, n));
        Self {
            stream,
            counts: BTreeMap::from([("losses", recording.holes() as u64), ("confirmed", 0)]),
            recording,
            arrivals,
            sequence: Sequence::of(stream.path),
            open: Vec::new(),
            sent: BTreeMap::new(),
            confirmed: BTreeMap::new(),
            writers_to_queue: BTreeSet::new(),
            findings: Findings::default(),
        }
    }

    /// All the stream's clients append to one journal, so a cause comes before its effect. Only a
    /// command's output is entered late, when its script has read it.
    pub fn enter(&mut self, entry: Entry) {
        let findings = &mut self.findings;
        let mut count = |what, amount| *self.counts.entry(what).or_default() += amount;
        match entry {
            Entry::Got(reader, writer, number) => {
                self.arrivals.add(reader, writer, number);
                self.sequence.add(reader, (writer, number), findings);
            }
            Entry::GotAgain(reader, writer, number) => {
                self.arrivals.add(reader, writer, number);
                count("marked", 1);
            }
            Entry::Passed(reader, writer, number) => self.arrivals.pass(reader, writer, number),
            Entry::Retained(reader, writer, number) => {
                self.arrivals.add(reader, writer, number);
                count("retained", 1);
            }
            Entry::Replayed(reader, writer, number, sequence) => {
                self.recording.check_replayed(reader, (writer, number), sequence, findings);
                count("replayed", 1);
            }
            Entry::Warned(reader, sequence) => self.recording.warned(reader, sequence),
            Entry::Loss => count("losses", 1),
            Entry::BrokenSession => count("breaks", 1),
            Entry::Began(writer) => drop(self.writers_to_queue.insert(writer)),
            Entry::QueueLost => self.writers_to_queue.clear(),
            Entry::Closed(writer, sent) => {
                self.sent.insert(writer, sent);
                self.recording.check_end(writer, sent, findings);
            }
            Entry::SawClose(writer, known) => {
                if let Some(sent) = self.sent.get(&writer).filter(|&&sent| sent > known) {
                    findings.add("a close hid a loss", writer, format!("after {known} of {sent}"));
                }
            }
            Entry::Ended(run, ending) => {
                findings.endings.insert(run, ending);
                count("commands", 1);
            }
            Entry::Broke(run, rule, details) => findings.add(&rule, run, details),
            Entry::Confirmed(writer, ref numbers, _) => {
                count("confirmed", numbers.end - numbers.start);
                self.confirmed.extend((!numbers.is_empty()).then_some((writer, numbers.end)));
                self.settle_soon(entry);
            }
            Entry::Whole(..) => self.settle_soon(entry),
            Entry::Unsent(..) | Entry::Mute(_) | Entry::Outlived(..) => self.open.push(entry),
        }
    }

    /// Settles a confirmation as of the time that it was given, if the journal shows that.
    fn settle_soon(&mut self, claim: Entry) {
        let waits = self.stream.has_commands() || matches!(self.stream.path, Path::Queue(_));
        if waits { self.open.push(claim) } else { self.settle(claim) }
    }

    fn settle(&mut self, claim: Entry) {
        let arrivals = &self.arrivals;
        let (rule, run, writer, details) = match claim {
            Entry::Confirmed(..) | Entry::Whole(..) if self.stream.has_lax_receivers() => return,
            Entry::Confirmed(writer, ..) if self.may_have_gone_with_the_queue(writer) => return,
            Entry::Confirmed(writer, numbers, readers) => {
                let is_short = |&number: &u64| arrivals.readers_with(writer, number) < readers;
                let Some(number) = numbers.clone().find(is_short) else { return };
                let details = format!("{number} of {numbers:?}, for {readers}");
                ("a confirmed message did not arrive", writer, writer, details)
            }
            Entry::Whole(writer, numbers, readers) => {
                if arrivals.readers_with_all(writer, &numbers) >= readers {
                    return;
                }
                let details = format!("{readers} for {numbers:?}");
                ("a receiver was counted that lacks part of the run", writer, writer, details)
            }
            Entry::Unsent(writer, numbers) => {
                let Some(number) = arrivals.first_of(writer, numbers) else { return };
                ("a message arrived that was called unsent", writer, writer, number.to_string())
            }
            Entry::Mute(writer) if arrivals.first_of(writer, 0..u64::MAX).is_some() => {
                (MUTE, writer, writer, String::new())
            }
            Entry::Outlived(reader, writer) => {
                let confirmed = self.confirmed.get(&writer).copied();
                if arrivals.end(reader, writer) >= confirmed {
                    return;
                }
                let ending = self.findings.endings.get(&writer);
                let details = format!("{writer:?} had up to {confirmed:?} confirmed ({ending:?})");
                ("a reader saw a writer end, and lacks confirmed messages", reader, writer, details)
            }
            _ => return,
        };
        self.findings.add(rule, run, format!("{details} {}", arrivals.describe(writer)));
    }

    fn may_have_gone_with_the_queue(&self, writer: Writer) -> bool {
        matches!(self.stream.path, Path::Queue(_)) && !self.writers_to_queue.contains(&writer)
    }

    pub fn summary(&self) -> String {
        let counts = self.counts.iter().map(|(what, count)| format!(", {count} {what}"));
        format!("{} arrived{}", self.arrivals.count, String::from_iter(counts))
    }

    /// Settles the remaining claims. At `least` so many messages must have arrived and been confirmed.
    pub fn close(mut self, least: u64) -> Findings {
        std::mem::take(&mut self.open).into_iter().for_each(|claim| self.settle(claim));
        if self.arrivals.count.min(self.counts["confirmed"]) < least {
            self.findings.add("too little traffic", None, self.summary());
        }
        let is_retained = self.stream.topic().is_some_and(|topic| topic.retained);
        if is_retained && least > 0 && !self.counts.contains_key("retained") {
            self.findings.add("no subscriber got a retained value", None, self.summary());
        }
        self.findings
    }
}
