//! Reading some sessions while others wait, for a loop that serves many streams.

use termline_log::{Bell, Item, SessionId};

use super::Subscription;
use crate::Error;

impl Subscription {
    /// Takes up to `quota` items from each session. Returns whether there was an item or a new
    /// session.
    pub(crate) fn poll_each(
        &mut self,
        quota: impl Fn(SessionId) -> usize,
        mut handler: impl FnMut(SessionId, Item<'_>),
    ) -> Result<bool, Error> {
        self.sessions.refresh()?;
        let (mut found, mut ended) = (false, false);
        for session in &mut self.sessions.active {
            let id = session.id();
            found |= !std::mem::replace(&mut session.announced, true);
            let limit = quota(id);
            if limit > 0 {
                found |= session.reader.poll(limit, |item| handler(id, item)) > 0;
                ended |= session.reader.is_finished();
            }
        }
        self.sessions.stale |= ended;
        Ok(found)
    }

    pub(crate) fn registration(&self) -> &crate::stream::connection::Registration {
        &self.sessions.feed.registration
    }

    /// Asks every session to ring at its next commit, and returns the sessions' bells.
    pub(crate) fn expect_messages(&self) -> impl Iterator<Item = &Bell> {
        self.sessions.arm();
        self.sessions.active.iter().filter_map(|session| session.reader.log().bell())
    }
}
