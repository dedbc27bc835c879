//! This node's subscribers: linking each to the streams of the publications that it matches.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use termline_client::Channel;
use termline_client::control::{Answer, MAX_DESTINATIONS};
use termline_log::{Declaration, Start, StreamId, TopicPattern};

use super::by_pattern::HasPattern;
use super::catch_up::CatchUp;
use super::directory::{Origin, PublicationId};
use super::feeds::declare_feed;
use super::wire::{Entry, Interest, Mode, feed_stream};
use super::{Parts, Topics};
use crate::conductor::names::Resolved;
use crate::conductor::sessions::{ChannelKey, StreamKey};
use crate::conductor::{Context, Owner, Refusal, Result};
use crate::keeper::Before;
use crate::protocol::mesh::Slot;

pub(super) struct Subscriber {
    /// The id of the first interest.
    id: u32,
    /// What the subscriber wants. Only a recording has several patterns.
    interests: Vec<(Slot, Interest)>,
    /// A pattern that covers the interests.
    pub pattern: TopicPattern,
    mode: Mode,
    pub links: BTreeMap<PublicationId, Link>,
    /// The publication of each link's `key`.
    pub by_key: HashMap<StreamKey, PublicationId>,
    pub catch_up: CatchUp,
}

impl HasPattern for Subscriber {
    fn pattern(&self) -> &TopicPattern {
        &self.pattern
    }
}

/// A subscriber's connection to one publication.
pub(super) struct Link {
    pub declaration: Arc<Declaration>,
    pub session: i32,
    /// The stream of the live messages, until the publication is over.
    pub key: Option<StreamKey>,
    /// Whether the subscriber has the publication's retained values, or is getting them.
    pub has_values: bool,
    /// Whether the subscriber has been told that its node is left out.
    is_refused: bool,
}

/// Where the streams of `origin` arrive.
pub(super) fn channel_key(cx: &Context, origin: Origin) -> ChannelKey {
    match (origin, &cx.node) {
        (Origin::Node(_), Some(own)) => ChannelKey::Inbound(own.socket),
        _ => ChannelKey::Topic,
    }
}

impl Topics {
    /// Adds a subscription on any channel.
    pub fn subscribe_any(
        &mut self,
        parts: &mut Parts,
        owner: Owner,
        channel: &Channel,
        stream: StreamId,
        start: Start,
        names: &Resolved,
    ) -> Result<Answer> {
        match channel.topic() {
            Some(pattern) => {
                self.subscribe(parts, owner, channel, std::slice::from_ref(pattern), start)
            }
            None => parts.subscriptions.subscribe(parts.cx, owner, channel, stream, start, names),
        }
    }

    /// Closes a subscription on any channel.
    pub fn close_any(&mut self, parts: &mut Parts, owner: Owner) {
        self.unsubscribe(parts, owner);
        parts.subscriptions.close(parts.cx, owner);
    }

    /// Subscribes to the publications that overlap any of `patterns`, which the channel's pattern
    /// covers. The subscriber's readers pass over only what that pattern does not match.
    pub fn subscribe(
        &mut self,
        parts: &mut Parts,
        owner: Owner,
        channel: &Channel,
        patterns: &[TopicPattern],
        start: Start,
    ) -> Result<Answer> {
        let pattern =
            channel.topic().ok_or_else(|| Refusal::channel(channel, "it is not a topic"))?;
        let mode = match channel.options() {
            options if options.latest == Some(true) => Mode::Latest,
            options if options.is_tethered() => Mode::Lossless,
            _ => Mode::Droppable,
        };
        let mut interests: Vec<(Slot, Interest)> = Vec::new();
        for pattern in patterns.iter().cloned() {
            let unused = |id: &u32| {
                *id != 0
                    && !self.directory.interests.contains_key(&(Origin::Here, *id))
                    && interests.iter().all(|(_, other)| other.id != *id)
            };
            let id =
                std::iter::repeat_with(|| crate::random() as u32).find(unused).unwrap_or_default();
            let slot = self.directory.reserve().inspect_err(|_| {
                interests.iter().for_each(|(slot, _)| self.directory.withdraw(parts.cx, *slot));
            })?;
            interests.push((slot, Interest { id, pattern, mode }));
        }
        parts.subscriptions.add_unlinked(parts.cx, owner, channel, start);
        let (links, by_key, catch_up) = Default::default();
        let subscriber = Subscriber {
            id: interests.first().map_or(0, |(_, first)| first.id),
            interests: interests.clone(),
            pattern: pattern.clone(),
            mode,
            links,
            by_key,
            catch_up,
        };
        self.subscribers.insert(owner, subscriber);

        for publication in self.directory.publications.keys_overlapping(pattern) {
            if let Err(refusal) = self.link(parts, owner, publication) {
                self.close_any(parts, owner);
                return Err(refusal);
            }
        }
        // The streams are listened to before the other nodes hear of the subscriber.
        for (slot, interest) in interests {
            self.directory.advertise(parts.cx, slot, Entry::Interest(interest));
        }
        self.settle(parts);
        Ok(Answer::Subscribed { address: None })
    }

    fn unsubscribe(&mut self, parts: &mut Parts, owner: Owner) {
        let Some(mut subscriber) = self.subscribers.remove(&owner) else { return };
        for (slot, interest) in &subscriber.interests {
            self.directory.withdraw(parts.cx, *slot);
            self.directory.interests.remove(&(Origin::Here, interest.id));
        }
        subscriber.catch_up.abandon(parts, &mut self.directory, owner);
        for key in subscriber.links.into_values().filter_map(|link| link.key) {
            parts.subscriptions.unlink(parts.cx, owner, key);
        }
    }

    /// Brings every subscriber's link to a publication up to date, after it has come or changed.
    pub(super) fn link_subscribers(&mut self, parts: &mut Parts, id: PublicationId) {
        if let Some(pattern) = self.directory.publications.get(&id).map(|it| it.pattern.clone()) {
            self.link_all(parts, id, &pattern);
        }
    }

    /// Removes the links to a publication that has left the directory.
    pub(super) fn on_withdrawn(
        &mut self,
        parts: &mut Parts,
        id: PublicationId,
        pattern: &TopicPattern,
    ) {
        self.schemas.forget(id);
        self.link_all(parts, id, pattern);
    }

    fn link_all(&mut self, parts: &mut Parts, id: PublicationId, pattern: &TopicPattern) {
        for owner in self.subscribers.keys_overlapping(pattern) {
            if let Err(refusal) = self.link(parts, owner, id) {
                parts.subscriptions.report(parts.cx, owner, None, refusal);
            }
        }
    }

    fn link(&mut self, parts: &mut Parts, owner: Owner, id: PublicationId) -> Result<()> {
        if let Some((subscriber, entry)) =
            self.subscribers.get(&owner).zip(self.directory.publications.get(&id))
            && subscriber.interests.len() > 1
            && !subscriber.interests.iter().any(|(_, it)| it.pattern.overlaps(&entry.pattern))
        {
            return Ok(());
        }
        let is_linked = self.subscribers.get(&owner).is_some_and(|it| it.links.contains_key(&id));
        let declaration = if is_linked { None } else { self.declaration_of(parts.cx, id) };
        let Some(subscriber) = self.subscribers.get_mut(&owner) else { return Ok(()) };
        self.stale_subscribers.insert(owner);
        let Some(entry) = self.directory.publications.get(&id) else {
            if let Some(key) = subscriber.links.remove(&id).and_then(|link| link.key) {
                subscriber.by_key.remove(&key);
                parts.subscriptions.unlink(parts.cx, owner, key);
            }
            subscriber.catch_up.forget(id);
            return Ok(());
        };
        if let Some(declaration) = declaration {
            let has_feed = subscriber.mode == Mode::Latest && id.origin != Origin::Here;
            let (stream, live) = match has_feed {
                true => (
                    feed_stream(id.stream, subscriber.id),
                    declare_feed(&declaration, entry.session, false),
                ),
                false => (id.stream, Arc::clone(&declaration)),
            };
            let key = StreamKey { channel_key: channel_key(parts.cx, id.origin), stream };
            let (key, session) = ((!entry.is_over).then_some(key), entry.session);
            let link = Link { declaration, session, key, has_values: false, is_refused: false };
            subscriber.links.insert(id, link);
            if let Some(key) = key {
                subscriber.by_key.insert(key, id);
                parts.subscriptions.link(parts.cx, owner, key, live)?;
            }
        }
        // Without a link, the publication's schema has yet to arrive.
        let Some(link) = subscriber.links.get_mut(&id) else { return Ok(()) };
        if entry.is_over {
            if let Some(key) = link.key.take() {
                subscriber.by_key.remove(&key);
                parts.subscriptions.unlink(parts.cx, owner, key);
            }
            if entry.retained && !std::mem::replace(&mut link.has_values, true) {
                subscriber.catch_up.want(id, Before::THE_END);
            }
        }
        let me = parts.cx.node.as_ref().map(|own| own.id());
        let is_refused = subscriber.mode != Mode::Latest
            && id.origin != Origin::Here
            && !entry.only_to.is_empty()
            && me.is_some_and(|it| !entry.only_to.contains(&it));
        // An error before the subscription has been answered would also cost it its other topics.
        if is_refused && !self.directory.interests.contains_key(&(Origin::Here, subscriber.id)) {
            self.due_links.insert(id);
            self.review_later();
            return Ok(());
        }
        if !std::mem::replace(&mut link.is_refused, is_refused) && is_refused {
            return Err(Refusal::limit(format!(
                "topic {} of node {} does not come here, because it has its limit of \
                 {MAX_DESTINATIONS} nodes; subscribe on fewer nodes, or to the latest messages",
                entry.pattern,
                id.origin.name(parts.cx)
            )));
        }
        Ok(())
    }
}
