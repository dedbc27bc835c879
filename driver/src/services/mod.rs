//! What a driver offers to its clients and its mesh. A service is a client of its own driver, on
//! threads of its own, and ends when the driver closes that connection.

mod calls;
mod group;
mod queue;
mod replay;

use std::path::Path;
use std::time::Duration;

use termline_client::control::Command;
use termline_client::{CircuitError, Client, ClientOptions, Error, QueueError, Reason};

use crate::mailbox::Reporter;

/// Opens the services' ports, and returns what serves them. `key` shows the conductor whose client
/// this is.
pub(crate) fn start(
    dir: &Path,
    key: u64,
    reporter: Reporter,
) -> Result<impl FnOnce() + Send + use<>, Error> {
    let client = Client::connect_with(ClientOptions::new().dir(dir).spin(Duration::ZERO))?;
    client.request(Command::Serve { key })?;
    group::start(&client, &reporter)?;
    let replays = replay::Service::bind(client.clone())?;
    // Without a mesh, every user of a queue maps its log.
    let queues = match client.node() {
        Ok(_) => Some(queue::Service::bind(client)?),
        Err(Error::Refused { reason: Reason::Invalid, .. }) => None,
        Err(error) => return Err(error),
    };
    Ok(move || {
        std::thread::scope(|scope| {
            queues.iter().for_each(|queues| queues.start(scope, &reporter));
            replays.run(&reporter);
        });
    })
}

/// Has the driver log why `what` has ended, unless that is only the end of its caller or of the
/// driver, or a refusal that the caller has been given.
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
