//! Retained values across the mesh: clearing them, and keeping only the newest of each name.
//!
//! Each node retains what is published on it. Where the patterns of two nodes overlap, each claims its
//! names at the other, which drops any older value.

use termline_client::Reason;
use termline_client::control::{Answer, to_bytes};
use termline_log::{StreamId, TopicPattern};

use super::directory::{Origin, PublicationId};
use super::questions::{Asker, Inquiry, Purpose};
use super::wire::Question;
use super::{Parts, Topics};
use crate::conductor::{Context, Owner, Result, parse};
use crate::keeper::{Claim, KeeperCommand};
use crate::protocol::mesh::MAX_QUESTION;

/// A request to clear values, while the nodes answer.
#[derive(Default)]
pub(super) struct Clearing {
    count: u64,
    silent: Vec<Origin>,
}

impl Clearing {
    pub fn add(&mut self, from: Origin, count: Option<u64>) {
        match count {
            Some(count) => self.count = self.count.saturating_add(count),
            None => self.silent.push(from),
        }
    }

    pub fn finish(self, cx: &Context) -> Answer {
        if self.silent.is_empty() {
            return Answer::Count(self.count);
        }
        let nodes = Vec::from_iter(self.silent.iter().map(|origin| origin.name(cx))).join(", ");
        let message = format!(
            "{} retained values were cleared, but node {nodes} did not answer and may have more; see \
             `termline routes`, and clear again",
            self.count
        );
        Answer::refused(Reason::Unreachable, message)
    }
}

impl Topics {
    /// Clears values on every node, and answers `owner` later.
    pub fn clear(&mut self, cx: &mut Context, owner: Owner, pattern: &str) -> Result<()> {
        let pattern = parse(pattern)?;
        let nodes = self.nodes_publishing(&pattern, |publication| publication.retained);
        self.inquire(
            cx,
            owner,
            Inquiry::Clear(Clearing::default()),
            &Question::Clear(pattern),
            nodes,
        )
    }

    pub(super) fn clear_here(&mut self, cx: &mut Context, asker: Asker, pattern: TopicPattern) {
        let request = self.questions.next_number();
        self.questions.clearings.insert(request, asker);
        if !self.feeds.command(KeeperCommand::Clear { request, pattern }) {
            self.on_cleared(cx, request, 0);
        }
    }

    pub(super) fn on_cleared(&mut self, cx: &mut Context, request: u64, count: u64) {
        if let Some(asker) = self.questions.clearings.remove(&request) {
            self.reply(cx, asker, to_bytes(&count));
        }
    }

    /// Compares another node's publication with this node's: both may retain a name, or give it
    /// different encodings if they started at the same moment.
    pub(super) fn compare_with_own(&mut self, parts: &mut Parts, id: PublicationId, is_new: bool) {
        let Some(theirs) = self.directory.publications.get(&id) else { return };
        self.store.witness(theirs.clock);
        let own = if is_new { self.directory.own(&theirs.pattern) } else { Vec::new() };
        for (&stream, published) in own.iter().filter_map(|it| self.published.get_key_value(it)) {
            if theirs.retained && published.declaration.retained {
                self.feeds.command(KeeperCommand::Contest(stream));
            }
            let ours = self.directory.publications.get(&super::here(stream));
            if let Some(ours) = ours.filter(|ours| ours.conflicts_with(theirs)) {
                let warning = format!(
                    "it has the encoding {}, but node {} publishes {} as {}; stop one of them",
                    ours.describe_encoding(),
                    id.origin.name(parts.cx),
                    theirs.pattern,
                    theirs.describe_encoding()
                );
                parts.cx.warn(published.log, warning);
            }
        }
    }

    /// The other nodes that may retain a name of one of this node's publications.
    fn rivals(&self, stream: StreamId) -> Vec<Origin> {
        let Some(ours) = self.published.get(&stream).filter(|it| it.declaration.retained) else {
            return Vec::new();
        };
        let mut nodes = self.nodes_publishing(&ours.declaration.pattern, |it| it.retained);
        nodes.retain(|&origin| origin != Origin::Here);
        nodes
    }

    pub(super) fn contest_if_retained_elsewhere(&self, stream: StreamId) {
        if !self.rivals(stream).is_empty() {
            self.feeds.command(KeeperCommand::Contest(stream));
        }
    }

    pub(super) fn send_claims(&mut self, cx: &Context, stream: StreamId, claims: &[Claim]) {
        if let Some(published) = self.published.get_mut(&stream) {
            published.clock = claims.iter().map(|it| it.clock).fold(published.clock, Ord::max);
            self.stale_publications.insert(stream);
        }
        let (rivals, mut rest) = (self.rivals(stream), claims);
        while !rest.is_empty() {
            let mut length = to_bytes(&Question::Supersede(Vec::new())).len();
            let fits = |claim: &&Claim| {
                length += to_bytes(claim).len();
                length <= MAX_QUESTION
            };
            let (now, later) = rest.split_at(rest.iter().take_while(fits).count().max(1));
            for &origin in rivals.iter().filter(|&&origin| self.directory.is_reachable(origin)) {
                let Origin::Node(node) = origin else { continue };
                self.questions.ask(cx, node, &Question::Supersede(now.into()), Purpose::Claim);
            }
            rest = later;
        }
    }
}
