//! Where a node listens: at `--bind`, at its address in the topology if this host has that, or else on
//! all addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use crate::Topology;
use crate::net::SocketSpec;
use crate::topology::{Node, in_family_of};

/// How long the start waits for the node's own name.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
/// Debian gives a host's own name this address, which no other host can reach.
const OWN_NAME: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 1, 1));

/// The place of a node's socket.
pub(super) struct Listening {
    pub bind: SocketAddr,
    /// Whether the neighbours' addresses must be IPv6 or IPv4. `None` allows both.
    pub ipv6: Option<bool>,
    /// Why the node listens on all addresses, if it was not told to.
    pub reason: Option<String>,
}

impl Listening {
    pub fn choose(node: &Node, topology: &Topology, bind: Option<SocketAddr>) -> Self {
        let ipv6 = topology.is_ipv6();
        if let Some(bind) = bind {
            let both = bind.is_ipv6() && bind.ip().is_unspecified();
            return Self {
                bind,
                ipv6: if both { ipv6 } else { Some(bind.is_ipv6()) },
                reason: None,
            };
        }
        let (ipv6, reason) = match own_address(node, ipv6) {
            Ok(bind) if is_local(bind) => {
                return Self { bind, ipv6: Some(bind.is_ipv6()), reason: None };
            }
            Ok(other) => {
                (Some(other.is_ipv6()), format!("{} is not an address of this host", other.ip()))
            }
            Err(problem) => (ipv6, problem),
        };
        // An IPv6 socket takes IPv4 too, if the host has IPv6 at all.
        let any = SocketAddr::from((Ipv6Addr::UNSPECIFIED, node.address.port));
        match ipv6.unwrap_or_else(|| UdpSocket::bind((any.ip(), 0)).is_ok()) {
            true => Self { bind: any, ipv6, reason: Some(reason) },
            false => {
                let bind = (Ipv4Addr::UNSPECIFIED, any.port()).into();
                Self { bind, ipv6: Some(false), reason: Some(reason) }
            }
        }
    }
}

/// Checks that a socket at `bind` could serve `topology`.
pub(crate) fn check_bind(bind: SocketAddr, topology: &Topology) -> Result<(), String> {
    let both = bind.is_ipv6() && bind.ip().is_unspecified();
    if bind.port() == 0 || bind.ip().is_multicast() {
        Err(format!("neighbours cannot send to {bind}; bind to a port of this host"))
    } else if !both && topology.is_ipv6().is_some_and(|ipv6| ipv6 != bind.is_ipv6()) {
        Err(format!("the node binds to {bind}, and the addresses are of the other family; use one"))
    } else {
        Ok(())
    }
}

/// Whether a node that was started as `old`, without `--bind`, also listens where `new` says.
pub(crate) fn listens_at(old: &Node, new: &Node) -> bool {
    if old.address == new.address {
        return true;
    }
    let [before, after] = [old, new].map(|node| own_address(node, None).ok());
    let family = |address: Option<SocketAddr>| address.map(|it| it.is_ipv6());
    let same_family = before.is_none() || after.is_none() || family(before) == family(after);
    let everywhere = before.is_none_or(|address| !is_local(address));
    old.address.port == new.address.port && same_family && (everywhere || before == after)
}

/// Where a socket that is bound to `bound` gets what it sends to itself.
pub(super) fn loop_address(bound: SocketAddr) -> SocketAddr {
    let ipv6 = SocketAddr::from((Ipv6Addr::LOCALHOST, bound.port()));
    match bound.ip() {
        ip if ip != SocketSpec::wildcard(ip) => bound,
        IpAddr::V6(_) if is_local(ipv6) => ipv6,
        _ => in_family_of(bound, (Ipv4Addr::LOCALHOST, bound.port()).into()),
    }
}

/// Whether a node with this address could be a neighbour of one that listens for the family `ipv6`.
pub(super) fn is_usable(address: &SocketAddr, ipv6: Option<bool>) -> bool {
    let ip = address.ip();
    ipv6.is_none_or(|ipv6| ipv6 == ip.is_ipv6()) && !ip.is_unspecified() && !ip.is_multicast()
}

fn own_address(node: &Node, ipv6: Option<bool>) -> Result<SocketAddr, String> {
    if let Some(address) = node.literal_address() {
        return Ok(address);
    }
    let (host, (reply, answer), asked) =
        (&node.address.host, std::sync::mpsc::channel(), node.clone());
    // The answer is dropped if it comes too late.
    let body = move || drop(reply.send(asked.look_up()));
    let thread = std::thread::Builder::new().name("termline-names".into()).spawn(body);
    thread.map_err(|error| format!("cannot look up {host:?}: {error}"))?;
    let found = answer.recv_timeout(LOOKUP_TIMEOUT);
    let found = found.map_err(|_| format!("the resolver is slow to find {host:?}"))??;
    let usable = found.into_iter().find(|it| is_usable(it, ipv6) && it.ip() != OWN_NAME);
    usable.ok_or_else(|| format!("{host:?} has no address that the other nodes can use"))
}

/// Any failure but that of the address itself is left for the real socket to report.
fn is_local(mut address: SocketAddr) -> bool {
    address.set_port(0);
    !UdpSocket::bind(address).is_err_and(|error| crate::net::is_outage(&error))
}
