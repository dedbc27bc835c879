//! What tests on real processes share: hosts, commands, test data and a lossy network.

#![allow(dead_code, unused_imports, reason = "each test program uses a part")]

mod conversation;
mod data;
mod host;
mod mesh;
mod process;
mod proxy;
mod tape;
mod wait;

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

pub use conversation::Conversation;
pub use data::{assert_same, len32, mixed_messages, noise, numbered_lines};
pub use host::Host;
pub use mesh::{Mesh, links, topology};
pub use process::{Outcome, Process};
pub use proxy::LossyProxy;
pub use rustix::process::Signal;
pub use wait::{DEADLINE, wait_for, wait_until};

/// A loopback address that no other test has: the host part comes from this process's id, and the
/// port from a counter that stays below the ports which the system hands out.
pub fn free_address() -> SocketAddr {
    static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    let host = Ipv4Addr::new(127, high + 1, middle, low);
    let candidates = (0..100).map(|_| SocketAddr::from((host, NEXT_PORT.fetch_add(1, Relaxed))));
    // A probe's socket can live on in a child that another thread is starting, so the probe takes
    // the same port on a neighbouring address. That finds whoever has bound it on all addresses.
    let neighbour = Ipv4Addr::new(127, high + 129, middle, low);
    let mut free =
        candidates.filter(|address| UdpSocket::bind((neighbour, address.port())).is_ok());
    free.next().expect("a free port")
}
