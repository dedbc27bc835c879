//! The state that publications, subscriptions, recordings, queues and ports all work on.

use std::sync::Arc;

use termline_client::Channel;
use termline_log::{JoinError, Log, LogParams};

use super::clients::Clients;
use super::node::MeshNode;
use super::problems::Problems;
use super::sessions::{ChannelKey, Session, Sessions, StreamKey};
use super::sockets::Sockets;
use super::xdp::Xdp;
use super::{Refusal, Result};
use crate::DriverError;
use crate::counters::{Counter, Counters};
use crate::protocol::mesh::MeshCommand;
use crate::protocol::{Command, LogId, NetworkLog, SocketId};

/// The conductor lends this to each of its parts, as `cx`.
pub(super) struct Context {
    pub counters: Arc<Counters>,
    pub problems: Problems,
    pub sockets: Sockets,
    pub xdp: Option<Xdp>,
    pub node: Option<MeshNode>,
    // Drop order: `sessions` removes the control socket and the logs before `clients` closes the
    // connections. A client that starts a new driver at once then finds the directory free.
    pub sessions: Sessions,
    pub clients: Clients,
}

impl Context {
    /// The mesh node, or a refusal if the driver is in no mesh.
    pub fn node(&mut self) -> Result<&mut MeshNode> {
        let message = "this driver is in no mesh; start it with --node NAME --topology FILE";
        self.node.as_mut().ok_or_else(|| Refusal::invalid(message))
    }

    pub fn tell_mesh(&self, command: MeshCommand) {
        if let Some(node) = &self.node {
            self.sockets.command(node.socket, Command::Mesh(command));
        }
    }

    /// Creates a session that the engine of `socket` will send or receive. The session keeps the
    /// socket in use until [`Context::on_released`].
    pub fn create_network_log<T>(
        &mut self,
        key: StreamKey,
        params: LogParams,
        channel: &Channel,
        source: String,
        socket: SocketId,
        attach: fn(Log) -> Result<T, JoinError>,
    ) -> Result<NetworkLog<T>> {
        let (log, _) = self.sessions.create(key, params, channel, source)?;
        self.attach_network(log, socket, attach)
            .inspect_err(|_| self.sessions.remove_if_unused(log))
    }

    /// Makes the end of a log that the engine of `socket` will have.
    pub fn attach_network<T>(
        &mut self,
        id: LogId,
        socket: SocketId,
        attach: fn(Log) -> Result<T, JoinError>,
    ) -> Result<NetworkLog<T>> {
        let session =
            self.sessions.get_mut(id).ok_or_else(|| Refusal::not_found("the log has gone"))?;
        let end = attach(session.log.clone())?;
        if let Some(bell) = session.log.bell() {
            let watched = self.sockets.engine(socket).watch_bell(id, bell);
            watched.map_err(|error| Refusal::resources(format!("cannot watch a log: {error}")))?;
        }
        self.sockets.retain(socket);
        session.socket = Some(socket);
        Ok(NetworkLog { id, end, gauges: Arc::clone(session.gauges.insert(Arc::default())) })
    }

    /// Releases the socket of a log that its engine has dropped. Returns whether the log had one.
    pub fn on_released(&mut self, log: LogId) -> bool {
        let Some(session) = self.sessions.get_mut(log) else { return false };
        let Some(socket) = session.socket.take() else { return false };
        session.log.bell().inspect(|bell| self.sockets.engine(socket).unwatch(bell));
        if session.key.channel_key == ChannelKey::Topic {
            // The log goes on for the subscribers on this host.
            session.gauges = None;
        }
        self.sockets.release(socket);
        true
    }

    /// Brings sockets up to date with their names and with the host's network.
    pub fn renew_sockets(&mut self, sockets: Vec<SocketId>) {
        let mut reopened = sockets;
        reopened.retain(|&id| self.sockets.renew(id, &mut self.problems));
        self.counters.add(Counter::SocketsReopened, reopened.len());
        if let Some(node) = self.node.as_ref().filter(|node| reopened.contains(&node.socket)) {
            node.on_reopened(&self.sockets);
        }
        let is_sent = |it: &&mut Session| !it.is_image() && it.topic.is_none();
        for session in self.sessions.iter_mut().filter(is_sent) {
            if let Some(id) = session.socket.filter(|id| reopened.contains(id)) {
                session.source = self.sockets.socket(id).address.to_string();
            }
        }
    }

    /// Checks that the directory is still the driver's, and warns of logs whose files were removed.
    pub fn check_directory(&mut self, removed: Vec<LogId>) -> Result<(), DriverError> {
        self.sessions.directory().check()?;
        for log in removed {
            // A log that the driver removed itself no longer has a session.
            if self.sessions.get(log).is_some() && !self.sessions.directory().log_path(log).exists()
            {
                let warning = "its log's file was removed, so no further client can open it; start \
                               its publishers again";
                self.warn(log, warning.into());
            }
        }
        Ok(())
    }

    /// Logs a warning about a session, and keeps it for the statistics.
    pub fn warn(&mut self, log: LogId, warning: String) {
        if let Some(session) = self.sessions.get_mut(log) {
            self.problems.note(format!("{}: {warning}", session.channel));
            session.warning = Some(warning);
        } else if log == LogId::NONE {
            self.problems.note(format!("a relayed session: {warning}"));
        }
    }
}
