//! Calling another node's service for mirrors.

use std::time::Duration;

use termline_client::control::to_bytes;
use termline_client::{Circuit, CircuitError, Client, Error, Reason};
use termline_log::archive::{ArchiveError, RecordingName};

use super::wire::{self, ANSWER_TIMEOUT, Claim, Hello, PORT, Verdict};

/// The shortest and longest wait for a circuit to come up. A call to a node that is just
/// failing goes unanswered, so the first attempt is short.
pub const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
pub const LAST_TIMEOUT: Duration = Duration::from_secs(4);
/// The shortest and longest pause before a call is repeated.
pub const FIRST_RETRY: Duration = Duration::from_millis(25);
pub const LAST_RETRY: Duration = Duration::from_secs(1);

/// Why a call or a mirror's circuit has failed.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("{}", describe(.0))]
    Network(#[from] Error),
    #[error(transparent)]
    Archive(#[from] ArchiveError),
    /// What the other node has said, or what its answer means.
    #[error("{0}")]
    Peer(String),
}

fn describe(error: &Error) -> String {
    match error {
        Error::Circuit(CircuitError::NoListener { node, .. }) => {
            format!("node {node} serves no mirrors; give its driver an archive, or upgrade it")
        }
        Error::CircuitEnded(_) => "the other node has stopped, or is out of reach".into(),
        other => other.to_string(),
    }
}

impl LinkError {
    pub fn garbled(_: impl Sized) -> Self {
        Self::Peer("the other node's message makes no sense; use the same release on both".into())
    }

    /// Whether a node that has just started could cause this.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Network(error)
            if !matches!(error, Error::Refused { reason: Reason::Invalid | Reason::NotFound, .. }))
    }
}

/// Connects to `node`, and only then makes the claim, which reads the disk.
pub fn call(
    client: &Client,
    node: &str,
    name: &RecordingName,
    follows: bool,
    timeout: Duration,
    claim: impl FnOnce() -> Result<Claim, ArchiveError>,
) -> Result<(Circuit, Claim, Verdict), LinkError> {
    let (options, greeting) = (wire::options(64 << 10), [follows.into()]);
    let mut circuit = Circuit::connect_with(client, node, PORT, &greeting, options, timeout)?;
    let hello = Hello { name: name.to_string(), follows, claim: claim()? };
    circuit.send(&to_bytes(&hello), ANSWER_TIMEOUT)?;
    let verdict = borsh::from_slice(&circuit.recv(ANSWER_TIMEOUT)?).ok();
    let verdict = verdict.filter(Verdict::is_sound).ok_or_else(|| LinkError::garbled(()))?;
    Ok((circuit, hello.claim, verdict))
}

/// Another node's text, without control characters.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
