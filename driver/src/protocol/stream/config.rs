//! The settings of senders, endpoints and images.

use std::net::SocketAddr;
use std::time::Duration;

use termline_client::service::FlowControl;

#[derive(Clone, Debug)]
pub(crate) struct SenderConfig {
    pub destinations: Destinations,
    /// The longest datagram of frames, and so the longest frame.
    pub mtu: usize,
    /// Whether slices may be longer than `mtu` where the path carries that.
    pub grows: bool,
    pub flow: FlowControl,
    /// How long to go on serving NAKs after the end.
    pub linger: Duration,
    /// Whether to tell receivers of the end.
    pub eos: bool,
    pub ttl: u32,
    /// Whether the log is written while there is no receiver. The sender then skips those messages.
    pub unattended: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Destinations {
    Unicast(SocketAddr),
    Multicast(SocketAddr),
    /// Every receiver that has answered a SETUP.
    Dynamic,
    Manual(Vec<SocketAddr>),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct EndpointConfig {
    /// Where control frames go, if not back to each sender.
    pub control: Option<SocketAddr>,
    /// Whether the endpoint is a multicast group. If not, it announces itself to `control`.
    pub multicast: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ImageConfig {
    /// How far the sender may run ahead of the subscribers, if the terms have room for that. The
    /// default depends on the sender.
    pub window: Option<usize>,
    /// The socket buffer that the endpoint's streams share.
    pub buffer: usize,
    /// Whether gaps are repaired, rather than skipped.
    pub reliable: bool,
    /// Whether a session that timed out may come back.
    pub rejoin: bool,
    /// Whether a subscriber wants the messages from before it joined.
    pub history: bool,
    pub tag: Option<i64>,
    /// Forces group NAK timing on or off.
    pub group: Option<bool>,
    /// The least wait before a first NAK.
    pub nak_delay: Duration,
    /// How long a sender may be silent.
    pub timeout: Duration,
    pub max_message: usize,
}

impl ImageConfig {
    /// The timeout over a direct link.
    pub const TIMEOUT: Duration = Duration::from_secs(10);
}
