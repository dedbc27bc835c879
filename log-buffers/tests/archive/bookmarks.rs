//! A recording keeps its place in the sessions that may outlive its writer.

use termline_log::archive::{Bookmark, MAX_BOOKMARKS, Mark, Retention, Timestamp};
use termline_log::{EndReason, Position, Sequence, SessionId};

use crate::support::*;

fn bookmark(session: usize) -> Bookmark {
    let session = SessionId(1000 + session as i32);
    Bookmark {
        session,
        initial_term_id: 1,
        next: Sequence(5),
        position: Position(320),
        incomplete: false,
    }
}

#[test]
fn every_place_up_to_the_limit_outlasts_short_terms_retention_and_kills() {
    let (recording, all) = (Recording::new(), Vec::from_iter((0..MAX_BOOKMARKS).map(bookmark)));
    let mut writer = recording.writer(SMALL_TERM);
    all.iter().for_each(|&it| writer.mark(Mark::Bookmark(it), Timestamp(0)).unwrap());
    let mut newest_only = Retention::default();
    newest_only.max_bytes = Some(0);
    for end in [100, 100, 100, 200] {
        append_to(&mut writer, end);
        writer.sync().unwrap();
        writer.retain(newest_only, Timestamp(0)).unwrap();
        drop(writer);
        writer = recording.writer(SMALL_TERM);
        assert_eq!(writer.inherit_bookmarks().unwrap(), all);
    }

    assert_eq!(writer.take_forgotten(), 0);
    writer.mark(Mark::Bookmark(bookmark(MAX_BOOKMARKS)), Timestamp(0)).unwrap();
    assert_eq!((writer.take_forgotten(), writer.bookmark(all[0].session)), (1, None));
}

#[test]
fn a_session_whose_end_may_not_have_been_confirmed_keeps_its_place() {
    let (recording, place) = (Recording::new(), bookmark(0));
    let mut writer = recording.writer(SMALL_TERM);
    let ended = Mark::SessionEnded { session: place.session, reason: EndReason::Closed };
    for mark in [Mark::Bookmark(place), ended] {
        writer.mark(mark, Timestamp(0)).unwrap();
    }
    writer.flush().unwrap();
    drop(writer);
    let mut writer = recording.writer(SMALL_TERM);
    assert_eq!(writer.bookmarks().unwrap(), []);
    assert_eq!(writer.inherit_bookmarks().unwrap(), [place]);
}
