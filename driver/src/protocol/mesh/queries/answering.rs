//! The questions that other nodes have recently asked, and their answers.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{MAX_ANSWER, MAX_QUESTION, Name, QueryId, WINDOW, part_range};
use crate::counters::Counter;
use crate::protocol::deadlines::Deadlines;
use crate::protocol::mesh::network::Network;
use crate::protocol::mesh::notes::{Note, PAGE_LENGTH, Part, QueryNote};
use crate::protocol::{Context, Event, Time};

/// The most questions, and bytes of answers, that are held. The least recently used go first.
const MAX_HELD: usize = 4096;
const MAX_BYTES: usize = 32 << 20;
/// How long a question is held after its asker was last heard. The asker has given up by then.
const HOLD: Duration = Duration::from_secs(4);

enum State {
    /// The conductor has yet to reply.
    Raised,
    Answered(Vec<u8>),
    /// The answer has been fetched, or has been given up.
    Dropped,
}

struct Held {
    name: Name,
    state: State,
    used: Time,
}

#[derive(Default)]
pub(in crate::protocol::mesh) struct Answering {
    held: BTreeMap<QueryId, Held>,
    ids: BTreeMap<Name, QueryId>,
    count: u64,
    bytes: usize,
    expiries: Deadlines<QueryId>,
}

impl Answering {
    pub fn on_ask(&mut self, name: Name, question: Vec<u8>, network: &Network, cx: &mut Context) {
        if question.len() > MAX_QUESTION {
            return cx.count(Counter::Invalid);
        }
        if let Some(&id) = self.ids.get(&name) {
            return self.send(id, None, 0..WINDOW, network, cx);
        }
        if self.held.len() >= MAX_HELD
            && let Some(oldest) = self.expiries.pop_due(Time::NEVER)
        {
            self.remove(oldest);
        }
        // The incarnation is random, so the ids differ from those of an earlier one.
        let id = QueryId(network.incarnation.0.wrapping_add(self.count));
        self.count += 1;
        self.ids.insert(name, id);
        self.held.insert(id, Held { name, state: State::Raised, used: cx.now });
        self.expiries.set(id, cx.now + HOLD);
        cx.events.push(Event::Question { id, from: name.0, question });
    }

    /// Takes the conductor's answer. A second or a late one is ignored.
    pub fn reply(&mut self, id: QueryId, answer: Vec<u8>, network: &Network, cx: &mut Context) {
        let raised = self.held.get_mut(&id).filter(|held| matches!(held.state, State::Raised));
        let Some(held) = raised else { return };
        if answer.len() > MAX_ANSWER {
            held.state = State::Dropped;
            cx.events.push(Event::Problem(format!(
                "an answer of {} bytes is not sent to node {}, because the limit is {MAX_ANSWER}",
                answer.len(),
                network.topology.name_of(held.name.0)
            )));
        } else {
            self.bytes += answer.len();
            held.state = State::Answered(answer);
        }
        self.send(id, None, 0..WINDOW, network, cx);
        // Short answers alone never reach the limit.
        let is_long =
            |held: &Held| matches!(&held.state, State::Answered(it) if it.len() > PAGE_LENGTH);
        while self.bytes > MAX_BYTES
            && let Some((&oldest, _)) =
                self.held.iter().filter(|(_, it)| is_long(it)).min_by_key(|(_, it)| it.used)
        {
            self.drop_answer(oldest);
        }
    }

    pub fn on_fetch(
        &mut self,
        name: Name,
        (answer, asked): (u64, u64),
        parts: Vec<u16>,
        network: &Network,
        cx: &mut Context,
    ) {
        if parts.len() > WINDOW.into() {
            cx.count(Counter::Invalid);
        } else if self.ids.get(&name) == Some(&QueryId(answer)) {
            self.send(QueryId(answer), Some(asked), parts.into_iter(), network, cx);
        } else {
            Note::Query(name.1, QueryNote::Gone).send(name.0, network, cx);
        }
    }

    pub fn on_done(&mut self, name: Name) {
        if let Some(&id) = self.ids.get(&name) {
            self.drop_answer(id);
        }
    }

    /// Sends those of `parts` that the answer has, and holds it for longer.
    fn send(
        &mut self,
        id: QueryId,
        asked: Option<u64>,
        parts: impl Iterator<Item = u16>,
        network: &Network,
        cx: &mut Context,
    ) {
        let Some(Held { name: (to, number), state, used }) = self.held.get_mut(&id) else { return };
        *used = cx.now;
        self.expiries.set(id, cx.now + HOLD);
        let mut send = |note| _ = Note::Query(*number, note).send(*to, network, cx);
        match state {
            State::Raised => {}
            State::Dropped => send(QueryNote::Gone),
            State::Answered(answer) => {
                for index in parts {
                    let Some(range) = part_range(answer.len(), index) else { continue };
                    let (length, bytes) = (answer.len() as u32, answer[range].to_vec());
                    send(QueryNote::Part(Part { answer: id.0, asked, length, index, bytes }));
                }
            }
        }
    }

    fn drop_answer(&mut self, id: QueryId) {
        let old = self.held.get_mut(&id).map(|it| std::mem::replace(&mut it.state, State::Dropped));
        if let Some(State::Answered(answer)) = old {
            self.bytes -= answer.len();
        }
    }

    fn remove(&mut self, id: QueryId) {
        self.drop_answer(id);
        if let Some(held) = self.held.remove(&id) {
            self.ids.remove(&held.name);
        }
    }

    pub fn poll(&mut self, now: Time) {
        while let Some(id) = self.expiries.pop_due(now) {
            self.remove(id);
        }
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.expiries.next()
    }
}
