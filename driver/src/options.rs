//! A driver's settings.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::{Keys, Topology};

/// How many threads move data over the network.
///
/// Whichever is chosen, one more thread serves clients and makes files. It sleeps between requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Threading {
    /// One thread sends and receives.
    #[default]
    Single,
    /// One thread sends and another receives. Acknowledgements are then never piggybacked on data.
    Dedicated,
}

/// Settings for [`Driver::start`](crate::Driver::start) and [`Driver::stepped`](crate::Driver::stepped).
#[derive(Clone, Debug)]
#[must_use]
pub struct DriverOptions {
    pub(crate) dir: PathBuf,
    pub(crate) archive: Option<PathBuf>,
    pub(crate) group: Option<u32>,
    pub(crate) threading: Threading,
    pub(crate) cpus: Vec<usize>,
    pub(crate) spin: Option<Duration>,
    pub(crate) offload: bool,
    pub(crate) xdp: Option<String>,
    pub(crate) max_images: usize,
    pub(crate) max_image_memory: u64,
    pub(crate) mesh: Option<(String, Topology)>,
    pub(crate) bind: Option<SocketAddr>,
    pub(crate) max_relay_memory: u64,
    pub(crate) max_retained: u64,
    pub(crate) keys: Option<Keys>,
}

impl Default for DriverOptions {
    fn default() -> Self {
        Self {
            dir: termline_client::service::default_dir(),
            archive: None,
            group: None,
            threading: Threading::Single,
            cpus: Vec::new(),
            spin: None,
            offload: true,
            xdp: None,
            max_images: 1024,
            max_image_memory: 4 << 30,
            mesh: None,
            bind: None,
            keys: None,
            max_relay_memory: 4 << 30,
            max_retained: 64 << 20,
        }
    }
}

impl DriverOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The driver's directory, which should be on a memory file system. The default is
    /// `TERMLINE_DIR`, or else `/dev/shm/termline-<uid>`.
    pub fn dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { dir: dir.into(), ..self }
    }

    /// The directory of the driver's recordings, which is created when the first recording starts.
    /// Started recordings in this directory resume with the driver. By default there is no archive,
    /// and the driver cannot record. The `termline` command uses
    /// [`default_archive`](crate::default_archive).
    pub fn archive(self, archive: impl Into<PathBuf>) -> Self {
        Self { archive: Some(archive.into()), ..self }
    }

    /// Lets the members of the group with this id use the driver. By default only the driver's own
    /// user can.
    pub fn group(self, gid: u32) -> Self {
        Self { group: Some(gid), ..self }
    }

    /// How many threads move data. A stepped driver has none of its own.
    pub fn threading(self, threading: Threading) -> Self {
        Self { threading, ..self }
    }

    /// Pins the threads that move data to these CPUs: the sender to the first, and a dedicated
    /// receiver to the second.
    pub fn cpus(self, cpus: impl IntoIterator<Item = usize>) -> Self {
        Self { cpus: cpus.into_iter().collect(), ..self }
    }

    /// Makes a thread that moves data spin for this long without work before it sleeps.
    /// `Duration::MAX` trades a core for the lowest latency. By default it spins only if such waits have
    /// lately been short, and lets other threads have its core meanwhile.
    pub fn spin(self, spin: Duration) -> Self {
        Self { spin: Some(spin), ..self }
    }

    /// Whether to let the kernel cut up and coalesce datagrams (GSO and GRO) where it can.
    /// The default is true.
    pub fn offload(self, offload: bool) -> Self {
        Self { offload, ..self }
    }

    /// Sends and receives through AF_XDP on the network device with this name, past the kernel's
    /// network stack and so past this host's firewall. What AF_XDP cannot carry goes through sockets.
    ///
    /// It takes `CAP_BPF`, `CAP_NET_ADMIN`, `CAP_NET_RAW` and `CAP_IPC_LOCK`, and does not go with
    /// [`Threading::Dedicated`].
    pub fn xdp(self, device: impl Into<String>) -> Self {
        Self { xdp: Some(device.into()), ..self }
    }

    /// How many sessions may be received from the network at once. The default is 1,024.
    pub fn max_images(self, max_images: usize) -> Self {
        Self { max_images, ..self }
    }

    /// How many bytes of logs the sessions received from the network may take together. The default
    /// is 4 GiB.
    pub fn max_image_memory(self, max_image_memory: u64) -> Self {
        Self { max_image_memory, ..self }
    }

    /// Encrypts everything that the driver sends, and accepts datagrams only from drivers that hold
    /// one of these keys. IP multicast is then refused.
    pub fn keys(self, keys: Keys) -> Self {
        Self { keys: Some(keys), ..self }
    }

    /// Makes the driver the node called `node` of a mesh, which `relay://` channels go through.
    pub fn mesh(self, node: impl Into<String>, topology: Topology) -> Self {
        Self { mesh: Some((node.into(), topology)), ..self }
    }

    /// Where a node of a [mesh](Self::mesh) listens. By default that is its address in the topology if
    /// this host has that address, and otherwise all of the host's addresses at that port.
    pub fn bind(self, address: SocketAddr) -> Self {
        Self { bind: Some(address), ..self }
    }

    /// How many bytes the circuits that pass through this node may reserve together. Each circuit
    /// takes four of its session's terms. The default is 4 GiB.
    pub fn max_relay_memory(self, max_relay_memory: u64) -> Self {
        Self { max_relay_memory, ..self }
    }

    /// How many bytes the retained values of topics may take together. Each value counts with its
    /// name and 128 bytes more. The default is 64 MiB.
    pub fn max_retained(self, max_retained: u64) -> Self {
        Self { max_retained, ..self }
    }
}
