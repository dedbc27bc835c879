//! A deterministic simulator: the shipped protocol and logs, on virtual time and a virtual network.
//!
//! One seed decides everything. Transports sleep as they do in a driver, and are woken only by a
//! datagram, a deadline or a bell, so a lost wake-up shows as a stall.

mod apps;
mod host;
mod memory;
mod network;
mod node;
mod release;
mod scenarios;

use std::time::Duration;

use apps::{Publisher, Subscriber, Traffic};
use host::{ENDPOINT, Host, address, image_config};
use network::Network;
pub(crate) use network::datagrams;
#[cfg(fuzzing)]
pub use scenarios::Rig;
use termline_client::service::FlowControl;
use termline_log::{LogKind, LogParams, SessionId, StreamId};

use crate::protocol::{Destinations, ImageConfig, SenderConfig, Time};

const START: Time = Time(1 << 40);
/// More rounds than this at one instant is a livelock.
const MAX_ROUNDS: usize = 100_000;

struct World {
    now: Time,
    rng: fastrand::Rng,
    network: Network,
    hosts: Vec<Host>,
}

/// How a session is set up.
#[derive(Clone, Debug)]
struct Stream {
    params: LogParams,
    config: SenderConfig,
}

impl Stream {
    /// With the driver's defaults.
    fn to(destinations: Destinations) -> Self {
        let params = LogParams::new(LogKind::Exclusive, 2 << 20);
        let config = SenderConfig {
            destinations,
            mtu: 1408,
            grows: true,
            flow: FlowControl::Max,
            linger: Duration::from_secs(5),
            eos: true,
            ttl: 0,
            unattended: false,
        };
        Self { params: LogParams { stream: StreamId(1), max_frame: 1408, ..params }, config }
    }

    fn unicast(host: usize) -> Self {
        Self::to(Destinations::Unicast(address(host, ENDPOINT)))
    }

    fn term_length(mut self, term_length: usize) -> Self {
        self.params.term_length = term_length;
        self
    }

    fn id(mut self, stream: i32) -> Self {
        self.params.stream = StreamId(stream);
        self
    }
}

impl World {
    fn new(seed: u64, hosts: usize) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let network = Network::new(hosts, rng.fork());
        let hosts = (0..hosts).map(|index| Host::new(index, rng.u64(..))).collect();
        Self { now: START, rng, network, hosts }
    }

    fn elapsed(&self) -> Duration {
        self.now - START
    }

    fn publish(&mut self, host: usize, mut stream: Stream, traffic: Traffic) {
        stream.params.session = SessionId(self.rng.i32(..));
        self.hosts[host].publish(stream, traffic);
    }

    /// Subscribes to a stream with the driver's defaults.
    fn subscribe(&mut self, host: usize, stream: i32, traffic: Traffic) {
        self.subscribe_with(host, stream, traffic, image_config());
    }

    fn subscribe_with(&mut self, host: usize, stream: i32, traffic: Traffic, config: ImageConfig) {
        self.hosts[host].subscribe(StreamId(stream), traffic, config);
    }

    fn publisher(&mut self, host: usize) -> &mut Publisher {
        &mut self.hosts[host].publishers[0]
    }

    fn subscriber(&mut self, host: usize) -> &mut Subscriber {
        &mut self.hosts[host].subscribers[0]
    }

    fn run_for(&mut self, time: Duration) {
        self.run_until(time, |_| false);
    }

    /// Runs until `done`, for at most `limit`. Returns whether it was done.
    fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&mut Self) -> bool) -> bool {
        let (end, mut rounds) = (self.now + limit, 0);
        loop {
            while let Some(packet) = self.network.pop_due(self.now) {
                self.hosts[packet.host].inbox.push(packet);
            }
            let now = self.now;
            let wakes = self.hosts.iter_mut().map(|host| host.turn(now, &mut self.network));
            let next = wakes.min().unwrap_or(Time::NEVER).min(self.network.next_arrival());
            if done(self) {
                return true;
            }
            if next > end {
                self.now = end;
                return false;
            }
            rounds = if next <= now { rounds + 1 } else { 0 };
            assert!(rounds < MAX_ROUNDS, "livelock at {:?}", self.elapsed());
            self.now = next.max(now);
        }
    }

    /// Runs until every subscriber has seen its session closed.
    #[track_caller]
    fn finish(&mut self, limit: Duration) {
        let closed = |world: &mut Self| {
            world.hosts.iter().flat_map(|host| &host.subscribers).all(Subscriber::is_done)
        };
        assert!(
            self.run_until(limit, closed),
            "stalled at {:?}: {:#?}",
            self.elapsed(),
            self.hosts
        );
    }
}
