//! A driver of either product, with a client.

use std::collections::BTreeMap;

use tempfile::TempDir;
use termline_client::PublishOptions;
use termline_peers::aeron::{self, DriverProcess};

use super::{Publisher, STREAM, Subscriber};
use crate::support::Host;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Product {
    Termline,
    Aeron,
}

/// Aeron's counters that no peer may raise.
const AERON_FAULTS: [&str; 7] = [
    "Invalid packets",
    "Errors",
    "Status Messages rejected",
    "Flow control over runs",
    "Short sends",
    "Loss gap fills",
    "Possible TTL Asymmetry",
];
/// Termline's likewise.
const TERMLINE_FAULTS: [&str; 5] =
    ["invalid_datagrams", "errors", "out_of_window_datagrams", "stranger_datagrams", "bytes_lost"];

/// Dropping it kills the driver without warning. A failing test prints its counters.
pub enum Node {
    Termline { client: termline_client::Client, host: Host },
    Aeron { _driver: DriverProcess, client: Box<aeron::Client>, _dir: TempDir },
}

impl Node {
    pub(super) fn termline() -> Self {
        let host = Host::start();
        Self::Termline { client: host.client(), host }
    }

    pub(super) fn aeron(settings: &[(&str, &str)]) -> Self {
        let root = tempfile::tempdir().unwrap();
        let dir = root.path().join("aeron");
        let settings = [&[("AERON_THREADING_MODE", "SHARED")], settings].concat();
        let driver = DriverProcess::start(env!("CARGO_BIN_EXE_aeron-driver"), &dir, &settings);
        let driver = driver.unwrap();
        Self::Aeron {
            _driver: driver,
            client: aeron::Client::connect(&dir).unwrap().into(),
            _dir: root,
        }
    }

    pub fn publish(&self, channel: &str) -> Publisher {
        match self {
            Self::Termline { client, .. } => {
                Publisher::Termline(client.publish(channel, STREAM).unwrap().into())
            }
            Self::Aeron { client, .. } => {
                Publisher::Aeron(client.publish(channel, STREAM).unwrap())
            }
        }
    }

    pub fn publish_shared(&self, channel: &str) -> Publisher {
        match self {
            Self::Termline { client, .. } => {
                let options = PublishOptions::new().shared(true);
                Publisher::Termline(client.publish_with(channel, STREAM, options).unwrap().into())
            }
            Self::Aeron { client, .. } => {
                Publisher::AeronShared(client.publish_shared(channel, STREAM).unwrap())
            }
        }
    }

    pub fn subscribe(&self, channel: &str) -> Subscriber {
        match self {
            Self::Termline { client, .. } => client.subscribe(channel, STREAM).unwrap().into(),
            Self::Aeron { client, .. } => client.subscribe(channel, STREAM).unwrap().into(),
        }
    }

    /// Where `termline` commands run.
    pub fn host(&self) -> &Host {
        let Self::Termline { host, .. } = self else { panic!("not a Termline driver") };
        host
    }

    fn counters(&self) -> BTreeMap<String, i64> {
        match self {
            Self::Termline { host, .. } => {
                host.stats().counters.into_iter().map(|(name, n)| (name, n as i64)).collect()
            }
            Self::Aeron { client, .. } => client.counters(),
        }
    }

    /// One counter, given its name in Termline and in Aeron.
    pub fn count(&self, termline: &str, aeron: &str) -> i64 {
        self.counters()[if matches!(self, Self::Termline { .. }) { termline } else { aeron }]
    }

    /// Checks that the driver has found nothing wrong with its peers.
    #[track_caller]
    pub fn assert_clean(&self) {
        self.assert_clean_but(&[]);
    }

    /// As [`Node::assert_clean`], except for the `excused` counters.
    #[track_caller]
    pub fn assert_clean_but(&self, excused: &[&str]) {
        let faults = match self {
            Self::Termline { .. } => &TERMLINE_FAULTS[..],
            Self::Aeron { client, .. } => {
                assert_eq!(client.errors().unwrap(), [""; 0]);
                &AERON_FAULTS[..]
            }
        };
        let counters = self.counters();
        for name in faults.iter().filter(|name| !excused.contains(name)) {
            assert_eq!(counters[*name], 0, "{name}");
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        match self {
            Self::Termline { client, .. } => {
                eprintln!("Termline: {:?}", termline_driver::stats::Stats::fetch(client));
            }
            Self::Aeron { client, .. } => {
                let mut counters = client.counters();
                counters.retain(|_, value| *value != 0);
                eprintln!("Aeron: {counters:?} {:?}", client.errors());
            }
        }
    }
}
