//! The addresses of nodes: host names, and the two families of IP.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use termline_client::service::Address;

use super::{Node, Topology};

impl Node {
    /// The node's address, unless that takes a look-up.
    pub fn literal_address(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.address.host.parse().ok()?, self.address.port))
    }

    /// Whether the node's address is IPv6. A host name does not tell.
    pub fn is_ipv6(&self) -> Option<bool> {
        let ip = self.address.host.split('%').next()?;
        ip.parse::<IpAddr>().ok().map(|ip| ip.is_ipv6())
    }

    /// Every address of the node, IPv4 first so that all nodes choose alike. It blocks for as long as
    /// the resolver takes.
    pub fn look_up(&self) -> Result<Vec<SocketAddr>, String> {
        let Address { host, port } = &self.address;
        let found = (host.as_str(), *port).to_socket_addrs();
        let found = found.map_err(|error| format!("cannot find the host {host:?}: {error}"))?;
        let mut found = Vec::from_iter(found);
        found.sort_by_key(SocketAddr::is_ipv6);
        Ok(found)
    }
}

impl Topology {
    /// Whether the mesh uses IPv6, if any node's address tells.
    pub(crate) fn is_ipv6(&self) -> Option<bool> {
        self.nodes.iter().find_map(Node::is_ipv6)
    }

    /// Looks up every host name, and describes each failure.
    #[doc(hidden)]
    pub fn unresolved(&self) -> Vec<String> {
        let failure = |node: &Node| Some(format!("node {}: {}", node.name, node.look_up().err()?));
        self.nodes.iter().filter_map(failure).collect()
    }
}

/// The one spelling of an address, so that equal addresses compare equal.
pub(super) fn normalized(Address { host, port }: Address) -> Address {
    let host = match host.parse::<IpAddr>() {
        Ok(ip) => ip.to_canonical().to_string(),
        // The name of a device follows.
        Err(_) if host.contains('%') => host,
        Err(_) => host.to_ascii_lowercase(),
    };
    Address { host, port }
}

/// Whether `host` could ever resolve. A mistyped IP address could not.
pub(super) fn is_host_name(host: &str) -> bool {
    // The resolver reads short forms such as 127.1, but nothing with four numbers is one of those.
    let numbers = host.split('.').map(|part| part.chars().all(|c| c.is_ascii_digit()));
    let mistyped = numbers.clone().count() >= 4 && numbers.clone().all(|numeric| numeric);
    !mistyped && host.chars().all(|c| c.is_alphanumeric() || "-._".contains(c))
}

/// `address` as a socket at `own` sees it. An IPv6 socket sees IPv4 addresses in their mapped form.
pub(crate) fn in_family_of(own: SocketAddr, address: SocketAddr) -> SocketAddr {
    match address {
        SocketAddr::V4(v4) if own.is_ipv6() => (v4.ip().to_ipv6_mapped(), v4.port()).into(),
        _ => address,
    }
}

/// The reverse of [`in_family_of`].
pub(crate) fn unmapped(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip @ IpAddr::V4(_) => SocketAddr::new(ip, address.port()),
        IpAddr::V6(_) => address,
    }
}
