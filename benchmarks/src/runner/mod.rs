//! Running a workload across processes.
//!
//! The runner starts the services and waits until they are ready, then starts both sides. When
//! those are ready it says go, collects their tallies, and stops the sides and then the services.
//! Orders go down each child's standard input and notes come up its standard output, as JSON lines.

mod cast;
mod meter;
mod role;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use cast::Cast;
use meter::Meter;
pub use role::{Role, play_if_asked};
use rustix::thread::{CpuSet, sched_getaffinity};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::harness::{STALL, Tally};
use crate::{Footprint, Outcome, Pattern, Result, Workload};

/// The variable that holds a child's [`Script`].
const SCRIPT_VARIABLE: &str = "TERMLINE_BENCH_ROLE";
/// What a note starts with, to tell it from whatever else a transport prints.
const NOTE_PREFIX: &str = "@bench ";
/// How long each step of setting up and stopping may take.
const STEP: Duration = Duration::from_secs(30);

/// Something to measure. The value is passed to every process of a run.
pub trait Subject: Serialize + DeserializeOwned {
    /// How many processes it needs beside the two sides, such as drivers.
    fn services(&self) -> usize {
        0
    }

    /// Sets up one process, and ends with [`Role::run`] on a side or [`Role::serve`] in a service.
    ///
    /// # Errors
    /// Any error ends the run, and is reported by the runner.
    fn play(&self, role: &Role) -> Result<()>;
}

/// What a process does in a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part {
    /// The side that sends first.
    Source,
    /// The side that receives, or echoes.
    Sink,
    /// One of the subject's [services](Subject::services), numbered from 0.
    Service(usize),
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Source => f.write_str("the source"),
            Self::Sink => f.write_str("the sink"),
            Self::Service(index) => write!(f, "service {index}"),
        }
    }
}

/// A workload and where it runs.
#[derive(Clone, Debug)]
pub struct Trial {
    /// The traffic.
    pub workload: Workload,
    /// The CPUs of the source, the sink and then the services. Those left over are not pinned.
    pub cpus: Vec<usize>,
    /// Where the run makes its directory. It should be a memory file system.
    pub scratch: PathBuf,
    /// Where the source and the sink run, each with the service of its own number.
    pub hosts: [Host; 2],
}

/// One end of the network.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Host {
    /// The address to listen on.
    pub address: IpAddr,
    /// The file of a network namespace to enter.
    pub namespace: Option<PathBuf>,
}

impl Trial {
    /// A trial on the CPUs that this thread may use, in order, with its files in `/dev/shm`.
    /// [`Pattern::Blocking`] is left to the scheduler, as an ordinary program is.
    ///
    /// # Errors
    /// If the system does not say which CPUs those are.
    pub fn new(workload: Workload) -> Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let is_pinned = !matches!(workload.pattern, Pattern::Blocking);
        let cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| is_pinned && allowed.is_set(cpu)).collect();
        let host = Host { address: Ipv4Addr::LOCALHOST.into(), namespace: None };
        Ok(Self { workload, cpus, scratch: "/dev/shm".into(), hosts: [host.clone(), host] })
    }

    /// Runs the workload once in fresh processes. They and their files are gone when it returns.
    ///
    /// # Errors
    /// If a process fails, dies or misses a deadline, or a message is lost, cut or out of order.
    pub fn run(&self, subject: &impl Subject) -> Result<Outcome> {
        self.workload.check()?;
        let dir = tempfile::Builder::new().prefix("termline-bench-").tempdir_in(&self.scratch)?;
        // Declared after the directory, so that the processes end before it is removed.
        let mut cast = Cast::new();
        let start = |cast: &mut Cast, part, place: usize| {
            let (cpu, workload) = (self.cpus.get(place).copied(), self.workload.clone());
            let host = self.hosts[place % 2].clone();
            cast.start(&Script { part, cpu, host, workload, dir: dir.path().into(), subject })
        };

        let services: Vec<_> = (0..subject.services()).map(Part::Service).collect();
        for (index, &service) in services.iter().enumerate() {
            start(&mut cast, service, 2 + index)?;
        }
        cast.await_ready(&services)?;
        let meter = Meter {
            services: services.iter().map(|&part| cast.id(part)).collect(),
            dir: dir.path(),
        };
        let memory_before = meter.memory()?;
        let sides = [Part::Source, Part::Sink];
        start(&mut cast, Part::Source, 0)?;
        start(&mut cast, Part::Sink, 1)?;
        cast.await_ready(&sides)?;

        let (started, busy_before) = (Instant::now(), meter.busy()?);
        cast.tell(Part::Sink, &Order::Go);
        cast.tell(Part::Source, &Order::Go);
        let limit = self.workload.warm_up + self.workload.duration + STALL + STEP;
        let (source, sink) = cast.await_tallies(limit)?;
        let footprint = Footprint {
            cpu_share: meter
                .busy()?
                .saturating_sub(busy_before)
                .div_duration_f64(started.elapsed()),
            memory: meter.memory()?.saturating_sub(memory_before),
            sides_memory: meter::private_memory(&sides.map(|part| cast.id(part)))?,
        };
        cast.stop(&sides)?;
        cast.stop(&services)?;
        if source.total != sink.total {
            return Err(format!("{} messages left and {} came", source.total, sink.total).into());
        }
        Ok(Outcome {
            footprint,
            ..source.outcome.or(sink.outcome).ok_or("neither side measured anything")?
        })
    }
}

/// All that a child needs to know.
#[derive(Serialize, Deserialize)]
struct Script<S> {
    part: Part,
    cpu: Option<usize>,
    host: Host,
    workload: Workload,
    dir: PathBuf,
    subject: S,
}

/// From the runner to a child.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Order {
    FromPeer(String),
    Go,
    Stop,
}

/// From a child to the runner.
#[derive(Debug, Serialize, Deserialize)]
enum Note {
    ToPeer(String),
    Ready,
    Done(Tally),
    Failed(String),
}
