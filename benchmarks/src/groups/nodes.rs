//! The embedded drivers that a group's members are spread over.

use std::net::UdpSocket;
use std::path::Path;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use termline_benchmarks::Result;
use termline_client::group::{Group, GroupOptions, Order};
use termline_client::{CircuitError, Client, Error};
use termline_driver::{Driver, DriverOptions, Topology};

use super::audience::STALL;

pub struct Nodes {
    drivers: Vec<Driver>,
    _dir: TempDir,
}

/// A node's log files.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Memory {
    pub bytes: u64,
    pub logs: usize,
}

impl Nodes {
    pub fn start(count: u32) -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("termline-bench-").tempdir_in("/dev/shm")?;
        let topology = (count > 1).then(|| topology(count)).transpose()?;
        let start = |node: u32| {
            let options = DriverOptions::new().dir(dir.path().join(node.to_string()));
            Driver::start(match &topology {
                Some(topology) => options.mesh(node.to_string(), topology.clone()),
                None => options,
            })
        };
        let drivers = (0..count).map(start).collect::<std::result::Result<_, _>>()?;
        Ok(Self { drivers, _dir: dir })
    }

    /// The directory of the driver that a member uses. The members are dealt out in turn.
    pub fn dir(&self, member: usize) -> &Path {
        self.drivers[member % self.drivers.len()].dir()
    }

    pub fn fullest(&self) -> Result<Memory> {
        let mut fullest = Memory::default();
        for driver in &self.drivers {
            let mut memory = Memory::default();
            for file in std::fs::read_dir(driver.dir().join("logs"))? {
                memory.bytes += file?.metadata()?.len();
                memory.logs += 1;
            }
            fullest = fullest.max(memory);
        }
        Ok(fullest)
    }
}

/// Joins the group, whose home is the first of `nodes`, as soon as there is a route to it.
pub fn join(client: &Client, order: Order, nodes: u32) -> Result<Group> {
    let options = GroupOptions::new(order);
    let (options, began) = (if nodes > 1 { options.home("0") } else { options }, Instant::now());
    loop {
        match Group::join_with(client, "bench", options.clone(), STALL) {
            Err(Error::Circuit(CircuitError::Unreachable(_))) if began.elapsed() < STALL => {
                std::thread::sleep(Duration::from_millis(10));
            }
            outcome => return Ok(outcome?),
        }
    }
}

/// Nodes that are all linked, named by their numbers, on ports that were free a moment ago.
fn topology(count: u32) -> Result<Topology> {
    let sockets = (0..count).map(|_| UdpSocket::bind("127.0.0.1:0"));
    let mut text = String::from("routing = \"direct\"\n[nodes]\n");
    for (node, socket) in sockets.collect::<std::io::Result<Vec<_>>>()?.iter().enumerate() {
        text += &format!("{node} = {{ address = \"{}\" }}\n", socket.local_addr()?);
    }
    Ok(text.parse()?)
}
