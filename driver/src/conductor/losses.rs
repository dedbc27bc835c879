//! What a driver drops when it stops.

use std::collections::BTreeSet;

use bytesize::ByteSize;

use super::{Conductor, problems};
use crate::stats::SessionStats;

impl Conductor {
    /// Logs a line for each thing that cannot outlive the driver.
    pub(super) fn log_losses(&self) {
        let sessions = self.stats().sessions;
        let services = BTreeSet::from_iter(self.ports.agencies.values().map(|it| &it.service));
        let services = services.into_iter().map(|service| match service.starts_with("queue ") {
            true => format!("the senders and receivers of {service} on other nodes"),
            false => format!("the {service}, and what it had not passed on"),
        });
        let ports = self.ports.unread().map(|(name, count)| {
            format!("up to {count} datagrams at the port {name}, unless its owner still reads them")
        });
        let datagrams =
            self.mesh.as_ref().map(|mesh| mesh.awaited.len()).filter(|&count| count > 0);
        let datagrams = datagrams.map(|count| format!("datagrams that were on their way: {count}"));
        let losses = self.contents_of_queues().chain(services).chain(ports).chain(datagrams);
        for loss in losses.chain(sessions.iter().filter_map(undelivered)) {
            problems::log(&format!("the driver is stopping, and these are lost: {loss}"));
        }
    }
}

/// What a session still had for readers that need the driver. Those on this host can read on.
fn undelivered(session: &SessionStats) -> Option<String> {
    let needs_driver =
        |reader: &&crate::stats::ReaderStats| reader.name == "remote" || reader.proxied;
    let lags = session.readers.iter().filter(needs_driver).map(|reader| reader.lag);
    let unsent = session.sent.map(|sent| session.position.saturating_sub(sent));
    let bytes = lags.chain(unsent).max().filter(|&bytes| bytes > 0 && session.kind != "queue")?;
    let SessionStats { channel, stream, .. } = session;
    Some(format!(
        "up to {} of {channel} stream {stream}, not confirmed by its receivers",
        ByteSize(bytes)
    ))
}
