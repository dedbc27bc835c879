//! Reliable, ordered delivery of a session over a [`Path`](super::path::Path), in Aeron's protocol.
//!
//! A `sender` reads a log and puts it on the wire. A `receiver` rebuilds the log as an *image*, asks
//! for gaps with NAKs, and reports its subscribers' progress in status messages.

mod challenge;
mod config;
mod progress;
mod receiver;
mod sender;

pub(crate) use config::{Destinations, EndpointConfig, ImageConfig, SenderConfig};
pub(super) use progress::Progress;
pub(super) use receiver::{Acceptance, Ending, ImageEvent, Receivers};
pub(super) use sender::{SAFE_LENGTH, Sender, Senders};

use super::path::{Path, TunnelId};
use super::wire::Frame;
use super::{Context, Time};

/// All the senders and receivers of one transport.
#[derive(Default)]
pub(super) struct Streams {
    pub senders: Senders,
    pub receivers: Receivers,
}

impl Streams {
    /// Passes a frame from a sender to its image, which is an endpoint's unless it belongs to
    /// `tunnel`. An acknowledgement piggybacked on the frame goes to the sender that it is for.
    #[inline]
    pub fn on_data_frame(
        &mut self,
        tunnel: Option<TunnelId>,
        frame: &Frame,
        from: &Path,
        cx: &mut Context,
    ) {
        if let Some(ack) = self.receivers.on_frame(tunnel, frame, from, cx) {
            self.senders.defer_ack(ack, cx);
        }
    }

    /// Does all that is due, and returns how many sessions had something to do.
    #[inline]
    pub fn poll(&mut self, cx: &mut Context) -> usize {
        // New data goes first, since someone may be waiting for it.
        self.senders.poll(cx, &mut self.receivers) + self.receivers.poll(cx)
    }

    /// Whether tunnelled senders or images have left events for the owner of their tunnels.
    #[inline]
    pub fn has_tunnel_events(&self) -> bool {
        !self.senders.serviced.is_empty() || !self.receivers.events.is_empty()
    }

    /// When the next poll is needed, if no log is written and no datagram comes.
    pub fn deadline(&self) -> Time {
        let own = self.senders.deadline().min(self.receivers.deadline());
        if self.has_tunnel_events() { Time(0) } else { own }
    }
}
