//! Listing the queues of a node.

use super::{Queue, QueueStats, ask, elsewhere};
use crate::control::{Answer, QueueCommand, QueueDetails};
use crate::{Client, Error};

/// One queue in a [list](Queue::list).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueInfo {
    /// The queue's name.
    pub name: String,
    /// The name of its dead-letter queue, if it limits deliveries.
    pub dead_letter: Option<String>,
    /// Its statistics.
    pub stats: QueueStats,
}

impl Queue {
    /// Lists the named queues on this host, in order of name.
    ///
    /// # Errors
    /// When the driver is gone, or too old to list its queues.
    pub fn list(client: &Client) -> Result<Vec<QueueInfo>, Error> {
        list(client, None)
    }

    /// Lists the named queues on `node`, which may be this node. Another node leaves out its
    /// local-only queues.
    ///
    /// # Errors
    /// As for [`list`](Self::list) and [`find_on`](Self::find_on).
    pub fn list_on(client: &Client, node: &str) -> Result<Vec<QueueInfo>, Error> {
        list(client, elsewhere(client, Some(node))?)
    }
}

fn list(client: &Client, remote: Option<&str>) -> Result<Vec<QueueInfo>, Error> {
    if remote.is_none() {
        client.connection().require("a list of queues")?;
    }
    let mut queues = Vec::<QueueInfo>::new();
    loop {
        let after = queues.last().map(|last| last.name.clone()).unwrap_or_default();
        let page = details(ask(client, remote, QueueCommand::List { after: after.clone() })?)?;
        if page.is_empty() {
            return Ok(queues);
        }
        for details in page {
            let stats = QueueStats::of(&details);
            let name = details.facts.name.filter(|name| *name > after);
            let name = name.ok_or_else(|| Error::unexpected_answer("a list of queues"))?;
            let dead_letter = details.limit.map(|limit| limit.dead_letter);
            queues.push(QueueInfo { name, dead_letter, stats });
        }
    }
}

pub(crate) fn details(answer: Answer) -> Result<Vec<QueueDetails>, Error> {
    match answer {
        Answer::Queues(queues) => Ok(queues),
        _ => Err(Error::unexpected_answer("a list of queues")),
    }
}
