//! Following a sender to another address.
//!
//! Datagrams of a session that come from an unknown address are dropped, and draw a challenge. The
//! session moves when two things hold. The new address has answered, with a proof if the sender is able
//! to give one. And the old address has been challenged too, and has stayed silent.

use std::time::Duration;

use super::Upstream;
use super::image::Image;
use super::paths::InboundPath;
use crate::counters::Counter;
use crate::protocol::stream::challenge::{ChallengeLimit, REPLY_LENGTH};
use crate::protocol::wire::{Frame, Proof, Rttm, SliceHeader};
use crate::protocol::{Context, Time};

/// The least time for which the old address must be silent, and how often it is challenged meanwhile.
const SILENCE: Duration = Duration::from_millis(250);
const CHALLENGES: u32 = 8;
/// After this much silence, a SETUP from any address takes the session over. The sender may have
/// forgotten this receiver by then, and so would not answer a challenge.
pub(super) const TAKEOVER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default)]
pub(super) struct Migration {
    limit: ChallengeLimit,
    candidate: Option<Candidate>,
    /// Part of each challenge, so that an answer from before the last move is worthless.
    moves: u64,
}

/// An address that has answered a challenge.
#[derive(Clone, Copy)]
struct Candidate {
    upstream: Upstream,
    since: Time,
    /// When the old address is next challenged.
    due: Time,
}

impl InboundPath {
    fn challenge_for(&self, to: &Upstream, image: u64, cx: &Context) -> Rttm {
        let token = cx.secret.token((image, to.path.socket, to.source, self.migration.moves));
        Rttm::challenge(to.key.ids, to.receiver, token)
    }

    fn move_to(&mut self, upstream: Upstream, cx: &Context) {
        (self.upstream, self.heard_at) = (upstream, cx.now);
        self.migration = Migration { moves: self.migration.moves + 1, ..Migration::default() };
        cx.count(Counter::Migrations);
    }

    /// Decides on the candidate if it is time, and returns whether the path has moved.
    fn pursue(&mut self, silence: Duration, image: u64, cx: &mut Context) -> bool {
        let Some(candidate) = self.migration.candidate.filter(|it| cx.now >= it.due) else {
            return false;
        };
        if self.heard_at > candidate.since + silence {
            self.migration.candidate = None;
        } else if cx.now >= cx.grace.max(self.heard_at.max(candidate.since) + silence) {
            self.move_to(candidate.upstream, cx);
            return true;
        } else {
            let due = cx.now + silence / CHALLENGES;
            self.migration.candidate = Some(Candidate { due, ..candidate });
            self.upstream.send(&self.challenge_for(&self.upstream, image, cx).encode(), cx);
        }
        false
    }
}

impl Image {
    /// Takes in a frame that came over none of the image's paths. `back` leads to where it came from.
    /// A SETUP must be known to describe this session.
    #[cold]
    pub fn on_unknown_address(&mut self, frame: &Frame, back: Upstream, cx: &mut Context) {
        let (image, session) = (self.status.report.ack.image, self.session);
        let (plausible, abandoned) = (self.may_have_sent(frame), self.is_abandoned(cx.now));
        let Some(path) = self.paths.on_socket(back.path.socket) else { return };
        let challenge = path.challenge_for(&back, image, cx);
        match frame {
            Frame::Rttm(answer)
                if answer.answers(&challenge)
                    && (!session.proves || answer.proof == Some(Proof(image))) =>
            {
                let candidate = Candidate { upstream: back, since: cx.now, due: cx.now };
                path.migration.candidate.get_or_insert(candidate);
                return;
            }
            _ => cx.count(Counter::Stranger),
        }
        let validated =
            path.migration.candidate.is_some_and(|it| it.upstream.source == back.source);
        let short = match frame {
            Frame::Data(data) => data.frames.len() < REPLY_LENGTH,
            Frame::Slice(slice) => SliceHeader::LENGTH + slice.records.len() < REPLY_LENGTH,
            other => matches!(other, Frame::Heartbeat(_)),
        };
        if !plausible || validated || !path.migration.limit.admit(back.source, short, cx.now) {
            return;
        }
        // A sender that probes still knows this receiver.
        if abandoned && session.node.is_some() && !matches!(frame, Frame::Rttm(_)) {
            back.elicit(self.config.tag, cx);
        } else {
            back.send(&challenge.encode(), cx);
        }
    }

    /// Whether the sender has long been silent on all paths. SETUPs do not count: with encryption, those
    /// from a new address seem to come from the old one until the handshake is over.
    fn is_abandoned(&self, now: Time) -> bool {
        now >= self.heard_at + TAKEOVER
    }

    /// Whether `frame` can be from this session's sender, rather than from one that has restarted with
    /// the same ids.
    fn may_have_sent(&self, frame: &Frame) -> bool {
        let place = match frame {
            Frame::Rttm(rttm) => return rttm.probe.is_some_and(|it| it.run == self.session.run),
            // A Termline sender answers only the receivers that it knows.
            _ if self.session.node.is_some() => return true,
            Frame::Data(data) => data.place,
            Frame::Heartbeat(heartbeat) => heartbeat.place,
            _ => return false,
        };
        let position = place.position(&self.params);
        position.is_some_and(|at| at >= self.writer.tail().0 && self.is_in_reach(at))
    }

    /// Takes in a SETUP for this session that came over none of the image's paths. Returns whether it
    /// has become one of them.
    pub fn adopt(&mut self, back: Upstream, cx: &Context) -> bool {
        let (abandoned, half_open) = (self.is_abandoned(cx.now), !self.proven);
        // A half-open session's sender repeats its SETUP until it has an answer.
        let silent =
            |path: &InboundPath| abandoned || (half_open && cx.now >= path.heard_at + SILENCE);
        match self.paths.on_socket(back.path.socket) {
            None => self.paths.add(back, cx.now),
            // Only Termline's SETUP shows that the sender has not restarted.
            Some(path) if self.session.node.is_some() && silent(path) => {
                path.move_to(back, cx);
                self.paths.changed = true;
            }
            Some(_) => return false,
        }
        true
    }

    /// Does what is due for the addresses that have answered a challenge.
    #[inline]
    pub fn pursue_migrations(&mut self, cx: &mut Context) {
        if cx.now < self.migration_due() {
            return;
        }
        let silence = SILENCE.max(self.round_trip.timeout() * 3);
        let (image, mut moved) = (self.status.report.ack.image, false);
        self.paths.iter_mut().for_each(|path| moved |= path.pursue(silence, image, cx));
        if moved {
            (self.paths.changed, self.heard_at) = (true, cx.now);
            self.status.owe();
        }
    }

    #[inline]
    pub fn migration_due(&self) -> Time {
        let candidates = self.paths.iter().filter_map(|path| path.migration.candidate.as_ref());
        candidates.map(|candidate| candidate.due).min().unwrap_or(Time::NEVER)
    }
}
