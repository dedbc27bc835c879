//! Queues: shared logs that last without a sender or a receiver, and are found by name or id.

mod dead_letters;
mod outlet;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;

use termline_client::control::{
    Answer, QueueCommand, QueueDetails, QueueFacts, QueueKey, check_queue_name,
};
use termline_log::{EndReason, LogKind, LogParams, QueueCounts, StreamId};

use self::dead_letters::Limit;
use super::publications::Publications;
use super::sessions::{ChannelKey, Session, StreamKey};
use super::{Context, Owner, Refusal, Result};
use crate::counters::Counter;
use crate::protocol::LogId;
use crate::stats::{QueueStats, build};

/// The most queues in one answer to `List`.
const PAGE: usize = 16;

struct Queue {
    log: LogId,
    name: Option<String>,
    local_only: bool,
    limit: Option<Limit>,
}

/// Every queue has a log, so the limit on logs also bounds the queues.
#[derive(Default)]
pub(super) struct Queues {
    by_id: BTreeMap<u128, Queue>,
    by_name: BTreeMap<String, u128>,
    /// The queues without a name, by their creators.
    temporary: HashMap<Owner, u128>,
    receivers: HashMap<Owner, LogId>,
    /// The queues with a limit on deliveries, by their logs.
    limited: HashMap<LogId, u128>,
    /// The queues that may have dead letters to move.
    due: BTreeSet<u128>,
}

impl Queues {
    pub fn receivers(&self) -> &HashMap<Owner, LogId> {
        &self.receivers
    }

    /// The queues without a name, by their creators.
    pub fn temporary(&self) -> &HashMap<Owner, u128> {
        &self.temporary
    }

    pub fn on_command(
        &mut self,
        cx: &mut Context,
        publications: &mut Publications,
        owner: Owner,
        command: QueueCommand,
    ) -> Result<Option<Answer>> {
        if let QueueCommand::Destroy { id, .. } | QueueCommand::Inspect(id) = command {
            self.count_dead_letters(id);
        }
        let answer = match command {
            QueueCommand::Create { name, term_length, local_only } => {
                let id = self.create(cx, owner, name, term_length, local_only)?;
                self.answer(cx, id)
            }
            QueueCommand::CreateLimited {
                name,
                term_length,
                local_only,
                max_deliveries,
                dead_letter,
            } => {
                let most = self.check_limit(
                    cx,
                    &name,
                    term_length,
                    local_only,
                    max_deliveries,
                    &dead_letter,
                )?;
                let id = self.create(cx, owner, Some(name), term_length, local_only)?;
                self.set_limit(cx, id, most, dead_letter).inspect_err(|_| self.destroy(cx, id))?;
                self.answer(cx, id)
            }
            QueueCommand::DeadLetter => {
                self.due.extend(self.receivers.get(&owner).and_then(|log| self.limited.get(log)));
                return Ok(None);
            }
            QueueCommand::Inspect(id) => Ok(Answer::Queues(vec![self.details(cx, id)?])),
            QueueCommand::Find(QueueKey::Id(id)) => self.answer(cx, id),
            QueueCommand::Find(QueueKey::Name(name)) => {
                check_queue_name(&name).map_err(Refusal::invalid)?;
                let id = self.by_name.get(&name).copied().ok_or_else(|| {
                    let remedy = "check the name, or make it with `termline queue create`";
                    Refusal::not_found(format!("there is no queue {name:?}; {remedy}"))
                })?;
                self.answer(cx, id)
            }
            QueueCommand::Send(id) => {
                let (log, _) = self.session(cx, id)?;
                publications.add_writer(cx, owner, log)
            }
            QueueCommand::Receive(id) if self.limit(id).is_some() => Err(Refusal::invalid(
                "the queue has a limit on deliveries (--max-deliveries), and this receiver is too \
                 old to count them; upgrade it",
            )),
            QueueCommand::Receive(id) | QueueCommand::ReceiveCounting(id) => {
                let (log, session) = self.session(cx, id)?;
                let slot = session.log.queue().add_receiver()?;
                session.readers.push((owner, slot));
                self.receivers.insert(owner, log);
                Ok(Answer::Published { log: log.0, slot: slot.0, address: None })
            }
            QueueCommand::List { after } => {
                let ids = self.by_name.range((Bound::Excluded(after), Bound::Unbounded));
                let page = ids.take(PAGE).map(|(_, &id)| self.details(cx, id));
                Ok(Answer::Queues(page.collect::<Result<_>>()?))
            }
            QueueCommand::Flush(id) => {
                self.session(cx, id)?.1.log.end(EndReason::Closed);
                Ok(Answer::Done)
            }
            QueueCommand::Destroy { id, force } => {
                let QueueFacts { senders, receivers, messages, .. } = self.describe(cx, id)?;
                let messages = messages + self.limit(id).map_or(0, |limit| limit.facts().stuck);
                if !force && (senders > 0 || receivers > 0 || messages > 0) {
                    let message = format!(
                        "the queue is in use, with {senders} sending, {receivers} receiving and \
                         {messages} waiting to be taken; let them finish, or force it"
                    );
                    return Err(Refusal::conflict(message));
                }
                if let Some(contents) = self.contents(cx, id) {
                    cx.problems.note(format!("a forced destroy has dropped {contents}"));
                }
                self.destroy(cx, id);
                Ok(Answer::Done)
            }
        };
        answer.map(Some)
    }

    fn create(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        name: Option<String>,
        term_length: u64,
        local_only: bool,
    ) -> Result<u128> {
        if let Some(name) = name.as_ref().filter(|name| !self.by_name.contains_key(*name)) {
            self.check_successor(cx, name, term_length, local_only)?;
        }
        let log = self.create_log(cx, name.as_deref(), term_length as usize)?;
        let id = u128::from(crate::random()) << 64 | u128::from(crate::random());
        match &name {
            Some(name) => self.by_name.insert(name.clone(), id),
            None => self.temporary.insert(owner, id),
        };
        self.by_id.insert(id, Queue { log, name, local_only, limit: None });
        Ok(id)
    }

    /// Checks that `name` is free, and creates the log of a queue.
    fn create_log(
        &self,
        cx: &mut Context,
        name: Option<&str>,
        term_length: usize,
    ) -> Result<LogId> {
        if let Some(name) = name {
            check_queue_name(name).map_err(Refusal::invalid)?;
            if self.by_name.contains_key(name) {
                let message = format!("the queue {name:?} exists; use it, or choose another name");
                return Err(Refusal::conflict(message));
            }
        }
        let key = StreamKey { channel_key: ChannelKey::Queue, stream: StreamId(0) };
        let session = cx.sessions.new_session_id(key);
        let params =
            LogParams { queue: true, session, ..LogParams::new(LogKind::Shared, term_length) };
        let channel = super::parse("ipc")?;
        let (log, session) = cx.sessions.create(key, params, &channel, "queue".into())?;
        session.persistent = true;
        Ok(log)
    }

    fn answer(&self, cx: &Context, id: u128) -> Result<Answer> {
        Ok(Answer::Queue(Box::new(self.describe(cx, id)?)))
    }

    fn session<'a>(&self, cx: &'a mut Context, id: u128) -> Result<(LogId, &'a mut Session)> {
        let log = self.by_id.get(&id).map(|queue| queue.log);
        log.and_then(|log| Some((log, cx.sessions.get_mut(log)?))).ok_or_else(|| gone(id))
    }

    fn details(&self, cx: &Context, id: u128) -> Result<QueueDetails> {
        Ok(QueueDetails { facts: self.describe(cx, id)?, limit: self.limit(id).map(Limit::facts) })
    }

    fn describe(&self, cx: &Context, id: u128) -> Result<QueueFacts> {
        let queue = self.by_id.get(&id).ok_or_else(|| gone(id))?;
        let Session { log, writers, readers, .. } =
            cx.sessions.get(queue.log).ok_or_else(|| gone(id))?;
        let QueueCounts { messages, peak_messages, waiters, peak_waiters, returned } =
            log.queue().counts();
        Ok(QueueFacts {
            id,
            name: queue.name.clone(),
            node: cx.node.as_ref().filter(|_| !queue.local_only).map(|node| node.name.clone()),
            term_length: log.params().term_length as u64,
            flushed: log.ended().is_some(),
            senders: writers.len() as u32,
            receivers: readers.len() as u32,
            sent: log.tail().sequence.0,
            messages,
            peak_messages,
            waiters,
            peak_waiters,
            returned,
        })
    }

    /// Describes the messages that destroying a queue would lose, if there are any.
    fn contents(&self, cx: &Context, id: u128) -> Option<String> {
        let Queue { log, name, .. } = self.by_id.get(&id)?;
        let log = &cx.sessions.get(*log)?.log;
        let stuck = self.limit(id).map_or(0, |limit| limit.facts().stuck);
        match (log.queue().counts().messages + stuck, name) {
            // A caller holds its last reply until its next call, so a held message in a temporary
            // queue is no loss.
            (0, None) => None,
            (0, Some(name)) => (log.queue().unreleased() != Some(0)).then(|| {
                format!(
                    "the messages that receivers held, and had not released, in the queue {name}"
                )
            }),
            (count, name) => {
                let name = name.clone().unwrap_or_else(|| format!("{id:032x}"));
                Some(format!("the messages that waited in the queue {name}: {count}"))
            }
        }
    }

    /// As [`Self::contents`], for every queue.
    pub fn all_contents(&self, cx: &Context) -> impl Iterator<Item = String> {
        self.by_id.keys().filter_map(|&id| self.contents(cx, id))
    }

    pub fn stats(&self, cx: &Context) -> Vec<QueueStats> {
        let stats = |(&id, queue): (&u128, &Queue)| {
            let facts = self.describe(cx, id).ok()?;
            let limit = queue.limit.as_ref().map(Limit::facts);
            Some(build!(QueueStats {
                id: format!("{id:032x}"),
                name: facts.name,
                session: cx.sessions.get(queue.log)?.log.params().session.0,
                flushed: facts.flushed,
                messages: facts.messages,
                peak_messages: facts.peak_messages,
                waiters: facts.waiters,
                peak_waiters: facts.peak_waiters,
                returned: facts.returned,
                max_deliveries: limit.as_ref().map(|limit| limit.max_deliveries),
                dead_letters: limit.as_ref().map_or(0, |limit| limit.moved),
                stuck_dead_letters: limit.as_ref().map_or(0, |limit| limit.stuck),
                dead_letter: limit.map(|limit| limit.dead_letter),
                dead_letter_problem: queue.limit.as_ref().and_then(Limit::problem),
            }))
        };
        self.by_id.iter().filter_map(stats).collect()
    }

    fn destroy(&mut self, cx: &mut Context, id: u128) {
        let Some(Queue { log, name, .. }) = self.by_id.remove(&id) else { return };
        self.limited.remove(&log);
        name.and_then(|name| self.by_name.remove(&name));
        if let Some(session) = cx.sessions.get_mut(log) {
            session.log.queue().discard();
            session.persistent = false;
        }
        cx.sessions.remove_if_unused(log);
    }

    /// Destroys the temporary queue of `owner`, or closes its receiver. A message that the receiver
    /// held goes to another receiver.
    pub fn close(&mut self, cx: &mut Context, owner: Owner) {
        self.temporary.remove(&owner).inspect(|&id| self.destroy(cx, id));
        let Some(log) = self.receivers.remove(&owner) else { return };
        self.due.extend(self.limited.get(&log));
        let Some(session) = cx.sessions.get_mut(log) else { return };
        for (_, slot) in session.readers.extract_if(.., |(other, _)| *other == owner) {
            // SAFETY: a client drops its `QueueReader` before it closes the receiver, and a client
            // whose connection has ended has left the driver.
            let recovered = unsafe { session.log.queue().remove_receiver(slot) };
            cx.counters.add(Counter::MessagesRecovered, recovered);
        }
        cx.sessions.remove_if_unused(log);
    }
}

fn gone(id: u128) -> Refusal {
    let message = format!("the queue {id:032x} has been destroyed, or its driver has restarted");
    Refusal::not_found(message)
}
