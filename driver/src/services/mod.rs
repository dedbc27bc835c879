//! The services that a driver offers to its clients and its mesh. A service is a client of its own
//! driver, runs on its own threads, and ends when the driver closes that connection. The protocols
//! are in `termline_client::service`; the threads and limits are here.

mod acceptor;
mod group;
mod mirror;
mod reports;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle, Scope};
use std::time::Duration;

use termline_client::control::Command;
use termline_client::service::consumer::{self, Holds};
use termline_client::service::queue::{self, Ports};
use termline_client::service::replay;
use termline_client::{
    CircuitError, Client, ClientOptions, Error, LONE_NODE, Listener, QueueError, Reason,
};

use acceptor::Acceptor;
pub use reports::{Report, ReportError};

use crate::archive::Mirrors;
use crate::mailbox::Reporter;

const REPLAYS: Acceptor = Acceptor { thread: "termline-replay", what: "replays", limit: 32 };
const CONSUMERS: Acceptor = Acceptor { thread: "termline-place", what: "consumers", limit: 256 };
const QUEUE_PROXIES: Acceptor =
    Acceptor { thread: "termline-queue", what: "queue senders and receivers", limit: 2048 };

/// Opens the services' ports, and returns the function that serves them. `key` proves to the
/// conductor that this client is the driver's own.
pub(crate) fn start(
    dir: &Path,
    key: u64,
    reporter: Reporter,
    mirrors: Option<Arc<Mirrors>>,
) -> Result<impl FnOnce() + Send + use<>, Error> {
    let client = Client::connect_with(ClientOptions::new().dir(dir).spin(Duration::ZERO))?;
    client.request(Command::Serve { key })?;
    let node = match client.node() {
        Err(Error::Refused { reason: Reason::Invalid, .. }) => None,
        node => Some(node?),
    };
    group::start(&client, node.as_deref().unwrap_or(LONE_NODE), &reporter)?;
    let replays = replay::listen(&client)?;
    let consumers = consumer::listen(&client)?;
    if let Some((mirrors, node)) = mirrors.zip(node.as_deref()) {
        mirror::start(&client, node, mirrors, &reporter)?;
    }
    if node.is_some() {
        reports::start(&client, &reporter)?;
    }
    // Without a mesh there are no remote queue users to serve.
    let queues = node.map(|_| queue::listen(&client)).transpose()?;
    Ok(move || {
        thread::scope(|scope| {
            queues.iter().for_each(|ports| serve_queues(scope, &client, ports, &reporter));
            serve_consumers(scope, &client, &consumers, &reporter);
            REPLAYS.run(&client, &replays, &reporter, replay::serve);
        });
    })
}

/// Starts the thread that accepts other nodes' consumers.
fn serve_consumers<'a>(
    scope: &'a Scope<'a, '_>,
    client: &'a Client,
    listener: &'a Listener,
    reporter: &'a Reporter,
) {
    let holds = Holds::default();
    let serve = move |client: &Client, request| holds.serve(client, request);
    let accept = || CONSUMERS.run(client, listener, reporter, serve);
    let builder = thread::Builder::new().name("termline-places".into());
    if let Err(error) = builder.spawn_scoped(scope, accept) {
        reporter.note(format!("cannot start a thread to serve consumers: {error}"));
    }
}

/// Starts the threads that serve queues to other nodes: one for circuits, and one for commands.
fn serve_queues<'a>(
    scope: &'a Scope<'a, '_>,
    client: &'a Client,
    ports: &'a Ports,
    reporter: &'a Reporter,
) {
    let builder = || thread::Builder::new().name("termline-queues".into());
    let own = reporter.clone();
    let proxy = move |client: &Client, request| queue::serve(client, request, |it| own.note(it));
    let accept = || QUEUE_PROXIES.run(client, &ports.listener, reporter, proxy);
    let answer = || {
        let Err(error) = queue::answer_commands(client, &ports.commands);
        report_end(reporter, "the service for queue commands", &error);
    };
    for thread in [builder().spawn_scoped(scope, accept), builder().spawn_scoped(scope, answer)] {
        if let Err(error) = thread {
            reporter.note(format!("cannot start a thread to serve queues to other nodes: {error}"));
        }
    }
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
