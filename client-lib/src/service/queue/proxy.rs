//! The proxies that use a queue of this host on behalf of a sender or receiver on another node.

use std::time::Duration;

use termline_log::{MAX_HELD, Refusal};

use super::{refusal, shared_name};
use crate::control::{Answer, QueueCommand, to_bytes};
use crate::patterns::queue::local::{LocalReceiver, LocalSender};
use crate::patterns::queue::remote::circuit::{ProxyCircuit, ProxyRecord, QueueState};
use crate::service::SET_UP_TIMEOUT;
use crate::stream::connection::Registration;
use crate::{Client, Error, Incoming, QueueError, QueueId};

/// How long a send waits before it checks that the peer is still there. Also how long the last
/// releases of a departed receiver may take to arrive.
const PEER_TIMEOUT: Duration = Duration::from_secs(60);
/// How soon a status that met back pressure is retried.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Runs the proxy for one sender or receiver until it leaves. `warn` is told of messages that were
/// refused because the queue had ended.
///
/// # Errors
/// Says why the circuit ended.
pub fn serve(client: &Client, request: Incoming, warn: impl FnOnce(String)) -> Result<(), Error> {
    match borsh::from_slice(request.greeting()) {
        Ok(QueueCommand::Send(id)) => {
            let (circuit, local, name) =
                admit(client, request, id, "a sender", LocalSender::open, |it| &it.registration)?;
            let mut proxy =
                SenderProxy { local, circuit, pending: None, refused: 0, reported: None };
            let outcome = proxy.run(client);
            if proxy.refused > 0 {
                let (count, node) = (proxy.refused, &proxy.circuit.peer.node);
                let destroyed = proxy.local.writer.log().queue().is_discarded();
                let end = if destroyed { "destroyed" } else { "flushed" };
                warn(format!(
                    "the queue {name} was {end} before {count} of node {node}'s messages got in, \
                     and they are lost; flush the senders before the queue"
                ));
            }
            outcome
        }
        Ok(command @ (QueueCommand::Receive(id) | QueueCommand::ReceiveCounting(id))) => {
            let counting = matches!(command, QueueCommand::ReceiveCounting(_));
            let open = if counting { LocalReceiver::open } else { LocalReceiver::open_uncounted };
            let (circuit, local, _) =
                admit(client, request, id, "a receiver", open, |it| &it.registration)?;
            ReceiverProxy { local, circuit, counting, unsent: false, credit: 0, reported: None }
                .run(client)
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
    id: u128,
    role: &str,
    open: fn(&Client, QueueId) -> Result<T, Error>,
    registration: fn(&T) -> &Registration,
) -> Result<(ProxyCircuit, T, String), Error> {
    let mut circuit = request.accept(SET_UP_TIMEOUT)?;
    let opened = shared_name(client, id).and_then(|name| {
        let (local, service) = (open(client, QueueId(id))?, format!("queue {name}"));
        registration(&local).act_for(&service, &circuit.act_for(&service, role));
        Ok((local, name))
    });
    let answer = opened.as_ref().map_or_else(refusal, |_| Answer::Done);
    circuit.send(&to_bytes(&answer), SET_UP_TIMEOUT)?;
    let (local, name) = opened?;
    Ok((ProxyCircuit::new(client, circuit)?, local, name))
}

/// The queue state that `error` stands for. Other errors are passed on.
fn state_in(error: Error) -> Result<QueueState, Error> {
    match error {
        Error::Queue(QueueError::Flushed) => Ok(QueueState::Flushed),
        Error::Queue(QueueError::Destroyed) | Error::SessionBroken { .. } => {
            Ok(QueueState::Destroyed)
        }
        other => Err(other),
    }
}

struct SenderProxy {
    local: LocalSender,
    circuit: ProxyCircuit,
    /// A message that met back pressure. The circuit is not read meanwhile, which holds the sender
    /// back.
    pending: Option<Vec<u8>>,
    /// How many messages came after the queue had ended.
    refused: u64,
    /// The receivers and state in the last status, or `None` if another status is due.
    reported: Option<(u32, QueueState)>,
}

impl SenderProxy {
    fn run(&mut self, client: &Client) -> Result<(), Error> {
        let (mut sleeper, mut up_to_date) = (client.sleeper(), true);
        loop {
            let limit = if up_to_date { Duration::MAX } else { RETRY_INTERVAL };
            sleeper.until(limit, |sleeper, arm| {
                if arm {
                    let (writer, incoming) = (&self.local.writer, &self.circuit.incoming);
                    if self.pending.is_some() {
                        writer.expect_room()
                    } else {
                        incoming.expect_commit()
                    }
                    sleeper.watch(writer.log().bell().into_iter().chain(incoming.bell()))?;
                }
                // A change in `up_to_date` changes the limit, so the wait starts afresh.
                let before = std::mem::replace(&mut up_to_date, self.send_status()?);
                Ok((self.forward()? || up_to_date != before).then_some(()))
            })?;
        }
    }

    /// Handles one record. Returns false if the proxy has to wait.
    fn forward(&mut self) -> Result<bool, Error> {
        let (message, is_new) = match &self.pending {
            Some(message) => (&message[..], false),
            None => match self.circuit.try_recv()? {
                Some((ProxyRecord::Message { .. }, message)) => (message, true),
                Some((ProxyRecord::Sync, _)) => {
                    self.reported = None;
                    return Ok(true);
                }
                Some(_) => return Err(self.circuit.peer.garbled()),
                None => return Ok(false),
            },
        };
        match self.local.writer.offer(message) {
            Ok(_) => self.local.sent += 1,
            Err(Refusal::BackPressure) => {
                if is_new {
                    // A `Sync` would be stuck behind the pending message, so send a status unasked.
                    (self.pending, self.reported) = (Some(message.to_vec()), None);
                }
                return Ok(is_new);
            }
            // The next status reports the end, if the sender is still there.
            Err(ended @ Refusal::Ended(_)) => {
                self.refused += u64::from(matches!(self.local.explain(ended), Error::Queue(_)));
            }
            Err(other) => return Err(self.local.explain(other)),
        }
        self.pending = None;
        Ok(true)
    }

    /// Sends a status if one is due. Returns false if there was no room for it.
    fn send_status(&mut self) -> Result<bool, Error> {
        let (receivers, state) = match (self.local.writer.check(), self.local.receivers()) {
            (Ok(()), Ok(receivers)) => (receivers as u32, QueueState::Open),
            (Err(_), Ok(receivers)) => (receivers as u32, QueueState::Flushed),
            (_, Err(error)) => (0, state_in(error)?),
        };
        if self.reported != Some((receivers, state)) {
            let status = ProxyRecord::Status { accepted: self.local.sent, receivers, state };
            let released = self.local.released().to_le_bytes();
            // A sender that has left needs no status, and its messages must still be read, so other
            // errors are ignored.
            if let Err(Error::TimedOut(_)) = self.circuit.send(status, &released, Duration::ZERO) {
                return Ok(false);
            }
            self.reported = Some((receivers, state));
        }
        Ok(true)
    }
}

struct ReceiverProxy {
    // Dropped first, to give back the held messages and leave the queue before the circuit closes.
    local: LocalReceiver,
    circuit: ProxyCircuit,
    /// Whether the receiver counts deliveries, which that of the first release does not.
    counting: bool,
    /// Whether the newest held message could not be sent.
    unsent: bool,
    credit: usize,
    /// The state in the last `Empty`, unless there has been a message or an `Ask` since.
    reported: Option<QueueState>,
}

impl ReceiverProxy {
    fn run(mut self, client: &Client) -> Result<(), Error> {
        let outcome = self.feed(client);
        if outcome.is_err() {
            // A send can fail before the releases of a departed receiver have been read, so read
            // them now. Further errors follow from the first error, which is returned.
            while let Ok((record, _)) = self.circuit.recv(PEER_TIMEOUT)
                && self.handle_record(record).unwrap_or(true)
            {}
        }
        // Otherwise the drop counts a failed delivery for the oldest held message.
        if self.unsent && self.local.taker.held() == 1 {
            self.local.taker.give_back_unused();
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
                    let logs = [&self.circuit.incoming, self.local.taker.log()];
                    let logs = &logs[..=usize::from(has_credit)];
                    logs.iter().for_each(|log| log.expect_commit());
                    sleeper.watch(logs.iter().filter_map(|log| log.bell()))?;
                }
                if let Some((record, _)) = self.circuit.try_recv()? {
                    return self.handle_record(record).map(Some);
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
    fn handle_record(&mut self, record: ProxyRecord) -> Result<bool, Error> {
        let (ProxyRecord::Ask { released, .. }
        | ProxyRecord::Recall { released }
        | ProxyRecord::Failed { released }
        | ProxyRecord::Close { released }) = record
        else {
            return Err(self.circuit.peer.garbled());
        };
        self.local.taker.release(released as usize);
        match record {
            ProxyRecord::Ask { credit: 0, .. } => {}
            ProxyRecord::Ask { credit, .. } => {
                let room = MAX_HELD - self.local.taker.held();
                (self.credit, self.reported) = ((self.credit + credit as usize).min(room), None);
            }
            ProxyRecord::Recall { .. } | ProxyRecord::Failed { .. } => {
                match record {
                    ProxyRecord::Failed { .. } => self.local.give_back(),
                    _ => self.local.taker.give_back_unused(),
                }
                self.credit = 0;
                send(&mut self.circuit, ProxyRecord::Recalled, &[])?;
            }
            _ => {
                self.local.taker.give_back_unused();
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Sends a message, or reports that the queue is empty. Returns whether there was a message.
    fn deliver(&mut self) -> Result<bool, Error> {
        let state = match self.local.take() {
            Ok(true) => {
                (self.credit, self.reported) = (self.credit - 1, None);
                let (message, redelivered) = self.local.newest();
                let limited = self.local.taker.log().queue().max_deliveries().is_some();
                let record = if self.counting && (redelivered || limited) {
                    let deliveries = self.local.taker.deliveries();
                    ProxyRecord::Counted { redelivered, deliveries, limited }
                } else {
                    ProxyRecord::Message { redelivered }
                };
                let sent = send(&mut self.circuit, record, message);
                self.unsent = sent.is_err();
                return sent.map(|()| true);
            }
            Ok(false) => QueueState::Open,
            Err(error) => state_in(error)?,
        };
        if self.reported.replace(state) != Some(state) {
            send(&mut self.circuit, ProxyRecord::Empty(state), &[])?;
        }
        Ok(false)
    }
}

/// Waits for room for as long as the receiver is there.
fn send(circuit: &mut ProxyCircuit, record: ProxyRecord, message: &[u8]) -> Result<(), Error> {
    loop {
        match circuit.send(record, message, PEER_TIMEOUT) {
            Err(Error::TimedOut(_)) if circuit.incoming.ended().is_none() => {}
            outcome => return outcome,
        }
    }
}
