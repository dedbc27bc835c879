//! Listing, resetting and deleting consumers.

use std::path::Path;
use std::time::SystemTime;

use termline_log::archive::Archive;

use super::files::{self, Names};
use super::wire::{self, Reply, Request};
use crate::{Client, Error, Place};

/// The consumers of the recordings in one archive, on this host or on another node.
///
/// ```
/// # let sandbox = termline_doctests::Sandbox::start();
/// # sandbox.record("orders");
/// use termline_client::{Client, ResetTo};
///
/// let client = Client::connect()?;
/// drop(client.consumer("orders", "billing")?);
/// let consumers = client.consumers()?;
/// consumers.reset("orders", "billing", ResetTo::End)?;
/// assert_eq!(consumers.list("orders")?[0].lag, 0);
/// consumers.delete("orders", "billing")?;
/// # Ok::<(), termline_client::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Consumers(Site);

#[derive(Clone, Debug)]
enum Site {
    Files(Archive),
    Node(Client, String),
}

/// How far one consumer has got. While it or its recording runs, this is out of date at once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "stats", derive(serde::Serialize, serde::Deserialize), serde(default))]
#[non_exhaustive]
pub struct ConsumerInfo {
    /// The recording's name.
    pub recording: String,
    /// The consumer's name.
    pub name: String,
    /// The recording's number for the first message that is not committed.
    pub next_sequence: u64,
    /// How many recorded messages are not committed.
    pub lag: u64,
    /// How many of those retention has removed.
    pub expired: u64,
    /// Whether the recording has lost messages that the consumer had passed.
    pub rewound: bool,
    /// Who holds the consumer now.
    pub holder: Option<String>,
    /// Why the place or the recording cannot be read. The numbers are then 0.
    pub error: Option<String>,
}

/// Where [`Consumers::reset`] puts a consumer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ResetTo {
    /// Before the earliest message that is kept.
    Start,
    /// After the last message so far.
    End,
    /// At this place, which the recording must have.
    Place(Place),
    /// Before the first message that is kept and was recorded at or after this time, or else at
    /// the end.
    Time(SystemTime),
}

impl Consumers {
    /// The consumers in the directory `archive`. They need no driver.
    pub fn open(archive: impl AsRef<Path>) -> Self {
        Self(Site::Files(Archive::new(archive.as_ref())))
    }

    /// One recording's consumers, in order of name.
    ///
    /// # Errors
    /// [`Error::Archive`] when there is no such recording or it cannot be read. With a node, also
    /// as for [`Circuit::connect`](crate::Circuit::connect).
    pub fn list(&self, recording: impl AsRef<str>) -> Result<Vec<ConsumerInfo>, Error> {
        self.list_some(Some(recording.as_ref()))
    }

    /// Every recording's consumers, in order of recording and name.
    ///
    /// # Errors
    /// As for [`list`](Self::list).
    pub fn list_all(&self) -> Result<Vec<ConsumerInfo>, Error> {
        self.list_some(None)
    }

    fn list_some(&self, recording: Option<&str>) -> Result<Vec<ConsumerInfo>, Error> {
        let name = recording.map(str::parse).transpose()?;
        match &self.0 {
            Site::Files(archive) => files::list(archive, name.as_ref()),
            Site::Node(client, node) => {
                let request = Request::List { recording: recording.map(Into::into) };
                match wire::ask(client, node, &request)?.1 {
                    Reply::Listing(rows) => Ok(rows.into_iter().map(Into::into).collect()),
                    _ => Err(wire::garbled(node)),
                }
            }
        }
    }

    /// Durably moves a consumer that nobody holds, and returns its new place. The messages that it
    /// then gets again are not marked as repeats.
    ///
    /// # Errors
    /// As for [`list`](Self::list). [`ArchiveError::Consumer`](crate::ArchiveError::Consumer) if
    /// the consumer is missing or held, or the place lies beyond the end, and
    /// [`ArchiveError::Expired`](crate::ArchiveError::Expired) if it lies before the start.
    pub fn reset(
        &self,
        recording: impl AsRef<str>,
        name: impl AsRef<str>,
        to: ResetTo,
    ) -> Result<Place, Error> {
        let names = Names::parse(recording.as_ref(), name.as_ref())?;
        match &self.0 {
            Site::Files(archive) => files::reset(archive, &names, to),
            Site::Node(client, node) => {
                let request = Request::Reset { names: (&names).into(), to: to.into() };
                match wire::ask(client, node, &request)?.1 {
                    Reply::Reset { next } => Ok(Place::from_u64(next)),
                    _ => Err(wire::garbled(node)),
                }
            }
        }
    }

    /// Deletes a consumer that nobody holds.
    ///
    /// # Errors
    /// As for [`reset`](Self::reset).
    pub fn delete(&self, recording: impl AsRef<str>, name: impl AsRef<str>) -> Result<(), Error> {
        let names = Names::parse(recording.as_ref(), name.as_ref())?;
        match &self.0 {
            Site::Files(archive) => Ok(archive.delete_consumer(&names.recording, &names.consumer)?),
            Site::Node(client, node) => {
                match wire::ask(client, node, &Request::Delete { names: (&names).into() })?.1 {
                    Reply::Done => Ok(()),
                    _ => Err(wire::garbled(node)),
                }
            }
        }
    }
}

impl Client {
    /// The consumers in the driver's archive.
    ///
    /// # Errors
    /// As for [`Client::archive_dir`].
    pub fn consumers(&self) -> Result<Consumers, Error> {
        self.archive_dir().map(Consumers::open)
    }

    /// The consumers in the archive of a node of the mesh.
    pub fn consumers_on(&self, node: impl Into<String>) -> Consumers {
        Consumers(Site::Node(self.clone(), node.into()))
    }
}
