//! A member's inbox: the stream that the other members write to, with one shared log for each of
//! their nodes.
//!
//! The first release has a stream from each member to each other instead, and its home passes on
//! nothing about a member but a stream id. So that id shows whether the member has an inbox: the
//! first release chooses only positive ones.

use std::collections::BTreeMap;

use termline_log::{Bell, EndReason, Item, SessionId};

use super::frames::{FrameAssembler, append};
use super::wire::garbled;
use super::{Member, MemberId};
use crate::{Error, Subscription};

/// Turns a private stream's id into one that is negative and as far from zero, and back.
const MARK: i32 = 0b11 << 30;

/// The stream that a member with this inbox announces. Members that cannot write to the inbox
/// send on it.
pub(super) fn announced_stream(inbox: i32) -> i32 {
    inbox ^ MARK
}

impl Member {
    /// The stream of the member's inbox, if it has one.
    pub(super) fn inbox(&self) -> Option<i32> {
        (self.stream < 0).then_some(self.stream ^ MARK)
    }
}

/// Reads an inbox. The chunks of different senders are interleaved, and each names its sender.
pub(super) struct Inbox {
    /// One for this node, and in a mesh one for all others.
    subscriptions: Vec<Subscription>,
    senders: BTreeMap<MemberId, Sender>,
}

struct Sender {
    session: SessionId,
    frame: FrameAssembler,
}

impl Inbox {
    pub fn new(subscriptions: Vec<Subscription>) -> Self {
        Self { subscriptions, senders: BTreeMap::new() }
    }

    /// The session that a member writes to, once it has written.
    pub fn session_of(&self, member: MemberId) -> Option<SessionId> {
        self.senders.get(&member).map(|sender| sender.session)
    }

    /// Drops what is kept for a member that has gone.
    pub fn forget(&mut self, member: MemberId) {
        self.senders.remove(&member);
    }

    /// Reads up to `quota` chunks from each session, and adds the complete frames of the `wanted`
    /// senders to `frames`. Returns whether anything was read.
    pub fn read(
        &mut self,
        quota: impl Fn(SessionId) -> usize,
        wanted: impl Fn(MemberId) -> bool,
        frames: &mut Vec<(MemberId, Vec<u8>)>,
    ) -> Result<bool, Error> {
        let (mut progress, mut intact) = (false, true);
        let mut on_chunk = |session, message: &[u8]| {
            let (from, chunk) = message.split_first_chunk()?;
            let from = MemberId(u32::from_le_bytes(*from));
            if wanted(from) {
                let new = || Sender { session, frame: FrameAssembler::default() };
                let frame = &mut self.senders.entry(from).or_insert_with(new).frame;
                if append(frame, chunk)? {
                    frames.push((from, std::mem::take(frame.message())));
                }
            }
            Some(())
        };
        for subscription in &mut self.subscriptions {
            let found = subscription.poll_each(&quota, |session, item| {
                intact &= match item {
                    Item::Message(message) => on_chunk(session, message.payload()).is_some(),
                    Item::Loss(_) => false,
                    Item::End(reason) => reason != EndReason::Corrupt,
                };
            });
            progress |= found.or_else(tolerate)?;
        }
        if intact { Ok(progress) } else { Err(garbled()) }
    }

    pub fn arm(&self) -> impl Iterator<Item = &Bell> {
        self.subscriptions.iter().flat_map(Subscription::expect_messages)
    }
}

/// Passes on an error from reading other members' streams, unless the membership outlasts it. The
/// result is then whether to read again.
pub(super) fn tolerate(error: Error) -> Result<bool, Error> {
    match error {
        // The home's circuit reports this too, once it has been read to its end.
        Error::DriverGone => Ok(false),
        // The driver has no room for a session. The session's senders are held back, and retry.
        Error::Refused { .. } => Ok(true),
        error => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::patterns::node::private_stream;

    /// Members of different releases rely on these ids.
    #[test]
    fn only_a_marked_stream_promises_an_inbox() {
        let (id, node, subgroups) = (MemberId(1), String::new(), Default::default());
        let member = Member { id, node, subgroups, stream: private_stream() };
        assert_eq!(member.inbox(), None);
        let stream = announced_stream(0x4000_0007);
        assert_eq!(stream as u32, 0x8000_0007);
        assert_eq!(Member { stream, ..member }.inbox(), Some(0x4000_0007));
    }
}
