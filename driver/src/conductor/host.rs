//! Following this host's network. Any change of a device, an address or a route means that every
//! socket is checked, so the kernel's notices are never parsed and may be lost.

use std::io;
use std::time::{Duration, Instant};

use mio::{Registry, Token};

use super::Context;
use super::names::{Resolved, follow_moves};
use super::xdp::Xdp;
use crate::net::{ChangeNotices, EngineCommand};
use crate::protocol::Command;

/// The token with which a change wakes the conductor.
pub(super) const HOST: Token = Token(usize::MAX - 1);

/// How long a check waits for the rest of a burst of changes.
const SETTLING: Duration = Duration::from_millis(10);
/// The shortest time between two checks.
const MIN_INTERVAL: Duration = Duration::from_millis(100);
/// A check that took long is followed by a pause of this many times its length.
const PAUSE_FACTOR: u32 = 4;
/// How often to check without netlink, or after a failure whose end brings no notice.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct HostWatch {
    notices: Option<ChangeNotices>,
    /// When the first notice since the last check came.
    noticed_at: Option<Instant>,
    /// The earliest time for the next check.
    rested_at: Instant,
}

impl HostWatch {
    pub fn new(registry: &Registry) -> Self {
        let notices = ChangeNotices::subscribe()
            .and_then(|notices| crate::epoll::watch(registry, &notices, HOST).map(|()| notices));
        Self {
            notices: notices.inspect_err(warn).ok(),
            noticed_at: None,
            rested_at: Instant::now(),
        }
    }

    /// The longest that the conductor may sleep. `None` means until the next notice.
    pub fn timeout(&self, Context { sockets, xdp, .. }: &Context) -> Option<Duration> {
        let retries = sockets.needs_retry() || xdp.as_ref().is_some_and(Xdp::needs_retry);
        let polls = (self.notices.is_none() && !sockets.is_empty()) || retries;
        let noticed = self.noticed_at.map(|at| self.rested_at.max(at + SETTLING));
        let due =
            noticed.or_else(|| polls.then(|| self.rested_at + (POLL_INTERVAL - MIN_INTERVAL)))?;
        Some(due.saturating_duration_since(Instant::now()))
    }

    pub fn on_event(&mut self) {
        self.noticed_at.get_or_insert_with(Instant::now);
    }

    /// Checks the sockets if that is due. Returns whether the kernel has reported a change.
    pub fn follow(&mut self, cx: &mut Context) -> bool {
        if self.timeout(cx) != Some(Duration::ZERO) {
            return false;
        }
        let (started, noticed) = (Instant::now(), self.noticed_at.take().is_some());
        // The notices go first, so that a change during the check leads to another.
        match self.notices.as_ref().map(ChangeNotices::discard) {
            None | Some(Ok(true)) => {}
            Some(Ok(false)) => self.on_event(),
            Some(Err(error)) => {
                warn(&error);
                self.notices = None;
            }
        }
        cx.renew_sockets(cx.sockets.ids());
        // A destination such as `fe80::2%eth0` moves with its device, and needs no look-up.
        follow_moves(cx, &Resolved::default());
        if !cx.sockets.is_empty() && cx.sockets.are_stepped() {
            cx.sockets.broadcast(|| EngineCommand::Protocol(Box::new(Command::NetworkChanged)));
        }
        // Attaching takes a while, and the sockets can carry the traffic meanwhile.
        if let Some(xdp) = &mut cx.xdp {
            xdp.follow(&cx.sockets, &mut cx.problems);
        }
        self.rested_at = Instant::now() + MIN_INTERVAL.max(started.elapsed() * PAUSE_FACTOR);
        noticed
    }
}

fn warn(error: &io::Error) {
    tracing::warn!(
        "cannot watch this host's network, so it is checked every second: {error}; allow AF_NETLINK \
         sockets"
    );
}
