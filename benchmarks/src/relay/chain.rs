//! Embedded drivers in a row, of which only neighbours talk to each other.

use std::time::{Duration, Instant};

use tempfile::TempDir;
use termline_benchmarks::rounds::check_signals;
use termline_benchmarks::{Result, mesh};
use termline_client::{Client, Publication, Subscription};
use termline_driver::{Driver, DriverOptions, Stepper, Topology};

/// How long anything may go without progress.
pub const STALL: Duration = Duration::from_secs(10);

/// What lies between the two ends.
#[derive(Clone, Copy, Debug)]
pub enum Path {
    Udp,
    Relays(usize),
}

pub struct Chain {
    /// The first node's and the last's.
    clients: [Client; 2],
    /// In order, if the drivers are stepped.
    steppers: Vec<Stepper>,
    /// The time that each has spent in steps which found work.
    pub busy: Vec<Duration>,
    path: Path,
    streams: i32,
    _drivers: Vec<Driver>,
    _dir: TempDir,
}

impl Chain {
    pub fn new(path: Path, stepped: bool) -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("termline-bench-").tempdir_in("/dev/shm")?;
        let count = if let Path::Relays(relays) = path { relays + 2 } else { 2 };
        let topology: Topology = mesh::topology(count, mesh::row(count))?.parse()?;
        let (mut drivers, mut steppers) = (Vec::new(), Vec::new());
        for node in 0..count {
            let mut options = DriverOptions::new().dir(dir.path().join(node.to_string()));
            if let Path::Relays(_) = path {
                options = options.mesh(node.to_string(), topology.clone());
            }
            if stepped {
                let (driver, stepper) = Driver::stepped(options)?;
                drivers.push(driver);
                steppers.push(stepper);
            } else {
                drivers.push(Driver::start(options)?);
            }
        }
        let connect = |node: usize| Client::connect_to(drivers[node].dir());
        let (clients, busy) = ([connect(0)?, connect(count - 1)?], vec![Duration::ZERO; count]);
        Ok(Self { clients, steppers, busy, path, streams: 0, _drivers: drivers, _dir: dir })
    }

    /// A new stream, once it is connected. It runs from the first node to the last unless `back`.
    pub fn open(&mut self, back: bool) -> Result<(Publication, Subscription)> {
        let (from, to) = (&self.clients[usize::from(back)], &self.clients[usize::from(!back)]);
        self.streams += 1;
        let (subscription, channel) = match self.path {
            Path::Udp => {
                let subscription = to.subscribe("udp://127.0.0.1:0", self.streams)?;
                let address = subscription.local_address().ok_or("no address")?;
                (subscription, format!("udp://{address}?term-length=1m"))
            }
            Path::Relays(_) => {
                let channel = format!("relay://{}?term-length=1m", to.node()?);
                (to.subscribe(&channel, self.streams)?, channel)
            }
        };
        let publication = from.publish(channel, self.streams)?;
        self.step_until(back, || Ok(publication.receivers() > 0))?;
        Ok((publication, subscription))
    }

    /// Steps each driver in the direction of travel, until `done`.
    pub fn step_until(&mut self, back: bool, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
        let (started, count) = (Instant::now(), self.steppers.len());
        while !done()? {
            for node in (0..count).map(|place| if back { count - 1 - place } else { place }) {
                // A relay receives in one step, and sends in the next.
                let steps = if node == 0 || node == count - 1 { 1 } else { 2 };
                let began = Instant::now();
                if (0..steps).map(|_| self.steppers[node].step()).sum::<usize>() > 0 {
                    self.busy[node] += began.elapsed();
                }
            }
            if count == 0 {
                std::thread::sleep(Duration::from_micros(100));
            }
            if started.elapsed() > STALL {
                return Err(format!("{:?} made no progress for {STALL:?}", self.path).into());
            }
        }
        check_signals()
    }
}
