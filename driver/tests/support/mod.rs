//! What tests on real processes share: hosts, commands, test data and a lossy network.

#![allow(dead_code, unused_imports, reason = "each test program uses a part")]

mod data;
mod host;
mod process;
mod proxy;

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub use data::{assert_same, len32, mixed_messages, noise, numbered_lines};
pub use host::Host;
pub use process::{Outcome, Process};
pub use proxy::LossyProxy;
pub use rustix::process::Signal;

/// How long anything may take on a busy machine. Only a failing test waits this long.
pub const DEADLINE: Duration = Duration::from_secs(120);

/// Waits until `probe` finds something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < DEADLINE, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Waits until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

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
