//! Ports for datagrams. The reserved ports belong to the driver's own services. In a mesh every
//! datagram goes through the engine; without a mesh, the conductor delivers datagrams itself.

use std::collections::HashMap;

use std::time::Duration;

use termline_client::control::{Answer, MAX_DATAGRAM, MAX_UNREAD_DATAGRAMS, check_port_name};
use termline_client::{Delivery, LONE_NODE};

use super::services::Services;
use super::{Context, Owner, Refusal, Result};

use crate::protocol::mesh::MeshCommand;

/// The prefix of the ports of the driver's own services.
const RESERVED: &str = "termline.";
/// The prefix of the ports that only wait for answers.
const EPHEMERAL: &str = "ephemeral:";
const MAX_PORTS: usize = 4096;

pub(super) struct Ports {
    open: HashMap<String, Port>,
    names: HashMap<Owner, String>,
    /// The owners of the reserved ports.
    pub services: Services,
}

struct Port {
    owner: Owner,
    /// How many datagrams have been passed to the client, and not yet reported as taken.
    unread: usize,
}

impl Ports {
    pub fn new(services: Services) -> Self {
        Self { open: HashMap::new(), names: HashMap::new(), services }
    }

    pub fn count(&self) -> usize {
        self.open.len()
    }

    /// The name and count of each port that has unread datagrams.
    pub fn unread(&self) -> impl Iterator<Item = (&String, usize)> {
        self.open.iter().map(|(name, port)| (name, port.unread)).filter(|(_, unread)| *unread > 0)
    }

    pub fn open(&mut self, cx: &mut Context, owner: Owner, name: String) -> Result<Answer> {
        check_port_name(&name).map_err(Refusal::invalid)?;
        cx.sockets.check_backlog(crate::net::Direction::Receive)?;

        if name.starts_with(RESERVED) && self.services.client() != Some(owner.client) {
            let message = format!(
                "the port {name:?} is reserved for the driver; choose a name without {RESERVED:?}"
            );
            return Err(Refusal::invalid(message));
        }
        if self.open.contains_key(&name) || self.names.contains_key(&owner) {
            let message = format!("the port {name:?} is in use on this node; choose another name");
            return Err(Refusal::conflict(message));
        }
        if self.open.len() >= MAX_PORTS {
            let message = format!("the driver has its limit of {MAX_PORTS} ports; close some");
            return Err(Refusal::limit(message));
        }
        self.open.insert(name.clone(), Port { owner, unread: 0 });
        self.names.insert(owner, name.clone());
        let node = cx.node.as_ref().map_or(LONE_NODE, |node| &node.name).to_owned();
        cx.tell_mesh(MeshCommand::Port { name, open: true });
        Ok(Answer::Node(node))
    }

    pub fn close(&mut self, cx: &mut Context, closing: impl Fn(Owner) -> bool) {
        for (_, name) in Vec::from_iter(self.names.extract_if(|&owner, _| closing(owner))) {
            let unread = self.open.remove(&name).map_or(0, |port| port.unread);
            // An unread answer is no loss, because its caller has given up.
            if unread > 0 && !name.starts_with(EPHEMERAL) {
                cx.problems.note(format!(
                    "the port {name} was closed with up to {unread} datagrams unread, which are lost"
                ));
            }
            cx.tell_mesh(MeshCommand::Port { name, open: false });
        }
    }

    /// Returns credit to a port. The credit is capped at the number of unread datagrams, so that a
    /// false count cannot fill the conductor's mailbox or the engine's. A client that does not read
    /// its connection is not served, so its ports get no credit whatever it claims.
    pub fn on_datagrams_taken(&mut self, cx: &Context, owner: Owner, count: u32) {
        let Some(name) = self.names.get(&owner).cloned() else { return };
        let Some(port) = self.open.get_mut(&name) else { return };
        let count = port.unread.min(count as usize);
        port.unread -= count;
        if count > 0 {
            cx.tell_mesh(MeshCommand::Taken { name, count });
        }
    }

    pub fn on_datagram(
        &mut self,
        cx: &mut Context,
        port: &str,
        from: (String, String),
        payload: Vec<u8>,
    ) {
        if let Some(open) = self.open.get_mut(port) {
            open.unread += 1;
            let (owner, (node, port)) = (open.owner, from);
            cx.clients.reply(owner, Answer::Datagram { node, port, payload }, None);
        } else if !port.starts_with(EPHEMERAL) {
            cx.problems
                .note(format!("the port {port} was closed as a datagram came, which is lost"));
        }
    }

    /// Sends a datagram from the port of `from`. The outcome is the answer to `request`.
    pub fn send(
        &mut self,
        cx: &mut Context,
        request: Owner,
        from: Owner,
        (node, port): (&str, String),
        payload: Vec<u8>,
        timeout: Duration,
    ) -> Result<()> {
        check_port_name(&port).map_err(Refusal::invalid)?;
        if payload.len() > MAX_DATAGRAM {
            let message = format!("a datagram is at most {MAX_DATAGRAM} bytes; use a circuit");
            return Err(Refusal::limit(message));
        }
        let from = self.names.get(&from).cloned();
        let from = from.ok_or_else(|| Refusal::not_found("the port is not open"))?;
        if cx.node.is_none() && node == LONE_NODE {
            let delivery = self.local_delivery(&port);
            if delivery == Delivery::Delivered {
                self.on_datagram(cx, &port, (LONE_NODE.into(), from), payload);
            }
            cx.clients.reply(request, Answer::Sent(delivery as u8), None);
            return Ok(());
        }
        let (token, node) = cx.node()?.await_outcome(request, node)?;
        cx.tell_mesh(MeshCommand::Datagram { token, to: (node, port), from, payload, timeout });
        Ok(())
    }

    /// The outcome of a datagram on a driver that is in no mesh. The first datagram for a service
    /// starts all the services, and its sender has to try again.
    fn local_delivery(&mut self, port: &str) -> Delivery {
        match self.open.get(port) {
            Some(open) if open.unread >= MAX_UNREAD_DATAGRAMS => Delivery::Full,
            Some(_) => Delivery::Delivered,
            None => {
                if port.starts_with(RESERVED) {
                    self.services.start_on_demand();
                }
                Delivery::NoListener
            }
        }
    }
}
