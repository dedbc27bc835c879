//! Replacing a socket whose peer's name, local address, device or route has changed.
//!
//! A connected socket keeps the source address that it started with, and a multicast socket stays
//! on the device that it joined on. A socket that is only bound needs no replacing: it works again
//! when its address returns.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use termline_client::service::Interface;
use termline_client::{Channel, Reason};

use super::{SocketEntry, Sockets};
use crate::conductor::Result;
use crate::conductor::addresses::{Addresses, hosts_of};
use crate::conductor::names::Resolved;
use crate::conductor::problems::Problems;
use crate::net::{Attachment, Direction, EngineCommand, SocketSpec, is_outage};
use crate::protocol::SocketId;

/// The channel that a socket was opened for.
pub(super) struct Origin {
    channel: Channel,
    /// The channel's host names, and their addresses.
    hosts: Vec<String>,
    names: Resolved,
}

/// Why a socket cannot work at present.
pub(super) struct Outage {
    cause: String,
    /// Whether the cause can pass without a change of the host's network.
    needs_retry: bool,
}

impl Origin {
    /// Notes a further user of a socket. The first user decides where the socket goes, unless a later
    /// one is the first to name a device or a subnet.
    pub fn merge(origin: &mut Option<Self>, channel: &Channel, names: &Resolved) {
        let follows_device = |channel: &Channel| {
            let interface = channel.options().interface.as_ref();
            interface.is_some_and(|it| !matches!(it, Interface::Address { prefix: None, .. }))
        };
        if origin.as_ref().is_none_or(|it| follows_device(channel) && !follows_device(&it.channel))
        {
            let hosts = hosts_of(channel.as_str());
            *origin = Some(Self { channel: channel.clone(), hosts, names: names.clone() });
        }
    }

    /// The socket that the channel needs now, in place of `current`.
    fn spec(&mut self, current: &SocketSpec) -> Result<SocketSpec> {
        self.names.in_use = Some(local_address(current));
        let Self { channel, names, .. } = self;
        let addresses = Addresses::of(channel, names)?;
        if current.direction == Direction::Send {
            return Ok(addresses.sending(channel, names)?.0);
        }
        let mut spec = addresses.receiving(channel, names)?;
        spec.bind.set_port(current.bind.port());
        Ok(spec)
    }

    /// The host by which the channel gives the peer of `spec`.
    fn peer_host(&self, spec: &SocketSpec) -> Option<&String> {
        let options = self.channel.options();
        let name =
            if spec.direction == Direction::Send { &options.endpoint } else { &options.control };
        name.as_ref().filter(|_| spec.peer.is_some() && spec.group.is_none()).map(|name| &name.host)
    }
}

impl Outage {
    pub fn of(spec: &SocketSpec, error: &io::Error) -> Self {
        Self { cause: describe_outage(spec, error), needs_retry: !is_outage(error) }
    }
}

fn local_address(spec: &SocketSpec) -> IpAddr {
    spec.group.map_or(spec.bind.ip(), |group| group.interface)
}

/// Says why a socket for `spec` cannot work.
pub(in crate::conductor) fn describe_outage(spec: &SocketSpec, error: &io::Error) -> String {
    let local = local_address(spec);
    let lacks_address = error.kind() == io::ErrorKind::AddrNotAvailable && !local.is_unspecified();
    match (spec.connects_to(), spec.group) {
        // The system's message, "already in use", contains "ready".
        _ if error.kind() == io::ErrorKind::AddrInUse => format!("{} is in use", spec.bind),
        _ if !is_outage(error) => format!("cannot open a socket at {}: {error}", spec.bind),
        (Some(peer), _) if !lacks_address => format!("there is no route to {}", peer.ip()),
        (_, Some(_)) if !lacks_address => "there is no route to the multicast group".into(),
        _ => format!("this host does not have the address {local}"),
    }
}

impl Sockets {
    pub fn ids(&self) -> Vec<SocketId> {
        self.entries.iter().map(|(index, _)| SocketId(index as u32)).collect()
    }

    /// Why a socket cannot work at present, in words for people.
    pub fn outage(&self, id: SocketId) -> Option<String> {
        let Outage { cause, .. } = self.entries.get(id.0 as usize)?.outage.as_ref()?;
        Some(format!("waiting for the network: {cause}"))
    }

    /// Whether a socket should be renewed again even if the host's network stays as it is.
    pub fn needs_retry(&self) -> bool {
        self.entries.iter().any(|(_, it)| it.outage.as_ref().is_some_and(|it| it.needs_retry))
    }

    /// The sockets in use that have a peer, each with the host by which the peer was given.
    pub fn named(&self) -> impl Iterator<Item = (SocketId, &String)> {
        let used = self.entries.iter().filter(|(_, entry)| entry.users > 0);
        used.filter_map(|(index, entry)| {
            Some((SocketId(index as u32), entry.origin.as_ref()?.peer_host(&entry.spec)?))
        })
    }

    /// The host names in the channels of the sockets that cannot work.
    pub fn awaited_hosts(&self) -> impl Iterator<Item = &String> {
        let waiting = self.entries.iter().filter(|(_, entry)| entry.outage.is_some());
        waiting.filter_map(|(_, entry)| entry.origin.as_ref()).flat_map(|origin| &origin.hosts)
    }

    /// Takes in new addresses of names, and returns the sockets that need renewing for that. A socket
    /// that works keeps its own address.
    pub fn follow_names(&mut self, resolved: &Resolved) -> Vec<SocketId> {
        let moved = |(index, entry): (usize, &mut SocketEntry)| {
            let origin = entry.origin.as_mut()?;
            let hosts = match entry.outage {
                Some(_) => origin.hosts.clone(),
                None => vec![origin.peer_host(&entry.spec)?.clone()],
            };
            origin.names.follow(&hosts, resolved).then_some(SocketId(index as u32))
        };
        self.entries.iter_mut().filter_map(moved).collect()
    }

    /// Brings a socket up to date, and returns whether it was replaced. If it cannot be, the old
    /// socket stays and the outage is reported.
    pub fn renew(&mut self, id: SocketId, problems: &mut Problems) -> bool {
        let outcome = self.reopen_if_stale(id);
        let (reopened, before) = (matches!(outcome, Ok(true)), self.outage(id));
        self.entries[id.0 as usize].outage = outcome.err();
        let (now, entry) = (self.outage(id), &self.entries[id.0 as usize]);
        let user = entry.origin.as_ref().map_or("the mesh", |origin| origin.channel.as_str());
        match &now {
            Some(outage) if now != before => problems.note(format!("{user}: {outage}")),
            None if reopened || before.is_some() => {
                let (user, address) = (user.escape_debug(), entry.socket.address);
                tracing::info!("{user}: the network has changed; going on at {address}");
            }
            _ => {}
        }
        reopened
    }

    fn reopen_if_stale(&mut self, id: SocketId) -> Result<bool, Outage> {
        let entry = &mut self.entries[id.0 as usize];
        let old = entry.spec;
        let spec = entry.origin.as_mut().map_or(Ok(old), |origin| origin.spec(&old));
        let mut spec = spec.map_err(|refusal| Outage {
            needs_retry: !refusal.is(Reason::Address),
            cause: refusal.into_message(),
        })?;
        if entry.widens && Attachment::of(&spec).is_err_and(|error| is_outage(&error)) {
            spec.bind = (SocketSpec::wildcard(spec.bind.ip()), spec.bind.port()).into();
        }
        let attachment = Attachment::of(&spec).map_err(|error| Outage::of(&spec, &error))?;
        let place = |it: &SocketSpec| (it.bind, it.connects_to(), it.group);
        let stale = place(&spec) != place(&old)
            || entry.socket.attachment.as_ref().ok() != Some(&attachment)
            // A device can come back with the index that it had, but without its memberships.
            || (spec.group.is_some() && entry.outage.is_some());
        if stale {
            self.reopen(id, &spec).map_err(|error| Outage::of(&spec, &error))?;
        }
        let entry = &mut self.entries[id.0 as usize];
        entry.spec = spec;
        if spec.peer != old.peer && entry.users > 0 {
            self.configure(id);
        }
        Ok(stale)
    }

    fn reopen(&mut self, id: SocketId, spec: &SocketSpec) -> io::Result<()> {
        let SocketEntry { socket, tuning, .. } = &self.entries[id.0 as usize];
        // The port is kept if possible. If the address stays too, the peer sees no change.
        let mut same_port = *spec;
        same_port.bind.set_port(socket.address.port());
        let socket = match self.open_watched(id, &same_port, *tuning, false) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && spec.bind.port() == 0 => {
                self.open_watched(id, spec, *tuning, false)
            }
            outcome => outcome,
        };
        let socket = Arc::new(socket?);
        if self.is_used(id) {
            self.engine(id).command(EngineCommand::AddSocket(id, Arc::clone(&socket)));
        }
        self.entries[id.0 as usize].socket = socket;
        Ok(())
    }
}
