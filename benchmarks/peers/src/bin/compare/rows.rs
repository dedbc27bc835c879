//! What is compared.

use std::fmt;
use std::time::Duration;

use termline_benchmarks::termline::{Route, Termline};
use termline_benchmarks::{Outcome, Pacing, Pattern};

use crate::contenders::Contender;
use crate::network::Network;
use crate::settings;

/// One piece of work, and all who do it in turns.
pub struct Contest {
    /// The rows that it gives: a name, what is read off each run, and the target against Aeron.
    pub rows: Vec<(String, Metric, Option<Target>)>,
    pub pattern: Pattern,
    pub sizes: Vec<usize>,
    /// How many times the usual time each run takes.
    pub length: u32,
    pub network: Network,
    pub ours: Termline,
    pub peer: Peer,
    /// Further peers, each with a suffix for the row's name.
    pub others: Vec<(&'static str, Contender)>,
}

pub enum Peer {
    /// The best of these.
    Best(Vec<Contender>),
    /// Termline itself, doing something simpler.
    Baseline { label: &'static str, subject: Termline, pattern: Pattern },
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
            network: Network::Loopback,
            ours: Termline::new(route),
            peer: Peer::Best(peers),
            others: Vec::new(),
        }
    }

    fn target(mut self, ratio: f64) -> Self {
        self.rows[0].2 = Some(Target(ratio));
        self
    }

    fn beside<const N: usize>(self, others: [(&'static str, Contender); N]) -> Self {
        Self { others: others.into(), ..self }
    }

    pub fn has_target(&self) -> bool {
        self.rows[0].2.is_some()
    }
}

pub fn contests() -> Vec<Contest> {
    [targets(), variations(), scaling()].into_iter().flatten().collect()
}

fn targets() -> Vec<Contest> {
    use Metric::*;
    use Route::*;
    let (iceoryx, ring) = (|| ("iceoryx2", Contender::Iceoryx), || ("ring", Contender::Ring));
    let (tcp, raw) =
        (|| ("tcp", Contender::Tcp { buffered: false }), || ("raw", Contender::RawUdp));
    let buffered = || ("tcp-buffered", Contender::Tcp { buffered: true });
    let mut ipc_rtt = Contest::new("ipc-rtt-p50", P50, Ipc, 32, settings::ipc(false))
        .target(1.0)
        .beside([iceoryx(), ring()]);
    let mut encrypted =
        Contest::new("udp-throughput-encrypted", Bytes, UdpStepped, 1376, settings::udp_any())
            .target(1.0);
    encrypted.ours.encrypted = true;
    ipc_rtt.rows.push(("ipc-rtt-p99".into(), P99, Some(Target(1.0))));
    vec![
        Contest::new("ipc-throughput", Messages, Ipc, 32, settings::ipc(false))
            .target(2.0)
            .beside([iceoryx(), ring()]),
        Contest::new("ipc-throughput-shared", Messages, IpcShared, 32, settings::ipc(true))
            .target(1.5),
        ipc_rtt,
        Contest::new("udp-throughput-small", Messages, UdpStepped, 32, settings::udp_any())
            .target(4.0)
            .beside([tcp(), buffered()]),
        Contest::new("udp-throughput-large", Bytes, UdpStepped, 1376, settings::udp_any())
            .target(4.0)
            .beside([tcp(), buffered(), raw()]),
        encrypted,
        Contest::new("udp-rtt-p50", P50, UdpStepped, 32, settings::udp_stepped())
            .target(0.85)
            .beside([tcp(), raw()]),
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
                .target(5.0)
                .beside([("usual-linger", settings::udp_lossy().remove(0))])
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
    let udp =
        |name, metric, size| Contest::new(name, metric, UdpStepped, size, settings::udp_stepped());
    let mut no_gso = udp("udp-throughput-no-gso", Bytes, 1376);
    no_gso.ours.offload = false;
    vec![
        Contest::new(
            "udp-standalone-small",
            Messages,
            UdpStandalone,
            32,
            settings::udp_standalone(),
        ),
        Contest::new(
            "udp-standalone-large",
            Bytes,
            UdpStandalone,
            1376,
            settings::udp_standalone(),
        ),
        no_gso,
        Contest {
            sizes: vec![32, 700, 100, 1376, 64, 250, 4000, 40, 900],
            ..udp("udp-throughput-mixed", Bytes, 0)
        },
        Contest { network: Network::Veth, ..udp("udp-veth-small", Messages, 32) },
        Contest { network: Network::Veth, ..udp("udp-veth-large", Bytes, 1376) },
        Contest::new("ipc-throughput-1k", Bytes, Ipc, 1 << 10, settings::ipc(false))
            .beside([("iceoryx2", Contender::Iceoryx)]),
        Contest::new("ipc-throughput-64k", Bytes, Ipc, 64 << 10, settings::ipc(false))
            .beside([("iceoryx2", Contender::Iceoryx)]),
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
                label: "Termline, one stream",
                subject: subject.clone(),
                pattern: flood(route, 1),
            },
            ..Contest::new(&name, Metric::Messages, route, 32, Vec::new())
        };
        contests.extend(
            [10, 100, 1000]
                .map(|streams| against_one(format!("{media}-streams-{streams}"), streams, 0)),
        );
        contests.push(against_one(format!("{media}-quiet-streams-999"), 1, 999));
    }
    let subject = Termline::new(Route::UdpStandalone);
    contests.push(Contest {
        length: 10,
        peer: Peer::Baseline {
            label: "Termline, a tenth as long",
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
