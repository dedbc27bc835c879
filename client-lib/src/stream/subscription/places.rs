//! Where a subscription left the sessions of other hosts, which can outlive this host's driver.

use std::collections::VecDeque;

use termline_log::{LogKind, Reader, Sequence, SessionId};

use super::rejoin::Progress;
use crate::control::Joined;

/// How many sessions are remembered: as many as a driver can have.
pub(super) const MAX_PLACES: usize = 8192;

/// A session's id, its sender's name for this run of it, and its first term.
type Identity = (SessionId, u64, i32);

/// Newest first.
#[derive(Default)]
pub(super) struct Places(VecDeque<(Identity, Progress)>);

impl Places {
    /// Notes how far a finished reader came. A session that was closed counts too: a sender that
    /// never heard so offers it to the next driver.
    pub fn note(&mut self, reader: &Reader, joined: &Joined) {
        if reader.log().params().kind == LogKind::Image {
            let identity = identity(reader, joined);
            self.0.retain(|(other, ..)| *other != identity);
            self.0.truncate(MAX_PLACES - 1);
            self.0.push_front((identity, Progress::of(reader)));
        }
    }

    /// Has a reader from a new driver go on where its session was left, and returns whether it had
    /// been read before. One that began in the meantime is owed from its first message.
    pub fn resume(&self, reader: &mut Reader, joined: &Joined) -> bool {
        let (wanted, point) = (identity(reader, joined), joined.point());
        let sequenced = reader.log().params().sequenced;
        // Aeron never goes back for a new receiver, so an earlier position shows a new run.
        let known = self.0.iter().find(|&&(identity, progress)| {
            identity == wanted && (sequenced || progress.position <= point.position)
        });
        match known {
            Some(&(_, progress)) => progress.resume(reader),
            None if point.exact || joined.wanted.is_some() => {}
            None => reader.continue_from(None, Sequence(0)),
        }
        known.is_some()
    }
}

fn identity(reader: &Reader, joined: &Joined) -> Identity {
    let params = reader.log().params();
    (params.session, joined.run, params.initial_term_id)
}
