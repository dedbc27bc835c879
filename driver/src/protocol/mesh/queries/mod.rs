//! Queries: a short question to another node's conductor, and its answer, which may be long.
//!
//! The asker repeats its question until the first parts of the answer come, and then fetches the
//! others in windows. The answering node holds the question and its answer for a few seconds, so
//! that a repeat does not reach its conductor.

mod answering;
mod asking;

use answering::Answering;
use asking::Asking;

use super::QueryId;
use super::network::Network;
use super::notes::{PAGE_LENGTH, QueryNote};
use crate::protocol::{Context, Time};
use crate::topology::NodeId;

/// The most bytes in a question, and in an answer.
pub(crate) const MAX_QUESTION: usize = 800;
pub(crate) const MAX_ANSWER: usize = 2 << 20;
/// The most parts that answer one question or fetch.
const WINDOW: u16 = 32;

/// The node at the other end of a query, and the asker's number for it.
type Name = (NodeId, u64);

#[derive(Default)]
pub(super) struct Queries {
    pub asking: Asking,
    pub answering: Answering,
}

impl Queries {
    pub fn on_note(&mut self, name: Name, note: QueryNote, network: &Network, cx: &mut Context) {
        match note {
            QueryNote::Ask { question } => self.answering.on_ask(name, question, network, cx),
            QueryNote::Part(part) => self.asking.on_part(name, part, network, cx),
            QueryNote::Fetch { answer, asked, parts } => {
                self.answering.on_fetch(name, (answer, asked), parts, network, cx);
            }
            QueryNote::Done => self.answering.on_done(name),
            QueryNote::Gone => self.asking.on_gone(name, cx),
        }
    }

    pub fn poll(&mut self, network: &Network, cx: &mut Context) {
        self.asking.poll(network, cx);
        self.answering.poll(cx.now);
    }

    #[inline]
    pub fn deadline(&self) -> Time {
        self.asking.deadline().min(self.answering.deadline())
    }
}

/// How many parts an answer of at most [`MAX_ANSWER`] bytes has. An empty answer has one.
fn part_count(length: usize) -> u16 {
    length.div_ceil(PAGE_LENGTH).max(1) as u16
}

/// Where a part lies in its answer, if the answer has such a part.
fn part_range(length: usize, index: u16) -> Option<std::ops::Range<usize>> {
    let start = usize::from(index) * PAGE_LENGTH;
    (length <= MAX_ANSWER && index < part_count(length))
        .then(|| start..length.min(start + PAGE_LENGTH))
}
