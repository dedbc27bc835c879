//! The hidden set-up of the examples in `termline-client`'s documentation.
//!
//! An example starts a [`Sandbox`] in its first line. `Client::connect` then reaches an embedded
//! driver in a temporary directory, and never the user's own. Every function panics on failure.

use std::net::UdpSocket;
use std::path::PathBuf;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use termline_client::{Client, Error};
use termline_driver::stats::Trace;
use termline_driver::{Driver, DriverOptions, Topology};

/// The limit on each wait of the set-up.
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// The drivers of one example. Dropping it waits for the peers, and removes every file.
pub struct Sandbox {
    peers: Vec<JoinHandle<Result<(), Error>>>,
    /// The first is the example's own driver, and the last is its peers'.
    drivers: Vec<Driver>,
    root: TempDir,
}

impl Sandbox {
    /// Starts one driver with an archive. Call this before starting any thread.
    pub fn start() -> Self {
        let mut sandbox = Self::empty();
        let options = sandbox.options(HOME).archive(sandbox.root.path().join("archive"));
        sandbox.drivers.push(Driver::start(options).expect("a driver"));
        sandbox
    }

    /// Starts a mesh on loopback: the example's own node, and `remote` for its peers. Call this
    /// before starting any thread.
    pub fn mesh(remote: &str) -> Self {
        let mut sandbox = Self::empty();
        // Another process can take a free port before the driver binds it.
        let started = (0..10).find_map(|_| {
            let topology = topology(remote);
            let start = |node| Driver::start(sandbox.options(node).mesh(node, topology.clone()));
            Some(vec![start(HOME).ok()?, start(remote).ok()?])
        });
        sandbox.drivers = started.expect("two drivers");
        let (client, started) = (Client::connect().expect("a client"), Instant::now());
        while let Err(error) = Trace::fetch(&client, remote) {
            assert!(started.elapsed() < TIMEOUT, "the link did not come up: {error}");
            thread::sleep(Duration::from_millis(10));
        }
        sandbox
    }

    /// A client for the other side of the example.
    pub fn peer(&self) -> Client {
        Client::connect_to(self.drivers.last().expect("a driver").dir()).expect("a client")
    }

    /// Runs the other side of the example on a thread. Its error fails the example.
    pub fn spawn(&mut self, peer: impl FnOnce() -> Result<(), Error> + Send + 'static) {
        self.peers.push(thread::spawn(peer));
    }

    /// Makes a recording of a few messages, and returns the archive's directory.
    pub fn record(&self, name: &str) -> PathBuf {
        let record = |client: Client| {
            client.start_recording(name, "ipc", 1)?;
            let mut publication = client.publish("ipc", 1)?;
            for message in ["one", "two", "three"] {
                publication.send(message.as_bytes(), TIMEOUT)?;
            }
            publication.flush(TIMEOUT)?;
            client.stop_recording(name)?;
            client.archive_dir()
        };
        record(self.peer()).expect("a recording")
    }

    fn empty() -> Self {
        let root = tempfile::tempdir().expect("a temporary directory");
        // SAFETY: rustdoc runs each example in a process of its own, and an example starts its
        // sandbox before any thread, so nothing else reads the environment now.
        unsafe { std::env::set_var("TERMLINE_DIR", root.path().join(HOME)) };
        Self { peers: Vec::new(), drivers: Vec::new(), root }
    }

    fn options(&self, node: &str) -> DriverOptions {
        DriverOptions::new().dir(self.root.path().join(node))
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if !thread::panicking() {
            for peer in self.peers.drain(..) {
                peer.join().expect("the peer panicked").expect("the peer failed");
            }
        }
    }
}

/// The name of the example's own node, and of its driver's directory.
const HOME: &str = "home";

fn topology(remote: &str) -> Topology {
    let sockets = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").expect("a free port"));
    let [here, there] = sockets.map(|socket| socket.local_addr().expect("an address"));
    let text = format!(
        r#"routing = "shortest"
        links = [["{HOME}", "{remote}"]]
        nodes.{HOME}.address = "{here}"
        nodes.{remote}.address = "{there}""#
    );
    text.parse().expect("a topology")
}
