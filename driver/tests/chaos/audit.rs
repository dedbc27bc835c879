//! Holds what the publishers were told against what the subscribers and recordings have.

use std::collections::BTreeMap;

use termline_client::{Error, Replay};

use crate::cast::STREAMS;
use crate::journal::{Entry, Journal};
use crate::message::{Label, Writer};
use crate::order::Order;
use crate::stage::Stage;
use crate::support::Host;

/// The messages of one stream that reached any receiver.
#[derive(Default)]
struct Arrivals {
    numbers: BTreeMap<Writer, Vec<bool>>,
    count: u64,
    losses: u64,
}

impl Arrivals {
    fn add(&mut self, writer: Writer, number: u64) {
        let (seen, number) = (self.numbers.entry(writer).or_default(), number as usize);
        seen.resize(seen.len().max(number + 1), false);
        self.count += u64::from(!std::mem::replace(&mut seen[number], true));
    }

    fn has(&self, writer: Writer, number: u64) -> bool {
        self.numbers.get(&writer).and_then(|seen| seen.get(number as usize)) == Some(&true)
    }

    /// Verifies a recording, and replays all of it.
    fn add_recording(&mut self, host: &Host, index: usize) {
        let (stream, mut order) = (&STREAMS[index], Order::default());
        host.run(&["archive", "verify", stream.name]).success();
        let mut replay = Replay::open(host.archive(), stream.name).unwrap();
        loop {
            match replay.try_recv() {
                Ok(Some(message)) => {
                    let label = Label::of(&message, index);
                    assert_eq!(message.sequence().0, self.count, "the place of {label:?}");
                    order.message(message.session(), label, stream.is_shared());
                    self.add(label.writer, label.number);
                }
                Ok(None) => return,
                Err(Error::Loss(loss)) => {
                    order.loss(loss);
                    self.losses += 1;
                }
                Err(error) => panic!("replaying {}: {error}", stream.name),
            }
        }
    }
}

pub fn check(stage: &Stage, seconds: u64) {
    let faults = Vec::from_iter((0..STREAMS.len()).flat_map(|i| faults_of(stage, i, seconds)));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

fn faults_of(stage: &Stage, index: usize, seconds: u64) -> Vec<String> {
    let (stream, mut arrivals) = (&STREAMS[index], Arrivals::default());
    if let Some(node) = stream.recorder {
        arrivals.add_recording(&stage.mesh[node], index);
    }
    let (mut closed, mut confirmed, mut broken) = (BTreeMap::new(), 0, 0);
    let (name, mut faults) = (stream.name, Vec::new());
    // All the stream's clients append to one journal, so a cause comes before its effect.
    for entry in Journal::read(&stage.journal(index)) {
        match entry {
            Entry::Got(writer, number) => arrivals.add(writer, number),
            Entry::Confirmed(writer, numbers) => {
                confirmed += numbers.end - numbers.start;
                let missing = Vec::from_iter(numbers.filter(|&n| !arrivals.has(writer, n)));
                // A flush does not wait for a droppable subscriber.
                if !missing.is_empty() && !stream.droppable {
                    faults.push(format!(
                        "{name}: nobody has the confirmed {missing:?} of {writer:?}"
                    ));
                }
            }
            Entry::Closed(writer, sent) => drop(closed.insert(writer, sent)),
            Entry::SawClose(writer, known) => {
                if let Some(sent) = closed.get(&writer).filter(|&&sent| sent > known) {
                    faults.push(format!("{name}: {writer:?} closed after {known} of {sent}"));
                }
            }
            Entry::Loss => arrivals.losses += 1,
            Entry::BrokenSession => broken += 1,
        }
    }
    let Arrivals { count, losses, .. } = arrivals;
    eprintln!("{name}: {count} arrived, {confirmed} confirmed, {losses} losses, {broken} breaks");
    // The pace is about 100 a second, and the faults and a busy machine take their share.
    if count.min(confirmed) < 3 * seconds.min(1800) {
        faults.push(format!("{name}: too little traffic"));
    }
    faults
}
