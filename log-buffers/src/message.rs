//! The messages, losses and end reasons that a reader delivers.

use std::fmt;
use std::ops::Deref;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::frame::{FIRST, LAST, WHOLE};
use crate::topic::{NO_TIME, as_text};
use crate::{Declaration, Encoding, Place, Position, Sequence, SessionId};

/// One message, borrowed from the log or a buffer. It dereferences to its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    payload: &'a [u8],
    position: Position,
    sequence: Sequence,
    session: SessionId,
    flags: u8,
    retained: bool,
    /// Whether the sequence is a recording's.
    recorded: bool,
    declaration: Option<&'a Declaration>,
    /// The topic, or nothing if that is the declaration's one name.
    name: &'a [u8],
    sent: i64,
}

impl<'a> Message<'a> {
    #[doc(hidden)]
    #[inline]
    pub fn new(
        payload: &'a [u8],
        session: SessionId,
        position: Position,
        sequence: Sequence,
    ) -> Self {
        let (flags, retained, declaration, name, sent) = (WHOLE, false, None, &[][..], NO_TIME);
        let recorded = false;
        Self {
            payload,
            position,
            sequence,
            session,
            flags,
            retained,
            recorded,
            declaration,
            name,
            sent,
        }
    }

    /// The same message, as one whose sequence is a recording's.
    #[doc(hidden)]
    #[inline]
    pub fn recorded(self) -> Self {
        Self { recorded: true, ..self }
    }

    /// The same message, as one of a topic's session.
    #[doc(hidden)]
    #[inline]
    pub fn of_topic(self, declaration: Option<&'a Declaration>) -> Self {
        Self { declaration, ..self }
    }

    /// The same message, with what an envelope says of it. An empty `name` stands for the
    /// declaration's one name, and `sent` is in nanoseconds since 1970.
    #[doc(hidden)]
    #[inline]
    pub fn named(self, name: &'a [u8], sent: Option<i64>, retained: bool) -> Self {
        Self { name, sent: sent.unwrap_or(NO_TIME), retained, ..self }
    }

    #[inline]
    pub(crate) fn with_flags(self, flags: u8) -> Self {
        Self { flags, ..self }
    }

    /// The message's bytes.
    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        self.payload
    }

    /// The session that published the message.
    #[inline]
    pub fn session(&self) -> SessionId {
        self.session
    }

    /// Where the message's first frame starts.
    #[inline]
    pub fn position(&self) -> Position {
        self.position
    }

    /// The message's number in the session or, in a replay, in the recording. To resume a replay,
    /// keep the [`place`](Self::place) instead.
    #[inline]
    pub fn sequence(&self) -> Sequence {
        self.sequence
    }

    /// The place in the recording just after this message, where a replay goes on once the message
    /// has been handled. A live message has none, nor has a retained value from before a replay's
    /// start.
    #[inline]
    pub fn place(&self) -> Option<Place> {
        self.recorded.then(|| Place::after(self.sequence))
    }

    /// The name of the message's topic, without a leading `/`. Other channels have none.
    #[inline]
    pub fn topic(&self) -> Option<&'a str> {
        match self.name {
            [] => Some(self.declaration.filter(|it| it.channel.is_none())?.pattern.as_str()),
            name => as_text(name),
        }
    }

    /// In the replay of a recording of several channels, the channel and stream that the message came
    /// by, unless it has a [topic](Self::topic).
    #[inline]
    pub fn channel(&self) -> Option<(&'a str, crate::StreamId)> {
        let (channel, stream) =
            self.declaration?.channel.as_ref().filter(|_| self.name.is_empty())?;
        Some((channel, *stream))
    }

    /// The bytes of [`topic`](Self::topic), or none.
    #[doc(hidden)]
    #[inline]
    pub fn topic_bytes(&self) -> &'a [u8] {
        match (self.name, self.declaration) {
            ([], Some(declaration @ Declaration { channel: None, .. })) => {
                declaration.pattern.as_str().as_bytes()
            }
            (name, _) => name,
        }
    }

    /// The encoding that the topic's publisher has declared, if any.
    #[inline]
    pub fn encoding(&self) -> Option<&'a Encoding> {
        self.declaration?.encoding.as_ref()
    }

    /// When the message was sent, by its publisher's clock, if the publisher stamps its messages.
    #[inline]
    pub fn sent_at(&self) -> Option<SystemTime> {
        let nanos = self.sent_nanos()?;
        let span = Duration::from_nanos(nanos.unsigned_abs());
        if nanos < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) }
    }

    /// [`sent_at`](Self::sent_at), in nanoseconds since 1970.
    #[doc(hidden)]
    #[inline]
    pub fn sent_nanos(&self) -> Option<i64> {
        (self.sent != NO_TIME).then_some(self.sent)
    }

    /// Whether this is a topic's retained value, which was published before the subscriber came.
    #[inline]
    pub fn is_retained(&self) -> bool {
        self.retained
    }

    #[doc(hidden)]
    #[inline]
    pub fn declaration(&self) -> Option<&'a Declaration> {
        self.declaration
    }

    /// Whether these bytes begin a message. Always true unless fragments were asked for.
    #[inline]
    pub fn is_first_fragment(&self) -> bool {
        self.flags & FIRST != 0
    }

    /// Whether these bytes end a message. Always true unless fragments were asked for.
    #[inline]
    pub fn is_last_fragment(&self) -> bool {
        self.flags & LAST != 0
    }
}

impl Deref for Message<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.payload
    }
}

impl AsRef<[u8]> for Message<'_> {
    fn as_ref(&self) -> &[u8] {
        self.payload
    }
}

/// A run of one session that a subscriber will never see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// The session that the run belongs to.
    pub session: SessionId,
    /// The run's length in the log, headers and padding included. It is 0 when only `messages` is
    /// known.
    pub bytes: u64,
    /// How many messages were lost. Unknown when the sender is Aeron, which does not number
    /// messages.
    pub messages: Option<u64>,
    /// The cause of the loss.
    pub cause: LossCause,
}

/// How a [`Loss`] came about.
///
/// All causes but [`Missed`](Self::Missed) occur only in a replay. They mark a place where messages
/// may be missing, and the number of messages is usually unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LossCause {
    /// The session went on without the subscriber or the recorder.
    Missed,
    /// The session ended without being closed.
    BrokeOff(EndReason),
    /// The recorder joined the session at the message with this number in the session.
    JoinedLate(Sequence),
    /// Nothing was being recorded. This concerns every session, so [`Loss::session`] is 0. If
    /// recovery cut the recording here, [`Loss::bytes`] and [`Loss::messages`] count the torn bytes
    /// and the lost messages that had been synced.
    RecorderAway,
    /// Retention has removed messages from after the time at which the replay was to start.
    /// [`Loss::session`] is 0.
    Expired,
}

impl Loss {
    #[doc(hidden)]
    pub fn new(session: SessionId, bytes: u64, messages: Option<u64>) -> Self {
        Self { session, bytes, messages, cause: LossCause::Missed }
    }

    #[doc(hidden)]
    pub fn caused_by(self, cause: LossCause) -> Self {
        Self { cause, ..self }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { session, bytes, messages, cause } = *self;
        match cause {
            LossCause::Missed => {
                match (messages, bytes) {
                    (Some(messages), 0) => write!(f, "lost {messages} messages")?,
                    (Some(messages), _) => write!(f, "lost {messages} messages ({bytes} bytes)")?,
                    (None, 0) => write!(f, "lost an unknown number of messages")?,
                    (None, _) => write!(f, "lost {bytes} bytes")?,
                }
                write!(f, " of session {session}")
            }
            LossCause::BrokeOff(reason) => {
                write!(f, "session {session} broke off: {reason}; its end may be missing")
            }
            LossCause::JoinedLate(first) => {
                write!(f, "the recorder joined session {session} late, at its message {first}")
            }
            LossCause::RecorderAway => {
                write!(f, "the recorder was away, so messages may be missing")?;
                if bytes > 0 {
                    write!(f, "; recovery cut {bytes} torn bytes")?;
                }
                messages.map_or(Ok(()), |count| write!(f, "; {count} synced messages are lost"))
            }
            LossCause::Expired => {
                write!(f, "earlier messages that were asked for have expired")
            }
        }
    }
}

/// Why a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EndReason {
    /// The publisher closed the session. Nothing is missing from its end.
    Closed = 1,
    /// The publisher's process ended without closing the session.
    PublisherDied = 2,
    /// Nothing was heard from the sending driver for too long.
    TimedOut = 3,
    /// The publisher withdrew the session without waiting for delivery.
    Revoked = 4,
    /// A driver on the session's path stopped or was killed.
    DriverStopped = 5,
    /// The session's log holds something that is not a frame.
    Corrupt = 6,
}

impl EndReason {
    /// The reason with this number; unknown numbers read as [`EndReason::Corrupt`] and 0 as none.
    #[doc(hidden)]
    pub fn from_code(code: u8) -> Option<Self> {
        Some(match code {
            0 => return None,
            1 => Self::Closed,
            2 => Self::PublisherDied,
            3 => Self::TimedOut,
            4 => Self::Revoked,
            5 => Self::DriverStopped,
            _ => Self::Corrupt,
        })
    }
}

impl fmt::Display for EndReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Closed => "the publisher closed it",
            Self::PublisherDied => "the publisher died",
            Self::TimedOut => "the sender went silent",
            Self::Revoked => "the publisher revoked it",
            Self::DriverStopped => "the driver stopped",
            Self::Corrupt => "its log is corrupt",
        })
    }
}
