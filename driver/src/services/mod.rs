//! The services that a driver offers to its clients and its mesh. A service is a client of its own
//! driver, runs on its own threads, and ends when the driver closes that connection. The protocols
//! are in `termline_client::service`; the threads and limits are here.

mod acceptor;
mod group;

use std::io;
use std::path::Path;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use termline_client::control::Command;
use termline_client::service::{queue, replay};
use termline_client::{CircuitError, Client, ClientOptions, Error, QueueError, Reason};

use acceptor::Acceptor;

use crate::mailbox::Reporter;

const REPLAYS: Acceptor = Acceptor { thread: "termline-replay", what: "replays", limit: 32 };
const QUEUE_PROXIES: Acceptor =
    Acceptor { thread: "termline-queue", what: "queue senders and receivers", limit: 512 };

/// Opens the services' ports, and returns the function that serves them. `key` proves to the
/// conductor that this client is the driver's own.
pub(crate) fn start(
    dir: &Path,
    key: u64,
    reporter: Reporter,
) -> Result<impl FnOnce() + Send + use<>, Error> {
    let client = Client::connect_with(ClientOptions::new().dir(dir).spin(Duration::ZERO))?;
    client.request(Command::Serve { key })?;
    group::start(&client, &reporter)?;
    let replays = replay::listen(&client)?;
    // Without a mesh there are no remote queue users to serve.
    let queues = match client.node() {
        Ok(_) => Some(queue::listen(&client)?),
        Err(Error::Refused { reason: Reason::Invalid, .. }) => None,
        Err(error) => return Err(error),
    };
    Ok(move || {
        let threads = queues.map_or_else(Vec::new, |ports| serve_queues(&client, ports, &reporter));
        REPLAYS.run(&client, &replays, &reporter, replay::serve);
        for thread in threads {
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        }
    })
}

/// Starts the threads that serve queues to other nodes: one for circuits, and one for commands.
fn serve_queues(client: &Client, ports: queue::Ports, reporter: &Reporter) -> Vec<JoinHandle<()>> {
    let queue::Ports { listener, commands } = ports;
    let (acceptor_client, command_client) = (client.clone(), client.clone());
    let (own, warnings) = (reporter.clone(), reporter.clone());
    let accept = move || {
        QUEUE_PROXIES.run(&acceptor_client, &listener, &own, move |client, request| {
            queue::serve(client, request, |problem| warnings.note(problem))
        });
    };
    let answer = move || queue::answer_commands(&command_client, &commands);
    let threads = [
        thread::Builder::new().name("termline-queues".into()).spawn(accept),
        spawn("termline-queues", "the service for queue commands".into(), reporter, answer),
    ];
    let failed = |error| {
        reporter.note(format!("cannot start a thread to serve queues to other nodes: {error}"));
    };
    threads.into_iter().filter_map(|thread| thread.map_err(failed).ok()).collect()
}

/// Runs `body` on a thread called `name`. If `body` fails, the report calls it `what`.
fn spawn(
    name: &str,
    what: String,
    reporter: &Reporter,
    body: impl FnOnce() -> Result<(), Error> + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let reporter = reporter.clone();
    let body = move || body().unwrap_or_else(|error| report_end(&reporter, &what, &error));
    thread::Builder::new().name(name.into()).spawn(body)
}

/// Logs why `what` has ended. It is no failure if the caller or the driver has gone, or if the
/// caller has been given a refusal.
fn report_end(reporter: &Reporter, what: &str, error: &Error) {
    match error {
        Error::DriverGone
        | Error::CircuitEnded(_)
        | Error::Circuit(CircuitError::Abandoned { .. })
        | Error::Queue(QueueError::Disconnected { .. })
        | Error::Refused { reason: Reason::NotFound | Reason::Invalid, .. } => {
            tracing::debug!("{what} has ended: {error}");
        }
        _ => reporter.note(format!("{what} has failed: {error}")),
    }
}
