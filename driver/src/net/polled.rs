//! The receiving socket that last had data. While the engine is awake, it polls this socket at
//! every step. Epoll and GRO would then only add latency, so they are turned off.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use mio::Registry;

use super::Socket;
use super::tokens::socket_token;
use crate::epoll::{unwatch, watch};
use crate::protocol::{SocketId, Time};

/// How long a socket must have been polled before it is worth changing its settings, which must
/// later be changed back.
const SETTLING: Duration = Duration::from_millis(1);
/// This many datagrams in a row, each read alone, show that there is nothing to coalesce.
const LONE_STREAK: u32 = 64;

pub(super) struct PolledSocket {
    pub id: SocketId,
    socket: Arc<Socket>,
    since: Time,
    /// Whether the socket is in the epoll set, which costs each datagram a wake-up call and cache
    /// misses.
    watched: bool,
    /// Whether GRO is off. The socket can then be read with `recvfrom`, which takes a third less
    /// time than `recvmmsg`.
    plain: bool,
    lone: u32,
    /// Whether the last read found anything.
    found: bool,
    /// When a read last did.
    found_at: Time,
}

impl PolledSocket {
    pub fn new(id: SocketId, socket: Arc<Socket>, now: Time) -> Self {
        Self {
            id,
            socket,
            since: now,
            watched: true,
            plain: false,
            lone: 0,
            found: true,
            found_at: now,
        }
    }

    #[inline]
    pub fn is_plain(&self) -> bool {
        self.plain
    }

    /// Whether the socket has had nothing for a while.
    #[inline]
    pub fn is_quiet(&self, now: Time) -> bool {
        now - self.found_at > SETTLING
    }

    /// Notes a read that filled `buffers` with `datagrams`.
    #[inline]
    pub fn on_read(&mut self, buffers: usize, datagrams: usize, now: Time, registry: &Registry) {
        let backlog = std::mem::replace(&mut self.found, buffers > 0) || datagrams > 1;
        if buffers > 0 {
            self.found_at = now;
            // One short backlog, such as a probe behind a message, does not end a long streak.
            self.lone = if backlog { self.lone / 2 } else { (self.lone + 1).min(16 * LONE_STREAK) };
            if self.watched && now - self.since > SETTLING {
                unwatch(registry, &*self.socket);
                self.watched = false;
            }
            if self.lone < LONE_STREAK / 4 {
                self.set_plain(false);
            }
        } else if self.lone >= LONE_STREAK && !self.watched {
            // The socket has just been found empty. If a coalesced run still slips in, it is
            // dropped as one oversized datagram and requested again by NAK.
            self.set_plain(true);
        }
    }

    #[inline]
    fn set_plain(&mut self, plain: bool) {
        if self.plain != plain
            && !self.socket.wildcard
            && self.socket.set_coalescing(!plain).is_ok()
        {
            self.plain = plain;
        }
    }

    /// Turns GRO back on, and returns the socket to the epoll set. Epoll reports the socket at once
    /// if it already has data.
    pub fn restore(&mut self, registry: &Registry) -> io::Result<()> {
        self.set_plain(false);
        self.lone = 0;
        if !self.watched {
            watch(registry, &*self.socket, socket_token(self.id))?;
            self.watched = true;
        }
        Ok(())
    }

    /// Restarts the settling time after the engine has slept.
    pub fn on_waking(&mut self, now: Time) {
        self.since = now;
    }
}
