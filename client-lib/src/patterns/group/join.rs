//! Joins a group by connecting to its home.

use std::time::{Duration, Instant};

use super::frames::{FrameReader, receive_first};
use super::inbox::{Inbox, announced_stream};
use super::streams::{Receiving, Streams};
use super::wire::{JoinRequest, PORT, Welcome, decode, encode, mismatch};
use super::{GroupError, Order};
use crate::control::check_group_name;
use crate::patterns::node::private_stream;
use crate::stream::channel::MIN_TIMEOUT;
use crate::{Circuit, CircuitError, Client, Error, LONE_NODE, Reason};

/// A driver starts its services on first use, so a joining member makes this many attempts.
const ATTEMPTS: u32 = 500;
const PAUSE: Duration = Duration::from_millis(10);

/// Settings for joining a group.
#[derive(Clone, Debug)]
#[must_use]
pub struct GroupOptions {
    pub(super) order: Order,
    home: Option<String>,
    exists: Option<bool>,
    outage: Duration,
}

impl GroupOptions {
    /// The settings for a group with this order on this node. The group is created if necessary.
    pub fn new(order: Order) -> Self {
        Self { order, home: None, exists: None, outage: Duration::from_secs(10) }
    }

    /// The node that is the group's home. Each node has its own set of names.
    pub fn home(self, node: impl Into<String>) -> Self {
        Self { home: Some(node.into()), ..self }
    }

    /// Fails with [`GroupError::Exists`] rather than join a group that exists.
    pub fn create_only(self) -> Self {
        Self { exists: Some(false), ..self }
    }

    /// Fails with [`GroupError::NotFound`] rather than create the group.
    pub fn existing_only(self) -> Self {
        Self { exists: Some(true), ..self }
    }

    /// How long this member and the home may be unable to reach each other before each considers
    /// the other dead. The default is 10 s, and the minimum is 3 s.
    pub fn outage(self, outage: Duration) -> Self {
        Self { outage, ..self }
    }

    /// Turns the home's reason for a rejection into an error, if the reason is a known one.
    fn explain(&self, name: &str, reason: &str) -> Option<GroupError> {
        let states = [None, Some(Order::Fifo), Some(Order::Causal), Some(Order::Total)];
        let name = name.to_owned();
        Some(match states.into_iter().find(|&state| mismatch(state) == reason)? {
            None => GroupError::NotFound(name),
            Some(_) if self.exists == Some(false) => GroupError::Exists(name),
            Some(actual) => GroupError::WrongOrder { name, actual, wanted: self.order },
        })
    }
}

/// Joins, and returns the member's streams and the home's welcome.
pub(super) fn call(
    client: &Client,
    name: &str,
    options: &GroupOptions,
    timeout: Duration,
) -> Result<(Streams, Welcome), Error> {
    check_group_name(name).map_err(Error::invalid)?;
    if options.outage < MIN_TIMEOUT {
        let outage = options.outage;
        return Err(Error::invalid(format!(
            "an outage is at least {MIN_TIMEOUT:?}, not {outage:?}"
        )));
    }
    let began = Instant::now();
    let left = || timeout.saturating_sub(began.elapsed());
    let node = match client.node() {
        Err(Error::Refused { reason: Reason::Invalid, .. }) => LONE_NODE.into(),
        node => node?,
    };
    let home = options.home.clone().unwrap_or_else(|| node.clone());
    let GroupOptions { order, exists, outage, .. } = *options;
    let (inbox, outage_ms) = (private_stream(), outage.as_millis().min(u32::MAX.into()) as u64);
    let stream = announced_stream(inbox);

    // Subscribe before the others learn of this member, so that their sessions are read from the
    // start.
    let subscribe = |stream| -> Result<Vec<_>, Error> {
        let relayed = (node != LONE_NODE).then(|| format!("relay://{node}?timeout={outage_ms}ms"));
        let channels = ["ipc".into()].into_iter().chain(relayed);
        channels.map(|channel| client.subscribe(channel, stream)).collect()
    };
    let receiving = if order == Order::Total {
        None
    } else {
        let pairwise = subscribe(stream)?.into_iter().map(FrameReader::new).collect();
        Some(Receiving::new(Inbox::new(subscribe(inbox)?), pairwise))
    };

    let request = JoinRequest { name: name.into(), order, exists, outage_ms, stream };
    let (greeting, settings) = (encode(&request), request.circuit_options(true, node != home));
    let mut attempts = 1..ATTEMPTS;
    let mut circuit = loop {
        match Circuit::connect_with(client, &home, PORT, &greeting, settings, left()) {
            Err(Error::Circuit(CircuitError::NoListener { .. }))
                if attempts.next().is_some() && left() > PAUSE =>
            {
                std::thread::sleep(PAUSE);
            }
            Err(Error::Circuit(CircuitError::Rejected { node, reason })) => {
                let known = options.explain(name, &reason).map(Error::from);
                return Err(known.unwrap_or(CircuitError::Rejected { node, reason }.into()));
            }
            outcome => break outcome?,
        }
    };
    let welcome = decode(&receive_first(&mut circuit, left)?)?;
    Ok((Streams::new(client.clone(), node, circuit, receiving, &welcome), welcome))
}
