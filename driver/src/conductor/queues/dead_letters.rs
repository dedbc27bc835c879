//! Limits on deliveries: checking them, and moving messages to their dead-letter queues.
//!
//! Only the conductor moves a message, and queues end with their driver, so no crash can come
//! between the copy and the release.

use std::num::NonZeroU32;

use mio::Registry;
use termline_client::control::LimitFacts;
use termline_log::{DeadLetters, Log, TERM_COUNT, Writer};

use super::outlet::Outlet;
use super::{Context, Queue, Queues, Refusal, Result, gone};
use crate::protocol::LogId;

pub(super) struct Limit {
    max_deliveries: NonZeroU32,
    /// The dead-letter queue. It is kept by name, so that a new queue can succeed a destroyed one.
    target: String,
    letters: DeadLetters,
    moved: u64,
    obstacle: Option<Obstacle>,
    /// Kept while the dead-letter queue is full.
    outlet: Option<Outlet>,
}

/// Why a dead-letter queue takes no message.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Obstacle {
    Full,
    Gone,
    Ended,
    Other(String),
}

impl Limit {
    pub fn facts(&self) -> LimitFacts {
        LimitFacts {
            max_deliveries: self.max_deliveries.get(),
            dead_letter: self.target.clone(),
            moved: self.moved,
            stuck: self.letters.count(),
        }
    }

    /// Why the dead letters cannot move, and the remedy.
    pub fn problem(&self) -> Option<String> {
        let state = match self.obstacle.as_ref()? {
            Obstacle::Full => "is full; take messages from it".into(),
            Obstacle::Gone => "is gone; create it again".into(),
            Obstacle::Ended => "takes no more messages; destroy it and create it again".into(),
            Obstacle::Other(problem) => format!("cannot be used: {problem}"),
        };
        Some(format!("the dead-letter queue {} {state}", self.target))
    }

    /// Moves as many dead letters as the queue in `target` takes.
    fn move_to(&mut self, target: (LogId, &Log), registry: &Registry) -> Result<(), Obstacle> {
        let mut outlet = match self.outlet.take().filter(|outlet| outlet.log == target.0) {
            Some(outlet) => outlet,
            None => Outlet::open(target, registry)?,
        };
        let mut outcome = self.write(&mut outlet.writer);
        if outcome == Err(Obstacle::Full) {
            outlet.writer.expect_room();
            outcome = self.write(&mut outlet.writer);
        }
        self.outlet = (outcome == Err(Obstacle::Full)).then_some(outlet);
        outcome
    }

    fn write(&mut self, writer: &mut Writer) -> Result<(), Obstacle> {
        let mut send = |message: &[u8]| match writer.offer(message) {
            Ok(_) => Ok(()),
            Err(termline_log::Refusal::BackPressure) => Err(Obstacle::Full),
            Err(termline_log::Refusal::Ended(_)) => Err(Obstacle::Ended),
            Err(other) => Err(Obstacle::Other(format!("{other:?}"))),
        };
        while self.letters.move_oldest(&mut send)? {
            self.moved += 1;
        }
        Ok(())
    }
}

impl Queues {
    pub(super) fn limit(&self, id: u128) -> Option<&Limit> {
        self.by_id.get(&id)?.limit.as_ref()
    }

    fn named<'a>(&self, cx: &'a Context, name: &str) -> Option<(&Queue, &'a Log)> {
        let queue = self.by_id.get(self.by_name.get(name)?)?;
        Some((queue, &cx.sessions.get(queue.log)?.log))
    }

    /// Checks that a new queue `name` can send its dead letters to `target`.
    pub(super) fn check_limit(
        &self,
        cx: &Context,
        name: &str,
        term_length: u64,
        local_only: bool,
        max_deliveries: u32,
        target: &str,
    ) -> Result<NonZeroU32> {
        let most = NonZeroU32::new(max_deliveries).ok_or_else(|| {
            Refusal::invalid("a limit of 0 deliveries would deliver nothing; allow at least 1")
        })?;
        let next = |name: &&str| Some(self.named(cx, name)?.0.limit.as_ref()?.target.as_str());
        let mut chain = std::iter::successors(Some(target), next).take(self.by_id.len() + 1);
        if chain.any(|link| link == name) {
            return Err(Refusal::invalid(format!(
                "dead letters sent to {target:?} would come back to {name:?}; choose another \
                 dead-letter queue"
            )));
        }
        let (queue, log) = self.named(cx, target).ok_or_else(|| {
            Refusal::not_found(format!(
                "there is no queue {target:?} for the dead letters; make it first with `termline \
                 queue create`, on the same node"
            ))
        })?;
        if log.ended().is_some() {
            return Err(Refusal::conflict(format!(
                "the dead-letter queue {target:?} has been flushed; destroy it and create it again"
            )));
        }
        let source = Shape { name, term_length, local_only };
        source.check_target(cx, &Shape::of(target, queue, log)).map(|()| most)
    }

    /// Checks that a new queue suits the queues that already name it for their dead letters.
    pub(super) fn check_successor(
        &self,
        cx: &Context,
        name: &str,
        term_length: u64,
        local_only: bool,
    ) -> Result<()> {
        let ids = self.limited.values();
        for id in ids.filter(|&&id| self.limit(id).is_some_and(|limit| limit.target == name)) {
            if let Some(source) = self.by_id.get(id).and_then(|queue| queue.name.as_deref())
                && let Some((queue, log)) = self.named(cx, source)
            {
                let target = Shape { name, term_length, local_only };
                Shape::of(source, queue, log).check_target(cx, &target)?;
            }
        }
        Ok(())
    }

    pub(super) fn set_limit(
        &mut self,
        cx: &mut Context,
        id: u128,
        max_deliveries: NonZeroU32,
        target: String,
    ) -> Result<()> {
        let (log, session) = self.session(cx, id)?;
        let letters = DeadLetters::limit(session.log.clone(), max_deliveries)?;
        self.by_id.get_mut(&id).ok_or_else(|| gone(id))?.limit =
            Some(Limit { max_deliveries, target, letters, moved: 0, obstacle: None, outlet: None });
        self.limited.insert(log, id);
        Ok(())
    }

    /// Counts the dead letters that receivers have handed over since they were last moved. They are
    /// no longer waiting, so the queue would otherwise seem to be without them.
    pub(super) fn count_dead_letters(&mut self, id: u128) {
        if let Some(limit) = self.by_id.get_mut(&id).and_then(|queue| queue.limit.as_mut()) {
            limit.letters.collect();
            self.due.insert(id);
        }
    }

    /// Moves the dead letters that can move. Whatever lets the others move wakes the conductor: a
    /// client's command, or an [`Outlet`].
    pub fn move_dead_letters(&mut self, cx: &mut Context, registry: &Registry) {
        for id in std::mem::take(&mut self.due) {
            let target = self.limit(id).and_then(|limit| self.named(cx, &limit.target));
            let target = target.map(|(queue, log)| (queue.log, log.clone()));
            let Some(Queue { name: Some(name), limit: Some(limit), .. }) = self.by_id.get_mut(&id)
            else {
                continue;
            };
            limit.letters.collect();
            let moved = limit.moved;
            let obstacle = match &target {
                _ if limit.letters.count() == 0 => None,
                Some((id, log)) => limit.move_to((*id, log), registry).err(),
                None => Some(Obstacle::Gone),
            };
            if obstacle != Some(Obstacle::Full) {
                limit.outlet = None;
            }
            if limit.moved > moved {
                cx.problems.note(format!(
                    "a message of the queue {name} has used up its deliveries, and has moved to \
                     the queue {}",
                    limit.target
                ));
            }
            let before = std::mem::replace(&mut limit.obstacle, obstacle);
            if let Some(problem) = limit.problem() {
                self.due.insert(id);
                if before != limit.obstacle {
                    cx.problems.note(format!("dead letters stay in the queue {name}: {problem}"));
                }
            }
        }
    }
}

impl Obstacle {
    pub fn other(error: impl ToString) -> Self {
        Self::Other(error.to_string())
    }
}

/// What decides whether one queue can take another's dead letters.
struct Shape<'a> {
    name: &'a str,
    term_length: u64,
    local_only: bool,
}

impl<'a> Shape<'a> {
    fn of(name: &'a str, queue: &Queue, log: &Log) -> Self {
        Self { name, term_length: log.params().term_length as u64, local_only: queue.local_only }
    }

    fn check_target(&self, cx: &Context, target: &Shape) -> Result<()> {
        let (source, name) = (self.name, target.name);
        if target.term_length < self.term_length {
            let capacity = self.term_length.saturating_mul(TERM_COUNT - 1);
            return Err(Refusal::invalid(format!(
                "the dead-letter queue {name:?} is too small for the longest message of \
                 {source:?}; create it with a capacity of at least {capacity} bytes"
            )));
        }
        // An envelope's addresses may be valid on this host only.
        if cx.node.is_some() && target.local_only != self.local_only {
            return Err(Refusal::invalid(format!(
                "only one of {source:?} and its dead-letter queue {name:?} is local-only; make \
                 both so, or neither"
            )));
        }
        Ok(())
    }
}
