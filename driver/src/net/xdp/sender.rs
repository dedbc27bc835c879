//! Sending datagrams through AF_XDP where the route allows it.

use std::io;
use std::sync::Arc;

use super::Rings;
use super::queue::SendQueue;
use super::routes::{RouteKey, Routes, Way};
use crate::counters::{Counter, Counters};
use crate::protocol::{Peer, SocketId, Time};

pub(in crate::net) struct Sender {
    /// `None` while the device is away.
    queue: Option<SendQueue>,
    routes: Routes,
    counters: Arc<Counters>,
    /// The time of the engine's step.
    pub now: Time,
    /// Whether the kernel has left packets in the ring, which need another flush.
    backlog: bool,
    /// The last error code, so that a lasting error is reported only once.
    error: Option<i32>,
}

impl Sender {
    /// Takes the sending queue out of `rings`.
    pub fn new(rings: Option<&mut Rings>, counters: Arc<Counters>, now: Time) -> Self {
        let queue = rings.and_then(|rings| rings.send.take());
        Self { queue, routes: Routes::default(), counters, now, backlog: false, error: None }
    }

    /// Queues `datagrams`, each of which is a series of parts, and returns how many there was room for.
    /// [`Sender::flush`] must follow.
    ///
    /// If they must go through the socket, the error is the counter for the reason. A batch goes one way
    /// as a whole, and so stays in order.
    #[inline]
    pub fn push<'a>(
        &mut self,
        (socket, to): (SocketId, Peer),
        longest: usize,
        datagrams: impl Iterator<Item = impl Iterator<Item = &'a [u8]>>,
    ) -> Result<usize, Counter> {
        let ip = to.address.ip();
        let queue = self.queue.as_mut().filter(|_| !ip.is_multicast() && !ip.is_loopback());
        let queue = queue.ok_or(Counter::XdpOtherRoute)?;
        let key = RouteKey { socket, to: to.address, local: to.local };
        match self.routes.get(&key, self.now) {
            Way::Elsewhere => Err(Counter::XdpOtherRoute),
            Way::Unresolved => Err(Counter::XdpUnresolved),
            Way::Direct(route) if longest > route.longest => Err(Counter::XdpTooLong),
            Way::Direct(route) => {
                let pushed =
                    datagrams.map(|parts| queue.push(|frame| route.headers.write(frame, parts)));
                Ok(pushed.take_while(|&pushed| pushed).count())
            }
        }
    }

    /// Has the kernel send what is queued. An error that differs from the last is added to `problems`.
    #[inline]
    pub fn flush(&mut self, problems: &mut Vec<String>) {
        let Some(queue) = &mut self.queue else { return };
        let outcome = queue.flush();
        self.backlog = outcome.is_ok() && queue.has_backlog();
        match outcome {
            Ok(0) => {}
            // The datagrams count as lost, and the receiver will request them again.
            Ok(dropped) => self.counters.add(Counter::SendErrors, dropped),
            Err(error) => self.on_error(&error, problems),
        }
    }

    #[cold]
    fn on_error(&mut self, error: &io::Error, problems: &mut Vec<String>) {
        self.counters.add(Counter::SendErrors, 1);
        self.routes.refresh();
        if std::mem::replace(&mut self.error, error.raw_os_error()) != self.error {
            problems.push(format!("cannot send through AF_XDP: {error}"));
        }
    }

    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.backlog
    }

    /// A peer whose way the conductor is to look up.
    #[inline]
    pub fn take_question(&mut self) -> Option<RouteKey> {
        self.routes.wanted.pop()
    }

    pub fn on_answer(&mut self, key: &RouteKey, way: Way) {
        self.routes.on_answer(key, way);
    }

    pub fn on_network_changed(&mut self) {
        self.routes.refresh();
    }

    /// Forgets the ways of a socket that has been closed or replaced.
    pub fn forget(&mut self, socket: SocketId) {
        self.routes.forget(socket);
    }
}
