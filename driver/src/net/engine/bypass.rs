//! The engine's part in AF_XDP.

use std::sync::Arc;
use std::time::Duration;

use super::{Engine, EngineEvent};
use crate::net::xdp::{Receiver, Sender, XdpCommand, XdpEvent};
use crate::protocol::Time;

/// The longest sleep while packets wait for the device, or while the rings cannot wake the engine.
const RETRY: Duration = Duration::from_millis(1);

impl Engine {
    pub(super) fn on_xdp_command(&mut self, command: XdpCommand, now: Time) {
        match command {
            XdpCommand::Rings(mut rings) => {
                self.xdp.iter_mut().for_each(|receiver| receiver.unwatch(self.poll.registry()));
                let sender = Sender::new(rings.as_mut(), Arc::clone(&self.counters), now);
                let receiver =
                    rings.map(|it| Box::new(Receiver::new(it, Arc::clone(&self.counters))));
                let sender = self.io.sockets.xdp.replace(Box::new(sender));
                if let Some(receiver) = std::mem::replace(&mut self.xdp, receiver) {
                    let retired = XdpEvent::Retired(Box::new((receiver, sender)));
                    (self.conductor)(EngineEvent::Xdp(retired));
                }
            }
            XdpCommand::Addresses(addresses) => {
                if let Some(receiver) = &mut self.xdp {
                    (receiver.addresses, self.steering_is_stale) = (addresses, true);
                }
            }
            XdpCommand::Way(key, way) => {
                self.io.sockets.xdp.iter_mut().for_each(|sender| sender.on_answer(&key, way));
            }
        }
    }

    /// Tells the device's program of changed sockets or addresses.
    pub(super) fn steer(&mut self) {
        // A short datagram in a ring could overtake a long one in the socket, which an unreliable
        // stream would then skip.
        let sockets = self.io.sockets.all().filter(|&(id, _)| !self.transport.skips_gaps_at(id));
        if let Some(Err(error)) = self.xdp.as_mut().map(|it| it.steer(sockets)) {
            self.io.problems().push(format!("cannot tell the XDP program of a port: {error}"));
        }
    }

    /// Takes in what waits in the rings, and returns how many packets that was.
    #[inline]
    pub(super) fn receive_from_rings(&mut self, now: Time) -> usize {
        let Self { xdp: Some(receiver), io, transport, .. } = self else { return 0 };
        if let Some(sender) = io.sockets.xdp.as_mut().filter(|sender| sender.has_backlog()) {
            sender.flush(&mut io.sockets.problems);
        }
        receiver.refill(&mut io.sockets.problems);
        let packets =
            receiver.poll(|ends, bytes| io.receive(ends, std::iter::once(bytes), transport));
        if packets > 0 {
            receiver.on_busy(now, self.poll.registry());
            // Reading a socket whose traffic has moved to the rings would only delay them.
            if self.polled.as_ref().is_some_and(|it| it.is_quiet(now))
                && self.restore_polled_socket()
            {
                self.polled = None;
            }
        }
        packets
    }

    /// Has the rings wake the engine, and shortens a sleep of `timeout` if they need that.
    pub(super) fn limit_sleep_for_rings(&mut self, timeout: Option<Duration>) -> Option<Duration> {
        let Some(receiver) = &mut self.xdp else { return timeout };
        let backlog = self.io.sockets.xdp.as_ref().is_some_and(|sender| sender.has_backlog());
        let limit = match receiver.prepare_to_sleep(self.poll.registry()) {
            Ok(true) if !backlog => return timeout,
            Ok(true) => RETRY,
            Ok(false) => Duration::ZERO,
            Err(error) => {
                self.io.problems().push(format!("cannot watch an AF_XDP socket: {error}"));
                RETRY
            }
        };
        Some(timeout.map_or(limit, |timeout| timeout.min(limit)))
    }

    #[inline]
    pub(super) fn ask_for_ways(&mut self) {
        while let Some(key) = self.io.sockets.xdp.as_mut().and_then(|it| it.take_question()) {
            (self.conductor)(EngineEvent::Xdp(XdpEvent::WayWanted(key)));
        }
    }
}
