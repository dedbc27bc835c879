//! Holding, listing and resetting the consumers of an archive on this host.

use termline_log::Sequence;
use termline_log::archive::{Archive, ConsumerEntry, ConsumerFile, Seek, StoredPlace, Summary};

use super::{ConsumerInfo, ResetTo};
use crate::{ArchiveError, ConsumerError, ConsumerName, Error, Place, RecordingName};

#[derive(Clone, Debug)]
pub(crate) struct Names {
    pub recording: RecordingName,
    pub consumer: ConsumerName,
}

impl Names {
    pub fn parse(recording: &str, consumer: &str) -> Result<Self, Error> {
        Ok(Self { recording: recording.parse()?, consumer: consumer.parse()? })
    }

    pub fn lost(&self) -> Error {
        let Self { recording, consumer } = self.clone();
        ArchiveError::from(ConsumerError::Lost { recording, consumer }).into()
    }
}

/// A consumer's file, held for somebody who reads its messages.
pub(crate) struct Holding {
    file: ConsumerFile,
    token: u64,
    has_begun: bool,
    /// For a holder that has come back, until its first place has been checked against the end.
    returned_to: Option<(Archive, Names)>,
}

impl Holding {
    /// Returns the hold, and the place unless the consumer is new. `again` is for a holder that has
    /// had the consumer before, and may go on only if nobody else has had it since, and the
    /// recording cannot have lost messages that it has passed.
    pub fn take(
        archive: &Archive,
        names: &Names,
        holder: &str,
        token: u64,
        again: bool,
    ) -> Result<(Self, Option<StoredPlace>), Error> {
        let file = match archive.hold_consumer(&names.recording, &names.consumer, holder, !again) {
            Err(ArchiveError::Consumer(
                ConsumerError::Held { .. } | ConsumerError::NotFound { .. },
            )) if again => return Err(names.lost()),
            file => file?,
        };
        let place = file.place()?;
        // After a power loss, new messages may have the numbers of those that the holder has had.
        let is_in_doubt = place.is_some_and(|place| place.handed_out.0 == u64::MAX);
        if again && (is_in_doubt || file.token()? != token) {
            return Err(names.lost());
        }
        let end = archive.end(&names.recording)?;
        // A holder that has not yet learnt of its loss can hand out messages beyond today's end.
        let is_cut = |place: &StoredPlace| is_in_doubt || place.rewound || place.next > end;
        let place = place.map(|place| if is_cut(&place) { place.within(end) } else { place });
        let returned_to = again.then(|| (archive.clone(), names.clone()));
        Ok((Self { file, token, has_begun: false, returned_to }, place))
    }

    pub fn store(&mut self, place: StoredPlace, durable: bool) -> Result<(), Error> {
        if let Some((archive, names)) = &self.returned_to
            && place.next > archive.end(&names.recording)?
        {
            return Err(names.lost());
        }
        self.returned_to = None;
        if self.has_begun {
            self.file.store(place)?;
        } else {
            self.file.begin(place, self.token)?;
            self.has_begun = true;
        }
        Ok(if durable { self.file.sync() } else { Ok(()) }?)
    }
}

/// The consumers of one recording, or of all.
pub(crate) fn list(
    archive: &Archive,
    recording: Option<&RecordingName>,
) -> Result<Vec<ConsumerInfo>, Error> {
    let mut listed = Vec::new();
    for name in recording.map_or_else(|| archive.names(), |name| Ok(vec![name.clone()]))? {
        let entries = match archive.consumers(&name) {
            // It has just been deleted.
            Err(ArchiveError::NotFound { .. }) if recording.is_none() => continue,
            entries => entries?,
        };
        if !entries.is_empty() {
            // The places were read first, so none has moved past this end.
            let summary = archive.summary(&name);
            listed.extend(entries.into_iter().map(|entry| describe(&name, entry, &summary)));
        }
    }
    Ok(listed)
}

fn describe(
    recording: &RecordingName,
    ConsumerEntry { name, place, holder, .. }: ConsumerEntry,
    summary: &Result<Summary, ArchiveError>,
) -> ConsumerInfo {
    let (recording, name) = (recording.to_string(), name.to_string());
    let info = ConsumerInfo { recording, name, holder, ..ConsumerInfo::default() };
    match (&place, summary) {
        (Ok(place), Ok(Summary { messages, .. })) => {
            let StoredPlace { next, rewound, .. } = place.within(messages.end);
            let (lag, expired) = (messages.end.0 - next.0, messages.start.0.saturating_sub(next.0));
            ConsumerInfo { next_sequence: next.0, lag, expired, rewound, ..info }
        }
        (Err(error), _) | (_, Err(error)) => {
            ConsumerInfo { error: Some(error.to_string()), ..info }
        }
    }
}

pub(crate) fn reset(archive: &Archive, names: &Names, to: ResetTo) -> Result<Place, Error> {
    let Names { recording, consumer } = names;
    let mut file = archive.hold_consumer(recording, consumer, "a reset", false)?;
    let kept = archive.summary(recording)?.messages;
    let next = match to {
        ResetTo::Start => kept.start,
        ResetTo::End => kept.end,
        ResetTo::Place(place) => match Sequence(place.to_u64()) {
            wanted if wanted > kept.end => {
                let (recording, end) = (recording.clone(), kept.end);
                let beyond = ConsumerError::BeyondEnd { recording, wanted, end };
                return Err(ArchiveError::from(beyond).into());
            }
            wanted if wanted < kept.start => {
                let (name, messages) = (recording.clone(), wanted..kept.start);
                return Err(ArchiveError::Expired { name, messages }.into());
            }
            wanted => wanted,
        },
        ResetTo::Time(time) => {
            let mut reader = archive.reader(recording, Seek::Time(time.into()))?;
            match reader.read()? {
                Some(termline_log::archive::Entry::Message { message, .. }) => message.sequence(),
                _ => reader.next_sequence(),
            }
        }
    };
    file.replace(StoredPlace::at(next))?;
    Ok(Place::from_u64(next.0))
}
