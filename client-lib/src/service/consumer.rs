//! Keeps consumers' places for holders on other nodes.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use termline_log::archive::Archive;

use super::SET_UP_TIMEOUT;
use crate::control::to_bytes;
use crate::patterns::consumer::files::{self, Holding, Names};
pub use crate::patterns::consumer::wire::PORT;
use crate::patterns::consumer::wire::{Reply, Request, Update, WireNames, circuit_options};
use crate::stream::wait::lock;
use crate::{Circuit, Client, Error, Incoming, Listener};

/// A hold, or nothing once its holder has come back on another circuit.
type Slot = Mutex<Option<Holding>>;
/// A holder's node and token.
type Holder = (String, u64);

/// The holds of one driver.
#[derive(Clone, Default)]
pub struct Holds(Arc<Mutex<HashMap<Holder, Weak<Slot>>>>);

/// Opens the service's port.
///
/// # Errors
/// As for [`Listener::bind`].
pub fn listen(client: &Client) -> Result<Listener, Error> {
    Listener::bind_with(client, PORT, circuit_options())
}

impl Holds {
    /// Answers one request, and keeps a hold until its circuit ends.
    ///
    /// # Errors
    /// Says why the circuit ended.
    pub fn serve(&self, client: &Client, incoming: Incoming) -> Result<(), Error> {
        let Ok(request) = borsh::from_slice(incoming.greeting()) else {
            incoming.reject("it is no request about consumers; use the same release on both nodes");
            return Ok(());
        };
        let mut circuit = incoming.accept(SET_UP_TIMEOUT)?;
        circuit.act_for("the service for consumers", "a consumer");
        let archive = Archive::new(match client.archive_dir() {
            Err(error @ Error::Refused { .. }) => return reply(&mut circuit, Err(error)),
            // The holder tries again after any other failure, such as the driver's end.
            path => path?,
        });
        let (answer, slot) = match self.answer(&archive, circuit.peer(), request) {
            Ok((answer, slot)) => (Ok(answer), slot),
            Err(error) => (Err(error), None),
        };
        reply(&mut circuit, answer)?;
        slot.map_or(Ok(()), |slot| keep(&mut circuit, &slot))
    }

    fn answer(
        &self,
        archive: &Archive,
        node: &str,
        request: Request,
    ) -> Result<(Reply, Option<Arc<Slot>>), Error> {
        let parse = |WireNames(recording, consumer)| Names::parse(&recording, &consumer);
        let answer = match request {
            Request::Hold { names, holder, token, again } => {
                let (names, key) = (parse(names)?, (node.to_owned(), token));
                // The holder can learn of its circuit's end before this node does.
                let earlier = lock(&self.0).get(&key).and_then(Weak::upgrade);
                drop(earlier.and_then(|slot| lock(&slot).take()));
                let holder = format!("{holder} on node {node}");
                let (holding, place) = Holding::take(archive, &names, &holder, token, again)?;
                let slot = Arc::new(Mutex::new(Some(holding)));
                let mut holds = lock(&self.0);
                holds.retain(|_, slot| slot.strong_count() > 0);
                holds.insert(key, Arc::downgrade(&slot));
                return Ok((Reply::Held(place.map(Into::into)), Some(slot)));
            }
            Request::List { recording } => {
                let recording = recording.map(|name| name.parse()).transpose()?;
                let listed = files::list(archive, recording.as_ref())?;
                Reply::Listing(listed.into_iter().map(Into::into).collect())
            }
            Request::Reset { names, to } => {
                Reply::Reset { next: files::reset(archive, &parse(names)?, to.into())?.to_u64() }
            }
            Request::Delete { names } => {
                let Names { recording, consumer } = parse(names)?;
                archive.delete_consumer(&recording, &consumer).map(|()| Reply::Done)?
            }
        };
        Ok((answer, None))
    }
}

/// Stores the holder's places, until it lets go or one cannot be stored.
fn keep(circuit: &mut Circuit, slot: &Slot) -> Result<(), Error> {
    loop {
        let Ok(Update { place, durable, last }) = borsh::from_slice(&circuit.recv(Duration::MAX)?)
        else {
            let problem = "that is no place; use the same release on both nodes";
            return reply(circuit, Err(Error::invalid(problem)));
        };
        let mut held = lock(slot);
        let Some(holding) = held.as_mut() else { return Ok(()) };
        let stored = holding.store(place.into(), durable);
        let is_over = last || stored.is_err();
        if is_over {
            *held = None;
        }
        drop(held);
        reply(circuit, stored.map(|()| Reply::Done))?;
        if is_over {
            return Ok(());
        }
    }
}

fn reply(circuit: &mut Circuit, answer: Result<Reply, Error>) -> Result<(), Error> {
    let answer = answer.unwrap_or_else(|error| Reply::Fault(error.into()));
    circuit.send(&to_bytes(&answer), Duration::MAX).map(drop)
}
