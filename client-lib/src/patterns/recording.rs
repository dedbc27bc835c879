//! Asking the driver to record, and where its recordings are.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use termline_log::StreamId;
use termline_log::archive::RecordingName;

use crate::control::{Answer, Command};
use crate::{Channel, Client, Error, RecordOptions, Replay, ReplayOptions};

impl Client {
    /// Has the driver record every session of a stream under `name`, from now on.
    ///
    /// When this returns, the recording is one of the stream's receivers, and a publisher's
    /// [`flush`](crate::Publication::flush) waits until its messages can be replayed. It outlives
    /// this client and resumes when the driver restarts, until it is
    /// [stopped](Self::stop_recording). Starting a running recording again changes nothing, and
    /// starting a stopped one appends to it.
    ///
    /// # Errors
    /// [`Error::RecordingName`], [`Error::Channel`], and [`Error::Refused`] when the name is
    /// recording another stream, or the driver cannot bind the address or write to an archive.
    pub fn start_recording(
        &self,
        name: impl AsRef<str>,
        channel: impl AsRef<str>,
        stream: impl Into<StreamId>,
    ) -> Result<(), Error> {
        self.start_recording_with(name, channel, stream, RecordOptions::new())
    }

    /// Starts a recording with the given policies.
    ///
    /// # Errors
    /// As for [`Client::start_recording`], and [`Error::Refused`] when it is running with others.
    pub fn start_recording_with(
        &self,
        name: impl AsRef<str>,
        channel: impl AsRef<str>,
        stream: impl Into<StreamId>,
        options: RecordOptions,
    ) -> Result<(), Error> {
        let name = name.as_ref().parse::<RecordingName>()?.to_string();
        let channel = channel.as_ref().parse::<Channel>()?.to_string();
        let (stream, policy) = (stream.into().0, options.0);
        self.request(Command::StartRecordingWith { name, channel, stream, policy }).map(drop)
    }

    /// Returns once all that a running recording has written outlives a power loss. After a
    /// [`flush`](crate::Publication::flush), that includes all that the publisher has sent.
    ///
    /// # Errors
    /// [`Error::RecordingName`], and [`Error::Refused`] when this driver is not running the
    /// recording or the sync fails.
    pub fn sync_recording(&self, name: impl AsRef<str>) -> Result<(), Error> {
        let name = name.as_ref().parse::<RecordingName>()?.to_string();
        self.request(Command::SyncRecording { name }).map(drop)
    }

    /// Stops a recording, and returns once all that had reached the driver is written and synced.
    /// Stopping a stopped recording changes nothing.
    ///
    /// # Errors
    /// [`Error::RecordingName`], and [`Error::Refused`] when there is no such recording or its end
    /// could not be stored. In the second case it has stopped all the same.
    pub fn stop_recording(&self, name: impl AsRef<str>) -> Result<(), Error> {
        let name = name.as_ref().parse::<RecordingName>()?.to_string();
        self.request(Command::StopRecording { name }).map(drop)
    }

    /// Replays a recording in the driver's archive from its start.
    ///
    /// # Errors
    /// As for [`Replay::open`], and [`Error::Refused`] when the driver has no archive.
    pub fn replay(&self, name: impl AsRef<str>) -> Result<Replay, Error> {
        self.replay_with(name, ReplayOptions::new())
    }

    /// Replays a recording with the given settings.
    ///
    /// # Errors
    /// As for [`Client::replay`]. With a [node](ReplayOptions::node), also as for
    /// [`Circuit::connect`](crate::Circuit::connect).
    pub fn replay_with(
        &self,
        name: impl AsRef<str>,
        options: ReplayOptions,
    ) -> Result<Replay, Error> {
        Replay::through(self, name.as_ref(), options)
    }

    /// The directory of the driver's recordings.
    ///
    /// # Errors
    /// [`Error::Refused`] when the driver has no archive.
    pub fn archive_dir(&self) -> Result<PathBuf, Error> {
        let Answer::Archive { path } = self.request(Command::FindArchive)? else {
            return Err(Error::Protocol(
                "the archive's path was answered with something else".into(),
            ));
        };
        Ok(OsString::from_vec(path).into())
    }
}
