//! The rules for what one subscription or replay delivers.

use std::collections::{BTreeMap, HashMap};

use termline_client::{Loss, SessionId};

use crate::message::{Label, Run, Writer};

#[derive(Default)]
pub struct Order {
    writers: BTreeMap<Writer, Seen>,
    sessions: HashMap<SessionId, Excuses>,
}

/// All that has been reported of a session.
#[derive(Clone, Copy, Default)]
struct Excuses {
    lost: u64,
    /// How often it broke off, or lost messages without a count.
    breaks: u64,
}

/// A writer's latest message, and what had been reported by then.
struct Seen {
    session: SessionId,
    next: u64,
    excuses: Excuses,
}

impl Order {
    /// Checks that a message follows its writer's last, but for what has been reported since.
    pub fn message(&mut self, session: SessionId, label: Label, shared: bool) {
        let excuses = *self.sessions.entry(session).or_default();
        let seen = Seen { session, next: label.number + 1, excuses };
        let Some(last) = self.writers.insert(label.writer, seen) else { return };
        assert_eq!(session, last.session, "{label:?} changed its session");
        assert!(label.number >= last.next, "repeated or reordered: {label:?}, not {}", last.next);
        let (gap, lost) = (label.number - last.next, excuses.lost - last.excuses.lost);
        // The losses of a shared session may be another writer's.
        let matched = gap == lost || (shared && gap < lost);
        assert!(
            matched || excuses.breaks > last.excuses.breaks,
            "{gap} missing and {lost} reported lost before {label:?}"
        );
    }

    pub fn loss(&mut self, loss: Loss) {
        match loss.messages {
            Some(count) => self.sessions.entry(loss.session).or_default().lost += count,
            None => self.broke_off(loss.session),
        }
    }

    pub fn broke_off(&mut self, session: SessionId) {
        self.sessions.entry(session).or_default().breaks += 1;
    }

    /// The writers of a closed session, each with how many messages it can have sent at most.
    pub fn closed(&self, session: SessionId) -> impl Iterator<Item = (Writer, u64)> {
        let now = self.sessions.get(&session).copied().unwrap_or_default();
        self.writers
            .iter()
            .filter(move |(_, seen)| seen.session == session && seen.excuses.breaks == now.breaks)
            .map(move |(&writer, seen)| (writer, seen.next + now.lost - seen.excuses.lost))
    }
}

/// Delivers messages with these numbers, and a loss of one message for each `None`.
fn deliver(numbers: &[Option<u64>]) {
    let (mut order, session, writer) = (Order::default(), SessionId(1), Run(0, 0, 0));
    for &number in numbers {
        match number {
            Some(number) => order.message(session, Label { writer, number, calm: false }, false),
            None => order.loss(Loss::new(session, 0, Some(1))),
        }
    }
}

#[test]
#[should_panic(expected = "repeated or reordered")]
fn a_repeat_is_caught() {
    deliver(&[Some(0), Some(1), None, Some(1)]);
}

#[test]
#[should_panic(expected = "2 missing and 1 reported")]
fn a_gap_beyond_the_reported_loss_is_caught() {
    deliver(&[Some(0), None, Some(2), None, Some(5)]);
}
