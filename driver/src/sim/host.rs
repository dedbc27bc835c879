//! One machine: a transport, its applications, and a conductor that refuses only huge logs.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use termline_log::{Bell, ImageWriter, Log, LogKind, LogParams, StreamId, Tap};

use super::apps::{Publisher, Subscriber, Traffic};
use super::network::{Network, Packet, Port};
use super::node::{MESH, Node};
use super::{Stream, memory};
use crate::counters::{Counter, Counters};
use crate::protocol::mesh::{MeshCommand, SourceConfig};
use crate::protocol::{
    Command, EndpointConfig, Event, ImageConfig, LogId, NetworkLog, SocketId, Time, Transport,
};

/// Each host has these two sockets.
pub const ENDPOINT: SocketId = SocketId(0);
pub const SENDING: SocketId = SocketId(1);
/// A host that receives over two paths has these too: its other endpoint, and the one that merges both.
pub const SECOND_ENDPOINT: SocketId = SocketId(3);
const MERGER: SocketId = SocketId(4);
pub const DATA_GROUP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 0, 0, 1)), 1);
pub const CONTROL_GROUP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 0, 0, 2)), 1);

/// The heap that a transport may hold beyond its logs: its tables at their limits.
const MAX_HEAP: isize = 1536 << 10;

pub fn address(host: usize, socket: SocketId) -> SocketAddr {
    moved_address(host, socket, 0)
}

/// The address of a socket that has moved this many times.
pub fn moved_address(host: usize, socket: SocketId, moves: u8) -> SocketAddr {
    ([192, 0, 2 + moves, host as u8], socket.0 as u16).into()
}

pub fn place_of(address: SocketAddr) -> Option<(usize, SocketId)> {
    let IpAddr::V4(ip) = address.ip() else { return None };
    let [192, 0, 2..=255, host] = ip.octets() else { return None };
    Some((host.into(), SocketId(address.port().into())))
}

/// The driver's defaults.
pub fn image_config() -> ImageConfig {
    let (buffer, max_message) = (4 << 20, 64 << 20);
    ImageConfig {
        window: None,
        buffer,
        reliable: true,
        rejoin: true,
        history: false,
        timeout: ImageConfig::TIMEOUT,
        tag: None,
        group: None,
        nak_delay: Duration::ZERO,
        max_message,
    }
}

pub struct Host {
    index: usize,
    transport: Transport,
    counters: Arc<Counters>,
    pub commands: Vec<Command>,
    /// The host's node in a mesh, whose socket then takes the place of [`ENDPOINT`].
    pub node: Option<Node>,
    pub inbox: Vec<Packet>,
    /// The logs that the transport has.
    pub logs: Vec<(LogId, Log)>,
    made: u64,
    pub publishers: Vec<Publisher>,
    pub subscribers: Vec<Subscriber>,
    pub warnings: Vec<String>,
    /// The commands that set the host up, which a restart repeats.
    control: Option<SocketAddr>,
    /// Whether subscriptions take their streams from both endpoints.
    pub merges: bool,
    pub streams: Vec<(Stream, Traffic)>,
    subscriptions: Vec<(StreamId, Traffic, ImageConfig)>,
    /// Until when the whole machine stands still.
    pub paused_until: Time,
    /// The longest term of a session that is accepted.
    pub max_term_length: usize,
    /// The heap that the transport may hold beyond its logs.
    pub max_heap: isize,
    /// How often the transport has been woken.
    pub wake_ups: u64,
    wake_at: Time,
    heap: isize,
}

impl Host {
    pub fn new(index: usize, seed: u64) -> Self {
        let counters = Arc::new(Counters::default());
        Self {
            index,
            transport: Transport::new(seed, Arc::clone(&counters)),
            counters,
            commands: vec![Command::Endpoint {
                socket: ENDPOINT,
                config: EndpointConfig::default(),
            }],
            node: None,
            inbox: Vec::new(),
            logs: Vec::new(),
            made: 0,
            publishers: Vec::new(),
            subscribers: Vec::new(),
            warnings: Vec::new(),
            control: None,
            merges: false,
            streams: Vec::new(),
            subscriptions: Vec::new(),
            paused_until: Time(0),
            max_term_length: 16 << 20,
            max_heap: MAX_HEAP,
            wake_ups: 0,
            wake_at: Time(0),
            heap: 0,
        }
    }

    /// Kills the host and starts it again with its subscriptions. Returns the publishers that it
    /// had.
    pub fn restart(&mut self, seed: u64) -> Vec<(Stream, Traffic)> {
        let old = std::mem::replace(self, Self::new(self.index, seed));
        self.merges = old.merges;
        old.node.into_iter().for_each(|node| self.join(node.restarted()));
        old.control.into_iter().for_each(|control| self.answer_to(control));
        for (stream, traffic, config) in old.subscriptions {
            self.subscribe(stream, traffic, config);
        }
        old.streams
    }

    pub fn join(&mut self, node: Node) {
        self.commands.push(Command::Endpoint { socket: MESH, config: EndpointConfig::default() });
        self.commands.push(Command::Join(node.config()));
        self.node = Some(node);
    }

    fn listen(&mut self, stream: StreamId, config: Option<ImageConfig>) {
        let mut socket = if self.node.is_some() { MESH } else { ENDPOINT };
        if self.merges {
            let (into, settings) = (
                config.and(Some(MERGER)),
                EndpointConfig { control: self.control, multicast: false },
            );
            for socket in [MERGER, ENDPOINT, SECOND_ENDPOINT] {
                let config = if socket == MERGER { EndpointConfig::default() } else { settings };
                self.commands.push(Command::Endpoint { socket, config });
            }
            let merge = |socket| Command::Merge { socket, stream, into };
            self.commands.extend([ENDPOINT, SECOND_ENDPOINT].map(merge));
            socket = MERGER;
        }
        self.commands.push(Command::Listen { socket, stream, config });
    }

    /// Closes every subscription, and opens it again.
    pub fn resubscribe(&mut self) {
        for (stream, traffic, config) in self.unsubscribe() {
            self.subscribe(stream, traffic, config);
        }
    }

    pub fn count(&self, counter: Counter) -> u64 {
        self.counters.get(counter)
    }

    /// Sends control frames to `control`: a dynamic publisher, or the control group.
    pub fn answer_to(&mut self, control: SocketAddr) {
        self.control = Some(control);
        let config = EndpointConfig { control: Some(control), multicast: control == CONTROL_GROUP };
        self.commands.push(Command::Endpoint { socket: ENDPOINT, config });
    }

    pub fn publish(&mut self, stream: Stream, traffic: Traffic) {
        self.streams.push((stream.clone(), traffic));
        let Stream { params, config } = stream;
        let (id, tap) = self.open(params, traffic, config.unattended);
        let log = NetworkLog { id, end: tap, gauges: Arc::default() };
        self.commands.push(Command::Send { log, socket: SENDING, config });
    }

    /// Publishes through the mesh.
    pub fn relay(&mut self, params: LogParams, config: SourceConfig, traffic: Traffic) {
        let (id, tap) = self.open(params, traffic, config.unattended);
        let log = NetworkLog { id, end: tap, gauges: Arc::default() };
        self.commands.push(Command::Mesh(MeshCommand::Send { log, config }));
    }

    /// Starts a publication that the transport knows nothing of, as a topic's is at first.
    pub fn publish_locally(&mut self, params: LogParams, traffic: Traffic) -> (LogId, Log) {
        let (id, log) = self.make_log(params);
        self.logs.pop();
        self.publishers.push(Publisher::new(log.clone(), traffic, true));
        (id, log)
    }

    /// Closes every subscription.
    pub fn unsubscribe(&mut self) -> Vec<(StreamId, Traffic, ImageConfig)> {
        self.subscribers.drain(..).for_each(Subscriber::leave);
        let images = self.logs.iter().filter(|(_, log)| log.params().kind == LogKind::Image);
        self.commands.extend(images.map(|&(log, _)| Command::CloseImage { log }));
        let closed = std::mem::take(&mut self.subscriptions);
        closed.iter().for_each(|&(stream, ..)| self.listen(stream, None));
        closed
    }

    fn open(&mut self, params: LogParams, traffic: Traffic, unattended: bool) -> (LogId, Tap) {
        let (id, log) = self.make_log(params);
        self.publishers.push(Publisher::new(log.clone(), traffic, unattended));
        (id, Tap::attach(log).unwrap())
    }

    pub fn subscribe(&mut self, stream: StreamId, traffic: Traffic, config: ImageConfig) {
        self.subscriptions.push((stream, traffic, config));
        self.subscribers.push(Subscriber::new(stream, traffic));
        self.listen(stream, Some(config));
    }

    fn make_log(&mut self, params: LogParams) -> (LogId, Log) {
        self.made += 1;
        let entry = (LogId(self.made), Log::anonymous(params, Some(Bell::new().unwrap())).unwrap());
        self.logs.push(entry.clone());
        entry
    }

    /// Does all that is due, and returns when there is next something to do.
    pub fn turn(&mut self, now: Time, network: &mut Network) -> Time {
        if now < self.paused_until {
            return self.paused_until;
        }
        let woken = !self.inbox.is_empty() || !self.commands.is_empty() || now >= self.wake_at;
        let mut worked =
            self.publishers.iter_mut().fold(false, |worked, app| app.turn(now) | worked);
        worked |= self.subscribers.iter_mut().fold(false, |worked, app| app.turn(now) | worked);
        if woken || worked {
            let rung = |(_, log): &&(LogId, Log)| {
                rustix::io::read(log.bell().unwrap(), &mut [0; 8]).is_ok()
            };
            let bells: Vec<_> = self.logs.iter().filter(rung).map(|&(id, _)| id).collect();
            if woken || !bells.is_empty() {
                self.run_transport(&bells, Port { network, host: self.index, now });
                // The applications may have something new to see.
                return now;
            }
        }
        let rests = self.publishers.iter().flat_map(|app| [app.resting_until, app.open_until]);
        let rests = rests.chain(self.subscribers.iter().map(|app| app.resting_until));
        rests.filter(|&until| until > now).fold(self.wake_at, Time::min)
    }

    fn run_transport(&mut self, bells: &[LogId], mut port: Port) {
        self.wake_ups += 1;
        let (transport, now) = (&mut self.transport, port.now);
        self.wake_at = memory::counted(&mut self.heap, || {
            self.commands
                .drain(..)
                .for_each(|command| transport.on_command(command, now, &mut port));
            bells.iter().for_each(|&log| transport.on_bell(log));
            // As in the engine, timers come before what has queued up in the sockets.
            transport.poll(now, &mut port);
            for Packet { socket, from, bytes, .. } in &self.inbox {
                transport.on_datagrams(
                    *socket,
                    (*from).into(),
                    [&bytes[..]].into_iter(),
                    now,
                    &mut port,
                );
            }
            transport.deliver(now, &mut port);
            transport.poll(now, &mut port);
            transport.prepare_to_sleep()
        });
        assert!(self.heap < self.max_heap, "the transport holds {} bytes", self.heap);
        self.inbox.clear();

        while !self.transport.events().is_empty() {
            match self.transport.events().remove(0) {
                Event::ImageWanted(offer) if offer.params.term_length > self.max_term_length => {
                    self.commands.push(Command::RefuseImage { key: offer.key, wanted: true });
                }
                Event::ImageWanted(offer) => {
                    let (id, log) = self.make_log(offer.params);
                    let subscribers =
                        self.subscribers.iter_mut().filter(|app| app.stream == offer.params.stream);
                    subscribers.for_each(|app| app.join(&log, offer.resumed));
                    let (end, gauges) = (ImageWriter::attach(log).unwrap(), Arc::default());
                    let (key, log) = (offer.key, NetworkLog { id, end, gauges });
                    self.commands.push(Command::OpenImage { key, earlier: Vec::new(), log });
                }
                // It is the newest subscriber that wants history.
                Event::History(first, Some((start_position, start_sequence))) => {
                    let (_, of) = self.logs.iter().find(|&&(id, _)| id == first).unwrap();
                    let params = LogParams { start_position, start_sequence, ..*of.params() };
                    let (id, log) = self.make_log(params);
                    self.subscribers.last_mut().unwrap().join(&log, false);
                    let (end, gauges) = (ImageWriter::attach(log).unwrap(), Arc::default());
                    let log = NetworkLog { id, end, gauges };
                    self.commands.push(Command::OpenSecondImage { first, log });
                }
                Event::Released(id) => self.logs.retain(|&(other, _)| other != id),
                Event::Proven(_) | Event::Paths(..) => {}
                Event::Warning(_, warning) | Event::Problem(warning) => self.warnings.push(warning),
                event => self.node.as_mut().expect("only a mesh has more to say").on_event(event),
            }
        }
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counters: Vec<_> = self.counters.named().filter(|&(_, value)| value > 0).collect();
        write!(
            f,
            "host {}: {:?} {:?} {counters:?}",
            self.index, self.publishers, self.subscribers
        )?;
        self.node.iter().try_for_each(|node| write!(f, " {:?}", node.monitor.stats().circuits))
    }
}
