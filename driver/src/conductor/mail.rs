//! The messages that other threads send to the conductor.

use std::sync::Arc;

use super::names::{Lookup, Resolved};
use crate::Topology;
use crate::mailbox::{Mailbox, Reporter};
use crate::net::EngineEvent;

/// Optional mail (errors and requests for statistics) is dropped once the mailbox holds this many
/// messages.
pub(crate) const MAX_OPTIONAL_MAIL: usize = 4096;

/// What other threads tell the conductor.
pub(crate) enum Mail {
    Net(EngineEvent),
    Resolved(Lookup, Resolved),
    Recorder(u64, crate::archive::RecorderEvent),
    Keeper(crate::keeper::KeeperEvent),
    Surveyed(super::topics::Surveyed),
    Topology(Topology),
    Stats(std::sync::mpsc::SyncSender<crate::stats::Stats>),
    Keys(crate::Keys),
    Problem(String),
    Stop,
}

/// Returns a reporter that drops errors while the conductor is far behind.
pub(crate) fn reporter(mailbox: &Arc<Mailbox<Mail>>) -> Reporter {
    let mailbox = Arc::clone(mailbox);
    Reporter(Arc::new(move |problem| {
        if mailbox.len() < MAX_OPTIONAL_MAIL {
            mailbox.put(Mail::Problem(problem));
        }
    }))
}
