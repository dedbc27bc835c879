//! Topics: publications and subscriptions that the drivers connect by name.

mod listing;

pub use listing::{TopicInfo, nearest};

use crate::control::{Answer, Command, TopicCommand};
use crate::stream::client::Spec;
use crate::{
    Channel, Client, Encoding, Error, Publication, PublishOptions, StreamId, SubscribeOptions,
    Subscription, TopicPattern, Unattended,
};

/// Settings for [`Client::publish_topic_with`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct TopicOptions {
    publish: PublishOptions,
    encoding: Option<Encoding>,
    retain: bool,
    stamp: bool,
}

impl TopicOptions {
    /// The defaults: exclusive, waiting for a receiver, and declaring nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Declares what the messages are. Subscribers and recordings get this with each message.
    pub fn encoding(self, encoding: Encoding) -> Self {
        Self { encoding: Some(encoding), ..self }
    }

    /// Whether the driver keeps the last message of each name for subscribers that come later. It does
    /// so until the message is replaced or [cleared](Client::clear_retained), or the driver stops. The
    /// driver then counts as a receiver, so the publication needs no subscriber.
    pub fn retain(self, retain: bool) -> Self {
        Self { retain, ..self }
    }

    /// Whether each message carries [the time](crate::Message::sent_at) at which it was sent.
    pub fn stamp(self, stamp: bool) -> Self {
        Self { stamp, ..self }
    }

    /// As [`PublishOptions::shared`], among this host's publications on the same name or pattern.
    pub fn shared(self, shared: bool) -> Self {
        Self { publish: self.publish.shared(shared), ..self }
    }

    /// As [`PublishOptions::unattended`].
    pub fn unattended(self, unattended: Unattended) -> Self {
        Self { publish: self.publish.unattended(unattended), ..self }
    }
}

impl From<PublishOptions> for TopicOptions {
    fn from(publish: PublishOptions) -> Self {
        Self { publish, ..Self::default() }
    }
}

impl Client {
    /// Publishes on a topic, to its subscribers on this host and anywhere in the mesh.
    ///
    /// `topic` is a [name or a pattern](TopicPattern), which a channel's options may follow. On a
    /// pattern, [`Publication::to`] names each message, and all names share one log and one order.
    ///
    /// # Errors
    /// As for [`Client::publish`].
    pub fn publish_topic(&self, topic: impl AsRef<str>) -> Result<Publication, Error> {
        self.publish_topic_with(topic, TopicOptions::new())
    }

    /// Publishes on a topic with the given settings.
    ///
    /// # Errors
    /// As for [`Client::publish_with`]. [`Error::Refused`] if another publisher has declared a
    /// different encoding or schema for one of the names.
    pub fn publish_topic_with(
        &self,
        topic: impl AsRef<str>,
        options: TopicOptions,
    ) -> Result<Publication, Error> {
        let TopicOptions { publish, encoding, retain, stamp } = options;
        let mut channel = channel_of(topic.as_ref())?;
        let flags = [("retain", retain), ("stamp", stamp)].into_iter().filter(|&(_, set)| set);
        let named = encoding.iter().map(|encoding| ("encoding", encoding.name()));
        for (key, value) in flags.map(|(key, _)| (key, "true")).chain(named) {
            channel = channel.with_option(key, value)?;
        }
        let spec = Spec { client: self.clone(), channel, stream: StreamId(0), options: publish };
        Publication::add(&self.connection(), spec, encoding.and_then(|it| it.schema().cloned()))
    }

    /// Subscribes to a topic, or to all that match a [pattern](TopicPattern), from every publisher in
    /// the mesh. Retained values come first. A channel's options may follow the pattern.
    ///
    /// # Errors
    /// As for [`Client::subscribe`].
    pub fn subscribe_topic(&self, pattern: impl AsRef<str>) -> Result<Subscription, Error> {
        self.subscribe_topic_with(pattern, SubscribeOptions::new())
    }

    /// Subscribes to topics with the given settings.
    ///
    /// # Errors
    /// As for [`Client::subscribe_with`].
    pub fn subscribe_topic_with(
        &self,
        pattern: impl AsRef<str>,
        options: SubscribeOptions,
    ) -> Result<Subscription, Error> {
        self.subscribe_with(channel_of(pattern.as_ref())?, 0, options)
    }

    /// Removes the retained values of the names that match `pattern`, on every node, and returns how
    /// many there were. Subscribers are not told.
    ///
    /// # Errors
    /// [`Error::Refused`] if a node that may have such a value does not answer. The other nodes have
    /// then cleared theirs.
    pub fn clear_retained(&self, pattern: impl AsRef<str>) -> Result<u64, Error> {
        let pattern = pattern_of(pattern.as_ref())?.to_string();
        match self.request_of_topics(TopicCommand::Clear { pattern })? {
            Answer::Count(count) => Ok(count),
            _ => Err(Error::unexpected_answer("clearing retained values")),
        }
    }

    fn request_of_topics(&self, command: TopicCommand) -> Result<Answer, Error> {
        self.connection().require("topics")?;
        self.request(Command::Topic(command))
    }
}

/// The channel of a topic, which may be written with or without `topic:`.
fn channel_of(topic: &str) -> Result<Channel, Error> {
    Ok(format!("topic:{}", topic.strip_prefix("topic:").unwrap_or(topic)).parse()?)
}

fn pattern_of(topic: &str) -> Result<TopicPattern, Error> {
    Ok(topic.strip_prefix("topic:").unwrap_or(topic).parse()?)
}
