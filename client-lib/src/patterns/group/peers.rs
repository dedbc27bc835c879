//! A member's streams to the other members.

use std::collections::{BTreeMap, BTreeSet};

use termline_log::Bell;

use super::frames::FrameWriter;
use super::wire::{Direct, encode};
use super::{GroupError, Member, MemberId};
use crate::{Client, Error, PublishOptions, Reason};

/// The term length of an inbox's log for its own node. With this and its circuit, each of the most
/// members of a group takes less than a 64th of 64 MB.
const LOCAL_TERM_LENGTH: usize = 64 << 10;
/// The term length of every other stream to a member.
pub(super) const TERM_LENGTH: usize = 128 << 10;

pub(super) struct Peers {
    client: Client,
    node: String,
    me: MemberId,
    /// The members without a stream. The first send that needs a stream opens it, so that a lack of
    /// memory fails that send and not the membership.
    unopened: BTreeSet<MemberId>,
    writers: BTreeMap<MemberId, FrameWriter>,
    /// The members whose writers have pending frames. No other writer needs attention, so the cost
    /// of receiving does not grow with the group.
    pending: BTreeSet<MemberId>,
    /// The members that have asked this one to stop sending.
    stopping: BTreeSet<MemberId>,
}

/// A stream to another member that has yet to be opened. Opening waits for the driver, so it
/// happens outside the member's lock.
pub(super) struct UnopenedStream {
    client: Client,
    from: MemberId,
    to: Member,
    is_local: bool,
}

impl UnopenedStream {
    pub fn open(self) -> Result<(MemberId, FrameWriter), Error> {
        let Self { client, from, to, is_local } = self;
        let media = if is_local { "ipc".into() } else { format!("relay://{}", to.node) };
        if let Some(inbox) = to.inbox() {
            let term = if is_local { LOCAL_TERM_LENGTH } else { TERM_LENGTH };
            let channel = format!("{media}?term-length={term}");
            match client.publish_with(channel, inbox, PublishOptions::new().shared(true)) {
                // Former members that are paused may still fill the log's slots for writers.
                Err(Error::Refused { reason: Reason::Limit, .. }) => {}
                opened => return Ok((to.id, FrameWriter::shared(opened?, from))),
            }
        }
        let channel = format!("{media}?session-id={}&term-length={TERM_LENGTH}", from.0 as i32);
        Ok((to.id, FrameWriter::new(client.publish(channel, to.stream)?)))
    }
}

impl Peers {
    pub fn new(client: Client, node: String, me: MemberId) -> Self {
        let (unopened, writers, pending, stopping) = Default::default();
        Self { client, node, me, unopened, writers, pending, stopping }
    }

    pub fn add(&mut self, member: MemberId) {
        if member != self.me {
            self.unopened.insert(member);
        }
    }

    /// Forgets a member. Returns whether it lacks some of the messages that were sent to it.
    pub fn remove(&mut self, member: MemberId) -> bool {
        for set in [&mut self.unopened, &mut self.pending, &mut self.stopping] {
            set.remove(&member);
        }
        self.writers.remove(&member).is_some_and(|mut writer| writer.first_untaken().is_some())
    }

    /// The stream to the first of `members` that has none and has not gone.
    pub fn unopened<'a>(
        &self,
        mut members: impl Iterator<Item = &'a Member>,
    ) -> Option<UnopenedStream> {
        self.unopened.first()?;
        let to = members.find(|member| self.unopened.contains(&member.id))?.clone();
        let is_local = to.node == self.node;
        Some(UnopenedStream { client: self.client.clone(), from: self.me, to, is_local })
    }

    /// Installs an opened stream, unless its member has gone meanwhile.
    pub fn adopt(&mut self, (to, writer): (MemberId, FrameWriter)) {
        if self.unopened.remove(&to) {
            self.writers.insert(to, writer);
        }
    }

    /// Notes that a member has asked this one to stop sending, or to resume.
    pub fn set_stopping(&mut self, member: MemberId, stopping: bool) {
        if !stopping {
            self.stopping.remove(&member);
        } else if self.writers.contains_key(&member) {
            self.stopping.insert(member);
        }
    }

    pub fn send(&mut self, direct: &Direct, to: &[MemberId], number: u64) {
        let number = direct.content.is_some().then_some(number);
        let mut frame = None;
        for id in to {
            let Some(writer) = self.writers.get_mut(id) else { continue };
            writer.push(frame.get_or_insert_with(|| encode(direct)), number);
            if writer.has_pending() {
                self.pending.insert(*id);
            }
        }
    }

    /// Writes pending frames, and returns whether any moved.
    pub fn write(&mut self) -> Result<bool, GroupError> {
        let (mut progress, mut fault) = (false, None);
        self.pending.retain(|id| {
            self.writers.get_mut(id).is_some_and(|writer| {
                progress |= writer.write();
                fault = fault.or(writer.fault());
                writer.has_pending()
            })
        });
        let broken = |fault| GroupError::Broken(format!("a stream to a member failed: {fault}"));
        fault.map(broken).map_or(Ok(progress), Err)
    }

    fn pending_writers(&self) -> impl Iterator<Item = &FrameWriter> {
        self.pending.iter().filter_map(|id| self.writers.get(id))
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Whether a send has to wait.
    pub fn is_full(&self) -> bool {
        !self.stopping.is_empty() || self.pending_writers().any(FrameWriter::is_full)
    }

    pub fn is_flushed(&mut self) -> bool {
        self.pending.is_empty() && self.writers.values_mut().all(FrameWriter::is_flushed)
    }

    /// The number of the first message that some member has not taken.
    pub fn first_untaken(&mut self) -> Option<u64> {
        self.writers.values_mut().filter_map(FrameWriter::first_untaken).min()
    }

    /// The members that have not taken all that was sent to them, or want no more for now.
    pub fn lagging(&mut self) -> Vec<MemberId> {
        let lags = |(id, writer): (&MemberId, &mut FrameWriter)| {
            (self.stopping.contains(id) || !writer.is_flushed()).then_some(*id)
        };
        self.writers.iter_mut().filter_map(lags).collect()
    }

    /// Asks for a bell when there is room for pending frames or, if `flushing`, a writer is flushed.
    /// No other writer's bell is returned, because an inbox's bell rings for all of its messages.
    pub fn arm(&self, flushing: bool) -> impl Iterator<Item = &Bell> {
        let all = flushing.then(|| self.writers.values()).into_iter().flatten();
        let pending = (!flushing).then(|| self.pending_writers()).into_iter().flatten();
        all.chain(pending).filter_map(move |writer| writer.arm(flushing))
    }
}
