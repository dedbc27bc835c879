//! Reading a topic's log: taking off envelopes, and passing over the names that are not wanted.

use std::sync::Arc;

use super::{Found, Item, Reader};
use crate::frame::{HEADER_LENGTH, Head};
use crate::topic::{Envelope, now};
use crate::{Declaration, EndReason, Message, TopicPattern};

/// How many unwanted messages one call passes over. A droppable reader does not hold the publisher
/// back, and so might never come to an end.
const MAX_UNWANTED: usize = 1 << 16;

/// Takes the envelope off a message. `None` means that the envelope is malformed.
#[inline(always)]
fn open(message: Message<'_>) -> Option<Message<'_>> {
    Some(Envelope::of(&message)?.take_off(message))
}

#[inline(always)]
fn passes(filter: Option<&TopicPattern>, message: &Message<'_>) -> bool {
    filter.is_none_or(|filter| filter.matches_bytes(message.topic_bytes()))
}

impl Reader {
    /// Makes this the reader of a topic's session, which delivers only the names that match `wanted`.
    /// Call this before the first read. Messages with envelopes are always delivered whole.
    pub fn set_topic(&mut self, declaration: Arc<Declaration>, wanted: Option<&TopicPattern>) {
        self.enveloped = declaration.is_enveloped();
        self.fragments &= !self.enveloped;
        self.filter = wanted.filter(|wanted| !wanted.covers(&declaration.pattern)).cloned();
        self.declaration = Some(declaration);
    }

    /// What the session's publishers have declared, if it is a topic's.
    pub fn declaration(&self) -> Option<&Arc<Declaration>> {
        self.declaration.as_ref()
    }

    /// As [`Reader::poll_held`], for a log with envelopes.
    #[inline(never)]
    pub(super) fn poll_enveloped(
        &mut self,
        limit: usize,
        mut handler: impl FnMut(Item<'_>),
    ) -> usize {
        let (mut count, mut unwanted) = (0, 0);
        while count < limit {
            let Some((head, found)) = self.next_wanted(&mut unwanted) else { break };
            let item = self.opened(self.view(found));
            if count == 0 {
                self.note_age(&item);
            }
            handler(item);
            count += 1;
            let Some(head) = head.filter(|_| count < limit) else { continue };
            let mut malformed = false;
            self.poll_repeats(head, MAX_UNWANTED, |message, filter| {
                match open(message) {
                    Some(message) if passes(filter, &message) => {
                        handler(Item::Message(message));
                        count += 1;
                    }
                    Some(_) => unwanted += 1,
                    None => malformed = true,
                }
                count < limit && !malformed
            });
            if malformed && let Some(end) = self.end_as_corrupt() {
                handler(self.view(end));
                return count + 1;
            }
        }
        count
    }

    /// As [`Reader::next`], for a log with envelopes.
    #[inline]
    pub(super) fn next_enveloped(&mut self) -> Option<Found> {
        let (_, found) = self.next_wanted(&mut 0)?;
        self.note_age(&self.opened(self.view(found)));
        Some(found)
    }

    /// The item that was last found, without its envelope. The envelope is not read again, because
    /// another process may have scribbled on it since.
    #[inline(always)]
    pub(super) fn opened<'a>(&self, item: Item<'a>) -> Item<'a> {
        match item {
            Item::Message(message) => Item::Message(self.envelope.take_off(message)),
            other => other,
        }
    }

    /// The next item other than a message of an unwanted name, and its head if it is a plain message.
    #[inline(always)]
    fn next_wanted(&mut self, unwanted: &mut usize) -> Option<(Option<Head>, Found)> {
        while !self.has_passed_over(*unwanted) {
            let (head, found) = match self.next_plain() {
                Some((head, found)) => (Some(head), found),
                None => (None, self.next_slowly()?),
            };
            let Item::Message(message) = self.view(found) else { return Some((None, found)) };
            let Some(envelope) = Envelope::of(&message) else {
                return Some((None, self.end_as_corrupt()?));
            };
            let is_wanted = passes(self.filter.as_ref(), &envelope.take_off(message));
            self.envelope = envelope;
            if is_wanted {
                return Some((head, found));
            }
            *unwanted += 1;
        }
        None
    }

    /// Whether a call has passed over as many messages as it may. If so, a caller that is about to
    /// sleep is woken, because more may remain.
    #[inline]
    fn has_passed_over(&self, unwanted: usize) -> bool {
        let enough = unwanted >= MAX_UNWANTED;
        if enough {
            self.log.ring();
        }
        enough
    }

    /// Shows the age of a live, stamped message in the reader's slot.
    #[inline]
    fn note_age(&self, item: &Item<'_>) {
        if let Item::Message(message) = item
            && let Some(sent) = message.sent_nanos().filter(|_| !message.is_retained())
        {
            self.log.readers().set_age(self.slot, now().saturating_sub(sent));
        }
    }

    /// Whether the frame at the reader's position begins a message that is evidently of an unwanted
    /// name.
    pub(super) fn begins_unwanted(&self, head: Head) -> bool {
        let topic = self.declaration.as_ref().zip(self.filter.as_ref());
        let Some((declaration, filter)) = topic.filter(|_| self.enveloped && !self.droppable)
        else {
            return false;
        };
        let (start, length) = (self.position + HEADER_LENGTH as u64, head.length() - HEADER_LENGTH);
        // SAFETY: the frame is committed and well formed, and this reader's slot holds it.
        let bytes = unsafe { self.log.region.slice(start, length) };
        declaration.name_in(bytes).is_some_and(|name| !filter.matches_bytes(name))
    }

    #[cold]
    pub(super) fn end_as_corrupt(&mut self) -> Option<Found> {
        // The publishers must not continue as if this reader were still taking the log.
        self.log.end(EndReason::Corrupt);
        self.slow = true;
        self.finish(EndReason::Corrupt)
    }
}
