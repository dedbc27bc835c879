//! A subscriber that is a recording: its sessions go to a recorder's thread.

use std::sync::Arc;

use termline_client::control::Joined;
use termline_log::archive::{Bookmark, RecordingName};
use termline_log::{Log, LogParams, SessionId};

use crate::archive::{Intake, RecorderCommand, Slot};
use crate::mailbox::EventSink;

pub(in crate::conductor) struct RecorderFeed {
    pub name: RecordingName,
    pub commands: EventSink<RecorderCommand>,
    pub intake: Arc<Intake>,
    /// Where the recording stopped in each interrupted session that has not come back yet.
    pub bookmarks: Vec<Bookmark>,
    /// Whether the recording wants what those sessions sent meanwhile.
    pub catches_up: bool,
}

impl RecorderFeed {
    /// Gives the recorder its join point in a session.
    pub(super) fn join(&mut self, joined: Joined, log: Log) {
        let params = log.params();
        let from = self.bookmarks.extract_if(.., |it| it.session == params.session).next();
        // An image that others were already reading may be another session with the same id.
        let from = from.filter(|from| from.initial_term_id == params.initial_term_id);
        let intake = Arc::clone(&self.intake);
        (self.commands)(RecorderCommand::Join(Box::new(Slot { joined, log, from, intake })));
    }

    /// Whether the recording was cut off from the offered session, and so wants its history.
    /// Forgets a bookmark in another session with the same id.
    pub(super) fn continues(&mut self, offered: &LogParams) -> bool {
        self.bookmarks.retain(|it| it.session != offered.session || it.is_continued_by(offered));
        self.has_bookmark(offered.session)
    }

    /// Whether the recording wants `session` from its bookmark on.
    pub(super) fn has_bookmark(&self, session: SessionId) -> bool {
        self.catches_up && self.bookmarks.iter().any(|bookmark| bookmark.session == session)
    }

    /// Has the recorder mark that the recording lacks a session.
    pub(super) fn leave_out(&self, session: SessionId) {
        (self.commands)(RecorderCommand::LeftOut(session));
    }
}
