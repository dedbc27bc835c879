//! What one client is to do, whether it uses the library or runs commands.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cast::{Part, STREAMS, Stream};

#[derive(Clone, Serialize, Deserialize)]
pub struct Role {
    pub part: Part,
    pub is_command: bool,
    pub client: u32,
    /// How often this client has been started.
    pub life: u32,
    pub seed: u64,
    pub stream: usize,
    /// Its place among the stream's clients, of which the receivers come first.
    pub place: usize,
    pub node: String,
    pub channel: String,
    /// Where a publisher sends, if its channel does not say.
    pub destinations: Vec<String>,
    pub dir: PathBuf,
    pub archive: PathBuf,
    /// The directory of all journals.
    pub journals: PathBuf,
    /// A sender's pause between bursts.
    pub pace: Duration,
}

impl Role {
    pub fn stream(&self) -> &'static Stream {
        &STREAMS[self.stream]
    }

    pub fn name(&self) -> String {
        let kind = if self.is_command { "command" } else { "client" };
        format!(
            "{kind} {} ({:?} of {} on {})",
            self.client,
            self.part,
            self.stream().name,
            self.node
        )
    }

    pub fn sends(&self) -> bool {
        matches!(self.part, Part::Sender | Part::Member)
    }

    /// The node with the queue, group or recording that it uses, if that is not its own.
    pub fn other_node(&self) -> Option<&'static str> {
        let recorder = self.stream().recorder.filter(|_| self.part == Part::Follower);
        self.stream().home().or(recorder).filter(|&node| node != self.node)
    }
}
