//! Starts, syncs and stops the driver's recordings.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use termline_log::StreamId;
use termline_log::archive::RecordingName;

use crate::control::{Answer, Command, Policy};
use crate::{Channel, Client, Durability, Error};

impl Client {
    /// Has the driver record every session of a stream under `name`, from now on.
    ///
    /// When this call returns, the recording is one of the stream's receivers, and a publisher's
    /// [`flush`](crate::Publication::flush) waits until its messages can be replayed. The recording
    /// outlives this client and resumes when the driver restarts, until it is
    /// [stopped](Self::stop_recording). Starting a running recording again changes nothing, and
    /// starting a stopped recording appends to it.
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
    /// As for [`Client::start_recording`], and [`Error::Refused`] when the recording is running
    /// with other policies.
    pub fn start_recording_with(
        &self,
        name: impl AsRef<str>,
        channel: impl AsRef<str>,
        stream: impl Into<StreamId>,
        options: RecordOptions,
    ) -> Result<(), Error> {
        self.start_recording_all(name, [(channel, stream)], options)
    }

    /// Starts one recording of up to 256 channels and topic patterns, each with its stream, which a
    /// topic ignores. A message that matches several patterns is recorded once.
    ///
    /// # Errors
    /// As for [`Client::start_recording_with`]. If one channel is refused, none is recorded.
    pub fn start_recording_all(
        &self,
        name: impl AsRef<str>,
        channels: impl IntoIterator<Item = (impl AsRef<str>, impl Into<StreamId>)>,
        options: RecordOptions,
    ) -> Result<(), Error> {
        let (name, policy) = (name.as_ref().parse::<RecordingName>()?.to_string(), options.0);
        let mut sources = Vec::new();
        for (channel, stream) in channels {
            let channel = channel.as_ref().parse::<Channel>()?;
            self.connection().require_channel(&channel)?;
            sources.push((channel.to_string(), stream.into().0));
        }
        if policy.copies.is_some() {
            return self.start_with_copies(name, sources, policy);
        }
        let command = match <[_; 1]>::try_from(sources) {
            Ok([(channel, stream)]) => {
                Command::StartRecordingWith { name, channel, stream, policy }
            }
            Err(sources) => {
                self.connection().require("a recording of several channels")?;
                Command::StartRecordingAll { name, sources, policy }
            }
        };
        self.request(command).map(drop)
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

    /// The directory of the driver's recordings.
    ///
    /// # Errors
    /// [`Error::Refused`] when the driver has no archive.
    pub fn archive_dir(&self) -> Result<PathBuf, Error> {
        let Answer::Archive { path } = self.request(Command::FindArchive)? else {
            return Err(Error::unexpected_answer("the archive's path"));
        };
        Ok(OsString::from_vec(path).into())
    }
}

/// How a recording is synced and how much of it is kept. The options are stored with the recording,
/// and an option that is not set keeps its stored value. A new recording syncs each second and has
/// no limits.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct RecordOptions(pub(super) Policy);

impl RecordOptions {
    /// Options that change nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// When to sync. With [`Durability::BeforeAcknowledging`], all that a publisher's
    /// [`flush`](crate::Publication::flush) has waited for outlives a power loss.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.0.sync_ns = Some(match durability {
            Durability::Interval(interval) => nanoseconds(interval),
            _ => 0,
        });
        self
    }

    /// Removes messages some time after they are this old. `Duration::MAX` lifts the limit.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.0.max_age_ns = Some(nanoseconds(age));
        self
    }

    /// Removes the oldest messages while the files are larger than this. `u64::MAX` lifts the limit.
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.0.max_bytes = Some(bytes);
        self
    }

    /// Acknowledges a message only when it is durable on this many nodes, from 1 to 16: this one,
    /// and its [mirrors](Client::mirror_recording). While a mirror is missing or lags, publishers
    /// are held back with [`Stall::MirrorMissing`](crate::Stall::MirrorMissing).
    pub fn copies(mut self, copies: u8) -> Self {
        self.0.copies = Some(copies);
        self
    }
}

fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}
