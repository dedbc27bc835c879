//! The channels that a run needs, derived from the one that the user gave.
//!
//! A caller never tells the server where to reply, so nobody can aim the replies at a third party.
//! Through a mesh they go to the node that the hello came from. Over UDP the caller fetches them,
//! which also works from behind a NAT:
//!
//! ```text
//! caller                                    server
//!   subscribes, as a dynamic destination ->   HOST:PORT   the beacon, and the replies
//!   publishes                            ->   HOST:DATA   the hello, and what is measured
//! ```
//!
//! The *beacon* is a session without messages. Its id holds the port `DATA`.

use std::net::IpAddr;

use termline_client::service::{Address, Media};
use termline_client::{Channel, SessionId};

use crate::cli::Failure;

/// The options that the hello's stream and the beacon leave out, as they suit only the run.
const FOR_THE_RUN: &[&str] = &[
    "fc",
    "init-term-id",
    "max-message",
    "reliable",
    "session-id",
    "term-id",
    "term-length",
    "term-offset",
    "tether",
];
/// What those two have instead. The limit leaves room for a longer hello of a later release.
const SMALL: &str = "term-length=64k&max-message=4k";

#[derive(Clone, Debug)]
enum Kind {
    Ipc,
    Udp(Address),
    Relay(String),
}

/// A channel that a run can use.
#[derive(Clone, Debug)]
pub struct Route {
    kind: Kind,
    /// Each `KEY=VALUE` of the channel, except for its address.
    options: Vec<String>,
}

impl Route {
    pub fn to_serve(channel: &Channel) -> Result<Self, Failure> {
        let options = channel.options();
        let kind = match (channel.media(), &options.endpoint, &options.nodes[..]) {
            (Media::Ipc, ..) => Ok(Kind::Ipc),
            (Media::Topic, ..) => Err("a run is between two ends; use ipc, udp:// or relay://"),
            (Media::Spy, ..) => Err("a spy cannot reply; leave out aeron-spy:"),
            (Media::Relay, _, [node]) => Ok(Kind::Relay(node.clone())),
            (Media::Relay, ..) => Err("a run has one server; name only its node"),
            (Media::Udp, Some(at), _) if ip(at).is_some_and(|ip| ip.is_multicast()) => Err(
                "a run has one server, and this is a multicast group; give the server's address",
            ),
            (Media::Udp, Some(at), _)
                if options.control.is_none() && options.control_mode.is_none() =>
            {
                Ok(Kind::Udp(at.clone()))
            }
            (Media::Udp, ..) => Err(
                "a run has one server, and makes its own way back; give udp://HOST:PORT without \
                 control or control-mode",
            ),
        };
        let query = channel.as_str().split_once('?').map_or("", |(_, query)| query);
        let pairs = query.split(['&', '|']).filter(|it| !it.is_empty());
        let pairs = pairs.filter(|it| !["endpoint", "control", "control-mode"].contains(&key(it)));
        let kind = kind.map_err(|problem| refusal(channel, problem))?;
        Ok(Self { kind, options: pairs.map(String::from).collect() })
    }

    pub fn to_call(channel: &Channel) -> Result<Self, Failure> {
        let route = Self::to_serve(channel)?;
        match route.address() {
            Some(at) if at.port == 0 || ip(at).is_some_and(|ip| ip.is_unspecified()) => {
                Err(refusal(channel, "a caller needs the server's own address and port"))
            }
            _ => Ok(route),
        }
    }

    /// The server's address, over UDP.
    pub fn address(&self) -> Option<&Address> {
        if let Kind::Udp(address) = &self.kind { Some(address) } else { None }
    }

    pub fn is_relayed(&self) -> bool {
        matches!(self.kind, Kind::Relay(_))
    }

    /// The channel of the hellos. Only UDP uses `data_port`.
    pub fn hellos(&self, data_port: u16) -> String {
        self.channel(self.to_server(data_port), FOR_THE_RUN, SMALL)
    }

    /// The channel of what the caller sends during its run.
    pub fn requests(&self, data_port: u16) -> String {
        self.channel(self.to_server(data_port), &[], "")
    }

    /// The channel of what the server sends during a run. Only a mesh uses the caller's `node`.
    pub fn replies(&self, node: &str) -> String {
        match &self.kind {
            Kind::Ipc => self.requests(0),
            Kind::Relay(_) => self.channel(format!("relay://{node}?"), &[], ""),
            // With one receiver, a NAK need not wait for those of others.
            Kind::Udp(at) => self.channel(dynamic(at), &["fc", "group"], "fc=min&group=false"),
        }
    }

    /// The channel of the beacon, over UDP. The server gives the port that the beacon announces.
    pub fn beacon(&self, data_port: Option<u16>) -> Option<String> {
        // The random half tells a restarted server from the one before.
        let id = |port| format!("&session-id={}", fastrand::i32(..) << 16 | i32::from(port));
        let own = format!("{SMALL}{}", data_port.map(id).unwrap_or_default());
        Some(self.channel(dynamic(self.address()?), FOR_THE_RUN, &own))
    }

    fn to_server(&self, port: u16) -> String {
        match &self.kind {
            Kind::Ipc => "ipc?".into(),
            Kind::Udp(at) => format!("udp://{}?", Address { port, ..at.clone() }),
            Kind::Relay(node) => format!("relay://{node}?"),
        }
    }

    /// `base`, the user's options except for those `left_out`, and then `own`.
    fn channel(&self, base: String, left_out: &[&str], own: &str) -> String {
        let kept =
            self.options.iter().map(String::as_str).filter(|it| !left_out.contains(&key(it)));
        let text = base + &Vec::from_iter(kept.chain([own])).join("&");
        text.trim_end_matches(['?', '&']).into()
    }
}

/// The port that a beacon with this session announces.
pub fn data_port(beacon: SessionId) -> u16 {
    beacon.0 as u16
}

fn dynamic(at: &Address) -> String {
    format!("aeron:udp?control={at}&control-mode=dynamic&")
}

fn key(pair: &str) -> &str {
    pair.split_once('=').map_or(pair, |(key, _)| key)
}

fn ip(address: &Address) -> Option<IpAddr> {
    address.host.split('%').next()?.parse().ok()
}

fn refusal(channel: &Channel, problem: &str) -> Failure {
    Failure::Usage(channel.error(problem).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(text: &str) -> Route {
        Route::to_call(&text.parse().unwrap()).unwrap()
    }

    #[test]
    fn a_run_keeps_the_options_and_the_hello_only_those_of_the_path() {
        let udp = route("aeron:udp?term-length=16m|endpoint=[::1]:7000|mtu=8k|fc=max");
        assert_eq!(udp.requests(9), "udp://[::1]:9?term-length=16m&mtu=8k&fc=max");
        assert_eq!(udp.hellos(9), format!("udp://[::1]:9?mtu=8k&{SMALL}"));
        assert_eq!(
            udp.replies(""),
            "aeron:udp?control=[::1]:7000&control-mode=dynamic&term-length=16m&mtu=8k&fc=min&group=false"
        );
        assert_eq!(route("relay://c?mtu=8k").replies("a"), "relay://a?mtu=8k");
        assert_eq!(route("aeron:ipc?endpoint=h:1").replies(""), "ipc");
    }

    #[test]
    fn the_beacon_gives_the_port_back() {
        for port in [1, 0x8000, u16::MAX] {
            let beacon: Channel = route("udp://h:1").beacon(Some(port)).unwrap().parse().unwrap();
            assert_eq!(data_port(SessionId(beacon.options().session_id.unwrap())), port);
        }
    }
}
