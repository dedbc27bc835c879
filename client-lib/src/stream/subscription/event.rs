//! What a subscription delivers.

use termline_log::{EndReason, Item, Loss, Message, Position, Sequence, SessionId};

/// Something that happened on a subscription. Each session's events come in order: its start, its
/// messages with any losses in their places, and its end.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A message.
    Message(Message<'a>),
    /// A publisher's session has been joined.
    SessionStarted(SessionStart<'a>),
    /// A session is over, and all of its available messages have been delivered.
    SessionEnded(SessionEnd),
    /// Messages were missed.
    Loss(Loss),
}

/// Where a subscription joined a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionStart<'a> {
    /// The session.
    pub session: SessionId,
    /// The position from which the session is read.
    pub position: Position,
    /// The number of the next message.
    pub sequence: Sequence,
    /// `ipc`, or the sender's address.
    pub source: &'a str,
    /// Whether the session had broken off and now continues. Nothing is repeated, and anything that
    /// is missing in between comes as a [`Loss`].
    pub resumed: bool,
    /// If set, messages with lower numbers may have been delivered to an earlier subscriber on this
    /// node. A relayed session starts again at the first message that was not confirmed, and history
    /// from another host may have come here before.
    pub repeats_before: Option<Sequence>,
    /// Whether the session is of a topic whose last values are retained. Any such values have come
    /// before this event.
    pub retained: bool,
}

/// How a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionEnd {
    /// The session.
    pub session: SessionId,
    /// Why the session ended. With any reason but [`EndReason::Closed`], its last messages may be
    /// missing.
    pub reason: EndReason,
}

impl<'a> Event<'a> {
    #[inline]
    pub(super) fn of(item: Item<'a>, session: SessionId) -> Self {
        match item {
            Item::Message(message) => Self::Message(message),
            Item::Loss(loss) => Self::Loss(loss),
            Item::End(reason) => Self::SessionEnded(SessionEnd { session, reason }),
        }
    }
}
