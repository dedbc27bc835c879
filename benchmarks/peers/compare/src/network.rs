//! The networks that rows run on. Each is made of unnamed namespaces, which go with this process.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;
use std::thread;

use rustix::thread::{UnshareFlags, move_into_link_name_space, unshare_unsafe};
use socket2::{Domain, Socket, Type};
use termline_benchmarks::{Host, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Network {
    /// Loopback as it comes, with an MTU of 65,536.
    Local,
    /// Loopback with Ethernet's MTU, so that no side gains by longer datagrams than a network carries.
    Loopback,
    /// The same, dropping this percentage of datagrams each way. Segmentation happens before the
    /// firewall sees them, so single datagrams are lost and GRO has nothing to offer.
    Lossy(u32),
    /// A veth pair with an MTU of 1500 and its offloads off.
    Veth,
    /// The same pair, shaped to 100 Mbit/s each way. Each end queues 256 KiB, which is 21 ms, and
    /// drops what does not fit.
    Shaped,
}

/// The name of both ends of a veth pair.
pub const VETH: &str = "veth0";

/// A network that exists for as long as this does.
pub struct Built {
    pub hosts: [Host; 2],
    _namespaces: Vec<Namespace>,
}

impl Network {
    pub fn build(self) -> Result<Built> {
        const NO_OFFLOAD: &str = "tx-udp-segmentation off tso off gso off gro off";
        const SHAPER: &str = "tbf rate 100mbit burst 32k limit 256k";
        let first = Namespace::new()?;
        if matches!(self, Self::Veth | Self::Shaped) {
            let second = Namespace::new()?;
            first.run(&format!(
                "ip link add {VETH} type veth peer name {VETH} netns {}",
                second.path()
            ))?;
            for (n, namespace) in [&first, &second].into_iter().enumerate() {
                let up = format!(
                    "ip address add 10.0.0.{}/24 dev {VETH} && ip link set {VETH} mtu 1500 up",
                    n + 1
                );
                namespace.run(&format!("{up} && ethtool -K {VETH} {NO_OFFLOAD}"))?;
                if self == Self::Shaped {
                    namespace.run(&format!("tc qdisc add dev {VETH} root {SHAPER}"))?;
                }
            }
            let hosts = [first.host([10, 0, 0, 1]), second.host([10, 0, 0, 2])];
            return Ok(Built { hosts, _namespaces: vec![first, second] });
        }
        if self != Self::Local {
            first.run("ip link set lo mtu 1500")?;
        }
        if let Self::Lossy(percent) = self {
            let chain = "add chain ip loss in { type filter hook input priority 0; }";
            let rule = format!(
                "add rule ip loss in meta l4proto udp numgen random mod 100 < {percent} drop"
            );
            first.run(&format!(
                "ethtool -K lo {NO_OFFLOAD} && nft 'add table ip loss; {chain}; {rule}'"
            ))?;
        }
        let host = first.host([127, 0, 0, 1]);
        Ok(Built { hosts: [host.clone(), host], _namespaces: vec![first] })
    }
}

/// How large the kernel lets both buffers of a socket be, up to `wanted`.
pub fn granted_buffer(wanted: usize) -> Result<usize> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_recv_buffer_size(wanted)?;
    socket.set_send_buffer_size(wanted)?;
    // Linux reports twice what it granted.
    Ok(socket.recv_buffer_size()?.min(socket.send_buffer_size()?) / 2)
}

/// Whether this process is in a user namespace, in which it cannot load an XDP program.
pub fn in_user_namespace() -> Result<bool> {
    let map = std::fs::read_to_string("/proc/self/uid_map")?;
    Ok(!map.split_whitespace().eq(["0", "0", "4294967295"]))
}

struct Namespace(File);

impl Namespace {
    fn new() -> Result<Self> {
        let namespace = Self(on_a_thread(|| {
            // SAFETY: this flag does not unshare the descriptor table.
            let unshared = unsafe { unshare_unsafe(UnshareFlags::NEWNET) };
            unshared.map_err(|error| format!("cannot make a network namespace: {error}"))?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        })?);
        namespace.run("ip link set lo up")?;
        Ok(namespace)
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    fn host(&self, address: [u8; 4]) -> Host {
        Host { address: address.into(), namespace: Some(self.path().into()) }
    }

    fn run(&self, script: &str) -> Result<()> {
        let output = on_a_thread(|| {
            move_into_link_name_space(self.0.as_fd(), None)?;
            Ok(Command::new("sh").args(["-c", script]).output()?)
        })?;
        let failure = || format!("`{script}` failed: {}", String::from_utf8_lossy(&output.stderr));
        if output.status.success() { Ok(()) } else { Err(failure().into()) }
    }
}

/// A namespace is entered by a thread, so the main one stays where it is.
fn on_a_thread<T: Send>(action: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(action).join()).map_err(|_| "a thread panicked")?
}
