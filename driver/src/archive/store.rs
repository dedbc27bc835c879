//! The driver's archive: its lock, and which of its recordings are started. Every call here may
//! wait for the disk.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use termline_client::Channel;
use termline_client::control::Policy;
use termline_client::service::Media;
use termline_log::StreamId;
use termline_log::archive::{
    Archive, ArchiveError, ArchiveLock, Bookmark, Cut, DEFAULT_TERM_LENGTH, RecordingName,
    RecordingWriter, Result, Settings,
};

use super::mirror::{Mirrors, Undo};
use super::shared::SharedArchive;
use super::{Ending, RecordError};
use crate::mailbox::Reporter;

/// The driver's archive.
pub(crate) struct Store {
    archive: Archive,
    files: Arc<SharedArchive>,
    pub mirrors: Arc<Mirrors>,
}

/// A started recording, open for writing.
pub(crate) struct OpenRecording {
    pub(super) name: RecordingName,
    pub(super) writer: RecordingWriter,
    pub(super) settings: Settings,
    /// The sessions that the last recorder was cut off from.
    bookmarks: Vec<Bookmark>,
    /// The settings that were replaced, if any could be read.
    earlier: Option<Settings>,
    pub(super) is_new: bool,
    /// Set if the recording was a mirror until it was opened.
    promotion: Option<Undo>,
    pub(super) mirrors: Arc<Mirrors>,
    lock: Arc<ArchiveLock>,
}

/// What the conductor knows of an open recording.
pub(crate) struct RecordingInfo {
    pub settings: Settings,
    pub cut: Cut,
    /// The interrupted sessions that have not come back yet.
    pub bookmarks: Vec<Bookmark>,
    /// Whether the recording wants what the interrupted sessions sent meanwhile. A recording that
    /// had been stopped does not.
    pub catches_up: bool,
}

impl Store {
    pub fn new(path: PathBuf, reporter: Reporter) -> Self {
        // The path must be absolute, because clients have their own working directories. A path
        // that cannot be made absolute is useless to the driver too, and its first use gives an
        // error that names it.
        let path = std::path::absolute(&path).unwrap_or(path);
        let archive = Archive::new(path);
        let files = Arc::new(SharedArchive::new(archive.clone()));
        Self { archive, mirrors: Arc::new(Mirrors::new(Arc::clone(&files), reporter)), files }
    }

    pub fn path(&self) -> &Path {
        self.archive.path()
    }

    /// The recordings to resume, and an error for each recording whose settings cannot be read.
    pub fn started(&self) -> (Vec<(RecordingName, Settings)>, Vec<ArchiveError>) {
        let (mut started, mut errors) = (Vec::new(), Vec::new());
        for name in self.archive.names().map_err(|error| errors.push(error)).unwrap_or_default() {
            let recalled = self.mirrors.recall(&name);
            match self.archive.settings(&name).and_then(|settings| recalled.map(|()| settings)) {
                Ok(Some(settings)) if settings.started => started.push((name, settings)),
                Ok(_) => {}
                Err(error) => errors.push(error),
            }
        }
        (started, errors)
    }

    /// Takes the archive's lock, or shares it with this driver's other recordings.
    pub fn lock(&self) -> Result<Arc<ArchiveLock>> {
        self.files.lock()
    }

    /// Creates or recovers a recording, and stores that it is started. The recording keeps the
    /// policies that `policy` does not change.
    pub fn open(
        &self,
        name: &RecordingName,
        channels: &[(String, StreamId)],
        policy: Policy,
    ) -> Result<OpenRecording> {
        let ((channel, stream), others) =
            channels.split_first().expect("a recording has a channel");
        let stream = *stream;
        let lock = self.lock()?;
        let promotes = self.mirrors.admit(name, policy.promote)?;
        let (earlier, is_new) = match self.archive.settings(name) {
            Ok(earlier) => (earlier, false),
            Err(ArchiveError::BadSettings { .. }) => (None, false),
            Err(ArchiveError::NotFound { .. }) => (None, true),
            Err(error) => return Err(error),
        };
        let mut settings =
            policy.applied_to(earlier.clone().unwrap_or_else(|| Settings::new(channel, stream)));
        (settings.channel, settings.stream, settings.started) = (channel.into(), stream, true);
        settings.others = others.to_vec();
        if promotes {
            settings.copies = policy.copies.unwrap_or(1);
        }
        let mut writer = lock.writer(name, settings.term_length)?;
        if settings.needs_labels() {
            writer.use_labels();
        }
        let continues = settings.sources().any(|(channel, stream)| {
            let is_same = |(other, its_stream)| its_stream == stream && same_media(other, channel);
            // A session may reach the promoted node by another way than it reached the old one.
            is_network(channel)
                && (promotes || earlier.as_ref().is_none_or(|it| it.sources().any(is_same)))
        });
        let bookmarks = if continues { writer.inherit_bookmarks()? } else { Vec::new() };
        let promotion = promotes.then(|| self.mirrors.promote(name)).transpose()?;
        // Unchanged settings are not stored again, so resuming works on a full disk.
        let changed = earlier.as_ref() != Some(&settings);
        let opened = OpenRecording {
            name: name.clone(),
            writer,
            settings,
            bookmarks,
            earlier,
            is_new,
            promotion,
            mirrors: Arc::clone(&self.mirrors),
            lock,
        };
        if changed && let Err(error) = opened.lock.store_settings(name, &opened.settings) {
            if let Err(error) = opened.close(Ending::Abandon, Ok(())) {
                tracing::warn!("recording {name}: {error}");
            }
            return Err(error);
        }
        Ok(opened)
    }

    /// Opens a started recording before the driver has served any client. `is_local` says that all
    /// its sessions come from this driver's clients.
    pub fn resume(
        &self,
        name: &RecordingName,
        settings: &Settings,
        is_local: bool,
    ) -> Result<OpenRecording> {
        let mut opened = self.open(name, &channels_of(settings), Policy::default())?;
        // A bookmark shows that the last driver had sessions from other nodes.
        if is_local && opened.bookmarks.is_empty() {
            opened.writer.resume_seamlessly();
        }
        // Mark the interruption now, so that readers see it as soon as the driver is ready.
        if opened.writer.follows_a_failure()
            && let Err(error) = opened.writer.make_room()
        {
            tracing::warn!("recording {name}: its interruption is not marked yet: {error}");
        }
        Ok(opened)
    }

    /// Marks a recording that has no recorder as stopped, and syncs whatever its last recorder left
    /// unsynced.
    pub fn mark_stopped(&self, name: &RecordingName) -> Result<()> {
        if self.mirrors.mark_stopped(name)? {
            return Ok(());
        }
        let settings = self.archive.settings(name)?;
        if let Some(settings) = settings.clone().filter(|settings| settings.started) {
            store_stopped(&*self.lock()?, name, settings)?;
        }
        if self.archive.confirm_durable(name)? {
            return Ok(());
        }
        let term_length = settings.map_or(DEFAULT_TERM_LENGTH, |settings| settings.term_length);
        let mut writer = self.lock()?.writer(name, term_length)?;
        writer.inherit_bookmarks()?;
        writer.close()
    }
}

impl OpenRecording {
    pub fn info(&self) -> RecordingInfo {
        let (settings, bookmarks) = (self.settings.clone(), self.bookmarks.clone());
        let catches_up = self.earlier.as_ref().is_some_and(|earlier| earlier.started)
            || self.promotion.is_some();
        RecordingInfo { settings, cut: self.writer.cut(), bookmarks, catches_up }
    }

    /// Syncs and seals the recording, and stores whether it is to be resumed. `drained` says
    /// whether the recorder stored everything that its sessions held.
    pub(super) fn close(self, ending: Ending, drained: Result<()>) -> Result<(), RecordError> {
        let Self { name, mut writer, settings, earlier, is_new, promotion, mirrors, lock, .. } =
            self;
        let synced = writer.sync();
        let written = writer.written();
        let complete = drained.and(synced);
        let suspends = ending == Ending::Suspend && complete.is_ok();
        let closed = complete.and(if suspends { writer.suspend() } else { writer.close() });
        let stored = match (ending, earlier) {
            (Ending::Suspend, _) => Ok(()),
            (Ending::Abandon, _) if is_new => lock.archive().delete(&name),
            (Ending::Abandon, Some(earlier)) if earlier == settings => Ok(()),
            (Ending::Abandon, Some(earlier)) => lock.store_settings(&name, &earlier),
            (Ending::Abandon | Ending::Stop, _) => store_stopped(&lock, &name, settings),
        };
        let undone = promotion.filter(|_| ending == Ending::Abandon);
        let stored = stored.and_then(|()| undone.map_or(Ok(()), |it| mirrors.undo(&name, it)));
        stored.map_err(|cause| RecordError::StillStarted { written, cause })?;
        closed.map_err(|cause| RecordError::Unfinished { written, cause })
    }
}

pub(crate) fn channels_of(settings: &Settings) -> Vec<(String, StreamId)> {
    settings.sources().map(|(channel, stream)| (channel.into(), stream)).collect()
}

/// Whether the channel's sessions can outlive this driver.
fn is_network(channel: &str) -> bool {
    channel
        .parse()
        .is_ok_and(|it: Channel| matches!(it.media(), Media::Udp | Media::Relay | Media::Topic))
}

/// Whether two channels may carry the same sessions. A session is recognised by its own ids.
fn same_media(one: &str, other: &str) -> bool {
    let media = |text: &str| text.parse().ok().map(|channel: Channel| channel.media());
    media(one) == media(other)
}

fn store_stopped(lock: &ArchiveLock, name: &RecordingName, mut settings: Settings) -> Result<()> {
    settings.started = false;
    lock.store_settings(name, &settings)
}
