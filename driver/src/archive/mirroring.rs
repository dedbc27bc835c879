//! The thread that stands for a mirror as a recorder does for a recording: it takes the conductor's
//! commands, and reports the mirror's state.

use std::sync::Arc;
use std::time::Duration;

use mio::{Events, Poll};
use termline_log::archive::RecordingName;

use super::mirror::{Follower, Mirrors, Notice, Progress};
use super::{Ending, RecordError, RecorderCommand, RecorderEvent, RecorderShared};

/// Follows `node` until the conductor sends `End`, or the mirror is refused or superseded.
pub(super) fn run(
    mirrors: &Arc<Mirrors>,
    (name, node): (RecordingName, String),
    resumes: bool,
    mut poll: Poll,
    shared: &Arc<RecorderShared>,
) -> Result<(), RecordError> {
    shared.status().error = Some(format!("it has yet to reach node {node}"));
    shared.status().is_outage = true;
    let (own, notices) = (Arc::clone(shared), shared.notices());
    let report = Box::new(move |progress| show(&own, progress));
    let follower =
        Follower::start(Arc::clone(mirrors), (name.clone(), node), resumes, notices, report)?;
    let mut events = Events::with_capacity(1);
    let ending = loop {
        match shared.commands.take() {
            Some(RecorderCommand::End(ending)) => break Ok(ending),
            Some(RecorderCommand::Notice(Notice::Refused(error))) => break Err(error),
            // A new mirror may be calling the very node that has superseded it.
            Some(RecorderCommand::Notice(Notice::Superseded(error)))
                if (resumes || shared.status().has_connected) && mirrors.fence(&name).is_some() =>
            {
                break Err(error);
            }
            Some(_) => {}
            None if poll.poll(&mut events, None).is_ok() => {}
            None => std::thread::sleep(Duration::from_millis(10)),
        }
    };
    let closed = follower.close();
    if ending? == Ending::Stop {
        mirrors.mark_stopped(&name)?;
    }
    Ok(closed?)
}

fn show(shared: &RecorderShared, progress: Progress) {
    let mut status = shared.status();
    match progress {
        Progress::Connected => {
            if status.is_outage {
                status.error = None;
            }
            if !std::mem::replace(&mut status.has_connected, true) {
                shared.report(RecorderEvent::Following);
            }
        }
        Progress::Stored { written, durable, is_caught_up } => {
            // A fault, such as damage, is met again after each call, so only progress ends it.
            if !status.is_outage && (written > status.written || is_caught_up) {
                status.error = None;
            }
            (status.appended, status.written, status.durable) = (written, written, durable);
        }
        Progress::Interrupted { cause, is_outage } => {
            let is_known = status
                .error
                .as_ref()
                .is_some_and(|known| *known == cause || is_outage && status.is_outage);
            if !is_known {
                let problem = format!("the mirror waits at message {}: {cause}", status.durable);
                shared.report(RecorderEvent::Problem(problem));
            }
            (status.error, status.is_outage) = (Some(cause), is_outage);
        }
        Progress::Failed(error) => {
            shared.commands.put(RecorderCommand::Notice(Notice::Refused(error)))
        }
    }
}
