//! Asking the kernel how it would send a socket's datagrams to a peer.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use rustix::net::sockopt;

use super::packet::{ETHERNET, Headers, Layout, UDP};
use super::queue::MAX_PACKET;
use super::routes::{Route, Way};
use super::{Device, Mac};
use crate::net::netlink::{self, family_and_bytes};
use crate::net::route::probe_at;
use crate::net::{Socket, SocketSpec, is_outage};
use crate::protocol::Peer;

// From linux/rtnetlink.h and linux/neighbour.h.
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_IP_PROTO: u16 = 27;
const RTA_SPORT: u16 = 28;
const RTA_DPORT: u16 = 29;
/// The length of `struct ndmsg`.
const NEIGHBOUR: usize = 12;

/// The states in which a neighbour's address may be used. A stale one is not among them: the kernel
/// checks a stale address only once it has sent something there itself.
const USABLE: u16 =
    libc::NUD_REACHABLE | libc::NUD_DELAY | libc::NUD_PROBE | libc::NUD_PERMANENT | libc::NUD_NOARP;

/// How the datagrams of `socket` reach `to`. Where the kernel has no route, they are left to the
/// socket, which reports the error.
pub(crate) fn find_way(device: &Device, socket: &Socket, to: Peer) -> io::Result<Way> {
    let ip = to.address.ip().to_canonical();
    let source = to.local.unwrap_or(socket.address.ip()).to_canonical();
    let source = if source.is_unspecified() { SocketSpec::wildcard(ip) } else { source };
    let elsewhere = |address| matches!(address, SocketAddr::V6(it) if ![0, device.index].contains(&it.scope_id()));
    if source.is_ipv4() != ip.is_ipv4() || elsewhere(to.address) || elsewhere(socket.address) {
        return Ok(Way::Elsewhere);
    }
    let on_device = |ip, port| match ip {
        IpAddr::V6(ip) if ip.is_unicast_link_local() => {
            SocketAddrV6::new(ip, port, 0, device.index).into()
        }
        _ => SocketAddr::new(ip, port),
    };
    let to = on_device(ip, to.address.port());

    // A connected socket tells the source address, the path's MTU and the hop limit.
    let probe = match probe_at(on_device(source, 0)) {
        Err(error) if is_outage(&error) => return Ok(Way::Elsewhere),
        probe => probe?,
    };
    if probe.connect(&to.into()).is_err() {
        return Ok(Way::Elsewhere);
    }
    let source = probe.local_addr()?.as_socket().map_or(source, |address| address.ip());
    let from = on_device(source, socket.address.port());
    let (mtu, hop_limit) = match ip {
        IpAddr::V4(_) => (sockopt::ip_mtu(&probe)?, probe.ttl_v4()?),
        IpAddr::V6(_) => (sockopt::ipv6_mtu(&probe)?, probe.unicast_hops_v6()?),
    };

    let Some(next_hop) = next_hop(device, from, to)? else { return Ok(Way::Elsewhere) };
    let Some(mac) = neighbour(device, next_hop)? else { return Ok(Way::Unresolved) };
    let longest = MAX_PACKET.min(ETHERNET + mtu as usize).saturating_sub(Layout::of(ip).payload());
    let headers = Headers::new((device.mac, from), (mac, to), hop_limit as u8);
    Ok(headers.map_or(Way::Elsewhere, |headers| Way::Direct(Route { headers, longest })))
}

/// The router or the peer to which the route leads, if it is a plain route through `device`.
fn next_hop(device: &Device, from: SocketAddr, to: SocketAddr) -> io::Result<Option<IpAddr>> {
    let ((family, source), (_, destination)) =
        (family_and_bytes(from.ip()), family_and_bytes(to.ip()));
    let mut header = [0; netlink::ROUTE];
    let bits = 8 * source.len() as u8;
    header[..3].copy_from_slice(&[family, bits, bits]);
    let scope = |address| if let SocketAddr::V6(it) = address { it.scope_id() } else { 0 };
    // Rules and multipath routes can depend on the protocol and the ports.
    let attributes: [(u16, &[u8]); 6] = [
        (libc::RTA_SRC, &source),
        (libc::RTA_DST, &destination),
        (libc::RTA_OIF, &scope(to).max(scope(from)).to_ne_bytes()),
        (RTA_IP_PROTO, &[UDP]),
        (RTA_SPORT, &from.port().to_be_bytes()),
        (RTA_DPORT, &to.port().to_be_bytes()),
    ];
    let Ok(route) = netlink::ask(libc::RTM_GETROUTE, header, &attributes)? else { return Ok(None) };
    let [_, _, _, _, _, _, _, kind, ..] = route.header;
    if kind != libc::RTN_UNICAST
        || route.attribute(libc::RTA_OIF) != Some(&device.index.to_ne_bytes())
        || route.attribute(RTA_ENCAP).is_some()
    {
        return Ok(None);
    }
    // A router of the other family is given with that family in front.
    let via = route.attribute(RTA_VIA).and_then(|via| via.get(2..));
    let Some(router) = route.attribute(libc::RTA_GATEWAY).or(via) else { return Ok(Some(to.ip())) };
    let v4 = <[u8; 4]>::try_from(router).map(IpAddr::from);
    Ok(v4.or_else(|_| <[u8; 16]>::try_from(router).map(IpAddr::from)).ok())
}

fn neighbour(device: &Device, ip: IpAddr) -> io::Result<Option<Mac>> {
    let (mut header, (family, address)) = ([0; NEIGHBOUR], family_and_bytes(ip));
    header[0] = family;
    header[4..8].copy_from_slice(&device.index.to_ne_bytes());
    let entry = match netlink::ask(libc::RTM_GETNEIGH, header, &[(libc::NDA_DST, &address)])? {
        Err(error) if error.kind() == io::ErrorKind::NotFound || is_outage(&error) => {
            return Ok(None);
        }
        entry => entry?,
    };
    let state = u16::from_ne_bytes([entry.header[8], entry.header[9]]);
    let mac = entry.attribute(libc::NDA_LLADDR).and_then(|mac| mac.try_into().ok());
    Ok(mac.filter(|_| state & USABLE != 0))
}
