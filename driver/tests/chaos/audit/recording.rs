//! What a recording holds, and where a replay of it reports holes.

use std::collections::{BTreeMap, BTreeSet};

use termline_client::{Error, LossCause, Replay, SessionId};

use super::findings::Findings;
use crate::cast::STREAMS;
use crate::message::{Label, Reader, Writer};
use crate::order::Order;
use crate::support::Host;

#[derive(Default)]
pub struct Recording {
    /// By sequence.
    pub messages: Vec<(Writer, u64)>,
    /// The sequences that come just after a reported hole.
    holes: BTreeSet<u64>,
    /// The writers whose last message has no report after it, with their sessions and next numbers.
    unreported: BTreeMap<Writer, (SessionId, u64)>,
    /// The sequences at which each script's `replay` has warned.
    warnings: BTreeSet<(u32, u64)>,
}

impl Recording {
    /// Verifies a recording, and replays all of it.
    pub fn read(host: &Host, index: usize) -> Self {
        let (stream, mut order, mut this) = (&STREAMS[index], Order::default(), Self::default());
        host.run(&["archive", "verify", stream.name]).success();
        let mut replay = Replay::open(host.archive(), stream.name).unwrap();
        loop {
            let sequence = this.messages.len() as u64;
            let loss = match replay.try_recv() {
                Ok(Some(message)) => {
                    let label = Label::of(&message, index);
                    assert_eq!(message.sequence().0, sequence, "the place of {label:?}");
                    order.message(message.session(), label, stream.is_shared());
                    this.messages.push((label.writer, label.number));
                    this.unreported.insert(label.writer, (message.session(), label.number + 1));
                    continue;
                }
                Ok(None) => return this,
                Err(Error::Loss(loss)) => loss,
                Err(error) => panic!("replaying {}: {error}", stream.name),
            };
            this.holes.insert(sequence);
            order.loss(loss);
            // The recorder's absence concerns every session.
            let away = loss.cause == LossCause::RecorderAway;
            this.unreported.retain(|_, (session, _)| !away && *session != loss.session);
        }
    }

    pub fn holes(&self) -> usize {
        self.holes.len()
    }

    /// Checks that a replay reports it if some of the messages that `writer` sent are cut off.
    pub fn check_end(&self, writer: Writer, sent: u64, findings: &mut Findings) {
        if let Some((_, next)) = self.unreported.get(&writer).filter(|(_, next)| *next < sent) {
            let details = format!("sent {sent}, and the recording has {next}");
            findings.add("a replay is silent about a session's missing end", writer, details);
        }
    }

    pub fn warned(&mut self, reader: Reader, sequence: u64) {
        self.warnings.insert((reader.client(), sequence));
    }

    /// Checks a message that a command printed for `sequence`.
    pub fn check_replayed(
        &self,
        reader: Reader,
        message: (Writer, u64),
        sequence: u64,
        findings: &mut Findings,
    ) {
        let recorded = self.messages.get(sequence as usize);
        if recorded != Some(&message) {
            let details = format!("printed {message:?} for {sequence}, which is {recorded:?}");
            findings.add("replay printed a message out of its place", reader, details);
        }
        if self.holes.contains(&sequence) && !self.warnings.contains(&(reader.client(), sequence)) {
            findings.add(
                "replay passed a hole without a warning",
                reader,
                format!("at {sequence}"),
            );
        }
    }
}
