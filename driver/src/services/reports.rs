//! Reports for other nodes: the driver's statistics, and the list of its recordings.
//!
//! The greeting of a circuit to [`PORT`] names the report. The answer is one message of JSON, or a
//! rejection with the reason.

use std::time::Duration;

use serde::de::DeserializeOwned;
use termline_client::stats::Stats;
use termline_client::{Circuit, CircuitError, CircuitOptions, Client, Error, Incoming, Listener};
use termline_log::archive::{Archive, RecordingName};

use super::acceptor::Acceptor;
use super::spawn;
use crate::archive::Listing;
use crate::mailbox::Reporter;

const PORT: &str = "termline.reports.1";
const REPORTS: Acceptor = Acceptor { thread: "termline-report", what: "reports", limit: 8 };
/// How long each end waits for the circuit, and then for the answer to arrive.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_LENGTH: usize = 64 << 20;

/// What one node can ask of another.
#[doc(hidden)]
pub enum Report {
    /// Its [`Stats`].
    Stats,
    /// A [`Listing`] of this recording, or of each.
    Recordings(Option<RecordingName>),
}

/// Why a node's report did not come.
#[doc(hidden)]
#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    #[error(
        "node {0} does not report to other nodes; run a newer Termline there, or run this command \
         there without --node"
    )]
    Unsupported(String),
    #[error("node {0} does not answer; check that its driver runs, and see `termline routes`")]
    Silent(String),
    #[error(
        "the report of node {node} is unreadable: {cause}; run the same Termline on both nodes"
    )]
    Malformed { node: String, cause: serde_json::Error },
    #[error(transparent)]
    Client(Error),
}

impl Report {
    /// Asks `node` for the report.
    pub fn fetch<T: DeserializeOwned>(
        &self,
        client: &Client,
        node: &str,
    ) -> Result<T, ReportError> {
        let explain = |error| match error {
            Error::Circuit(CircuitError::NoListener { .. }) => {
                ReportError::Unsupported(node.into())
            }
            Error::TimedOut(_) | Error::CircuitEnded(_) => ReportError::Silent(node.into()),
            other => ReportError::Client(other),
        };
        let greeting = self.greeting();
        let circuit =
            Circuit::connect_with(client, node, PORT, greeting.as_bytes(), options(), TIMEOUT);
        let mut circuit = circuit.map_err(explain)?;
        let answer = circuit.recv(TIMEOUT).map_err(explain)?;
        serde_json::from_slice(answer.payload())
            .map_err(|cause| ReportError::Malformed { node: node.into(), cause })
    }

    fn greeting(&self) -> String {
        match self {
            Self::Stats => "stats".into(),
            Self::Recordings(None) => "recordings".into(),
            Self::Recordings(Some(name)) => format!("recording {name}"),
        }
    }

    fn parse(greeting: &[u8]) -> Option<Self> {
        match str::from_utf8(greeting).ok()? {
            "stats" => Some(Self::Stats),
            "recordings" => Some(Self::Recordings(None)),
            other => Some(Self::Recordings(Some(other.strip_prefix("recording ")?.parse().ok()?))),
        }
    }

    fn write(self, client: &Client) -> Result<Vec<u8>, Box<dyn std::error::Error>> {
        let mut stats = Stats::fetch(client)?;
        let Self::Recordings(wanted) = self else {
            // The count includes the client that asks, but never the driver's own.
            stats.clients += 1;
            return Ok(serde_json::to_vec(&stats)?);
        };
        let archive = Archive::new(client.archive_dir()?);
        let mut names = archive.names()?;
        if let Some(name) = wanted {
            if !names.contains(&name) {
                return Err(
                    format!("it has no recording {name}; leave out the name to see all").into()
                );
            }
            names = vec![name];
        }
        Ok(serde_json::to_vec(&Listing::<i64>::all(&archive, &names, &stats.recordings))?)
    }
}

fn options() -> CircuitOptions {
    CircuitOptions::new().term_length(64 << 10).max_message(MAX_LENGTH)
}

/// Opens the service's port, and starts its thread, which ends with the driver and is not joined.
pub(super) fn start(client: &Client, reporter: &Reporter) -> Result<(), Error> {
    let listener = Listener::bind_with(client, PORT, options())?;
    let (client, own) = (client.clone(), reporter.clone());
    let accept = move || {
        REPORTS.run(&client, &listener, &own, serve);
        Ok(())
    };
    if let Err(error) = spawn(REPORTS.thread, "the service for reports".into(), reporter, accept) {
        reporter.note(format!("cannot start a thread to serve reports: {error}"));
    }
    Ok(())
}

fn serve(client: &Client, request: Incoming) -> Result<(), Error> {
    let report = Report::parse(request.greeting());
    let report = report.ok_or("it knows no such report; run a newer Termline there".into());
    match report.and_then(|report| report.write(client)) {
        Ok(json) if json.len() > MAX_LENGTH => {
            request.reject("the report is over 64 MiB; run the command there, without --node");
        }
        Ok(json) => {
            let mut circuit = request.accept(TIMEOUT)?;
            circuit.send(&json, TIMEOUT)?;
            // The caller closes the circuit once it has the answer. Until then the circuit counts
            // towards the limit.
            circuit.recv(TIMEOUT)?;
        }
        Err(problem) => request.reject(&problem.to_string()),
    }
    Ok(())
}
