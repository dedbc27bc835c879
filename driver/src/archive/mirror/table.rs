//! The driver's table of recordings that have other copies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use termline_client::Client;
use termline_client::control::to_bytes;
use termline_client::stats::{MirrorStats, MirroringStats};
use termline_log::archive::{Archive, ArchiveError, RecordingName, Result};

use super::lineage::{
    Lineage, MAX_PROMOTIONS, Place, Promotion, Relation, Split, sequence_at, to_place, to_tip,
};
use super::wire::Claim;
use crate::archive::shared::SharedArchive;
use crate::mailbox::{EventSink, Reporter};
use crate::stats::build;

/// What the writer of a recording or mirror is told.
pub(crate) enum Notice {
    /// A mirror has come, gone or got further.
    Progress,
    /// Another node has been promoted, so the writer must end.
    Superseded(ArchiveError),
    /// A new mirror has not been accepted.
    Refused(ArchiveError),
}

pub(crate) struct Mirrors {
    pub(super) files: Arc<SharedArchive>,
    /// The client of the driver's services, and this node's name, once the services have started.
    pub(super) node: OnceLock<(Client, String)>,
    pub(super) reporter: Reporter,
    /// Never held across disk work, because the conductor takes it.
    entries: Mutex<BTreeMap<RecordingName, Entry>>,
    /// Whether there are new peers to ask.
    news: (Mutex<bool>, Condvar),
    /// Held while a lineage is read, changed and stored.
    storing: Mutex<()>,
}

#[derive(Default)]
pub(super) struct Entry {
    /// As last read or changed.
    pub lineage: Option<Lineage>,
    /// Whether the lineage has a fence or a split that the disk has refused. It then counts in
    /// place of the file, and each use tries to store it.
    is_unstored: bool,
    pub writer: Option<EventSink<Notice>>,
    pub mirrors: BTreeMap<String, Link>,
    /// The peers whose copies have not been compared with this one since the driver started, or
    /// since the promotion.
    pub unasked: BTreeSet<String>,
    /// In a mirror, the source's end when it last said.
    pub source_end: Option<u64>,
}

/// One mirror, as its source sees it.
pub(super) struct Link {
    /// Identifies the circuit, while there is one.
    pub circuit: Option<u64>,
    pub durable: u64,
    pub error: Option<String>,
}

/// What is needed to take a promotion back.
pub(in crate::archive) struct Undo(Lineage, Option<Place>);

impl Entry {
    pub fn notify(&self) {
        self.writer.iter().for_each(|writer| writer(Notice::Progress));
    }

    pub fn enforce_fence(&self, name: &RecordingName) {
        let fence = self.lineage.as_ref().and_then(|lineage| lineage.fence(name));
        if let Some((writer, fence)) = self.writer.as_ref().zip(fence) {
            writer(Notice::Superseded(ArchiveError::mirroring(name, fence)));
        }
    }

    /// Whether the operator has something to do.
    pub fn needs_attention(&self) -> bool {
        self.lineage.as_ref().is_some_and(|it| it.superseded_by.is_some() || !it.splits.is_empty())
    }
}

/// Poisoning is ignored, because every change under these locks is whole.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Mirrors {
    pub(in crate::archive) fn new(files: Arc<SharedArchive>, reporter: Reporter) -> Self {
        let (node, entries, news, storing) = Default::default();
        Self { files, node, reporter, entries, news, storing }
    }

    pub(super) fn archive(&self) -> &Archive {
        &self.files.archive
    }

    pub(super) fn entries(&self) -> MutexGuard<'_, BTreeMap<RecordingName, Entry>> {
        lock(&self.entries)
    }

    /// Runs `action` on a recording's entry, which is kept only while it holds something.
    pub(super) fn with<T>(&self, name: &RecordingName, action: impl FnOnce(&mut Entry) -> T) -> T {
        let mut entries = self.entries();
        if !entries.contains_key(name) {
            entries.insert(name.clone(), Entry::default());
        }
        let entry = entries.get_mut(name).expect("it was just made");
        let outcome = action(entry);
        if entry.lineage.is_none() && entry.writer.is_none() {
            entries.remove(name);
        }
        outcome
    }

    /// Reads a recording's lineage from the disk.
    pub(super) fn load(&self, name: &RecordingName) -> Result<Lineage> {
        self.update(name, |lineage| lineage.clone())
    }

    /// Changes a recording's lineage durably, and ends its writer if it is then superseded.
    pub(super) fn update<T>(
        &self,
        name: &RecordingName,
        change: impl FnOnce(&mut Lineage) -> T,
    ) -> Result<T> {
        let _storing = lock(&self.storing);
        let stored = Lineage::load(self.archive(), name)?;
        // A copy that has been deleted takes what was not stored with it.
        let unstored = self
            .with(name, |entry| entry.lineage.clone().filter(|_| entry.is_unstored))
            .filter(|_| stored.is_some());
        let was_unstored = unstored.is_some();
        let mut current = unstored.or_else(|| stored.clone());
        let earlier = current.clone().unwrap_or_default();
        let mut lineage = earlier.clone();
        let (outcome, mut written) = (change(&mut lineage), Ok(()));
        let is_changed = lineage != earlier;
        let is_fenced = lineage.superseded_by.is_some() && earlier.superseded_by.is_none();
        if is_changed || was_unstored {
            written = self.files.lock().and_then(|it| it.store_lineage(name, &to_bytes(&lineage)));
            // A full disk must not keep a superseded recorder going, or hide a split.
            let is_split = lineage.splits.iter().any(|it| !earlier.splits.contains(it));
            if written.is_ok() || lineage.superseded_by.is_some() || is_split {
                current = Some(lineage);
            }
        }
        let is_unstored = written.is_err() && current != stored;
        self.with(name, |entry| {
            (entry.lineage, entry.is_unstored) = (current, is_unstored);
            if is_fenced {
                entry.enforce_fence(name);
            }
        });
        if let Some(error) = written.as_ref().err().filter(|_| is_unstored && !was_unstored) {
            self.reporter.note(format!(
                "recording {name}: it is superseded or split, but only this driver knows until \
                 that can be stored: {error}"
            ));
        }
        if !is_changed {
            return Ok(outcome);
        }
        written.map(|()| outcome)
    }

    /// Reads a recording's lineage as the driver starts.
    pub fn recall(&self, name: &RecordingName) -> Result<()> {
        self.load(name).map(|_| self.announce(name))
    }

    /// Has the recording compared with the copy of each of its peers.
    pub fn announce(&self, name: &RecordingName) {
        self.with(name, |entry| {
            let own = entry.lineage.iter().filter(|lineage| lineage.source.is_none());
            entry.unasked = own.flat_map(|lineage| lineage.peers.clone()).collect();
        });
        self.wake_herald();
    }

    pub fn wake_herald(&self) {
        *lock(&self.news.0) = true;
        self.news.1.notify_all();
    }

    /// Returns whether [`Self::announce`] was called, or a split found, before `timeout`.
    pub(super) fn wait_for_news(&self, timeout: Duration) -> bool {
        let waited = self.news.1.wait_timeout_while(lock(&self.news.0), timeout, |news| !*news);
        std::mem::take(&mut waited.unwrap_or_else(PoisonError::into_inner).0)
    }

    /// The mirrors that a driver should be running, and the nodes that they follow.
    pub fn started(&self) -> Vec<(RecordingName, String)> {
        let started = |(name, entry): (&RecordingName, &Entry)| {
            let lineage = entry.lineage.as_ref().filter(|it| it.superseded_by.is_none())?;
            Some((name.clone(), lineage.source.clone().filter(|it| it.started)?.node))
        };
        self.entries().iter().filter_map(started).collect()
    }

    /// Stores that a mirror is stopped. Returns `false` if the recording is no mirror.
    pub fn mark_stopped(&self, name: &RecordingName) -> Result<bool> {
        self.update(name, |it| it.source.as_mut().map(|source| source.started = false).is_some())
    }

    /// Checks that the recording may be recorded into. Returns whether that takes a promotion.
    pub fn admit(&self, name: &RecordingName, promote: bool) -> Result<bool> {
        let lineage = self.load(name)?;
        let epoch = lineage.history.promotions.len();
        let problem = match (&lineage.source, lineage.fence(name)) {
            (None, None) if !promote || epoch > 0 => return Ok(false),
            (None, None) => {
                self.archive().end(name)?;
                "is no mirror; use `termline record start`".into()
            }
            _ if promote && epoch < MAX_PROMOTIONS => return Ok(true),
            _ if promote => format!("has had its limit of {MAX_PROMOTIONS} promotions"),
            (_, Some(fence)) => fence,
            (Some(source), None) => format!(
                "is a mirror of node {}; use another name or, if that node is lost, `termline \
                 record promote`",
                source.node
            ),
        };
        Err(ArchiveError::mirroring(name, problem))
    }

    /// Begins a new epoch at the recording's end. The caller holds its writer.
    pub(in crate::archive) fn promote(&self, name: &RecordingName) -> Result<Undo> {
        let Some((_, node)) = self.node.get() else {
            let problem = "can be promoted only in its mesh; give the driver --node and --topology";
            return Err(ArchiveError::mirroring(name, problem));
        };
        let at = self.archive().tip(name)?.map(to_place);
        self.update(name, |lineage| {
            let earlier = lineage.clone();
            let promotion = Promotion { node: node.clone(), id: crate::random(), at };
            lineage.history.promotions.push(promotion);
            (lineage.source, lineage.superseded_by) = (None, None);
            Undo(earlier, at)
        })
    }

    /// Takes back a promotion after which nothing was recorded. Its writer has been closed.
    pub(in crate::archive) fn undo(&self, name: &RecordingName, undo: Undo) -> Result<()> {
        self.files.lock()?.mirror(name, undo.1.map(to_tip))?;
        self.update(name, |lineage| *lineage = undo.0)
    }

    pub(super) fn claim(&self, name: &RecordingName) -> Result<Claim> {
        let lineage = self.load(name)?;
        // Read before the tip, so that a tip that is said to be final is.
        let is_recording = self.with(name, |entry| entry.writer.is_some());
        let tip = match self.archive().tip(name) {
            Err(ArchiveError::NotFound { .. }) => None,
            tip => tip?.map(to_place),
        };
        Ok(Claim { history: lineage.history, tip, is_recording, shared: 0 })
    }

    /// Stores and reports what follows from `node`'s copy: a split, and that this copy is
    /// superseded. `is_refusal` says that one of the two could not mirror the other.
    pub(super) fn learn(
        &self,
        name: &RecordingName,
        node: &str,
        [ours, theirs]: [&Claim; 2],
        is_refusal: bool,
    ) -> Result<Option<Split>> {
        let (relation, fork) = ours.history.relate(&theirs.history);
        let [mut from, our_end, their_end] = [fork, ours.tip, theirs.tip].map(sequence_at);
        let is_split = match relation {
            Relation::Same if !is_refusal => return Ok(None),
            Relation::Same => {
                from = ours.shared.max(theirs.shared);
                true
            }
            Relation::Ahead => their_end > from,
            Relation::Behind => our_end > from,
            Relation::Rival => true,
            Relation::Unrelated => {
                let is_promoted = |claim: &Claim| !claim.history.promotions.is_empty();
                is_refusal
                    || is_promoted(ours) && their_end > 0
                    || is_promoted(theirs) && our_end > 0
            }
        };
        let split = Split { node: node.into(), relation, from, ours: our_end, theirs: their_end };
        let split = is_split.then_some(split);
        let successor = theirs.history.promotions.last().map(|it| it.node.clone());
        let mut is_news = false;
        let stored = self.update(name, |lineage| {
            // The claim is stale if this copy has been promoted or accepted since.
            if lineage.history != ours.history {
                return;
            }
            if ours.history.yields_to(&theirs.history) {
                lineage.superseded_by = successor;
            }
            is_news = split.as_ref().is_some_and(|split| !lineage.splits.contains(split));
            lineage.set_split(node, split.clone());
        });
        if let Some(split) = split.as_ref().filter(|_| is_news) {
            self.reporter.note(format!("recording {name}: {split}"));
        }
        if self.with(name, |entry| entry.needs_attention()) {
            self.wake_herald();
        }
        stored.map(|()| split)
    }

    /// Why nothing may be added to a recording, if it has been superseded.
    pub fn fence(&self, name: &RecordingName) -> Option<String> {
        self.entries().get(name)?.lineage.as_ref()?.fence(name)
    }

    /// The recordings that are superseded or split, whether or not they are running.
    pub fn needing_attention(&self) -> Vec<RecordingName> {
        let entries = self.entries();
        entries
            .iter()
            .filter(|(_, it)| it.needs_attention())
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// The copies of a recording of which `written` messages are here.
    pub fn stats(&self, name: &RecordingName, written: u64) -> Option<MirroringStats> {
        let entries = self.entries();
        let entry = entries.get(name)?;
        let lineage = entry.lineage.as_ref()?;
        let mirror = |(node, link): (&String, &Link)| {
            build!(MirrorStats {
                node: node.clone(),
                connected: link.circuit.is_some(),
                durable: link.durable,
                lag: written.saturating_sub(link.durable),
                error: link.error.clone(),
            })
        };
        let mirrors = entry.mirrors.iter().filter(|_| lineage.source.is_none());
        let mirrors = Vec::from_iter(mirrors.map(mirror));
        let lag = match lineage.source {
            Some(_) => entry.source_end.map(|end| end.saturating_sub(written)),
            None => mirrors.iter().map(|it| it.lag).max(),
        };
        Some(build!(MirroringStats { lag, mirrors, ..lineage.stats() }))
    }
}
