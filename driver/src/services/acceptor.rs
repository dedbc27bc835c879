//! Accepts a listener's circuits, and serves each on its own thread.

use std::thread::JoinHandle;
use std::time::Duration;

use termline_client::{Client, Error, Incoming, Listener};

use super::{report_end, spawn};
use crate::mailbox::Reporter;

pub(super) struct Acceptor {
    /// The name of each thread.
    pub thread: &'static str,
    /// What the circuits are for, in the plural.
    pub what: &'static str,
    /// How many circuits are served at once.
    pub limit: usize,
}

impl Acceptor {
    /// Serves until the driver stops. The circuits' threads then end too, and are not joined.
    pub fn run(
        self,
        client: &Client,
        listener: &Listener,
        reporter: &Reporter,
        serve: impl FnOnce(&Client, Incoming) -> Result<(), Error> + Clone + Send + 'static,
    ) {
        let Self { thread: name, what, limit } = self;
        let mut threads: Vec<JoinHandle<()>> = Vec::new();
        let ended = |error: &Error| report_end(reporter, &format!("the service for {what}"), error);
        while let Ok(request) = listener.accept(Duration::MAX).inspect_err(ended) {
            threads.retain(|thread| !thread.is_finished());
            if threads.len() >= limit {
                request.reject(&format!(
                    "it is serving its limit of {limit} {what}; try again when one has ended"
                ));
                continue;
            }
            let (client, serve) = (client.clone(), serve.clone());
            let call = format!("one of the {what} for node {}", request.peer());
            match spawn(name, call, reporter, move || serve(&client, request)) {
                Ok(thread) => threads.push(thread),
                Err(error) => reporter.note(format!("cannot start a thread for {what}: {error}")),
            }
        }
    }
}
