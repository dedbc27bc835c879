//! What a driver offers to its clients and its mesh. A service is a client of its own driver, on
//! threads of its own, and ends when the driver closes that connection.

mod calls;
mod group;
mod queue;
mod replay;

use std::path::Path;
use std::time::Duration;

use termline_client::control::Command;
use termline_client::{Client, ClientOptions, Error};

use crate::conductor::Reporter;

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
    let queues = client.node().is_ok().then(|| queue::Service::bind(client)).transpose()?;
    Ok(move || {
        std::thread::scope(|scope| {
            queues.iter().for_each(|queues| queues.start(scope, &reporter));
            replays.run(&reporter);
        });
    })
}
