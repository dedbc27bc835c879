//! Works out which socket a channel needs from the channel's addresses.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use termline_client::Channel;
use termline_client::control::{Command, MirrorCommand};
use termline_client::service::{Address, ControlMode, Interface};
use termline_log::archive::MAX_CHANNELS;

use super::names::{Resolved, is_name};
use super::{Refusal, Result};
use crate::net::{Direction, Membership, SocketSpec};
use crate::protocol::Destinations;

/// The hosts that must be looked up before `command` can be carried out.
pub(super) fn hosts_in(command: &Command) -> Vec<String> {
    match command {
        Command::Publish { channel, .. }
        | Command::Subscribe { channel, .. }
        | Command::StartRecordingWith { channel, .. }
        | Command::StartRecording { channel, .. } => hosts_of(channel),
        Command::StartRecordingAll { sources, .. }
        | Command::Mirror(MirrorCommand::Start { sources, .. }) => {
            let hosts =
                sources.iter().take(MAX_CHANNELS).flat_map(|(channel, _)| hosts_of(channel));
            Vec::from_iter(BTreeSet::from_iter(hosts))
        }
        Command::Destination { address, add: true, .. } if is_channel(address) => hosts_of(address),
        Command::Destination { address, add: true, .. } => {
            let host = address.parse().map(|address: Address| address.host);
            host.into_iter().filter(|host| is_name(host)).collect()
        }
        _ => Vec::new(),
    }
}

/// Whether a destination is given as a channel, rather than as `HOST:PORT`.
pub(super) fn is_channel(destination: &str) -> bool {
    destination.starts_with("aeron:udp") || destination.contains("://")
}

/// The hosts that must be looked up before `channel` can be used.
pub(super) fn hosts_of(channel: &str) -> Vec<String> {
    let options =
        channel.parse::<Channel>().map(|channel| channel.options().clone()).unwrap_or_default();
    let interface = match options.interface {
        Some(Interface::Address { host, .. }) => Some(host),
        _ => None,
    };
    let hosts = [options.endpoint, options.control].into_iter().flatten().map(|at| at.host);
    hosts.chain(interface).filter(|host| is_name(host)).collect()
}

/// The resolved `endpoint` and `control` of a channel. Shared publishers and spies find a
/// publication by these two addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Addresses {
    endpoint: Option<SocketAddr>,
    control: Option<SocketAddr>,
}

impl Addresses {
    pub fn of(channel: &Channel, names: &Resolved) -> Result<Self> {
        let find = |address: &Address| {
            let found = names.one(address)?;
            if needs_scope(found.ip()) && scope(found) == 0 {
                let (ip, port) = (found.ip(), found.port());
                let problem =
                    format!("a link-local address needs its device, as in [{ip}%eth0]:{port}");
                return Err(Refusal::channel(channel, &problem));
            }
            Ok(found)
        };
        Ok(Self {
            endpoint: channel.options().endpoint.as_ref().map(find).transpose()?,
            control: channel.options().control.as_ref().map(find).transpose()?,
        })
    }

    /// The socket that a publication sends from, and its destinations.
    pub fn sending(
        self,
        channel: &Channel,
        names: &Resolved,
    ) -> Result<(SocketSpec, Destinations)> {
        if self.endpoint.is_some_and(|to| to.port() == 0 || to.ip().is_unspecified()) {
            let problem = "a publisher needs the receiver's own address and port";
            return Err(Refusal::channel(channel, problem));
        }
        if let Some(data) = self.endpoint.filter(|endpoint| endpoint.ip().is_multicast()) {
            let (spec, _) = multicast(Direction::Send, data, channel, names)?;
            // The socket knows the device. An index in the address would outlive that device.
            return Ok((spec, Destinations::Multicast(SocketAddr::new(data.ip(), data.port()))));
        }
        let destinations = match (channel.options().control_mode, self.endpoint) {
            (Some(ControlMode::Dynamic), _) => Destinations::Dynamic,
            (Some(ControlMode::Manual), first) => Destinations::Manual(Vec::from_iter(first)),
            (None, Some(endpoint)) => Destinations::Unicast(endpoint),
            (None, None) => {
                let problem = "control= needs an endpoint or a control-mode";
                return Err(Refusal::channel(channel, problem));
            }
        };
        let like = self.endpoint.map_or(IpAddr::from([0; 4]), |endpoint| endpoint.ip());
        let bind =
            self.control.map_or_else(|| interface(channel, like, names).map(|(at, _)| at), Ok)?;
        let peer = if let Destinations::Unicast(peer) = destinations { Some(peer) } else { None };
        Ok((SocketSpec { direction: Direction::Send, bind, peer, group: None }, destinations))
    }

    /// The socket that a subscription listens on.
    pub fn receiving(self, channel: &Channel, names: &Resolved) -> Result<SocketSpec> {
        let bind = match (self.endpoint, self.control) {
            (Some(data), _) if data.ip().is_multicast() => {
                let (spec, control) = multicast(Direction::Receive, data, channel, names)?;
                return Ok(SocketSpec { peer: Some(control), ..spec });
            }
            (Some(endpoint), _) => endpoint,
            (None, Some(control)) => interface(channel, control.ip(), names)?.0,
            (None, None) => {
                return Err(Refusal::channel(channel, "a subscription needs an address"));
            }
        };
        Ok(SocketSpec { direction: Direction::Receive, bind, peer: self.control, group: None })
    }
}

/// The socket for the sending or receiving side of a multicast group, and the group's control
/// address.
fn multicast(
    direction: Direction,
    data: SocketAddr,
    channel: &Channel,
    names: &Resolved,
) -> Result<(SocketSpec, SocketAddr)> {
    let (last, next): (u8, IpAddr) = match data.ip() {
        IpAddr::V4(ip) => (ip.octets()[3], Ipv4Addr::from_bits(ip.to_bits() + 1).into()),
        IpAddr::V6(ip) => {
            (ip.octets()[15], Ipv6Addr::from_bits(ip.to_bits().wrapping_add(1)).into())
        }
    };
    if last % 2 == 0 || last == 255 || data.port() == 0 {
        let problem = "a multicast address needs a port, and an odd last byte below 255: the next address carries control";
        return Err(Refusal::channel(channel, problem));
    }
    let (local, index) = interface(channel, data.ip(), names)?;
    let index = if index == 0 { scope(data) } else { index };
    let joined = if direction == Direction::Send { next } else { data.ip() };
    let bind = SocketAddr::new(SocketSpec::wildcard(joined), data.port());
    let group = Some(Membership { group: joined, interface: local.ip(), index });
    Ok((SocketSpec { direction, bind, peer: None, group }, SocketAddr::new(next, data.port())))
}

/// The local address and device index that `interface=` names, in the family of `like`.
fn interface(channel: &Channel, like: IpAddr, names: &Resolved) -> Result<(SocketAddr, u32)> {
    let devices = || {
        if_addrs::get_if_addrs().map(Vec::into_iter).map_err(|error| {
            Refusal::resources(format!("cannot list this host's interfaces: {error}"))
        })
    };
    // Of several that match, one that works is preferred, and then the one in use.
    let rank =
        |device: &if_addrs::Interface| (!device.is_oper_up(), Some(device.ip()) != names.in_use);
    let (found, port, wanted) = match &channel.options().interface {
        None => return Ok((SocketAddr::new(SocketSpec::wildcard(like), 0), 0)),
        Some(Interface::Name { name, port }) => (
            devices()?
                .filter(|device| device.name == *name && device.ip().is_ipv4() == like.is_ipv4())
                .min_by_key(|device| (needs_scope(device.ip()) != needs_scope(like), rank(device))),
            *port,
            format!("{{{name}}}"),
        ),
        Some(Interface::Address { host, port, prefix }) => {
            let wanted = names.one(&Address { host: host.clone(), port: *port })?;
            let found = devices()?
                .filter(|device| scope(wanted) == 0 || device.index == Some(scope(wanted)))
                .filter(|device| in_subnet(device.ip(), wanted.ip(), *prefix))
                .min_by_key(rank);
            // Any address of the loopback range can be bound, and so can the wildcard.
            if found.is_none() && prefix.is_none() {
                return Ok((wanted, 0));
            }
            (found, *port, prefix.map_or(host.clone(), |prefix| format!("{host}/{prefix}")))
        }
    };
    let device = found.ok_or_else(|| {
        Refusal::address(format!("no interface of this host matches {wanted:?}; see `ip address`"))
    })?;
    let index = device.index.unwrap_or(0);
    let local = match device.ip() {
        IpAddr::V6(ip) if needs_scope(ip.into()) => SocketAddrV6::new(ip, port, 0, index).into(),
        ip => SocketAddr::new(ip, port),
    };
    Ok((local, index))
}

/// Whether an address is link-local IPv6, which is ambiguous without a device.
fn needs_scope(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(ip) if ip.is_unicast_link_local())
}

/// The index of the device that follows `%` in an address, or 0.
fn scope(address: SocketAddr) -> u32 {
    if let SocketAddr::V6(address) = address { address.scope_id() } else { 0 }
}

fn in_subnet(address: IpAddr, subnet: IpAddr, prefix: Option<u8>) -> bool {
    let (same, width) = match (address, subnet) {
        (IpAddr::V4(a), IpAddr::V4(b)) => ((a.to_bits() ^ b.to_bits()).leading_zeros(), 32),
        (IpAddr::V6(a), IpAddr::V6(b)) => ((a.to_bits() ^ b.to_bits()).leading_zeros(), 128),
        _ => return false,
    };
    same >= prefix.map_or(width, u32::from)
}
