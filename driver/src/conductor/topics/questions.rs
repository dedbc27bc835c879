//! Asking other nodes about topics, and answering them.

use std::collections::HashMap;

use termline_client::control::to_bytes;
use termline_log::TopicPattern;

use super::directory::Origin;
use super::listing::Listing;
use super::retained::Clearing;
use super::wire::{Digest, Question, parse};
use super::{Parts, Topics};
use crate::conductor::{Context, Owner, Refusal, Result};
use crate::counters::Counter;
use crate::keeper::KeeperCommand;
use crate::protocol::Token;
use crate::protocol::mesh::{MeshCommand, QueryId};
use crate::topology::NodeId;

/// The most clients' requests that may wait for answers.
const MAX_INQUIRIES: usize = 256;

/// Why a node was asked.
pub(super) enum Purpose {
    Schema(Digest),
    Inquiry(Owner),
    Claim,
}

/// Who gets the result of a survey or a clearing on this node.
#[derive(Clone, Copy)]
pub(in crate::conductor) enum Asker {
    Client(Owner),
    Node(QueryId),
}

/// A client's request that waits for nodes to answer.
pub(super) enum Inquiry {
    List(Listing),
    Clear(Clearing),
}

#[derive(Default)]
pub(super) struct Questions {
    /// The engine bounds these, and answers each.
    asked: HashMap<Token, (NodeId, Purpose)>,
    /// Each inquiry, with the number of answers that it still needs.
    inquiries: HashMap<Owner, (Inquiry, usize)>,
    /// The clearings that the keeper is doing.
    pub clearings: HashMap<u64, Asker>,
    count: u64,
    /// How many surveys are running.
    pub surveys: usize,
}

impl Questions {
    pub fn next_number(&mut self) -> u64 {
        self.count += 1;
        self.count
    }

    pub fn ask(&mut self, cx: &Context, to: NodeId, question: &Question, purpose: Purpose) {
        let token = Token(self.next_number());
        self.asked.insert(token, (to, purpose));
        cx.tell_mesh(MeshCommand::Query { token, to, question: to_bytes(question) });
    }
}

impl Topics {
    /// Puts a question to each of `nodes`, and answers `owner` when all have answered.
    pub(super) fn inquire(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        inquiry: Inquiry,
        question: &Question,
        nodes: Vec<Origin>,
    ) -> Result<()> {
        if self.questions.inquiries.contains_key(&owner) {
            return Err(Refusal::conflict("the request's number is in use"));
        }
        if self.questions.inquiries.len() >= MAX_INQUIRIES {
            let message = format!("{MAX_INQUIRIES} requests about topics are under way; try again");
            return Err(Refusal::limit(message));
        }
        self.questions.inquiries.insert(owner, (inquiry, nodes.len() + 1));
        for origin in nodes {
            match origin {
                Origin::Here => self.answer(cx, Asker::Client(owner), question.clone(), None),
                Origin::Node(to) => self.questions.ask(cx, to, question, Purpose::Inquiry(owner)),
            }
        }
        self.count_answer(cx, owner);
        Ok(())
    }

    pub fn on_question(&mut self, cx: &mut Context, id: QueryId, from: NodeId, question: &[u8]) {
        match parse(question) {
            Some(question) => self.answer(cx, Asker::Node(id), question, Some(from)),
            None => {
                cx.counters.add(Counter::Invalid, 1);
                self.reply(cx, Asker::Node(id), Vec::new());
            }
        }
    }

    fn answer(&mut self, cx: &mut Context, asker: Asker, question: Question, from: Option<NodeId>) {
        match question {
            Question::Schema(digest) => self.reply(cx, asker, self.find_schema(digest)),
            Question::Survey { pattern, window_ms } => self.survey(cx, asker, pattern, window_ms),
            Question::Clear(pattern) => self.clear_here(cx, asker, pattern),
            Question::Supersede(claims) => {
                if let Some((from, own)) = from.zip(cx.node.as_ref()) {
                    self.feeds.command(KeeperCommand::Supersede { claims, from, me: own.id() });
                }
                self.reply(cx, asker, Vec::new());
            }
        }
    }

    /// Gives this node's answer to a question.
    pub(super) fn reply(&mut self, cx: &mut Context, asker: Asker, answer: Vec<u8>) {
        match asker {
            Asker::Client(owner) => self.on_inquiry_answer(cx, owner, Origin::Here, Some(&answer)),
            Asker::Node(id) => cx.tell_mesh(MeshCommand::Reply { id, answer }),
        }
    }

    pub fn on_answered(&mut self, parts: &mut Parts, token: Token, answer: Option<&[u8]>) {
        match self.questions.asked.remove(&token) {
            Some((_, Purpose::Schema(digest))) => self.on_schema(parts, digest, answer),
            Some((node, Purpose::Inquiry(owner))) => {
                self.on_inquiry_answer(parts.cx, owner, Origin::Node(node), answer);
            }
            // A node that comes back into reach is told again.
            Some((node, Purpose::Claim))
                if answer.is_none() && self.directory.is_reachable(Origin::Node(node)) =>
            {
                let name = Origin::Node(node).name(parts.cx);
                parts.cx.problems.note(format!(
                    "node {name} did not answer, and may retain older values of topics that are \
                     retained here"
                ));
            }
            Some((_, Purpose::Claim)) | None => {}
        }
    }

    fn on_inquiry_answer(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        from: Origin,
        answer: Option<&[u8]>,
    ) {
        match self.questions.inquiries.get_mut(&owner) {
            Some((Inquiry::List(listing), _)) => listing.add(from, answer.and_then(parse)),
            Some((Inquiry::Clear(clearing), _)) => clearing.add(from, answer.and_then(parse)),
            None => return,
        }
        self.count_answer(cx, owner);
    }

    fn count_answer(&mut self, cx: &mut Context, owner: Owner) {
        let Some((_, missing)) = self.questions.inquiries.get_mut(&owner) else { return };
        *missing -= 1;
        let Some((inquiry, _)) =
            (*missing == 0).then(|| self.questions.inquiries.remove(&owner)).flatten()
        else {
            return;
        };
        let answer = match inquiry {
            Inquiry::List(listing) => listing.finish(cx, &self.directory),
            Inquiry::Clear(clearing) => clearing.finish(cx),
        };
        cx.clients.reply(owner, answer, None);
    }

    /// The nodes with a publication that overlaps `pattern` and passes `test`, in order.
    pub(super) fn nodes_publishing(
        &self,
        pattern: &TopicPattern,
        test: impl Fn(&super::wire::Publication) -> bool,
    ) -> Vec<Origin> {
        let all = self.directory.publications.overlapping(pattern).into_iter();
        let matching = all.filter(|(_, it)| test(it));
        let mut nodes = Vec::from_iter(matching.map(|(id, _)| id.origin));
        nodes.dedup();
        nodes
    }
}
