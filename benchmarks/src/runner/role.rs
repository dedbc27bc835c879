//! A child's end: playing one part in a run.

use std::io::Write;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;
use std::{fs, io, process, thread};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{
    CpuSet, move_into_link_name_space, sched_setaffinity, set_current_timer_slack,
};

use super::{NOTE_PREFIX, Note, Order, Part, SCRIPT_VARIABLE, STEP, Script, Subject};
use crate::{Pattern, Result, Transport, Workload, harness};

/// If a [`Trial`](crate::Trial) started this process, plays its part and exits.
pub fn play_if_asked<S: Subject>() {
    let Ok(script) = std::env::var(SCRIPT_VARIABLE) else { return };
    if let Err(error) = play::<S>(&script) {
        if !say(&Note::Failed(error.to_string())) {
            // The runner is gone, so `listen` is removing the files and will end the process.
            thread::sleep(STEP);
        }
        process::exit(1);
    }
    process::exit(0);
}

fn play<S: Subject>(script: &str) -> Result<()> {
    let Script::<S> { part, cpu, host, workload, dir, subject } = serde_json::from_str(script)?;
    if let Some(namespace) = &host.namespace {
        move_into_link_name_space(fs::File::open(namespace)?.as_fd(), None)?;
    }
    // A thousand streams take more descriptors than the usual soft limit.
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
    let (sender, orders) = channel();
    thread::Builder::new().spawn({
        let dir = dir.clone();
        move || listen(&sender, &dir)
    })?;
    let role = Role { part, cpu, host: host.address, workload, dir, orders };
    if matches!(part, Part::Service(_)) {
        role.pin()?;
    }
    subject.play(&role)
}

/// Passes orders on. The input closes only if the runner has died, and then the children clean up.
fn listen(orders: &Sender<Order>, dir: &Path) {
    let lines = io::stdin().lines().map_while(io::Result::ok);
    for order in lines.filter_map(|line| serde_json::from_str(&line).ok()) {
        let _ = orders.send(order);
    }
    // The others are removing it too, and may still be making files.
    let _ = (0..10).find(|_| fs::remove_dir_all(dir).is_ok());
    process::exit(1);
}

/// Returns whether the runner was there to be told.
fn say(note: &Note) -> bool {
    let note = serde_json::to_string(note).expect("a note is plain data");
    writeln!(io::stdout(), "{NOTE_PREFIX}{note}").is_ok()
}

/// One process's view of a run. The runner holds the deadlines for all that waits here.
pub struct Role {
    part: Part,
    cpu: Option<usize>,
    host: IpAddr,
    workload: Workload,
    dir: PathBuf,
    orders: Receiver<Order>,
}

impl Role {
    /// What this process is to do.
    pub fn part(&self) -> Part {
        self.part
    }

    /// The address that this process should listen on.
    pub fn host(&self) -> IpAddr {
        self.host
    }

    /// The traffic to prepare for.
    pub fn workload(&self) -> &Workload {
        &self.workload
    }

    /// How many streams this process sends on, and how many it receives.
    pub fn streams(&self) -> (usize, usize) {
        let (out, back) = self.workload.streams();
        match self.part {
            Part::Source => (out, back),
            Part::Sink => (back, out),
            Part::Service(_) => (0, 0),
        }
    }

    /// A directory that all processes of the run share, and that is removed after it.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Gives the other side `text`, such as an address, and waits for what it gives in turn.
    ///
    /// # Errors
    /// In a service, or if the run has moved on.
    pub fn exchange(&self, text: &str) -> Result<String> {
        if let Part::Service(_) = self.part {
            return Err("a service has no other side".into());
        }
        say(&Note::ToPeer(text.into()));
        match self.orders.recv()? {
            Order::FromPeer(text) => Ok(text),
            other => Err(format!("expected word from the other side, not {other:?}").into()),
        }
    }

    /// Pins this thread and runs this side of the workload on a connected transport. It returns
    /// when both sides have finished.
    ///
    /// # Errors
    /// If the transport fails or stalls, or a message is lost, cut or out of order.
    pub fn run(&self, transport: &mut impl Transport) -> Result<()> {
        self.pin()?;
        // By default a sleep may run 50 µs over, which a fixed rate would count as latency.
        if !matches!(self.workload.pattern, Pattern::Blocking) {
            set_current_timer_slack(Some(std::num::NonZeroU64::MIN))?;
        }
        say(&Note::Ready);
        self.work_until(&Order::Go, transport)?;
        let tally = match self.part {
            Part::Source => harness::source(transport, &self.workload)?,
            Part::Sink => harness::sink(transport, &self.workload)?,
            Part::Service(_) => return Err("a service runs no workload".into()),
        };
        say(&Note::Done(tally));
        self.work_until(&Order::Stop, transport)
    }

    /// Says that this service is ready, and sleeps until both sides have exited.
    ///
    /// # Errors
    /// If this is not a service.
    pub fn serve(&self) -> Result<()> {
        say(&Note::Ready);
        expect(&Order::Stop, &self.orders.recv()?)
    }

    /// Keeps the transport going, since the other side may need it to connect or to drain.
    fn work_until(&self, wanted: &Order, transport: &mut impl Transport) -> Result<()> {
        if !transport.needs_work() {
            return expect(wanted, &self.orders.recv()?);
        }
        loop {
            transport.do_work()?;
            match self.orders.recv_timeout(Duration::from_micros(20)) {
                Err(RecvTimeoutError::Timeout) => {}
                order => return expect(wanted, &order?),
            }
        }
    }

    fn pin(&self) -> Result<()> {
        let Some(cpu) = self.cpu else { return Ok(()) };
        // An empty set is refused like any other that holds no usable CPU.
        let mut set = CpuSet::new();
        if cpu < CpuSet::MAX_CPU {
            set.set(cpu);
        }
        Ok(sched_setaffinity(None, &set).map_err(|e| format!("cannot pin to CPU {cpu}: {e}"))?)
    }
}

fn expect(wanted: &Order, order: &Order) -> Result<()> {
    if order == wanted { Ok(()) } else { Err(format!("expected {wanted:?}, not {order:?}").into()) }
}
