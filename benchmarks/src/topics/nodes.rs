//! A mesh of embedded drivers with a client each.

use std::time::{Duration, Instant};

use tempfile::TempDir;
use termline_benchmarks::rounds::check_signals;
use termline_benchmarks::{Result, mesh};
use termline_client::Client;
use termline_driver::{Driver, DriverOptions, Topology};

use super::STALL;

pub struct Nodes {
    pub clients: Vec<Client>,
    drivers: Vec<Driver>,
    _dir: TempDir,
}

impl Nodes {
    /// Returns once every link is up and every node has a route to every other. A single driver
    /// has no topology.
    pub fn start(count: usize, links: impl IntoIterator<Item = [usize; 2]>) -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("termline-bench-").tempdir_in("/dev/shm")?;
        let topology: Topology = mesh::topology(count, links)?.parse()?;
        let (mut drivers, mut clients) = (Vec::new(), Vec::new());
        for node in (0..count).map(|node| node.to_string()) {
            let options = DriverOptions::new().dir(dir.path().join(&node));
            let options = if count > 1 { options.mesh(node, topology.clone()) } else { options };
            let driver = Driver::start(options)?;
            clients.push(Client::connect_to(driver.dir())?);
            drivers.push(driver);
        }
        let deadline = Instant::now() + STALL;
        while !drivers.iter().all(is_linked) {
            check_signals()?;
            if Instant::now() > deadline {
                return Err(format!("the mesh has not formed in {STALL:?}").into());
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(Self { clients, drivers, _dir: dir })
    }

    /// How many datagrams the drivers have sent.
    pub fn datagrams(&self) -> Result<u64> {
        let mut total = 0;
        for driver in &self.drivers {
            let counters = driver.stats().ok_or("a driver gave no statistics")?.counters;
            for name in ["data_datagrams_sent", "control_datagrams_sent", "mesh_packets_sent"] {
                total += counters.get(name).ok_or_else(|| format!("there is no counter {name}"))?;
            }
        }
        Ok(total)
    }
}

fn is_linked(driver: &Driver) -> bool {
    driver.stats().is_some_and(|stats| {
        stats.mesh.is_none_or(|mesh| {
            mesh.links.iter().all(|link| link.up) && mesh.routes.iter().all(|it| it.cost.is_some())
        })
    })
}
