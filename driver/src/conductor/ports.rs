//! Ports for datagrams, and the driver's own services behind the reserved ones. In a mesh every
//! datagram goes through the engine; without one, the conductor delivers them itself.

use std::collections::HashMap;
use std::path::PathBuf;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use termline_client::control::{Answer, MAX_DATAGRAM, MAX_UNREAD_DATAGRAMS, check_port_name};
use termline_client::{Delivery, LONE_NODE, Reason};

use super::clients::ClientId;
use super::{Conductor, Owner, Refusal};
use crate::mailbox::Reporter;
use crate::protocol::mesh::MeshCommand;

/// How the names of the ports of the driver's own services begin.
const RESERVED: &str = "termline.";
/// How the names of the ports that only await answers begin.
const EPHEMERAL: &str = "ephemeral:";
const MAX_PORTS: usize = 4096;

pub(super) struct Ports {
    open: HashMap<String, Port>,
    names: HashMap<Owner, String>,
    /// What the driver's own services show to be known by, and their connection once they have.
    key: u64,
    services: Option<ClientId>,
    /// The handles that the services hold for others.
    pub agencies: HashMap<Owner, Agency>,
    /// The driver's directory, and the thread of the services if they were started on demand.
    dir: PathBuf,
    reporter: Reporter,
    on_demand: Option<JoinHandle<()>>,
}

/// For whom a service holds a handle, in the words of the statistics.
pub(super) struct Agency {
    /// Such as `queue jobs`.
    pub service: String,
    /// Such as `a receiver on node b`.
    pub party: String,
}

struct Port {
    owner: Owner,
    /// The datagrams that have been passed on, and not reported as taken.
    unread: usize,
}

impl Ports {
    pub fn new(dir: PathBuf, reporter: Reporter) -> Self {
        let (open, names, agencies) = Default::default();
        Self {
            open,
            names,
            agencies,
            key: crate::random(),
            services: None,
            dir,
            reporter,
            on_demand: None,
        }
    }

    pub fn count(&self) -> usize {
        self.open.len()
    }

    /// The ports that have datagrams which were not reported as taken, and how many.
    pub fn unread(&self) -> impl Iterator<Item = (&String, usize)> {
        self.open.iter().map(|(name, port)| (name, port.unread)).filter(|(_, unread)| *unread > 0)
    }

    /// Starts the services unless they run. They end with their connection.
    fn demand_services(&mut self) {
        if self.on_demand.as_ref().is_some_and(|thread| !thread.is_finished()) {
            return;
        }
        self.services = None;
        let (dir, key, reporter) = (self.dir.clone(), self.key, self.reporter.clone());
        let serve = move || match crate::services::start(&dir, key, reporter.clone()) {
            Ok(services) => services(),
            Err(error) => reporter.note(format!("cannot start the driver's services: {error}")),
        };
        let thread = thread::Builder::new().name("termline-serve".into()).spawn(serve);
        self.on_demand = thread
            .inspect_err(|error| self.reporter.note(format!("cannot start a thread: {error}")))
            .ok();
    }
}

impl Conductor {
    /// The key for services that start with the driver, as those of a mesh's node do.
    pub(crate) fn service_key(&self) -> Option<u64> {
        self.mesh.as_ref().map(|_| self.ports.key)
    }

    pub(super) fn admit_services(&mut self, client: ClientId, key: u64) -> Result<Answer, Refusal> {
        if self.ports.key != key || self.ports.services.is_some() {
            return Err(Refusal::new(Reason::Invalid, "only the driver itself runs its services"));
        }
        self.ports.services = Some(client);
        Ok(Answer::Done)
    }

    /// Notes for whom the services hold one of their handles. No other client can rename itself.
    pub(super) fn act_for(&mut self, owner: Owner, service: String, party: String) {
        let is_held = self.publications.contains_key(&owner)
            || self.subscribers.contains_key(&owner)
            || self.queues.receivers.contains_key(&owner);
        if is_held && self.ports.services == Some(owner.client) {
            self.ports.agencies.insert(owner, Agency { service, party });
        }
    }

    /// How many of the clients are the driver itself.
    pub(super) fn service_connections(&self) -> usize {
        self.ports.services.iter().count()
    }

    pub(super) fn open_port(&mut self, owner: Owner, name: String) -> Result<Answer, Refusal> {
        check_port_name(&name).map_err(|problem| Refusal::new(Reason::Invalid, problem))?;
        self.sockets.check_backlog(crate::net::Role::Receive)?;
        let ports = &mut self.ports;
        if name.starts_with(RESERVED) && ports.services != Some(owner.client) {
            let message = format!(
                "the port {name:?} is reserved for the driver; choose a name without {RESERVED:?}"
            );
            return Err(Refusal::new(Reason::Invalid, message));
        }
        if ports.open.contains_key(&name) || ports.names.contains_key(&owner) {
            let message = format!("the port {name:?} is in use on this node; choose another name");
            return Err(Refusal::new(Reason::Conflict, message));
        }
        if ports.open.len() >= MAX_PORTS {
            let message = format!("the driver has its limit of {MAX_PORTS} ports; close some");
            return Err(Refusal::new(Reason::Limit, message));
        }
        ports.open.insert(name.clone(), Port { owner, unread: 0 });
        ports.names.insert(owner, name.clone());
        let node = self.mesh.as_ref().map_or(LONE_NODE, |mesh| &mesh.name).to_owned();
        self.tell_mesh(MeshCommand::Port { name, open: true });
        Ok(Answer::Node(node))
    }

    pub(super) fn close_ports(&mut self, closing: impl Fn(Owner) -> bool) {
        for (_, name) in Vec::from_iter(self.ports.names.extract_if(|&owner, _| closing(owner))) {
            let unread = self.ports.open.remove(&name).map_or(0, |port| port.unread);
            // An answer to a caller that has given up is no loss.
            if unread > 0 && !name.starts_with(EPHEMERAL) {
                self.problems.note(format!(
                    "the port {name} was closed with up to {unread} datagrams unread, which are lost"
                ));
            }
            self.tell_mesh(MeshCommand::Port { name, open: false });
        }
    }

    /// Reopens a port by no more than has been passed on, so that a false count fills neither the
    /// conductor's mailbox nor the engine's. A client that leaves its connection unread is not
    /// served, so its ports stay shut whatever it claims.
    pub(super) fn on_datagrams_taken(&mut self, owner: Owner, count: u32) {
        let ports = &mut self.ports;
        let Some(name) = ports.names.get(&owner).cloned() else { return };
        let Some(port) = ports.open.get_mut(&name) else { return };
        let count = port.unread.min(count as usize);
        port.unread -= count;
        if count > 0 {
            self.tell_mesh(MeshCommand::Taken { name, count });
        }
    }

    pub(super) fn on_datagram(&mut self, port: &str, from: (String, String), payload: Vec<u8>) {
        if let Some(open) = self.ports.open.get_mut(port) {
            open.unread += 1;
            let (owner, (node, port)) = (open.owner, from);
            self.clients.reply(owner, Answer::Datagram { node, port, payload }, None);
        } else if !port.starts_with(EPHEMERAL) {
            self.problems
                .note(format!("the port {port} was closed as a datagram came, which is lost"));
        }
    }

    /// Sends a datagram from the port of `from`. Its outcome answers `request`.
    pub(super) fn send_datagram(
        &mut self,
        request: Owner,
        from: Owner,
        (node, port): (&str, String),
        payload: Vec<u8>,
        timeout: Duration,
    ) -> Result<(), Refusal> {
        check_port_name(&port).map_err(|problem| Refusal::new(Reason::Invalid, problem))?;
        if payload.len() > MAX_DATAGRAM {
            let message = format!("a datagram is at most {MAX_DATAGRAM} bytes; use a circuit");
            return Err(Refusal::new(Reason::Limit, message));
        }
        let from = self.ports.names.get(&from).cloned();
        let from = from.ok_or_else(|| Refusal::new(Reason::NotFound, "the port is not open"))?;
        if self.mesh.is_none() && node == LONE_NODE {
            let delivery = self.deliver_here(&port, from, payload);
            self.clients.reply(request, Answer::Sent(delivery as u8), None);
            return Ok(());
        }
        let (token, node) = self.mesh()?.await_outcome(request, node)?;
        self.tell_mesh(MeshCommand::Datagram { token, to: (node, port), from, payload, timeout });
        Ok(())
    }

    /// Delivers on a driver that is in no mesh. The first call for a service starts them all, and
    /// its sender has to try again.
    fn deliver_here(&mut self, port: &str, from: String, payload: Vec<u8>) -> Delivery {
        match self.ports.open.get(port) {
            Some(open) if open.unread >= MAX_UNREAD_DATAGRAMS => Delivery::Full,
            Some(_) => {
                self.on_datagram(port, (LONE_NODE.into(), from), payload);
                Delivery::Delivered
            }
            None => {
                if port.starts_with(RESERVED) {
                    self.ports.demand_services();
                }
                Delivery::NoListener
            }
        }
    }
}
