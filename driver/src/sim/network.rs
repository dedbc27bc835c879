//! One-way links that delay, queue, lose, duplicate and reorder.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use super::host::{CONTROL_GROUP, DATA_GROUP, ENDPOINT, SENDING, moved_address, place_of};
use super::node::{CONTROL, MESH, PATH_CHECK, PORT_OFFSET, id, note_in};
use super::{START, memory, release};
use crate::protocol::mesh::as_first_release;
use crate::protocol::wire::{self, Frame};
use crate::protocol::{Part, Peer, SocketId, Time, Wire};

/// The Ethernet, IP and UDP headers, which take up the link too.
const OVERHEAD: usize = 42;
/// The tag of a packet for a neighbour itself.
const DIRECT: u8 = 3;

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub delay: Duration,
    /// Bytes per second, and how long a queue may grow.
    pub bandwidth: Option<(f64, Duration)>,
    pub loss: f64,
    /// The chance that a burst of loss begins, and its mean length.
    pub burst: (f64, f64),
    pub duplication: f64,
    /// The chance of being held up, and the longest hold-up.
    pub reordering: (f64, Duration),
    /// When nothing gets through, counted from the start.
    pub cuts: Vec<Range<Duration>>,
    /// Longer datagrams vanish.
    pub mtu: Option<usize>,
    /// The longest datagram that the sender's route is known to take.
    pub route: Option<usize>,
    pub state: LinkState,
}

#[derive(Clone, Debug, Default)]
pub struct LinkState {
    free_at: Time,
    in_burst: bool,
    /// Bytes of data datagrams.
    pub offered: usize,
    pub dropped: usize,
    pub longest_queue: Duration,
}

impl Link {
    pub fn with_delay(delay: Duration) -> Self {
        Self { delay, ..Self::default() }
    }

    /// When the datagram arrives, if it does.
    fn carry(&mut self, length: usize, now: Time, rng: &mut fastrand::Rng) -> Option<Time> {
        let state = &mut self.state;
        let mut leaves = now;
        if let Some((rate, queue)) = self.bandwidth {
            if state.free_at - now > queue {
                return None;
            }
            state.longest_queue = state.longest_queue.max(state.free_at - now);
            leaves =
                state.free_at.max(now) + Duration::from_secs_f64((length + OVERHEAD) as f64 / rate);
            state.free_at = leaves;
        }
        state.in_burst =
            rng.f64() < if state.in_burst { 1.0 - 1.0 / self.burst.1 } else { self.burst.0 };
        let cut = self.cuts.iter().any(|cut| cut.contains(&(now - START)));
        let lost = cut
            || state.in_burst
            || rng.f64() < self.loss
            || self.mtu.is_some_and(|mtu| length > mtu);
        let late = if rng.f64() < self.reordering.0 { rng.f64() } else { 0.0 };
        (!lost).then(|| leaves + self.delay + self.reordering.1.mul_f64(late))
    }
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub host: usize,
    pub socket: SocketId,
    pub from: SocketAddr,
    pub bytes: Vec<u8>,
}

/// Sees each datagram with the host that it is for, and returns whether to drop it.
pub type Filter = Box<dyn FnMut(&Frame, usize) -> bool>;

pub struct Network {
    /// The way into each host. Whoever sends to one host shares that link.
    pub links: Vec<Link>,
    /// In a mesh, these take the place of `links`: one for each host and neighbour that it sends to.
    pub pairs: BTreeMap<(usize, usize), Link>,
    /// The hosts that run the first release.
    pub released: BTreeSet<usize>,
    pub filter: Option<Filter>,
    /// Whether binds, answers and unbinds vanish, while hellos get through.
    pub drops_signals: bool,
    /// The addresses whose own network is cut, both ways.
    pub unplugged: BTreeSet<SocketAddr>,
    /// How many times each socket of a host has changed its address.
    moves: BTreeMap<(usize, SocketId), u8>,
    /// If set, it gets a copy of every datagram, even of those that are then lost.
    pub overheard: Option<Vec<Packet>>,
    in_flight: BTreeMap<(Time, u64), Packet>,
    count: u64,
    rng: fastrand::Rng,
}

impl Network {
    pub fn new(hosts: usize, rng: fastrand::Rng) -> Self {
        let links = vec![Link::with_delay(Duration::from_micros(500)); hosts];
        let pairs = BTreeMap::new();
        Self {
            links,
            pairs,
            released: BTreeSet::new(),
            filter: None,
            drops_signals: false,
            unplugged: BTreeSet::new(),
            moves: BTreeMap::new(),
            overheard: None,
            in_flight: BTreeMap::new(),
            count: 0,
            rng,
        }
    }

    /// Gives a socket a new address, as a NAT or DHCP does. Datagrams for its former address vanish.
    pub fn change_address(&mut self, host: usize, socket: SocketId) {
        *self.moves.entry((host, socket)).or_default() += 1;
    }

    /// Gives every socket its first address again.
    pub fn restore_addresses(&mut self) {
        self.moves.clear();
    }

    /// The address that a socket has now.
    pub fn address_of(&self, host: usize, socket: SocketId) -> SocketAddr {
        moved_address(host, socket, self.moves.get(&(host, socket)).copied().unwrap_or(0))
    }

    pub fn next_arrival(&self) -> Time {
        self.in_flight.first_key_value().map_or(Time::NEVER, |(&(time, _), _)| time)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<Packet> {
        self.in_flight
            .first_entry()
            .filter(|entry| entry.key().0 <= now)
            .map(|entry| entry.remove())
    }

    pub fn send(&mut self, from: SocketAddr, to: SocketAddr, bytes: &[u8], now: Time) {
        let former = place_of(to).is_some_and(|(host, socket)| self.address_of(host, socket) != to);
        if (former && from != to) || self.unplugged.contains(&from) || self.unplugged.contains(&to)
        {
            return;
        }
        let (hosts, socket) = match to {
            // Host 0 publishes to the group, and the others subscribe.
            DATA_GROUP => (1..self.links.len(), ENDPOINT),
            CONTROL_GROUP => (0..1, SENDING),
            _ => place_of(to).map_or((0..0, ENDPOINT), |(host, socket)| (host..host + 1, socket)),
        };
        let sender = place_of(from).filter(|&(_, socket)| socket == MESH).map(|(host, _)| host);
        // A stranger who has copied a node's hello can draw a challenge.
        let checks_path = bytes.strip_prefix(CONTROL).and_then(<[u8]>::first) == Some(&PATH_CHECK);
        assert!(
            sender.is_none() || socket == MESH || checks_path,
            "{from} sends to {to}, which is no node"
        );
        let (prefix, rest) = bytes.split_at(if sender.is_some() { 8 } else { 0 });
        if self.drops_signals && prefix == CONTROL && rest.first() == Some(&DIRECT) {
            return;
        }
        let frame = wire::parse(rest).filter(|_| prefix != CONTROL);
        let data = if frame.as_ref().is_some_and(is_data) { bytes.len() } else { 0 };
        let from_release = place_of(from).is_some_and(|(host, _)| self.released.contains(&host));
        for host in hosts {
            let old = from_release || self.released.contains(&host);
            if old && matches!(frame, Some(Frame::Slice(_))) {
                // A group cannot know of a member that has yet to answer, and a forged status can
                // claim anything.
                let excused = to == DATA_GROUP || self.overheard.is_some();
                assert!(excused, "{from} sends a slice to {to}, and one runs the first release");
                continue;
            }
            if self.released.contains(&host) && frame.is_some() && release::ignores(rest) {
                continue;
            }
            let mut downgraded =
                (old && frame.is_some()).then(|| release::downgrade(rest)).flatten();
            if old && prefix == CONTROL {
                let Some(mut known) = as_first_release(rest) else { continue };
                // The first release sends no notes, and to it their port is like any other.
                match note_in(bytes) {
                    Some((from, _)) if self.released.iter().any(|&it| id(it) == from) => continue,
                    Some((_, to)) if self.released.contains(&host) && to == id(host) => {
                        known[PORT_OFFSET - CONTROL.len() + "termline.notes.".len()] = b'0';
                    }
                    _ => {}
                }
                downgraded = Some(known);
            }
            let bytes = &[prefix, downgraded.as_deref().unwrap_or(rest)].concat()[..];
            if let Some(overheard) = &mut self.overheard {
                overheard.push(Packet { host, socket, from, bytes: bytes.into() });
            }
            let filtered = self
                .filter
                .as_mut()
                .zip(frame.as_ref())
                .is_some_and(|(filter, frame)| filter(frame, host));
            let link = match sender {
                Some(sender) => self.pairs.get_mut(&(sender, host)).expect("only to neighbours"),
                None => &mut self.links[host],
            };
            for _ in 0..1 + usize::from(self.rng.f64() < link.duplication) {
                link.state.offered += data;
                match link.carry(bytes.len(), now, &mut self.rng).filter(|_| !filtered) {
                    Some(arrival) => {
                        self.count += 1;
                        let packet = Packet { host, socket, from, bytes: bytes.into() };
                        self.in_flight.insert((arrival, self.count), packet);
                    }
                    None => link.state.dropped += data,
                }
            }
        }
    }
}

/// The network as one host sees it at one instant.
pub struct Port<'a> {
    pub network: &'a mut Network,
    pub host: usize,
    pub now: Time,
}

impl Wire for Port<'_> {
    fn route_mtu(&self, socket: SocketId, to: SocketAddr) -> Option<usize> {
        let host = place_of(to).map_or(1, |(host, _)| host);
        let pair = self.network.pairs.get(&(self.host, host)).filter(|_| socket == MESH);
        pair.or(self.network.links.get(host))?.route
    }

    fn send(&mut self, socket: SocketId, to: Peer, parts: &mut dyn Iterator<Item = Part>) -> usize {
        // What a node sends to itself passes no NAT.
        let looped = socket == MESH && to.address == super::host::address(self.host, socket);
        let from = if looped { to.address } else { self.network.address_of(self.host, socket) };
        let send = |bytes: &Vec<u8>| self.network.send(from, to.address, bytes, self.now);
        memory::uncounted(|| datagrams(parts).inspect(send).count())
    }
}

/// Joins `parts` into their datagrams.
pub(crate) fn datagrams<'a>(
    parts: impl Iterator<Item = Part<'a>>,
) -> impl Iterator<Item = Vec<u8>> {
    let mut datagram = Vec::new();
    parts.filter_map(move |Part { bytes, last }| {
        datagram.extend_from_slice(bytes);
        last.then(|| std::mem::take(&mut datagram))
    })
}

/// Whether `frame` carries messages, in either form.
pub fn is_data(frame: &Frame) -> bool {
    matches!(frame, Frame::Data(_) | Frame::Slice(_))
}
