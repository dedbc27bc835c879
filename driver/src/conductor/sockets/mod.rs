//! The driver's UDP sockets. Channels with the same addresses share a socket, which is closed when
//! its last user leaves. An id outlasts its socket: `renewal` replaces a socket that the host's
//! network has left behind.

mod renewal;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;

pub(super) use renewal::describe_outage;
use renewal::{Origin, Outage};
use slab::Slab;
use termline_client::service::{Options, shortage};
use termline_client::{Channel, Reason};

use super::names::Resolved;
use super::{Refusal, Result};
use crate::net::{Direction, EngineCommand, EngineHandle, Socket, SocketSpec, Tuning, is_outage};
use crate::protocol::{Command, EndpointConfig, SocketId};

pub(super) const UNENCRYPTABLE: &str =
    "IP multicast cannot be encrypted, and this driver has a key";

/// Room for a whole window at the default term length. The kernel caps the size at `rmem_max` or
/// `wmem_max`.
pub(super) const DEFAULT_BUFFER: usize = 4 << 20;
/// An engine with more commands waiting than this is assumed not to be stepped.
const MAX_BACKLOG: usize = 16_384;

struct SocketEntry {
    socket: Arc<Socket>,
    spec: SocketSpec,
    tuning: Tuning,
    /// What `spec` was worked out from. No channel can name a socket that has none.
    origin: Option<Origin>,
    outage: Option<Outage>,
    /// Whether the socket moves to the wildcard address if this host loses the socket's own.
    widens: bool,
    users: usize,
    /// Removals that the engine has yet to confirm. Until then the port is still bound.
    removals: usize,
}

pub(super) struct Sockets {
    entries: Slab<SocketEntry>,
    /// The first engine sends and the last engine receives. There may be only one.
    engines: Vec<EngineHandle>,
    offload: bool,
    pub encrypted: bool,
}

impl Sockets {
    pub fn new(engines: Vec<EngineHandle>, options: &crate::DriverOptions) -> Self {
        Self {
            entries: Slab::new(),
            engines,
            offload: options.offload,
            encrypted: options.keys.is_some(),
        }
    }

    /// Sends a command to every engine.
    pub fn broadcast(&self, command: impl Fn() -> EngineCommand) {
        self.engines.iter().for_each(|engine| engine.command(command()));
    }

    pub fn engine_for(&self, direction: Direction) -> &EngineHandle {
        &self.engines[if direction == Direction::Send { 0 } else { self.engines.len() - 1 }]
    }

    /// The engine that a socket in use belongs to.
    pub fn engine(&self, id: SocketId) -> &EngineHandle {
        self.engine_for(self.entries[id.0 as usize].spec.direction)
    }

    pub fn command(&self, id: SocketId, command: Command) {
        self.engine(id).command(EngineCommand::Protocol(Box::new(command)));
    }

    pub fn socket(&self, id: SocketId) -> &Socket {
        &self.entries[id.0 as usize].socket
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether anything uses the socket. An engine's event may concern a socket that has just been
    /// released.
    pub fn is_used(&self, id: SocketId) -> bool {
        self.entries.get(id.0 as usize).is_some_and(|entry| entry.users > 0)
    }

    /// Refuses more work for an engine that is not taking its commands.
    pub fn check_backlog(&self, direction: Direction) -> Result<()> {
        if self.engine_for(direction).backlog() > MAX_BACKLOG {
            let message = "the driver is not being stepped; call Stepper::step";
            return Err(Refusal::limit(message));
        }
        Ok(())
    }

    /// Whether every engine is taking its commands.
    pub fn are_stepped(&self) -> bool {
        self.engines.iter().all(|engine| engine.backlog() <= MAX_BACKLOG)
    }

    /// Adds a user to the socket that `spec` describes, and opens the socket if need be.
    /// `spec` must follow from `channel` and `names`, as it is worked out again when the host changes.
    pub fn acquire(
        &mut self,
        spec: SocketSpec,
        channel: &Channel,
        names: &Resolved,
    ) -> Result<SocketId> {
        self.check_backlog(spec.direction)?;
        if self.encrypted && spec.group.is_some() {
            let problem = format!("{UNENCRYPTABLE}; use control-mode=dynamic or manual");
            return Err(Refusal::channel(channel, &problem));
        }
        let same = |(_, entry): &(_, &SocketEntry)| entry.spec == spec && entry.origin.is_some();
        let known = self.entries.iter().find(same);
        let index = match known {
            Some((index, _)) => index,
            None => self.open(spec, channel.options(), &format!("{:?}", channel.as_str()))?,
        };
        Origin::merge(&mut self.entries[index].origin, channel, names);
        Ok(self.put_to_use(index))
    }

    /// Opens the socket of a mesh node. No channel can name this socket, and it is never released.
    pub fn open_mesh(&mut self, bind: SocketAddr, widens: bool) -> Result<SocketId> {
        let spec = SocketSpec { direction: Direction::Receive, bind, peer: None, group: None };
        let index = self.open(spec, &Options::default(), "the mesh")?;
        self.entries[index].widens = widens;
        Ok(self.put_to_use(index))
    }

    /// Opens the socket that names the endpoint of a subscription with destinations. It is bound to a
    /// reserved multicast address, at which nothing arrives.
    pub fn open_merger(&mut self, channel: &Channel) -> Result<SocketId> {
        self.check_backlog(Direction::Receive)?;
        let bind = SocketAddr::from(([224, 0, 0, 0], 0));
        let spec = SocketSpec { direction: Direction::Receive, bind, peer: None, group: None };
        let index = self.open(spec, channel.options(), &format!("{:?}", channel.as_str()))?;
        Ok(self.put_to_use(index))
    }

    fn put_to_use(&mut self, index: usize) -> SocketId {
        let id = SocketId(index as u32);
        self.retain(id);
        let entry = &self.entries[index];
        if entry.users == 1 {
            self.engine(id).command(EngineCommand::AddSocket(id, Arc::clone(&entry.socket)));
            self.configure(id);
        }
        id
    }

    fn open(&mut self, mut spec: SocketSpec, options: &Options, what: &str) -> Result<usize> {
        let for_window = DEFAULT_BUFFER.max(options.rcv_wnd.unwrap_or(0));
        let tuning = Tuning {
            receive_buffer: options.so_rcvbuf.unwrap_or(for_window),
            send_buffer: options.so_sndbuf.unwrap_or(DEFAULT_BUFFER),
            ttl: options.ttl,
            offload: self.offload,
        };
        let id = SocketId(self.entries.vacant_key() as u32);
        // A publication can wait for a route, as it waits for a receiver.
        let opened = self.open_watched(id, &spec, tuning, spec.direction == Direction::Send);
        let socket = opened.map_err(|error| {
            let shortage = shortage(&error);
            let (reason, remedy) = match error.kind() {
                ErrorKind::AddrInUse => {
                    (Reason::Address, "; stop what is using the port, or choose another")
                }
                ErrorKind::AddrNotAvailable => (Reason::Address, "; give an address of this host"),
                _ if spec.group.is_some() && is_outage(&error) => {
                    (Reason::Address, "; add a route to the group, or give interface=")
                }
                _ if !shortage.is_empty() => (Reason::Resources, &*shortage),
                _ => (Reason::Address, ""),
            };
            // The system's message, "already in use", contains "ready", which scripts take as a
            // sign of success.
            let in_use = error.kind() == ErrorKind::AddrInUse;
            let cause = if in_use { "the address is in use".into() } else { error.to_string() };
            let what = format!("a socket at {} for {what}", spec.bind);
            Refusal::new(reason, format!("the driver cannot open {what}: {cause}{remedy}"))
        })?;
        // Each subscription to port 0 gets a port of its own, which other channels can then name.
        if spec.direction == Direction::Receive {
            spec.bind.set_port(socket.address.port());
        }
        if socket.lacks_ipv4 {
            let port = spec.bind.port();
            tracing::warn!("port {port} is in use for IPv4, so [::]:{port} receives only IPv6");
        }
        let outage = socket.attachment.as_ref().err().map(|error| Outage::of(&spec, error));
        let socket = Arc::new(socket);
        let entry = SocketEntry {
            socket,
            spec,
            tuning,
            origin: None,
            outage,
            widens: false,
            users: 0,
            removals: 0,
        };
        Ok(self.entries.insert(entry))
    }

    /// Opens a socket for `id`, beside any that `id` has, and adds it to its engine's epoll set. A
    /// missing route is an error unless the socket `may_wait`.
    fn open_watched(
        &self,
        id: SocketId,
        spec: &SocketSpec,
        tuning: Tuning,
        may_wait: bool,
    ) -> io::Result<Socket> {
        let shares = |&(index, entry): &(usize, &SocketEntry)| {
            index == id.0 as usize || entry.socket.pairs_with(spec)
        };
        let sharers = Vec::from_iter(self.entries.iter().filter(shares).map(|(_, it)| &*it.socket));
        match Socket::open(spec, tuning, &sharers)? {
            Socket { attachment: Err(error), .. } if !may_wait => Err(error),
            socket => self.engine_for(spec.direction).watch_socket(id, &socket).map(|()| socket),
        }
    }

    fn configure(&self, socket: SocketId) {
        let spec = self.entries[socket.0 as usize].spec;
        if spec.direction == Direction::Receive {
            let config = EndpointConfig { control: spec.peer, multicast: spec.group.is_some() };
            self.command(socket, Command::Endpoint { socket, config });
        }
    }

    /// Adds a user to an open socket.
    pub fn retain(&mut self, id: SocketId) {
        self.entries[id.0 as usize].users += 1;
    }

    pub fn release(&mut self, id: SocketId) {
        let entry = &mut self.entries[id.0 as usize];
        entry.users -= 1;
        if entry.users == 0 {
            entry.removals += 1;
            self.engine(id).command(EngineCommand::RemoveSocket(id));
        }
    }

    pub fn on_removed(&mut self, id: SocketId) {
        let entry = &mut self.entries[id.0 as usize];
        entry.removals -= 1;
        if entry.users == 0 && entry.removals == 0 {
            self.engine(id).unwatch(self.socket(id));
            self.entries.remove(id.0 as usize);
        }
    }
}
