//! A UDP proxy on loopback that loses datagrams.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

const ANY_PORT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// Stands between one sender and one receiver, and drops single datagrams in both directions.
/// Its sockets do not coalesce, so the kernel hands it a segmented send one datagram at a time.
pub struct LossyProxy {
    address: SocketAddr,
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    /// Where each direction leads: to the receiver, and to whoever sent last.
    targets: Mutex<[Option<SocketAddr>; 2]>,
    dropped: [AtomicU64; 2],
}

impl LossyProxy {
    /// Forwards to `receiver`, and drops each datagram with probability `loss`.
    pub fn start(receiver: SocketAddr, loss: f64, seed: u64) -> Self {
        eprintln!("the proxy drops {loss} of the datagrams, with seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let rules = [random.fork(), random.fork()];
        Self::with_rules(receiver, rules.map(|mut random| move |_: &[u8]| random.f64() < loss))
    }

    /// Forwards to `receiver`, but drops the first datagram for it that contains `marker`.
    pub fn dropping_once(receiver: SocketAddr, marker: &'static [u8]) -> Self {
        let rule = |mut armed: bool| {
            move |datagram: &[u8]| {
                datagram.windows(marker.len()).any(|part| part == marker)
                    && std::mem::take(&mut armed)
            }
        };
        Self::with_rules(receiver, [true, false].map(rule))
    }

    /// Each rule picks the datagrams to drop in one direction.
    pub fn with_rules(
        receiver: SocketAddr,
        rules: [impl FnMut(&[u8]) -> bool + Send + 'static; 2],
    ) -> Self {
        Self::at(ANY_PORT, receiver, rules)
    }

    /// As [`LossyProxy::with_rules`], listening at `address`.
    pub fn at(
        address: SocketAddr,
        receiver: SocketAddr,
        [there, back]: [impl FnMut(&[u8]) -> bool + Send + 'static; 2],
    ) -> Self {
        assert!(address.ip().is_loopback() && receiver.ip().is_loopback());
        let sockets = Arc::new([address, ANY_PORT].map(bind));
        let shared =
            Arc::new(Shared { targets: [Some(receiver), None].into(), ..Shared::default() });
        let threads = [(0, there), (1, back)].map(|(way, rule)| {
            let (sockets, shared) = (sockets.clone(), shared.clone());
            thread::spawn(move || shared.forward(&sockets, way, rule))
        });
        Self { address: sockets[0].local_addr().unwrap(), shared, threads: threads.into() }
    }

    /// Where the sender should send.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// How many datagrams it has dropped on their way to the receiver, and on their way back.
    pub fn dropped(&self) -> [u64; 2] {
        self.shared.dropped.each_ref().map(|count| count.load(Relaxed))
    }
}

impl Shared {
    fn forward(&self, sockets: &[UdpSocket; 2], way: usize, mut drops: impl FnMut(&[u8]) -> bool) {
        let mut datagram = vec![0; 64 << 10];
        while !self.stop.load(Relaxed) {
            let Ok((length, from)) = sockets[way].recv_from(&mut datagram) else { continue };
            let target = {
                let mut targets = self.targets.lock().unwrap();
                if way == 0 {
                    targets[1] = Some(from);
                }
                targets[way]
            };
            if drops(&datagram[..length]) {
                self.dropped[way].fetch_add(1, Relaxed);
            } else if let Some(target) = target {
                // A datagram that cannot be sent is one more loss.
                let _ = sockets[1 - way].send_to(&datagram[..length], target);
            }
        }
    }
}

fn bind(address: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    socket2::SockRef::from(&socket).set_recv_buffer_size(8 << 20).unwrap();
    socket
}

impl Drop for LossyProxy {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
