//! Work queues: many senders and many receivers, and each message is taken by one.

mod address;
pub(crate) mod clock;
mod envelope;
mod error;
mod list;
pub(crate) mod local;
mod options;
mod receiver;
pub(crate) mod remote;
mod sender;

use std::sync::Arc;
use std::time::Duration;

pub use address::{QueueAddress, QueueId};
pub use envelope::Envelope;
pub use error::QueueError;
pub use list::QueueInfo;
pub(crate) use list::details;
pub use options::{QueueOptions, QueueStats};
pub use receiver::{QueueReceiver, Received};
pub use sender::{QueueClaim, QueueSender};

use crate::control::{
    Answer, Command, QueueCommand, QueueDetails, QueueFacts, QueueKey, check_queue_name,
};
use crate::stream::connection::Registration;
use crate::{Client, Error};

/// The length of the log's header before each message.
const FRAME_HEADER: usize = 32;

/// A queue, on this host or on another node of the mesh. Any thread may use it or a clone.
///
/// A queue with a name lasts until it is destroyed or its driver stops, whoever has it open.
///
/// ```
/// # let _sandbox = termline_doctests::Sandbox::start();
/// use std::time::Duration;
/// use termline_client::{Client, Queue};
///
/// let queue = Queue::create(&Client::connect()?, "jobs")?;
/// queue.sender()?.send(b"resize 7.png", Duration::from_secs(1))?;
///
/// let mut receiver = queue.receiver()?;
/// let job = receiver.recv(Duration::from_secs(1))?;
/// assert_eq!(&*job, b"resize 7.png");
/// # Ok::<(), termline_client::Error>(())
/// ```
#[derive(Clone)]
pub struct Queue {
    pub(crate) client: Client,
    address: QueueAddress,
    name: Option<String>,
    term_length: usize,
    remote: bool,
    /// Keeps a temporary queue alive.
    _lease: Option<Arc<Registration>>,
}

impl Queue {
    /// The most messages that a receiver on another node can fetch ahead.
    pub const MAX_PREFETCH: usize = termline_log::MAX_HELD;

    /// Makes a queue on this host. A name is 1 to 64 bytes of letters, digits and `-_.:/`.
    ///
    /// # Errors
    /// [`Error::Refused`], with [`Reason::Conflict`](crate::Reason::Conflict) if it exists.
    pub fn create(client: &Client, name: &str) -> Result<Self, Error> {
        Self::create_with(client, name, QueueOptions::new())
    }

    /// Makes a queue with the given settings.
    ///
    /// # Errors
    /// As for [`create`](Self::create) and [`find_on`](Self::find_on).
    pub fn create_with(client: &Client, name: &str, options: QueueOptions) -> Result<Self, Error> {
        check_queue_name(name).map_err(Error::invalid)?;
        let (term_length, local_only) = (options.term_length()?, options.local_only);
        let name = name.to_owned();
        let command = match options.limit()? {
            None => QueueCommand::Create { name: Some(name), term_length, local_only },
            Some((max_deliveries, dead_letter)) => {
                if elsewhere(client, options.node.as_deref())?.is_none() {
                    client.connection().require("a limit on deliveries")?;
                }
                QueueCommand::CreateLimited {
                    name,
                    term_length,
                    local_only,
                    max_deliveries,
                    dead_letter,
                }
            }
        };
        Self::obtain(client, options.node.as_deref(), command)
    }

    /// Makes an unnamed queue on this host, for replies for example. The queue is destroyed when
    /// this handle, its clones and the receivers made from them have been dropped, or when the
    /// process ends.
    ///
    /// # Errors
    /// [`Error::Refused`] when the driver cannot make the log.
    pub fn temporary(client: &Client) -> Result<Self, Error> {
        Self::temporary_with(client, QueueOptions::new())
    }

    /// Makes a temporary queue with the given settings.
    ///
    /// # Errors
    /// As for [`temporary`](Self::temporary), and if the settings name another node.
    pub fn temporary_with(client: &Client, options: QueueOptions) -> Result<Self, Error> {
        if let Some(node) = elsewhere(client, options.node.as_deref())? {
            let problem =
                format!("a temporary queue cannot be made on node {node}; give it a name");
            return Err(Error::invalid(problem));
        }
        if options.limit()?.is_some() {
            return Err(Error::invalid(
                "a temporary queue cannot limit deliveries; give it a name",
            ));
        }
        let (term_length, local_only) = (options.term_length()?, options.local_only);
        let command = Command::Queue(QueueCommand::Create { name: None, term_length, local_only });
        let lease = Registration::new(&client.connection())?;
        let queue = Self::described(client, lease.request(command)?.0, None)?;
        Ok(Self { _lease: Some(Arc::new(lease)), ..queue })
    }

    /// Finds a queue on this host.
    ///
    /// # Errors
    /// [`Error::Refused`], with [`Reason::NotFound`](crate::Reason::NotFound) if there is none.
    pub fn find(client: &Client, name: &str) -> Result<Self, Error> {
        Self::obtain(client, None, by_name(name)?)
    }

    /// Finds a queue on `node`, which may be this node.
    ///
    /// # Errors
    /// As for [`find`](Self::find). [`Error::Refused`] also for a node that is unknown or out of
    /// reach, and for a driver that is in no mesh.
    pub fn find_on(client: &Client, node: &str, name: &str) -> Result<Self, Error> {
        Self::obtain(client, Some(node), by_name(name)?)
    }

    /// Finds the queue at an address.
    ///
    /// # Errors
    /// As for [`find_on`](Self::find_on).
    pub fn open(client: &Client, address: &QueueAddress) -> Result<Self, Error> {
        Self::obtain(client, address.node(), QueueCommand::Find(QueueKey::Id(address.id().0)))
    }

    fn obtain(client: &Client, node: Option<&str>, command: QueueCommand) -> Result<Self, Error> {
        let node = elsewhere(client, node)?;
        Self::described(client, ask(client, node, command)?, node)
    }

    fn described(client: &Client, answer: Answer, remote: Option<&str>) -> Result<Self, Error> {
        let QueueFacts { id, name, node, term_length, .. } = facts(answer)?;
        let node = remote.or(node.as_deref()).unwrap_or_default();
        let address = QueueAddress::new(QueueId(id), node.as_bytes());
        Ok(Self {
            client: client.clone(),
            address: address.ok_or_else(|| Error::Protocol(format!("{node:?} names no node")))?,
            name,
            term_length: term_length as usize,
            remote: remote.is_some(),
            _lease: None,
        })
    }

    /// The queue's address, which can be sent in an [`Envelope`], or anywhere as text.
    #[inline]
    pub fn address(&self) -> &QueueAddress {
        &self.address
    }

    /// The queue's id.
    pub fn id(&self) -> QueueId {
        self.address.id()
    }

    /// The queue's name, unless it is temporary.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The longest message. A reply address and handles count towards it.
    pub fn max_message(&self) -> usize {
        self.max_frame().saturating_sub(envelope::FIXED)
    }

    /// Opens a sender.
    ///
    /// # Errors
    /// [`Error::Refused`] if the queue is gone or the driver is at a limit, and [`Error::Circuit`] if its node
    /// cannot be reached.
    pub fn sender(&self) -> Result<QueueSender, Error> {
        QueueSender::open(self)
    }

    /// Opens a receiver. A receiver on another node fetches each message on demand.
    ///
    /// # Errors
    /// [`Error::Refused`] if the queue is gone or has 127 receivers, and [`Error::Circuit`] if its
    /// node cannot be reached.
    pub fn receiver(&self) -> Result<QueueReceiver, Error> {
        self.receiver_with_prefetch(1)
    }

    /// Opens a receiver that, from another node, holds up to `prefetch` messages at once and
    /// reports its releases in batches. Prefetching saves round trips, but if the receiver dies,
    /// that many messages are redelivered.
    ///
    /// # Errors
    /// As for [`receiver`](Self::receiver), and unless `prefetch` is from 1 to
    /// [`MAX_PREFETCH`](Self::MAX_PREFETCH).
    pub fn receiver_with_prefetch(&self, prefetch: usize) -> Result<QueueReceiver, Error> {
        let most = Self::MAX_PREFETCH;
        if !(1..=most).contains(&prefetch) {
            return Err(Error::invalid(format!("a prefetch is from 1 to {most}, not {prefetch}")));
        }
        QueueReceiver::open(self, prefetch)
    }

    /// Fetches the queue's statistics.
    ///
    /// # Errors
    /// As for [`find_on`](Self::find_on).
    pub fn stats(&self) -> Result<QueueStats, Error> {
        self.stats_within(self.client.options.timeout)
    }

    /// As [`Self::stats`], giving another node `timeout` to answer.
    pub(crate) fn stats_within(&self, timeout: Duration) -> Result<QueueStats, Error> {
        let ask = |command| match self.remote_node() {
            Some(node) => remote::ask(&self.client, node, &command, timeout),
            None => self.ask(command),
        };
        let known = if self.remote { Ok(()) } else { self.client.connection().require("limits") };
        match known.and_then(|()| ask(QueueCommand::Inspect(self.id().0))) {
            Ok(answer) => {
                let stats = details(answer)?.first().map(QueueStats::of);
                return stats.ok_or_else(|| Error::unexpected_answer("a queue"));
            }
            // A driver of the first release lacks the command, and has no limits either.
            Err(error) if is_too_old(&error) => {}
            Err(error) => return Err(error),
        }
        let answer = ask(QueueCommand::Find(QueueKey::Id(self.id().0)))?;
        Ok(QueueStats::of(&QueueDetails { facts: facts(answer)?, limit: None }))
    }

    /// Refuses all further messages. Receivers take what is left, and then get
    /// [`QueueError::Flushed`] rather than wait.
    ///
    /// Messages that are in flight from another node are refused too, so [flush their
    /// senders](QueueSender::flush) first.
    ///
    /// # Errors
    /// As for [`find_on`](Self::find_on).
    pub fn flush(&self) -> Result<(), Error> {
        self.ask(QueueCommand::Flush(self.id().0)).map(drop)
    }

    /// Removes the queue and frees its name. With `force`, the messages that wait are dropped, and
    /// its senders and receivers get [`QueueError::Destroyed`].
    ///
    /// # Errors
    /// Without `force`, [`Error::Refused`] with [`Reason::Conflict`](crate::Reason::Conflict) while
    /// it has a sender, a receiver or a message. Otherwise as for [`find_on`](Self::find_on).
    pub fn destroy(&self, force: bool) -> Result<(), Error> {
        self.ask(QueueCommand::Destroy { id: self.id().0, force }).map(drop)
    }

    fn ask(&self, command: QueueCommand) -> Result<Answer, Error> {
        ask(&self.client, self.remote_node(), command)
    }

    pub(crate) fn remote_node(&self) -> Option<&str> {
        self.address.node().filter(|_| self.remote)
    }

    /// The longest message with its envelope.
    fn max_frame(&self) -> usize {
        (self.term_length / 2).saturating_sub(FRAME_HEADER).min(termline_log::DEFAULT_MAX_MESSAGE)
    }
}

/// Returns `node`, unless it is the client's own node.
fn elsewhere<'a>(client: &Client, node: Option<&'a str>) -> Result<Option<&'a str>, Error> {
    match node {
        Some(node) if node != client.node()? => Ok(Some(node)),
        _ => Ok(None),
    }
}

/// Whether `error` may be a driver's refusal of a command that it does not know.
fn is_too_old(error: &Error) -> bool {
    matches!(error, Error::Refused { reason: crate::Reason::Invalid, .. })
}

fn by_name(name: &str) -> Result<QueueCommand, Error> {
    check_queue_name(name).map_err(Error::invalid)?;
    Ok(QueueCommand::Find(QueueKey::Name(name.into())))
}

fn ask(client: &Client, remote: Option<&str>, command: QueueCommand) -> Result<Answer, Error> {
    match remote {
        Some(node) => remote::ask(client, node, &command, client.options.timeout),
        None => client.request(Command::Queue(command)),
    }
}

pub(crate) fn facts(answer: Answer) -> Result<QueueFacts, Error> {
    match answer {
        Answer::Queue(facts) => Ok(*facts),
        _ => Err(Error::unexpected_answer("a queue")),
    }
}

impl_debug!(Queue, |self| name: self.name, address: self.address);
