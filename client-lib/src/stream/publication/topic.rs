//! What only a topic's publication does: naming messages, and moving to a larger log.

use super::Publication;
use crate::control::{Command, TopicCommand};
use crate::stream::client::Spec;
use crate::stream::connection::Connection;
use crate::{Error, Reason};

/// A log grows to terms of at most this length. Longer messages stream through it.
const MAX_GROWN_TERM: usize = 32 << 20;

impl Publication {
    /// Names the topic of the messages that follow. A publication on a pattern needs this before its
    /// first message. The call neither allocates nor asks the driver.
    ///
    /// ```
    /// # let _sandbox = termline_doctests::Sandbox::start();
    /// # let client = termline_client::Client::connect()?;
    /// # let timeout = std::time::Duration::from_secs(5);
    /// let mut gold = client.subscribe_topic("prices/gold")?;
    /// let mut prices = client.publish_topic("prices/**")?;
    /// prices.to("prices/silver")?.send(b"31.2", timeout)?;
    /// prices.to("prices/gold")?.send(b"2650.4", timeout)?;
    /// assert_eq!(gold.recv(timeout)?.payload(), b"2650.4");
    /// # Ok::<(), termline_client::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Topic`] if the name is malformed or does not match the publication's pattern. On a
    /// pattern, messages are then refused until a name has been accepted.
    #[inline]
    pub fn to(&mut self, name: &str) -> Result<&mut Self, Error> {
        match self.writer.set_topic(name) {
            Some(outcome) => outcome?,
            None => self.check_own_name(name)?,
        }
        Ok(self)
    }

    fn check_own_name(&self, name: &str) -> Result<(), Error> {
        let channel = &self.spec.channel;
        let no_topic = || channel.error("only a topic: channel has names for its messages");
        Ok(channel.topic().ok_or_else(no_topic)?.check_member(name).map(drop)?)
    }

    /// A new publication like this one, whose next message has the same topic.
    pub(super) fn twin(
        &self,
        connection: &std::sync::Arc<Connection>,
        spec: Spec<crate::PublishOptions>,
    ) -> Result<Self, Error> {
        let mut twin = Self::add(connection, spec, self.schema.clone())?;
        if let Some(name) = self.writer.topic() {
            twin.to(name)?;
        }
        Ok(twin)
    }

    /// Whether a message of `length` bytes is a topic's first, and too long for the default term. In
    /// that log a subscriber to the latest message would seldom find one whole.
    #[inline]
    pub(super) fn is_outgrown_by(&self, length: usize) -> bool {
        let Spec { channel, options, .. } = &self.spec;
        self.writer.written().is_none()
            && channel.topic().is_some()
            && channel.options().term_length.is_none()
            && !options.shared
            && (self.max_offer() + 1..=self.max_message()).contains(&length)
    }

    /// Moves to a session whose terms take a message of `length` bytes, if the log
    /// is outgrown and the driver has the room.
    #[doc(hidden)]
    pub fn grow_for(&mut self, length: usize) -> Result<(), Error> {
        if !self.is_outgrown_by(length) {
            return Ok(());
        }
        // The margin is for the headers of fragments.
        let term = (length + length / 16).next_power_of_two().min(MAX_GROWN_TERM);
        let channel = self.spec.channel.with_option("term-length", term)?;
        match self.twin(&self.registration.connection, Spec { channel, ..self.spec.clone() }) {
            Ok(larger) => {
                self.registration.tell(Command::Topic(TopicCommand::Outgrown));
                *self = larger;
                Ok(())
            }
            // The message can still stream through the present log.
            Err(Error::Refused { reason: Reason::Resources | Reason::Limit, .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

/// The length of a message that is made of `parts`.
pub(super) fn length_of(parts: &[&[u8]]) -> usize {
    parts.iter().fold(0, |sum, part| sum.saturating_add(part.len()))
}
