//! Looks up host names. Each look-up has a short-lived thread, so that a slow resolver delays no
//! other request.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use termline_client::control::Request;
use termline_client::service::Address;

use super::node::NeighbourLookup;
use super::{ClientId, Context, Mail, Refusal, Result};
use crate::mailbox::Mailbox;
use crate::net::device_index;
use crate::protocol::Command;

const MAX_LOOKUPS: usize = 64;
/// How often the names of silent peers are looked up again.
const REFRESH: Duration = Duration::from_secs(5);
/// A change of the network starts a refresh even while earlier ones wait for a resolver that was out
/// of reach, up to this many at once.
const MAX_REFRESHES: usize = 4;

/// What a look-up is for.
pub(crate) enum Lookup {
    Request(ClientId, Request),
    Refresh,
    /// The recordings that wait for their addresses.
    Recordings,
    Neighbour(NeighbourLookup),
}

/// The addresses of some hosts, or why there are none.
#[derive(Clone, Default)]
pub(crate) struct Resolved {
    hosts: Vec<(String, Result<Vec<SocketAddr>, String>)>,
    /// The local address that `interface=` has stood for so far, if any.
    pub(super) in_use: Option<IpAddr>,
}

impl Resolved {
    /// Looks up `hosts`, and blocks for as long as the resolver takes.
    pub(super) fn find(hosts: Vec<String>) -> Self {
        let find = |host: String| {
            let found = (host.as_str(), 0).to_socket_addrs();
            (host, found.map(Iterator::collect).map_err(|error| error.to_string()))
        };
        Self { hosts: hosts.into_iter().map(find).collect(), in_use: None }
    }

    /// Every socket address that `address` resolves to. IPv4 comes first, so that all hosts choose
    /// alike.
    pub(super) fn all(&self, Address { host, port }: &Address) -> Result<Vec<SocketAddr>> {
        if let Ok(ip) = host.parse::<IpAddr>() {
            return Ok(vec![SocketAddr::new(ip, *port)]);
        }
        if let Some((ip, device)) = split_scope(host) {
            let index = device_index(device).or_else(|error| device.parse().map_err(|_| error));
            let index = index.map_err(|error| {
                Refusal::address(format!(
                    "cannot find the device of {host:?}: {error}; see `ip link`"
                ))
            })?;
            return Ok(vec![SocketAddrV6::new(ip, *port, 0, index).into()]);
        }
        let found =
            self.hosts.iter().find(|(name, _)| name == host).map(|(_, found)| found.clone());
        let mut addresses =
            found.unwrap_or(Err("it was not looked up".into())).map_err(|cause| {
                Refusal::address(format!(
                    "cannot find the host {host:?}: {cause}; check its spelling"
                ))
            })?;
        addresses.iter_mut().for_each(|address| address.set_port(*port));
        addresses.sort_by_key(SocketAddr::is_ipv6);
        Ok(addresses)
    }

    pub(super) fn one(&self, address: &Address) -> Result<SocketAddr> {
        let first = self.all(address)?.first().copied();
        first.ok_or_else(|| Refusal::address(format!("{address} has no address")))
    }

    /// Whether `host` was looked up, with or without success.
    pub(super) fn has(&self, host: &str) -> bool {
        self.hosts.iter().any(|(name, _)| name == host)
    }

    /// Takes over the addresses of those `hosts` that have moved in `newer`, and returns whether any
    /// has.
    pub(super) fn follow(&mut self, hosts: &[String], newer: &Self) -> bool {
        let mut any = false;
        for host in hosts {
            let name = Address { host: host.clone(), port: 0 };
            let moved = self.one(&name).ok().and_then(|current| newer.moved(&name, current));
            let Some(moved) = moved else { continue };
            self.hosts.retain(|(other, _)| other != host);
            self.hosts.push((name.host, Ok(vec![moved])));
            any = true;
        }
        any
    }

    /// The new address of `name`, if the name no longer resolves to `current`.
    pub(super) fn moved(&self, name: &Address, current: SocketAddr) -> Option<SocketAddr> {
        let all = self.all(name).ok().filter(|all| !all.contains(&current))?;
        all.into_iter().find(|address| address.is_ipv4() == current.is_ipv4())
    }
}

/// Whether `host` needs the resolver.
pub(super) fn is_name(host: &str) -> bool {
    host.parse::<IpAddr>().is_err() && split_scope(host).is_none()
}

/// The parts of a host such as `fe80::1%eth0`. The device's index is found anew at each use, because
/// it changes when the device is made again.
fn split_scope(host: &str) -> Option<(Ipv6Addr, &str)> {
    let (ip, device) = host.split_once('%')?;
    let scoped = |ip: &Ipv6Addr| ip.is_unicast_link_local() || ip.is_multicast();
    Some((ip.parse().ok().filter(scoped)?, device))
}

pub(super) struct Names {
    mailbox: Arc<Mailbox<Mail>>,
    running: usize,
    /// How many of those are refreshes.
    refreshes: usize,
    /// When to look names up again, if any names are in use.
    refresh_at: Option<Instant>,
}

impl Names {
    pub fn new(mailbox: Arc<Mailbox<Mail>>) -> Self {
        Self { mailbox, running: 0, refreshes: 0, refresh_at: None }
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.refresh_at.map(|at| at.saturating_duration_since(Instant::now()))
    }

    /// Starts looking up `hosts`. The outcome comes as [`Mail::Resolved`].
    pub fn look_up(&mut self, hosts: Vec<String>, lookup: Lookup) -> Result<()> {
        if self.running >= MAX_LOOKUPS {
            let message =
                format!("{MAX_LOOKUPS} name look-ups are under way; try again, or give an address");
            return Err(Refusal::limit(message));
        }
        let mailbox = Arc::clone(&self.mailbox);
        let body = move || mailbox.put(Mail::Resolved(lookup, Resolved::find(hosts)));
        let thread = std::thread::Builder::new().name("termline-names".into()).spawn(body);
        thread.map_err(|error| Refusal::resources(format!("cannot look up a name: {error}")))?;
        self.running += 1;
        Ok(())
    }

    /// Notes that a look-up has ended.
    pub fn on_finished(&mut self, lookup: &Lookup) {
        self.running -= 1;
        self.refreshes -= usize::from(matches!(lookup, Lookup::Refresh));
        self.refresh_at.get_or_insert_with(|| Instant::now() + REFRESH);
    }

    /// Makes the next refresh due at once.
    pub fn refresh_now(&mut self) {
        self.refresh_at = Some(Instant::now());
    }

    /// Looks up the names of peers that are not being heard from, and the names of sockets that wait
    /// for the network, in case they have moved.
    pub fn look_up_silent_peers(&mut self, cx: &Context) {
        if self.timeout() != Some(Duration::ZERO) {
            return;
        }
        let sessions = || cx.sessions.iter().map(|(_, session)| session);
        let heard =
            |socket| sessions().any(|session| session.socket == Some(socket) && session.is_heard());
        let sockets = cx.sockets.named().map(|(socket, host)| (host, heard(socket)));
        let waiting = cx.sockets.awaited_hosts().map(|host| (host, false));
        // The conductor does not know which of several destinations is silent, so it looks up all
        // of them.
        let destinations = sessions()
            .flat_map(|session| &session.destinations)
            .map(|(name, _)| (&name.host, false));
        let named: Vec<_> =
            sockets.chain(waiting).chain(destinations).filter(|(host, _)| is_name(host)).collect();
        let mut hosts: Vec<_> =
            named.iter().filter(|(_, heard)| !heard).map(|&(host, _)| host.clone()).collect();
        hosts.sort();
        hosts.dedup();
        // If a look-up starts, `on_finished` schedules the next one.
        let in_use = !named.is_empty();
        let wanted = !hosts.is_empty() && self.refreshes < MAX_REFRESHES;
        let started = wanted && self.look_up(hosts, Lookup::Refresh).is_ok();
        self.refreshes += usize::from(started);
        self.refresh_at = (in_use && !started).then(|| Instant::now() + REFRESH);
    }
}

/// Redirects the sockets and manual destinations whose names now have other addresses.
pub(super) fn follow_moves(cx: &mut Context, resolved: &Resolved) {
    let moved = cx.sockets.follow_names(resolved);
    cx.renew_sockets(moved);
    for session in cx.sessions.iter_mut() {
        let Some(key) = session.protocol_key() else { continue };
        for (name, current) in &mut session.destinations {
            let Some(moved) = resolved.moved(name, *current) else { continue };
            let from = std::mem::replace(current, moved);
            cx.sockets.command(key.socket, Command::MoveDestination { key, from, to: moved });
        }
    }
}
