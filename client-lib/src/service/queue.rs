//! Serves this host's queues to other nodes: answers their commands, and runs a proxy for each
//! remote sender or receiver.

use std::time::Duration;

use termline_log::{MAX_HELD, Refusal};

use super::SET_UP_TIMEOUT;
use crate::control::{Answer, Command, QueueCommand, QueueKey, to_bytes};
use crate::patterns::queue::facts;
use crate::patterns::queue::local::{LocalReceiver, LocalSender};
use crate::patterns::queue::remote::circuit_options;
use crate::patterns::queue::remote::link::{Link, Record, State};
pub use crate::patterns::queue::remote::{COMMAND_PORT, PORT};
use crate::stream::connection::Registration;
use crate::{Client, DatagramSocket, Error, Incoming, Listener, QueueError, QueueId, Reason};

/// How long the driver tries to deliver the answer to a command.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a send waits before it checks that the peer is still there. Also how long the last
/// releases of a departed receiver may take to arrive.
const PEER_TIMEOUT: Duration = Duration::from_secs(60);
/// How soon a status that met back pressure is retried.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// The service's ports.
pub struct Ports {
    /// Accepts a circuit for each sender or receiver.
    pub listener: Listener,
    /// Receives commands.
    pub commands: DatagramSocket,
}

/// Opens the service's ports.
///
/// # Errors
/// As for [`Listener::bind`].
pub fn listen(client: &Client) -> Result<Ports, Error> {
    let listener = Listener::bind_with(client, PORT, circuit_options())?;
    Ok(Ports { listener, commands: DatagramSocket::bind(client, COMMAND_PORT)? })
}

/// Runs the proxy for one sender or receiver until it leaves. `warn` is told of messages that were
/// refused because the queue had ended.
///
/// # Errors
/// Says why the circuit ended.
pub fn serve(client: &Client, request: Incoming, warn: impl FnOnce(String)) -> Result<(), Error> {
    match borsh::from_slice(request.greeting()) {
        Ok(QueueCommand::Send(id)) => {
            let (link, local, name) =
                admit(client, request, (id, "a sender"), LocalSender::open, |it| &it.registration)?;
            let mut proxy = SenderProxy { local, link, pending: None, shut_out: 0, told: None };
            let outcome = proxy.run(client);
            if proxy.shut_out > 0 {
                let (count, node) = (proxy.shut_out, proxy.link.node());
                let end = if proxy.local.writer.log().queue().is_discarded() {
                    "destroyed"
                } else {
                    "flushed"
                };
                warn(format!(
                    "the queue {name} was {end} before {count} of node {node}'s messages got in, \
                     and they are lost; flush the senders before the queue"
                ));
            }
            outcome
        }
        Ok(QueueCommand::Receive(id)) => {
            let (link, local, _) =
                admit(client, request, (id, "a receiver"), LocalReceiver::open, |it| {
                    &it.registration
                })?;
            ReceiverProxy { local, link, credit: 0, told: None }.run(client)
        }
        _ => {
            request.reject("it is no request for a queue; use the same release on both nodes");
            Ok(())
        }
    }
}

/// Opens an end of the queue `id` for the caller, who is `role`. Also returns the queue's name.
fn admit<T>(
    client: &Client,
    request: Incoming,
    (id, role): (u128, &str),
    open: fn(&Client, QueueId) -> Result<T, Error>,
    registration: fn(&T) -> &Registration,
) -> Result<(Link, T, String), Error> {
    let mut circuit = request.accept(SET_UP_TIMEOUT)?;
    let opened = shared_name(client, id).and_then(|name| {
        let (local, service) = (open(client, QueueId(id))?, format!("queue {name}"));
        registration(&local).act_for(&service, &circuit.act_for(&service, role));
        Ok((local, name))
    });
    let answer = opened.as_ref().map_or_else(refusal, |_| Answer::Done);
    circuit.send(&to_bytes(&answer), SET_UP_TIMEOUT)?;
    let (local, name) = opened?;
    Ok((Link::new(client, circuit)?, local, name))
}

/// The queue state that `error` stands for. Other errors are passed on.
fn state_in(error: Error) -> Result<State, Error> {
    match error {
        Error::Queue(QueueError::Flushed) => Ok(State::Flushed),
        Error::Queue(QueueError::Destroyed) | Error::SessionBroken { .. } => Ok(State::Destroyed),
        other => Err(other),
    }
}

struct SenderProxy {
    local: LocalSender,
    link: Link,
    /// A message that met back pressure. The circuit is not read meanwhile, which holds the sender
    /// back.
    pending: Option<Vec<u8>>,
    /// How many messages came after the queue had ended.
    shut_out: u64,
    /// The receivers and state in the last status, or `None` if another status is due.
    told: Option<(u32, State)>,
}

impl SenderProxy {
    fn run(&mut self, client: &Client) -> Result<(), Error> {
        let (mut sleeper, mut told) = (client.sleeper(), true);
        loop {
            let limit = if told { Duration::MAX } else { RETRY_INTERVAL };
            sleeper.until(limit, |sleeper, arm| {
                if arm {
                    let (writer, incoming) = (&self.local.writer, &self.link.incoming);
                    if self.pending.is_some() {
                        writer.expect_room()
                    } else {
                        incoming.expect_commit()
                    }
                    sleeper.watch(writer.log().bell().into_iter().chain(incoming.bell()))?;
                }
                // A change in `told` changes the limit, so the wait starts afresh.
                let told_before = std::mem::replace(&mut told, self.tell()?);
                Ok((self.forward()? || told != told_before).then_some(()))
            })?;
        }
    }

    /// Handles one record. Returns false if the proxy has to wait.
    fn forward(&mut self) -> Result<bool, Error> {
        let (message, is_new) = match &self.pending {
            Some(message) => (&message[..], false),
            None => match self.link.try_recv()? {
                Some((Record::Message { .. }, message)) => (message, true),
                Some((Record::Sync, _)) => {
                    self.told = None;
                    return Ok(true);
                }
                Some(_) => return Err(self.link.garbled()),
                None => return Ok(false),
            },
        };
        match self.local.writer.offer(message) {
            Ok(_) => self.local.sent += 1,
            Err(Refusal::BackPressure) => {
                if is_new {
                    // A `Sync` would be stuck behind the pending message, so send a status unasked.
                    (self.pending, self.told) = (Some(message.to_vec()), None);
                }
                return Ok(is_new);
            }
            // The next status reports the end, if the sender is still there.
            Err(ended @ Refusal::Ended(_)) => {
                self.shut_out += u64::from(matches!(self.local.explain(ended), Error::Queue(_)));
            }
            Err(other) => return Err(self.local.explain(other)),
        }
        self.pending = None;
        Ok(true)
    }

    /// Sends a status if one is due. Returns false if there was no room for it.
    fn tell(&mut self) -> Result<bool, Error> {
        let (receivers, state) = match (self.local.writer.check(), self.local.receivers()) {
            (Ok(()), Ok(receivers)) => (receivers as u32, State::Open),
            (Err(_), Ok(receivers)) => (receivers as u32, State::Flushed),
            (_, Err(error)) => (0, state_in(error)?),
        };
        if self.told != Some((receivers, state)) {
            let status = Record::Status { accepted: self.local.sent, receivers, state };
            let released = self.local.released().to_le_bytes();
            // A sender that has left needs no status, and its messages must still be read, so other
            // errors are ignored.
            if let Err(Error::TimedOut(_)) = self.link.send(status, &released, Duration::ZERO) {
                return Ok(false);
            }
            self.told = Some((receivers, state));
        }
        Ok(true)
    }
}

struct ReceiverProxy {
    // Dropped first, to give back the held messages and leave the queue before the circuit closes.
    local: LocalReceiver,
    link: Link,
    credit: usize,
    /// The state in the last `Empty`, unless there has been a message or an `Ask` since.
    told: Option<State>,
}

impl ReceiverProxy {
    fn run(mut self, client: &Client) -> Result<(), Error> {
        let outcome = self.feed(client);
        if outcome.is_err() {
            // A send can fail before the releases of a departed receiver have been read, so read
            // them now. Further errors follow from the first error, which is returned.
            while let Ok((record, _)) = self.link.recv(PEER_TIMEOUT)
                && self.obey(record).unwrap_or(true)
            {}
        }
        outcome
    }

    fn feed(&mut self, client: &Client) -> Result<(), Error> {
        // Without credit the proxy does not sleep on the queue, whose bell rings for other
        // receivers.
        let (mut with_credit, mut without_credit) = (client.sleeper(), client.sleeper());
        loop {
            let (has_credit, mut waiting) = (self.credit > 0, false);
            let sleeper = if has_credit { &mut with_credit } else { &mut without_credit };
            let stays = sleeper.until(Duration::MAX, |sleeper, arm| {
                if arm {
                    let logs = [&self.link.incoming, self.local.taker.log()];
                    let logs = &logs[..=usize::from(has_credit)];
                    logs.iter().for_each(|log| log.expect_commit());
                    sleeper.watch(logs.iter().filter_map(|log| log.bell()))?;
                }
                if let Some((record, _)) = self.link.try_recv()? {
                    return self.obey(record).map(Some);
                }
                if has_credit && self.deliver()? {
                    return Ok(Some(true));
                }
                if has_credit && !std::mem::replace(&mut waiting, true) {
                    self.local.taker.set_waiting(true);
                }
                Ok(None)
            })?;
            if stays == Some(false) {
                return Ok(());
            }
            if waiting {
                self.local.taker.set_waiting(false);
            }
        }
    }

    /// Carries out a receiver's record. Returns false if the receiver is closing.
    fn obey(&mut self, record: Record) -> Result<bool, Error> {
        let (Record::Ask { released, .. }
        | Record::Recall { released }
        | Record::Close { released }) = record
        else {
            return Err(self.link.garbled());
        };
        self.local.taker.release(released as usize);
        match record {
            Record::Ask { credit: 0, .. } => {}
            Record::Ask { credit, .. } => {
                let room = MAX_HELD - self.local.taker.held();
                (self.credit, self.told) = ((self.credit + credit as usize).min(room), None);
            }
            Record::Recall { .. } => {
                self.local.taker.give_back();
                self.credit = 0;
                send(&mut self.link, Record::Recalled, &[])?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Sends a message, or reports that the queue is empty. Returns whether there was a message.
    fn deliver(&mut self) -> Result<bool, Error> {
        let state = match self.local.take() {
            Ok(true) => {
                (self.credit, self.told) = (self.credit - 1, None);
                let (message, redelivered) = self.local.newest();
                return send(&mut self.link, Record::Message { redelivered }, message)
                    .map(|()| true);
            }
            Ok(false) => State::Open,
            Err(error) => state_in(error)?,
        };
        if self.told.replace(state) != Some(state) {
            send(&mut self.link, Record::Empty(state), &[])?;
        }
        Ok(false)
    }
}

/// Waits for room for as long as the receiver is there.
fn send(link: &mut Link, record: Record, message: &[u8]) -> Result<(), Error> {
    loop {
        match link.send(record, message, PEER_TIMEOUT) {
            Err(Error::TimedOut(_)) if link.incoming.ended().is_none() => {}
            outcome => return outcome,
        }
    }
}

/// The answer that reports `error` to another node.
fn refusal(error: &Error) -> Answer {
    match error {
        Error::Refused { reason, message } => Answer::refused(*reason, message),
        other => Answer::refused(Reason::Other, other),
    }
}

/// Answers the queue commands of other nodes until the driver stops.
///
/// # Errors
/// Says why `socket` can receive no more.
pub fn answer_commands(client: &Client, socket: &DatagramSocket) -> Result<(), Error> {
    loop {
        let request = socket.recv(Duration::MAX)?;
        let answer = execute(client, &request.payload).unwrap_or_else(|error| refusal(&error));
        // If the answer cannot be sent, the caller times out.
        let _ = socket.post_to(&request.node, &request.port, &to_bytes(&answer), REPLY_TIMEOUT);
    }
}

fn execute(client: &Client, request: &[u8]) -> Result<Answer, Error> {
    let unknown = || Error::invalid("that is no queue command; use the same release on both nodes");
    let command = borsh::from_slice(request).map_err(|_| unknown())?;
    match command {
        QueueCommand::Flush(id) | QueueCommand::Destroy { id, .. } => _ = shared_name(client, id)?,
        QueueCommand::Create { name: Some(_), local_only: false, .. } | QueueCommand::Find(_) => {}
        QueueCommand::Create { .. } => {
            let problem = "a local-only or temporary queue must be made from its own host";
            return Err(Error::invalid(problem));
        }
        QueueCommand::Send(_) | QueueCommand::Receive(_) => return Err(unknown()),
    }
    let answer = client.request(Command::Queue(command))?;
    if let Answer::Queue(facts) = &answer
        && facts.node.is_none()
    {
        shared_name(client, facts.id)?;
    }
    Ok(answer)
}

/// The name of a queue, or its id if it has no name. Fails unless other nodes may use the queue.
fn shared_name(client: &Client, id: u128) -> Result<String, Error> {
    let find = QueueCommand::Find(QueueKey::Id(id));
    let facts = facts(client.request(Command::Queue(find))?)?;
    match facts.node {
        Some(_) => Ok(facts.name.unwrap_or_else(|| QueueId(id).to_string())),
        None => Err(Error::invalid("the queue is local-only; use it from its own host")),
    }
}
