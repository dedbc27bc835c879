//! Subscribers to topics, which belong to no one stream. `topics` links them to streams, and decides
//! when they are told of a session.

use std::sync::Arc;

use termline_client::Channel;
use termline_client::control::Joined;
use termline_log::{Declaration, EndReason, SessionId, Start, StreamId};

use super::{Subscriber, Subscriptions, leave_stream};
use crate::conductor::sessions::{ChannelKey, StreamKey};
use crate::conductor::{Context, Owner, Refusal, Result};

/// What has happened to a topic's subscriber.
pub(in crate::conductor) enum TopicNotice {
    /// It has a slot in a session of this stream, and has yet to be [told](Subscriptions::tell).
    Joined(Owner, StreamKey, Box<Joined>),
    /// It has left a session of this stream, which may have ended.
    Left(Owner, StreamKey, Option<EndReason>),
}

impl Subscriptions {
    pub fn take_topic_notice(&mut self) -> Option<TopicNotice> {
        self.topic_notices.pop_front()
    }

    /// Adds a subscriber that has no stream yet.
    pub fn add_unlinked(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        channel: &Channel,
        start: Start,
    ) {
        cx.problems.ignored_options.note(channel);
        let key = StreamKey { channel_key: ChannelKey::Topic, stream: StreamId(0) };
        self.subscribers.insert(owner, Subscriber::new(key, channel, start));
    }

    /// Makes a subscriber join the sessions of a stream, present and future.
    pub fn link(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        key: StreamKey,
        declaration: Arc<Declaration>,
    ) -> Result<()> {
        let Some(subscriber) = self.subscribers.get(&owner) else { return Ok(()) };
        let joins = subscriber.join_running(cx, key)?;
        cx.sessions.change(key, |members| {
            members.topic = Some(declaration);
            members.subscribers.push(owner);
        });
        self.enter(cx, owner, key, joins);
        Ok(())
    }

    /// Keeps a subscriber from joining further sessions of a stream.
    pub fn unlink(&mut self, cx: &mut Context, owner: Owner, key: StreamKey) {
        leave_stream(cx, owner, key);
    }

    /// Tells a subscriber that it goes without something, which concerns `session` if that is known.
    pub fn report(
        &self,
        cx: &mut Context,
        owner: Owner,
        session: Option<SessionId>,
        refusal: Refusal,
    ) {
        match self.recorders.get(&owner) {
            Some(recorder) => {
                recorder.leave_out(session.unwrap_or_default());
                let (name, cause) = (&recorder.name, refusal.into_message());
                cx.problems.note(format!("recording {name}: a session is left out: {cause}"));
            }
            None => cx.clients.reply(owner, refusal.0, None),
        }
    }
}
