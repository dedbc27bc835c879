//! How often unknown addresses are challenged.
//!
//! A session follows its peer to another address only once that address has echoed a challenge, as in
//! QUIC's path validation (RFC 9000, section 8.2). A challenge is checked without being stored, so a
//! flood from other addresses cannot crowd out the genuine one.

use std::net::SocketAddr;
use std::time::Duration;

use crate::protocol::Time;

const INTERVAL: Duration = Duration::from_millis(25);
/// The longest reply to an unknown address: a request for a SETUP, with a group tag.
pub(super) const REPLY_LENGTH: usize = 44;

/// The address that was challenged last, and when.
#[derive(Clone, Copy, Default)]
pub(super) struct ChallengeLimit(Option<(SocketAddr, Time)>);

impl ChallengeLimit {
    /// Whether a datagram from `address` may draw a reply. Those that are `short`er than a reply share one
    /// limit whatever their addresses, so that a flood of them is not amplified.
    pub fn admit(&mut self, address: SocketAddr, short: bool, now: Time) -> bool {
        let recent =
            self.0.is_some_and(|(last, at)| (short || last == address) && now - at < INTERVAL);
        if !recent {
            self.0 = Some((address, now));
        }
        !recent
    }
}
