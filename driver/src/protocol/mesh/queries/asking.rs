//! The queries of this node that await their answers.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{MAX_QUESTION, Name, WINDOW, part_count, part_range};
use crate::counters::Counter;
use crate::protocol::deadlines::Deadlines;
use crate::protocol::mesh::network::Network;
use crate::protocol::mesh::notes::{Note, Part, QueryNote, Retry};
use crate::protocol::{Context, Event, Time, Token};
use crate::topology::NodeId;

const MAX_IN_FLIGHT: usize = 1024;
/// A query fails after this long without a new part.
const PATIENCE: Duration = Duration::from_secs(3);

struct Query {
    token: Token,
    to: NodeId,
    question: Vec<u8>,
    /// The name and the length of the answer, once a part has come.
    answer: Option<(u64, u32)>,
    parts: BTreeMap<u16, Vec<u8>>,
    /// Every part before this one has come.
    first_missing: u16,
    /// The last part of the window that is on its way.
    window_end: u16,
    retry: Retry,
    expires: Time,
}

impl Query {
    /// Asks for what is missing, and returns when to do so again.
    fn request(&mut self, number: u64, network: &Network, cx: &mut Context) -> Time {
        let note = match self.answer {
            None => QueryNote::Ask { question: self.question.clone() },
            Some((answer, length)) => {
                let rest = self.first_missing..part_count(length as usize);
                let missing = rest.filter(|index| !self.parts.contains_key(index));
                let parts = Vec::from_iter(missing.take(WINDOW.into()));
                self.window_end = parts.last().copied().unwrap_or(0);
                QueryNote::Fetch { answer, asked: cx.now.0, parts }
            }
        };
        Note::Query(number, note).send(self.to, network, cx);
        self.retry.on_sent(cx.now).min(self.expires)
    }
}

#[derive(Default)]
pub(in crate::protocol::mesh) struct Asking {
    queries: BTreeMap<u64, Query>,
    count: u64,
    deadlines: Deadlines<u64>,
}

impl Asking {
    pub fn start(
        &mut self,
        token: Token,
        to: NodeId,
        question: Vec<u8>,
        network: &Network,
        cx: &mut Context,
    ) {
        let too_long = question.len() > MAX_QUESTION;
        if too_long {
            cx.events.push(Event::Problem(format!(
                "a question of {} bytes is not sent, because the limit is {MAX_QUESTION}",
                question.len()
            )));
        }
        if too_long || self.queries.len() >= MAX_IN_FLIGHT || !network.has_route(to) {
            return cx.events.push(Event::Answered(token, None));
        }
        // The incarnation is random, so the numbers differ from those of an earlier one.
        let number = network.incarnation.0.wrapping_add(self.count);
        self.count += 1;
        let mut query = Query {
            token,
            to,
            question,
            answer: None,
            parts: BTreeMap::new(),
            first_missing: 0,
            window_end: WINDOW - 1,
            retry: Retry::default(),
            expires: cx.now + PATIENCE,
        };
        self.deadlines.set(number, query.request(number, network, cx));
        self.queries.insert(number, query);
    }

    pub fn on_part(
        &mut self,
        (from, number): Name,
        part: Part,
        network: &Network,
        cx: &mut Context,
    ) {
        let Part { answer, asked, length, index, bytes } = part;
        if part_range(length as usize, index).is_none_or(|range| range.len() != bytes.len()) {
            return cx.count(Counter::Invalid);
        }
        let Some(query) = self.queries.get_mut(&number).filter(|it| it.to == from) else { return };
        if *query.answer.get_or_insert((answer, length)) != (answer, length)
            || query.parts.contains_key(&index)
        {
            return;
        }
        query.parts.insert(index, bytes);
        while query.parts.contains_key(&query.first_missing) {
            query.first_missing += 1;
        }
        let count = part_count(length as usize);
        if query.first_missing == count {
            if count > 1 {
                Note::Query(number, QueryNote::Done).send(from, network, cx);
            }
            let whole = Vec::from_iter(std::mem::take(&mut query.parts).into_values()).concat();
            return self.finish(number, Some(whole), cx);
        }
        let ends_window = index == query.window_end.min(count - 1);
        if let Some(asked) = asked.filter(|_| ends_window) {
            query.retry.on_echo(Time(asked), cx.now);
        }
        query.expires = cx.now + PATIENCE;
        let later = query.retry.on_progress(cx.now);
        self.deadlines.set(number, if ends_window { cx.now } else { later });
    }

    pub fn on_gone(&mut self, (from, number): Name, cx: &mut Context) {
        if self.queries.get(&number).is_some_and(|query| query.to == from) {
            self.finish(number, None, cx);
        }
    }

    /// Fails the queries to a node that reads no notes.
    pub fn on_refusal(&mut self, node: NodeId, cx: &mut Context) {
        let refused = self.queries.iter().filter(|(_, query)| query.to == node);
        for number in Vec::from_iter(refused.map(|(&number, _)| number)) {
            self.finish(number, None, cx);
        }
    }

    fn finish(&mut self, number: u64, answer: Option<Vec<u8>>, cx: &mut Context) {
        self.deadlines.set(number, Time::NEVER);
        cx.events.extend(self.queries.remove(&number).map(|it| Event::Answered(it.token, answer)));
    }

    pub fn poll(&mut self, network: &Network, cx: &mut Context) {
        while let Some(number) = self.deadlines.pop_due(cx.now) {
            match self.queries.get_mut(&number).filter(|query| cx.now < query.expires) {
                Some(query) => self.deadlines.set(number, query.request(number, network, cx)),
                None => self.finish(number, None, cx),
            }
        }
    }

    /// Fails every query, because this node is leaving.
    pub fn abandon(self, cx: &mut Context) {
        cx.events.extend(self.queries.into_values().map(|it| Event::Answered(it.token, None)));
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.deadlines.next()
    }
}
