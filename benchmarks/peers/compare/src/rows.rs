//! What is compared.

use std::fmt;
use std::time::Duration;

use termline_benchmarks::termline::{Route, Termline};
use termline_benchmarks::{Outcome, Pacing, Pattern};

use crate::contenders::Contender;
use crate::network::{Network, VETH};
use crate::settings;

/// The socket buffers that Termline asks for by default, and the most that a stock kernel grants.
pub const LARGE_BUFFER: usize = 4 << 20;
const STOCK_BUFFER: usize = 212_992;

const MIXED_SIZES: [usize; 9] = [32, 700, 100, 1376, 64, 250, 4000, 40, 900];

/// One piece of work, and all who do it in turns.
pub struct Contest {
    /// The rows that it gives: a name, what is read off each run, and the target against the peer.
    pub rows: Vec<(String, Metric, Option<Target>)>,
    pub pattern: Pattern,
    pub sizes: Vec<usize>,
    /// How many times the usual time each run takes.
    pub length: u32,
    /// How many times the usual time the warm-up before it takes.
    pub warm_up: u32,
    pub network: Network,
    /// Whether each side keeps to a core of its own.
    pub pinned: bool,
    pub ours: Termline,
    pub peer: Peer,
    pub others: Vec<Other>,
}

/// A further peer, which gets rows of its own.
pub struct Other {
    /// What follows the name of those rows, after a slash.
    pub suffix: &'static str,
    /// The best of these is measured.
    pub candidates: Vec<Contender>,
    pub target: Option<Target>,
}

pub enum Peer {
    /// The best of these.
    Best(Vec<Contender>),
    /// Several products, each at the best of its settings. All are measured: the best of them is
    /// the peer, and the others get rows with their suffixes.
    BestProduct(Vec<(&'static str, Vec<Contender>)>),
    /// Termline itself, doing something simpler.
    Baseline { label: String, subject: Termline, pattern: Pattern },
}

#[derive(Clone, Copy, Debug)]
pub enum Metric {
    Messages,
    Bytes,
    P50,
    P99,
    Cpu,
    MemoryPerSide,
}

impl Metric {
    /// The value, in [`Metric::unit`].
    pub fn of(self, outcome: &Outcome) -> f64 {
        let latency = outcome
            .latency
            .map_or([f64::NAN; 2], |l| [l.p50_ns, l.p99_ns].map(|ns| ns as f64 / 1e3));
        match self {
            Self::Messages => outcome.message_rate() / 1e6,
            Self::Bytes => outcome.byte_rate() / 1e6,
            Self::P50 => latency[0],
            Self::P99 => latency[1],
            Self::Cpu => outcome.footprint.cpu_share * 100.0,
            Self::MemoryPerSide => outcome.footprint.memory as f64 / f64::from(2 << 20),
        }
    }

    pub fn unit(self) -> &'static str {
        match self {
            Self::Messages => "M/s",
            Self::Bytes => "MB/s",
            Self::P50 | Self::P99 => "µs",
            Self::Cpu => "% of a core",
            Self::MemoryPerSide => "MiB",
        }
    }

    pub fn more_is_better(self) -> bool {
        matches!(self, Self::Messages | Self::Bytes)
    }
}

/// A ratio to reach: at least, or at most, as its metric has it.
#[derive(Clone, Copy, Debug)]
pub struct Target(pub f64);

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Over UDP no reader backs off. It would also pause a stepped driver, and Aeron's takes only one
/// datagram at each step.
fn flood(route: Route, streams: usize) -> Pattern {
    let mut pacing = Pacing::default();
    if matches!(route, Route::UdpStepped | Route::UdpStandalone) {
        pacing.back_off = Duration::ZERO;
    }
    Pattern::Throughput { streams, pacing }
}

impl Contest {
    fn new(name: &str, metric: Metric, route: Route, size: usize, peers: Vec<Contender>) -> Self {
        let pattern = if matches!(metric, Metric::P50 | Metric::P99) {
            Pattern::RoundTrip
        } else {
            flood(route, 1)
        };
        Self {
            rows: vec![(name.into(), metric, None)],
            pattern,
            sizes: vec![size],
            length: 1,
            warm_up: 1,
            network: Network::Loopback,
            pinned: true,
            ours: Termline::new(route),
            peer: Peer::Best(peers),
            others: Vec::new(),
        }
    }

    fn target(mut self, ratio: f64) -> Self {
        self.rows[0].2 = Some(Target(ratio));
        self
    }

    fn beside<const N: usize>(self, others: [(&'static str, Vec<Contender>); N]) -> Self {
        let others = others.map(|(suffix, candidates)| Other { suffix, candidates, target: None });
        Self { others: others.into(), ..self }
    }

    /// The name of every row that it may give.
    pub fn names(&self) -> impl Iterator<Item = String> {
        let mut suffixes: Vec<_> = self.others.iter().map(|other| other.suffix).collect();
        if let Peer::BestProduct(products) = &self.peer {
            suffixes.extend(products.iter().map(|product| product.0));
        }
        self.rows.iter().flat_map(move |(name, ..)| {
            let suffixed = suffixes.iter().map(|suffix| format!("{name}/{suffix}"));
            suffixed.chain([name.clone()]).collect::<Vec<_>>()
        })
    }

    pub fn has_target(&self) -> bool {
        self.rows[0].2.is_some()
    }
}

/// All contests, the most realistic first, on a host that grants socket buffers of `granted` bytes.
pub fn contests(granted: usize) -> Vec<Contest> {
    [defaults(), paced(), links(granted), best_cases(), variations(), scaling()]
        .into_iter()
        .flatten()
        .collect()
}

/// What a program gets without tuning: standalone drivers, blocking calls and no pinning.
fn defaults() -> Vec<Contest> {
    use Metric::*;
    let contest = |name: &str, metric, sizes: Vec<usize>| {
        let zeromq = settings::zeromq(sizes.iter().sum::<usize>() / sizes.len());
        Contest {
            pattern: Pattern::Blocking,
            pinned: false,
            network: Network::Local,
            sizes,
            peer: Peer::BestProduct(vec![("zeromq", zeromq), ("zenoh", settings::zenoh())]),
            ..Contest::new(name, metric, Route::UdpStandalone, 0, Vec::new())
        }
    };
    vec![
        contest("defaults-32", Messages, vec![32]).target(2.0),
        contest("defaults-100", Messages, vec![100]).target(2.0),
        contest("defaults-mixed", Bytes, MIXED_SIZES.into()).target(2.0),
        contest("defaults-lognormal", Bytes, log_normal_sizes()),
        contest("defaults-1376", Bytes, vec![1376]).target(2.0),
        contest("defaults-1m", Bytes, vec![1 << 20]).target(2.0),
    ]
}

/// Round trips at everyday rates, with the same defaults.
fn paced() -> Vec<Contest> {
    use Metric::*;
    let (tcp, zeromq) = (|| vec![Contender::Tcp { buffered: false }], || settings::zeromq(32));
    let contest = |name: &str, metric, rate, peers| Contest {
        pattern: Pattern::FixedRate { rate },
        network: Network::Local,
        pinned: false,
        length: 2,
        ..Contest::new(name, metric, Route::UdpStandalone, 32, peers)
    };
    // With one message in flight, ZeroMQ's queues and buffers make no difference.
    let median = |name, rate| {
        let others = [("zeromq", zeromq()[..1].into()), ("zenoh", settings::zenoh_paced())];
        contest(name, P50, rate, tcp()).target(1.4).beside(others)
    };
    let tail = |name| contest(name, P99, 100_000, zeromq()).target(1.0);
    vec![
        median("paced-100-p50", 100),
        median("paced-10k-p50", 10_000),
        tail("paced-100k-p99").beside([("tcp", tcp()), ("zenoh", settings::zenoh_paced())]),
        Contest { pinned: true, ..tail("paced-100k-p99-pinned") },
    ]
}

/// The same 4,096 sizes in every run, with a median of 200 bytes and a σ of 1.
fn log_normal_sizes() -> Vec<usize> {
    let mut random = fastrand::Rng::with_seed(1);
    let size = |_| {
        // The Box-Muller transform.
        let radius = (-2.0 * (1.0 - random.f64()).ln()).sqrt();
        let normal = radius * (std::f64::consts::TAU * random.f64()).cos();
        ((200.0 * normal.exp()).round() as usize).max(8)
    };
    (0..4096).map(size).collect()
}

/// Termline and Aeron over UDP, each side stepping its own driver.
fn stepped(name: &str, metric: Metric, size: usize) -> Contest {
    Contest::new(name, metric, Route::UdpStepped, size, settings::udp_stepped())
}

/// Uneven sizes, and the limits of real links and hosts.
fn links(granted: usize) -> Vec<Contest> {
    use Metric::*;
    use Route::*;
    let mixed = |name| Contest { sizes: MIXED_SIZES.into(), ..stepped(name, Bytes, 0) };
    let tcp = Other {
        suffix: "tcp-buffered",
        candidates: vec![Contender::Tcp { buffered: true }],
        target: Some(Target(0.9)),
    };
    let mut stock = Contest {
        peer: Peer::Baseline {
            label: format!("Termline, {} KiB buffers", granted >> 10),
            subject: Termline::new(UdpStepped),
            pattern: flood(UdpStepped, 1),
        },
        ..stepped("stock-buffers", Bytes, 1376)
    };
    stock.ours.channel_options = format!("so-rcvbuf={STOCK_BUFFER}&so-sndbuf={STOCK_BUFFER}");
    vec![
        // The warm-up fills every queue on the way, and lets congestion control settle.
        Contest {
            network: Network::Shaped,
            length: 4,
            warm_up: 5,
            others: vec![tcp],
            ..Contest::new("link-40b", Messages, UdpStepped, 40, settings::udp_shaped()).target(2.0)
        },
        mixed("udp-throughput-mixed").target(5.0),
        Contest { network: Network::Veth, ..mixed("udp-veth-mixed").target(2.5) },
        Contest { network: Network::Veth, ..stepped("udp-veth-small", Messages, 32).target(3.0) },
        if granted < LARGE_BUFFER { stock } else { stock.target(0.7) },
    ]
}

/// Equal sizes on one host.
fn best_cases() -> Vec<Contest> {
    use Metric::*;
    use Route::*;
    let (iceoryx, ring) =
        (|| ("iceoryx2", vec![Contender::Iceoryx]), || ("ring", settings::rings()));
    let (tcp, raw) =
        (|| ("tcp", vec![Contender::Tcp { buffered: false }]), || ("raw", vec![Contender::RawUdp]));
    let buffered = || ("tcp-buffered", vec![Contender::Tcp { buffered: true }]);
    let mut ipc_rtt = Contest::new("ipc-rtt-p50", P50, Ipc, 32, settings::ipc(false))
        .target(1.0)
        .beside([iceoryx(), ring()]);
    let mut encrypted =
        Contest::new("udp-throughput-encrypted", Bytes, UdpStepped, 1376, settings::udp_any())
            .target(3.0);
    encrypted.ours.encrypted = true;
    ipc_rtt.rows.push(("ipc-rtt-p99".into(), P99, Some(Target(1.0))));
    vec![
        Contest::new("ipc-throughput", Messages, Ipc, 32, settings::ipc(false))
            .target(1.3)
            .beside([iceoryx(), ring()]),
        Contest::new("ipc-throughput-shared", Messages, IpcShared, 32, settings::ipc(true))
            .target(1.3),
        ipc_rtt,
        Contest::new("udp-throughput-small", Messages, UdpStepped, 32, settings::udp_any())
            .target(4.0)
            .beside([tcp(), buffered()]),
        Contest::new("udp-throughput-large", Bytes, UdpStepped, 1376, settings::udp_any())
            .target(4.0)
            .beside([tcp(), buffered(), raw()]),
        encrypted,
        Contest::new("udp-rtt-p50", P50, UdpStepped, 32, settings::udp_stepped())
            .target(0.9)
            .beside([tcp(), raw()]),
        Contest {
            network: Network::Veth,
            ours: Termline { xdp: Some(VETH.into()), ..Termline::new(UdpStepped) },
            ..Contest::new("xdp-rtt-p50", P50, UdpStepped, 32, tcp().1)
                .target(0.6)
                .beside([("aeron", settings::udp_stepped())])
        },
        Contest {
            pattern: Pattern::FixedRate { rate: 100 },
            length: 2,
            ..Contest::new("udp-rtt-sparse", P50, UdpStandalone, 32, settings::defaults_waiting())
                .target(0.2)
        },
        Contest {
            network: Network::Lossy(1),
            length: 4,
            ..Contest::new("udp-rtt-p99-loss1", P99, UdpStepped, 32, settings::udp_stepped())
                .target(0.02)
        },
        Contest {
            network: Network::Lossy(5),
            ..Contest::new("udp-throughput-loss5", Bytes, UdpStepped, 1376, settings::udp_lossy())
                .target(2.0)
                .beside([("usual-linger", settings::udp_lossy()[..1].into())])
        },
        Contest {
            pattern: Pattern::Quiet { streams: 10 },
            length: 2,
            ..Contest::new("idle-cpu", Cpu, Ipc, 32, vec![settings::defaults(false)]).target(0.02)
        },
        Contest {
            length: 3,
            ..Contest::new(
                "stream-memory",
                MemoryPerSide,
                UdpStandalone,
                1376,
                vec![settings::defaults(true)],
            )
            .target(0.3)
        },
    ]
}

fn variations() -> Vec<Contest> {
    use Metric::*;
    use Route::*;
    let mut no_gso = stepped("udp-throughput-no-gso", Bytes, 1376);
    no_gso.ours.offload = false;
    vec![
        no_gso,
        Contest { network: Network::Veth, ..stepped("udp-veth-large", Bytes, 1376) },
        Contest::new("ipc-throughput-1k", Bytes, Ipc, 1 << 10, settings::ipc(false))
            .beside([("iceoryx2", vec![Contender::Iceoryx])]),
        Contest::new("ipc-throughput-64k", Bytes, Ipc, 64 << 10, settings::ipc(false))
            .beside([("iceoryx2", vec![Contender::Iceoryx])]),
    ]
}

/// Termline against itself.
fn scaling() -> Vec<Contest> {
    let mut contests = Vec::new();
    for (media, route) in [("ipc", Route::Ipc), ("udp", Route::UdpStepped)] {
        let subject =
            Termline { channel_options: "term-length=64k".into(), ..Termline::new(route) };
        let against_one = |name: String, streams, quiet_streams| Contest {
            pattern: flood(route, streams),
            ours: Termline { quiet_streams, ..subject.clone() },
            peer: Peer::Baseline {
                label: "Termline, one stream".into(),
                subject: subject.clone(),
                pattern: flood(route, 1),
            },
            ..Contest::new(&name, Metric::Messages, route, 32, Vec::new())
        };
        contests.extend([10, 100, 1000].map(|streams| {
            let contest = against_one(format!("{media}-streams-{streams}"), streams, 0);
            if (route, streams) == (Route::Ipc, 100) { contest.target(0.5) } else { contest }
        }));
        contests.push(against_one(format!("{media}-quiet-streams-999"), 1, 999));
    }
    let subject = Termline::new(Route::UdpStandalone);
    contests.push(Contest {
        length: 10,
        peer: Peer::Baseline {
            label: "Termline, a tenth as long".into(),
            subject,
            pattern: flood(Route::UdpStandalone, 1),
        },
        ..Contest::new(
            "memory-long-run",
            Metric::MemoryPerSide,
            Route::UdpStandalone,
            1376,
            Vec::new(),
        )
    });
    contests
}
