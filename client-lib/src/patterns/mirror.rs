//! Keeps a copy of another node's recording, and promotes it.

use std::time::{Duration, Instant};

use termline_log::StreamId;
use termline_log::archive::RecordingName;

use crate::control::{Command, MirrorCommand, Policy};
use crate::{Channel, Client, Error, Reason, RecordOptions};

/// How long an old node that has just returned may take to learn that it is superseded, and stop.
const FENCE_TIME: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(50);

impl Client {
    /// Has the driver keep a copy of the recording `name` of another node of its mesh, with the
    /// same sequences, times, marks and consumers.
    ///
    /// The call returns once that node has accepted the mirror. The mirror then resumes by itself
    /// after outages and restarts, until it is [stopped](Self::stop_recording). It can be replayed
    /// like any recording.
    ///
    /// # Errors
    /// [`Error::RecordingName`], and [`Error::Refused`] when the node is out of reach, has no such
    /// recording, or lacks messages that this node has under that name. Nothing is then changed.
    pub fn mirror_recording(
        &self,
        name: impl AsRef<str>,
        node: impl AsRef<str>,
    ) -> Result<(), Error> {
        let (name, node) = (name.as_ref().parse::<RecordingName>()?.to_string(), node.as_ref());
        crate::control::check_node_name(node).map_err(Error::invalid)?;
        self.about_mirrors(MirrorCommand::Pause { name: name.clone(), unless: Some(node.into()) })?;
        let began = Instant::now();
        loop {
            match self
                .about_mirrors(MirrorCommand::Follow { name: name.clone(), node: node.into() })
            {
                Err(Error::Refused { reason: Reason::Conflict, .. })
                    if began.elapsed() < FENCE_TIME =>
                {
                    std::thread::sleep(RETRY)
                }
                outcome => return outcome,
            }
        }
    }

    /// Makes this node's mirror the recording, and records `channels` into it as
    /// [`Client::start_recording_all`] does. The node that recorded it until now stops as soon as
    /// the two can reach each other.
    ///
    /// The recording keeps the mirrored policies, except that it needs only its own copy unless
    /// `options` give [`copies`](RecordOptions::copies).
    ///
    /// # Errors
    /// As for [`Client::start_recording_all`], and [`Error::Refused`] when `name` is no mirror.
    /// After an error the mirror goes on as it was.
    pub fn promote_recording(
        &self,
        name: impl AsRef<str>,
        channels: impl IntoIterator<Item = (impl AsRef<str>, impl Into<StreamId>)>,
        options: RecordOptions,
    ) -> Result<(), Error> {
        let name = name.as_ref().parse::<RecordingName>()?.to_string();
        let mut sources = Vec::new();
        for (channel, stream) in channels {
            sources.push((channel.as_ref().parse::<Channel>()?.to_string(), stream.into().0));
        }
        self.about_mirrors(MirrorCommand::Pause { name: name.clone(), unless: None })?;
        self.start_with_copies(name, sources, Policy { promote: true, ..options.0 })
    }

    pub(super) fn start_with_copies(
        &self,
        name: String,
        sources: Vec<(String, i32)>,
        policy: Policy,
    ) -> Result<(), Error> {
        let Policy { copies, promote, .. } = policy;
        self.about_mirrors(MirrorCommand::Start { name, sources, policy, copies, promote })
    }

    fn about_mirrors(&self, command: MirrorCommand) -> Result<(), Error> {
        self.connection().require("mirrors")?;
        self.request(Command::Mirror(command)).map(drop)
    }
}
