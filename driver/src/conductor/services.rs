//! The conductor's record of the driver's own services, which connect like any other client.

use std::collections::HashMap;
use std::path::PathBuf;
use std::thread::{self, JoinHandle};

use termline_client::control::Answer;

use super::{ClientId, Owner, Refusal, Result};
use crate::mailbox::Reporter;

pub(super) struct Services {
    /// The secret by which the services identify themselves.
    pub key: u64,
    /// The connection of the services, once they have shown the key.
    client: Option<ClientId>,
    /// The handles that the services hold on behalf of others.
    pub proxies: HashMap<Owner, Proxy>,
    /// The driver's directory.
    dir: PathBuf,
    reporter: Reporter,
    /// The thread of the services, if they were started on demand.
    on_demand: Option<JoinHandle<()>>,
}

/// On whose behalf a service holds a handle, as the statistics word it.
pub(super) struct Proxy {
    /// Such as `queue jobs`.
    pub service: String,
    /// Such as `a receiver on node b`.
    pub party: String,
}

impl Services {
    pub fn new(dir: PathBuf, reporter: Reporter) -> Self {
        let key = crate::random();
        Self { key, client: None, proxies: HashMap::new(), dir, reporter, on_demand: None }
    }

    pub fn client(&self) -> Option<ClientId> {
        self.client
    }

    /// Accepts `client` as the services, if it has the key.
    pub fn admit(&mut self, client: ClientId, key: u64) -> Result<Answer> {
        if self.key != key || self.client.is_some() {
            return Err(Refusal::invalid("only the driver itself runs its services"));
        }
        self.client = Some(client);
        Ok(Answer::Done)
    }

    /// Notes on whose behalf the services hold a handle. No other client can rename itself.
    pub fn act_for(&mut self, owner: Owner, proxy: Proxy) {
        if self.client == Some(owner.client) {
            self.proxies.insert(owner, proxy);
        }
    }

    /// Starts the services unless they are running. They end when their connection closes.
    pub fn start_on_demand(&mut self) {
        if self.on_demand.as_ref().is_some_and(|thread| !thread.is_finished()) {
            return;
        }
        self.client = None;
        let (dir, key, reporter) = (self.dir.clone(), self.key, self.reporter.clone());
        let serve = move || match crate::services::start(&dir, key, reporter.clone(), None) {
            Ok(services) => services(),
            Err(error) => reporter.note(format!("cannot start the driver's services: {error}")),
        };
        let thread = thread::Builder::new().name("termline-serve".into()).spawn(serve);
        self.on_demand = thread
            .inspect_err(|error| self.reporter.note(format!("cannot start a thread: {error}")))
            .ok();
    }
}
