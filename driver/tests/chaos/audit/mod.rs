//! Holds what each process claimed against what the readers and recordings really have.

mod arrivals;
mod findings;
mod ledger;
mod recording;
mod sequence;
mod tests;

use crate::cast::STREAMS;
use crate::journal::Journal;
use crate::stage::Stage;
use ledger::Ledger;
use recording::Recording;

/// The rule that both the scripts and the audit apply.
pub const MUTE: &str = "a command ended early without saying how far it got";

pub fn check(stage: &Stage, seconds: u64) {
    let mut report = String::new();
    for (index, stream) in STREAMS.iter().enumerate() {
        let recording = stream.recorder.map(|node| Recording::read(&stage.mesh[node], index));
        let mut ledger = Ledger::new(stream, recording);
        Journal::read(&stage.journal(index)).for_each(|entry| ledger.enter(entry));
        eprintln!("{}: {}", stream.name, ledger.summary());
        // The end of the run shows that every stream flows. A long one also shows that they flowed
        // between the faults. The pace is 25 a second or more, and a busy machine takes its share.
        let least = if seconds < 300 { 1 } else { seconds.min(1800) };
        report += &ledger.close(least).report(stream.name);
    }
    assert!(report.is_empty(), "the audit failed:\n{report}");
}
