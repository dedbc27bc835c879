//! The way back to the sender of a session.

use std::net::SocketAddr;

use crate::protocol::path::Path;
use crate::protocol::wire::{Packet, Status};
use crate::protocol::{Context, Key};

#[derive(Clone, Copy, Debug)]
pub(super) struct Upstream {
    pub key: Key,
    /// Where the session's datagrams must come from.
    pub source: SocketAddr,
    /// Where control frames go. Its socket is the one at which the datagrams arrive.
    pub path: Path,
    /// Whether a channel names the address that they go to.
    pub named: bool,
    /// False while the path's tunnel or socket is gone and no other has taken its place.
    pub open: bool,
    /// Aeron's receiver id.
    pub receiver: i64,
}

impl Upstream {
    #[inline]
    pub fn is_tunnelled(&self) -> bool {
        self.path.tunnel.is_some()
    }

    /// Whether a datagram that came over `path` is from the session's sender.
    #[inline]
    pub fn accepts(&self, path: &Path) -> bool {
        self.open
            && self.source == path.peer.address
            && self.path.socket == path.socket
            && self.path.tunnel == path.tunnel
    }

    pub fn send(&self, packet: &Packet, cx: &mut Context) {
        if self.open {
            cx.send_control(&self.path, packet);
        }
    }

    /// Asks the sender for a SETUP.
    pub fn elicit(&self, tag: Option<i64>, cx: &mut Context) {
        let (ids, receiver) = (self.key.ids, self.receiver);
        self.send(&Status { ids, receiver, tag, elicit: true, ..Status::default() }.encode(), cx);
    }
}
