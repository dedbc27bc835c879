//! The threads that serve this node's recordings to mirrors, and compare them with other copies.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use termline_client::{Client, Error};

use super::acceptor::Acceptor;
use super::spawn;
use crate::archive::{Mirrors, listen_for_mirrors, run_herald, serve_mirror};
use crate::mailbox::Reporter;

const MIRRORS: Acceptor = Acceptor { thread: "termline-mirror", what: "mirrors", limit: 256 };

/// Opens the service's port, and starts its threads. They end with the driver, and are not joined.
pub(super) fn start(
    client: &Client,
    node: &str,
    mirrors: Arc<Mirrors>,
    reporter: &Reporter,
) -> Result<(), Error> {
    let listener = listen_for_mirrors(&mirrors, client, node)?;
    // Relaxed: the herald's mutex orders the flag, and it guards no data.
    let is_over = Arc::new(AtomicBool::new(false));
    let herald = {
        let (client, mirrors, is_over) =
            (client.clone(), Arc::clone(&mirrors), Arc::clone(&is_over));
        move || {
            run_herald(&mirrors, &client, || is_over.load(Relaxed));
            Ok(())
        }
    };
    let (client, own) = (client.clone(), reporter.clone());
    let accept = move || {
        let served = Arc::clone(&mirrors);
        MIRRORS.run(&client, &listener, &own, move |_, request| serve_mirror(&served, request));
        is_over.store(true, Relaxed);
        mirrors.wake_herald();
        Ok(())
    };
    let what = || "the service for mirrors".to_owned();
    let started = spawn("termline-mirror", what(), reporter, accept)
        .and_then(|_| spawn("termline-herald", what(), reporter, herald));
    if let Err(error) = started {
        reporter.note(format!("cannot start a thread to serve mirrors: {error}"));
    }
    Ok(())
}
