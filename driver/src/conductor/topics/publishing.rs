//! This node's publications: starting them, keeping their entries up to date, and forgetting them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use termline_client::control::{Answer, WireSchema};
use termline_log::{Declaration, EndReason, LogKind, Schema, StreamId};

use super::targets::Targets;
use super::wire::{Entry, Publication};
use super::{Parts, Topics, here, random_stream};
use crate::conductor::publications::PublishRequest;
use crate::conductor::{Context, Owner, Refusal, Result};
use crate::keeper::Clock;
use crate::protocol::LogId;
use crate::protocol::mesh::Slot;

/// The most publications that are running or have retained values.
const MAX_PUBLISHED: usize = 16_384;
/// How long a log stays open after its publisher has moved to a larger one. Subscribers that end with
/// their last session have then joined the new one.
const HANDOVER: Duration = Duration::from_secs(2);

pub(super) struct Published {
    pub log: LogId,
    pub declaration: Arc<Declaration>,
    slot: Slot,
    pub targets: Targets,
    pub may_have_values: bool,
    pub clock: Clock,
    /// When to end a log that has been outgrown.
    ends_at: Option<Instant>,
}

impl Topics {
    /// Adds a publication to the running shared session of its pattern, or to a new session.
    pub fn publish(
        &mut self,
        parts: &mut Parts,
        owner: Owner,
        request: PublishRequest,
        schema: Option<WireSchema>,
    ) -> Result<Answer> {
        let declaration = self.declare(&request, schema)?;
        let entry = Publication { publishers: 1, ..self.describe(&declaration) };
        self.check_encoding(parts.cx, &entry)?;
        if let Some(stream) = self.find_shared(parts.cx, &request, &declaration)? {
            self.stale_publications.insert(stream);
            let request = PublishRequest { stream, ..request };
            return parts.publications.publish(parts.cx, parts.subscriptions, owner, &request);
        }
        if self.published.len() >= MAX_PUBLISHED {
            return Err(Refusal::limit(format!(
                "the driver has its limit of {MAX_PUBLISHED} publications that are running or have \
                 retained values; clear some values, or publish many names on one pattern"
            )));
        }
        let unused = |stream: &StreamId| !self.published.contains_key(stream);
        let stream = std::iter::repeat_with(random_stream).find(unused).unwrap_or_default();
        let slot = self.directory.reserve()?;
        let request = PublishRequest { stream, ..request };
        let started = self.start(parts, owner, &request, &declaration);
        let (log, answer) = started.inspect_err(|_| self.directory.withdraw(parts.cx, slot))?;
        let (targets, may_have_values) = (Targets::new(), declaration.retained);
        let (clock, ends_at) = Default::default();
        let published =
            Published { log, declaration, slot, targets, may_have_values, clock, ends_at };
        self.published.insert(stream, published);
        self.by_log.insert(log, stream);
        self.contest_if_retained_elsewhere(stream);
        // The subscribers are receivers before the publisher hears of its log.
        self.review_publication(parts, stream);
        self.settle(parts);
        Ok(answer)
    }

    fn declare(
        &mut self,
        request: &PublishRequest,
        schema: Option<WireSchema>,
    ) -> Result<Arc<Declaration>> {
        let channel = request.channel;
        let mut declaration =
            channel.declaration().ok_or_else(|| Refusal::channel(channel, "it is not a topic"))?;
        if let Some(schema) = schema {
            let schema = Schema::try_from(schema).map_err(Refusal::invalid)?;
            let no_encoding = || Refusal::channel(channel, "a schema needs an encoding");
            let encoding = declaration.encoding.ok_or_else(no_encoding)?;
            declaration.encoding = Some(encoding.with_schema(schema));
        }
        Ok(Arc::new(declaration))
    }

    /// Creates the log, and has the keeper read it if the topic is retained.
    fn start(
        &mut self,
        parts: &mut Parts,
        owner: Owner,
        request: &PublishRequest,
        declaration: &Arc<Declaration>,
    ) -> Result<(LogId, Answer)> {
        let answer = parts.publications.publish(parts.cx, parts.subscriptions, owner, request)?;
        let log = parts.publications.all()[&owner];
        if let Some(session) = parts.cx.sessions.get_mut(log) {
            session.topic = Some(Arc::clone(declaration));
        }
        if declaration.retained {
            let kept = self.feeds.retain(parts.cx, log, declaration);
            kept.inspect_err(|_| parts.publications.close(parts.cx, owner, EndReason::Closed))?;
        }
        Ok((log, answer))
    }

    /// The entry of a publication that has yet to start.
    fn describe(&self, declaration: &Declaration) -> Publication {
        let encoding = declaration.encoding.as_ref();
        let schema = encoding.and_then(|encoding| encoding.schema());
        Publication {
            stream: 0,
            session: 0,
            pattern: declaration.pattern.clone(),
            encoding: encoding.map(|encoding| encoding.name().into()),
            schema: schema.map(|schema| (schema.name().into(), super::wire::Digest::of(schema))),
            stamped: declaration.stamped,
            retained: declaration.retained,
            publishers: 0,
            is_over: false,
            clock: Clock::default(),
            only_to: Vec::new(),
        }
    }

    fn check_encoding(&self, cx: &Context, new: &Publication) -> Result<()> {
        let others = self.directory.publications.overlapping(&new.pattern).into_iter();
        let mut running = others.filter(|(id, _)| self.directory.is_reachable(id.origin));
        let Some((id, other)) = running.find(|(_, other)| other.conflicts_with(new)) else {
            return Ok(());
        };
        Err(Refusal::conflict(format!(
            "topic {} cannot have the encoding {}, because node {} publishes {} as {}; use that \
             encoding, or another name",
            new.pattern,
            new.describe_encoding(),
            id.origin.name(cx),
            other.pattern,
            other.describe_encoding()
        )))
    }

    /// The stream of the running session that a shared publication joins, if there is one.
    fn find_shared(
        &self,
        cx: &Context,
        request: &PublishRequest,
        declaration: &Declaration,
    ) -> Result<Option<StreamId>> {
        let is_open = |log| {
            cx.sessions.get(log).is_some_and(|it| {
                it.log.params().kind == LogKind::Shared
                    && !it.writers.is_empty()
                    && it.log.ended().is_none()
            })
        };
        let same =
            |it: &Published| it.declaration.pattern == declaration.pattern && is_open(it.log);
        let own =
            if request.shared { self.directory.own(&declaration.pattern) } else { Vec::new() };
        let mut own = own.iter().filter_map(|stream| self.published.get_key_value(stream));
        match own.find(|(_, it)| same(it)) {
            Some((_, running)) if *running.declaration != *declaration => {
                let problem = "the topic's shared session differs in its encoding, retain or stamp; \
                               give all its publishers the same";
                Err(Refusal::conflict(request.channel.error(problem)))
            }
            found => Ok(found.map(|(&stream, _)| stream)),
        }
    }

    /// Keeps the log of `owner` open for a while after it closes.
    pub fn on_outgrown(&mut self, parts: &mut Parts, owner: Owner) {
        let Some(&log) = parts.publications.all().get(&owner) else { return };
        let published = self.by_log.get(&log).and_then(|stream| self.published.get_mut(stream));
        if let Some((published, session)) = published.zip(parts.cx.sessions.get_mut(log))
            && session.log.params().kind == LogKind::Exclusive
        {
            (session.persistent, published.ends_at) = (true, Some(Instant::now() + HANDOVER));
        }
    }

    /// Brings a publication's circuits, feeds and entry up to date, and forgets it once it is no use.
    pub(super) fn review_publication(&mut self, parts: &mut Parts, stream: StreamId) {
        let Some(published) = self.published.get_mut(&stream) else { return };
        let log = published.log;
        if published.ends_at.take_if(|at| *at <= Instant::now()).is_some()
            && let Some(session) = parts.cx.sessions.get_mut(log)
        {
            session.persistent = false;
            session.log.end(EndReason::Closed);
            parts.cx.sessions.remove_if_unused(log);
        }
        if published.ends_at.is_some() {
            self.review_publication_later(stream);
        }
        self.retarget(parts.cx, stream);
        self.review_feeds(parts, stream);

        let Some(published) = self.published.get(&stream) else { return };
        let session = parts.cx.sessions.get(log);
        let is_sent = session.is_some_and(|it| it.log.ended().is_none() || it.socket.is_some());
        let is_over = !is_sent && !self.feeds.has_live_work(stream);
        if is_over && !published.may_have_values && !self.feeds.has_work(stream) {
            let declaration = Arc::clone(&published.declaration);
            self.directory.withdraw(parts.cx, published.slot);
            self.directory.publications.remove(&here(stream));
            self.published.remove(&stream);
            self.by_log.remove(&log);
            return self.on_withdrawn(parts, here(stream), &declaration.pattern);
        }
        let old = self.directory.publications.get(&here(stream));
        let new = Publication {
            stream: stream.0,
            publishers: session.map_or(0, |session| session.writers.len() as u16),
            is_over,
            clock: published.clock,
            only_to: published.targets.only_to(),
            ..old.cloned().unwrap_or_else(|| Publication {
                session: session.map_or(0, |session| session.log.params().session.0),
                ..self.describe(&published.declaration)
            })
        };
        if old != Some(&new) {
            self.directory.advertise(parts.cx, published.slot, Entry::Publication(new));
            self.link_subscribers(parts, here(stream));
        }
    }
}
