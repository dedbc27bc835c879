//! Queues: shared logs that last without a sender or a receiver, and are found by name or id.

use std::collections::{BTreeMap, HashMap};

use termline_client::Reason;
use termline_client::control::{Answer, QueueCommand, QueueFacts, QueueKey, check_queue_name};
use termline_log::{EndReason, LogKind, LogParams, QueueCounts, StreamId};

use super::sessions::{Place, Session};
use super::{Conductor, Owner, Refusal};
use crate::counters::Counter;
use crate::protocol::LogId;
use crate::stats::QueueStats;

struct Queue {
    log: LogId,
    name: Option<String>,
    local_only: bool,
}

/// Each has a log, so the limit on those bounds them.
#[derive(Default)]
pub(super) struct Queues {
    by_id: BTreeMap<u128, Queue>,
    by_name: HashMap<String, u128>,
    /// The queues without a name, by who made them.
    pub temporary: HashMap<Owner, u128>,
    pub receivers: HashMap<Owner, LogId>,
}

impl Conductor {
    pub(super) fn on_queue_command(
        &mut self,
        owner: Owner,
        command: QueueCommand,
    ) -> Result<Answer, Refusal> {
        match command {
            QueueCommand::Create { name, term_length, local_only } => {
                let id = self.create_queue(owner, name, term_length as usize, local_only)?;
                self.describe_queue(id).map(Box::new).map(Answer::Queue)
            }
            QueueCommand::Find(QueueKey::Id(id)) => {
                self.describe_queue(id).map(Box::new).map(Answer::Queue)
            }
            QueueCommand::Find(QueueKey::Name(name)) => {
                check_queue_name(&name)
                    .map_err(|problem| Refusal::new(Reason::Invalid, problem))?;
                let id = self.queues.by_name.get(&name).copied().ok_or_else(|| {
                    let remedy = "check the name, or make it with `termline queue create`";
                    Refusal::new(Reason::NotFound, format!("there is no queue {name:?}; {remedy}"))
                })?;
                self.describe_queue(id).map(Box::new).map(Answer::Queue)
            }
            QueueCommand::Send(id) => {
                self.check_room_for(owner)?;
                let (log, session) = self.queue_session(id)?;
                let slot = session.log.writers().add()?;
                session.writers.push((owner, slot));
                self.publications.insert(owner, log);
                Ok(Answer::Published { log: log.0, slot: slot.0, address: None })
            }
            QueueCommand::Receive(id) => {
                self.check_room_for(owner)?;
                let (log, session) = self.queue_session(id)?;
                let slot = session.log.queue().add_receiver()?;
                session.readers.push((owner, slot));
                self.queues.receivers.insert(owner, log);
                Ok(Answer::Published { log: log.0, slot: slot.0, address: None })
            }
            QueueCommand::Flush(id) => {
                self.queue_session(id)?.1.log.end(EndReason::Closed);
                Ok(Answer::Done)
            }
            QueueCommand::Destroy { id, force } => {
                let QueueFacts { senders, receivers, messages, .. } = self.describe_queue(id)?;
                if !force && (senders > 0 || receivers > 0 || messages > 0) {
                    let message = format!(
                        "the queue is in use, with {senders} sending, {receivers} receiving and \
                         {messages} waiting to be taken; let them finish, or force it"
                    );
                    return Err(Refusal::new(Reason::Conflict, message));
                }
                if let Some(contents) = self.queue_contents(id) {
                    self.problems.note(format!("a forced destroy has dropped {contents}"));
                }
                self.destroy_queue(id);
                Ok(Answer::Done)
            }
        }
    }

    fn create_queue(
        &mut self,
        owner: Owner,
        name: Option<String>,
        term_length: usize,
        local_only: bool,
    ) -> Result<u128, Refusal> {
        self.check_room_for(owner)?;
        if let Some(name) = &name {
            check_queue_name(name).map_err(|problem| Refusal::new(Reason::Invalid, problem))?;
            if self.queues.by_name.contains_key(name) {
                let message = format!("the queue {name:?} exists; use it, or choose another name");
                return Err(Refusal::new(Reason::Conflict, message));
            }
        }
        let topic = (Place::Queue, StreamId(0));
        let session = self.sessions.new_session_id(topic);
        let params =
            LogParams { queue: true, session, ..LogParams::new(LogKind::Shared, term_length) };
        let channel = "ipc".parse().map_err(|error| Refusal::new(Reason::Other, error))?;
        let (log, session) = self.sessions.create(topic, params, &channel, "queue".into())?;
        session.kept = true;
        let id = u128::from(crate::random()) << 64 | u128::from(crate::random());
        match &name {
            Some(name) => self.queues.by_name.insert(name.clone(), id),
            None => self.queues.temporary.insert(owner, id),
        };
        self.queues.by_id.insert(id, Queue { log, name, local_only });
        Ok(id)
    }

    fn queue_session(&mut self, id: u128) -> Result<(LogId, &mut Session), Refusal> {
        let log = self.queues.by_id.get(&id).map(|queue| queue.log);
        log.and_then(|log| Some((log, self.sessions.get_mut(log)?))).ok_or_else(|| gone(id))
    }

    fn describe_queue(&self, id: u128) -> Result<QueueFacts, Refusal> {
        let queue = self.queues.by_id.get(&id).ok_or_else(|| gone(id))?;
        let Session { log, writers, readers, .. } =
            self.sessions.get(queue.log).ok_or_else(|| gone(id))?;
        let QueueCounts { messages, peak_messages, waiters, peak_waiters, returned } =
            log.queue().counts();
        Ok(QueueFacts {
            id,
            name: queue.name.clone(),
            node: self.mesh.as_ref().filter(|_| !queue.local_only).map(|mesh| mesh.name.clone()),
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

    /// What the end of a queue would lose, in words, if anything.
    fn queue_contents(&self, id: u128) -> Option<String> {
        let Queue { log, name, .. } = self.queues.by_id.get(&id)?;
        let log = &self.sessions.get(*log)?.log;
        match (log.queue().counts().messages, name) {
            // A caller holds its last reply until its next call.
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

    /// As [`Self::queue_contents`], for every queue.
    pub(super) fn contents_of_queues(&self) -> impl Iterator<Item = String> {
        self.queues.by_id.keys().filter_map(|&id| self.queue_contents(id))
    }

    pub(super) fn queue_stats(&self) -> Vec<QueueStats> {
        let stats = |(&id, queue): (&u128, &Queue)| {
            let facts = self.describe_queue(id).ok()?;
            Some(QueueStats {
                id: format!("{id:032x}"),
                name: facts.name,
                session: self.sessions.get(queue.log)?.log.params().session.0,
                flushed: facts.flushed,
                messages: facts.messages,
                peak_messages: facts.peak_messages,
                waiters: facts.waiters,
                peak_waiters: facts.peak_waiters,
                returned: facts.returned,
            })
        };
        self.queues.by_id.iter().filter_map(stats).collect()
    }

    fn destroy_queue(&mut self, id: u128) {
        let Some(Queue { log, name, .. }) = self.queues.by_id.remove(&id) else { return };
        name.and_then(|name| self.queues.by_name.remove(&name));
        if let Some(session) = self.sessions.get_mut(log) {
            session.log.queue().discard();
            session.kept = false;
        }
        self.sessions.remove_if_unused(log);
    }

    /// Ends `owner`'s temporary queue, or its receiving. What it held goes to another receiver.
    pub(super) fn close_queue(&mut self, owner: Owner) {
        self.queues.temporary.remove(&owner).inspect(|&id| self.destroy_queue(id));
        let Some(log) = self.queues.receivers.remove(&owner) else { return };
        let Some(session) = self.sessions.get_mut(log) else { return };
        for (_, slot) in session.readers.extract_if(.., |(other, _)| *other == owner) {
            // SAFETY: a client drops its `QueueReader` before it closes the receiver, and one whose
            // connection has ended has left the driver.
            self.counters.add(Counter::MessagesRecovered, unsafe {
                session.log.queue().remove_receiver(slot)
            });
        }
        self.sessions.remove_if_unused(log);
    }
}

fn gone(id: u128) -> Refusal {
    let message = format!("the queue {id:032x} has been destroyed, or its driver has restarted");
    Refusal::new(Reason::NotFound, message)
}
