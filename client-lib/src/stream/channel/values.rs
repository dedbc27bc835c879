//! The syntax of option values, which includes Aeron's.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::control::{MAX_DESTINATIONS, check_node_name};
use crate::units;

/// A host, by name or address, and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// The host, without the brackets of an IPv6 address.
    pub host: String,
    /// The port; 0 lets the system choose.
    pub port: u16,
}

/// The local interface to use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interface {
    /// `address[:port][/prefix]`: this address or, with a prefix, a local one in that subnet.
    Address {
        /// The address or host name.
        host: String,
        /// The port, or 0.
        port: u16,
        /// How many leading bits must match.
        prefix: Option<u8>,
    },
    /// `{name}[:port]`: a device.
    Name {
        /// The device's name.
        name: String,
        /// The port, or 0.
        port: u16,
    },
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match host_and_port(text)? {
            (host, Some(port)) => Ok(Self { host: host.into(), port }),
            _ => Err(format!("{text:?} has no port; write HOST:PORT")),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

impl FromStr for Interface {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some((name, rest)) = text.strip_prefix('{').and_then(|rest| rest.split_once('}')) {
            return Ok(Self::Name { name: name.into(), port: optional_port(rest)?.unwrap_or(0) });
        }
        let (address, prefix) = match text.split_once('/') {
            Some((address, prefix)) => (address, Some(number(prefix)?)),
            None => (text, None),
        };
        let (host, port) = host_and_port(address)?;
        Ok(Self::Address { host: host.into(), port: port.unwrap_or(0), prefix })
    }
}

fn host_and_port(text: &str) -> Result<(&str, Option<u16>), String> {
    let (host, rest) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some(parts) => parts,
        None if text.matches(':').count() > 1 => {
            return Err(format!("{text:?} needs brackets if it is IPv6, as in [::1]:7000"));
        }
        None => text.split_at(text.find(':').unwrap_or(text.len())),
    };
    let allowed = |c: char| c.is_ascii_alphanumeric() || ".-_:%".contains(c);
    if host.is_empty() || !host.chars().all(allowed) {
        return Err(format!("{host:?} is not a host name or address"));
    }
    Ok((host, optional_port(rest)?))
}

fn optional_port(text: &str) -> Result<Option<u16>, String> {
    if text.is_empty() {
        return Ok(None);
    }
    let port = text.strip_prefix(':').and_then(|port| port.parse().ok());
    let shown = text.strip_prefix(':').unwrap_or(text);
    port.map(Some).ok_or_else(|| format!("{shown:?} is not a port from 0 to 65535"))
}

/// Parses a comma-separated list of node names.
pub(super) fn nodes(text: &str) -> Result<Vec<String>, String> {
    let mut nodes = Vec::new();
    for name in text.split(',').map(String::from) {
        check_node_name(&name)?;
        if nodes.contains(&name) {
            return Err(format!("{name:?} is named twice; keep one"));
        }
        if nodes.len() == MAX_DESTINATIONS {
            return Err(format!("it names more than the limit of {MAX_DESTINATIONS} nodes"));
        }
        nodes.push(name);
    }
    Ok(nodes)
}

pub(super) fn number<T: FromStr>(text: &str) -> Result<T, String> {
    text.parse().map_err(|_| format!("{text:?} is not a whole number in range"))
}

pub(super) fn boolean(text: &str) -> Result<bool, String> {
    text.parse().map_err(|_| format!("{text:?} is not true or false"))
}

pub(super) fn size(text: &str) -> Result<usize, String> {
    let bytes = i32::try_from(units::size(text)?).map(|bytes| bytes as usize);
    bytes.map_err(|_| format!("{text:?} is not a size under 2g; write a smaller one"))
}

/// A number without a unit is in nanoseconds, as it is in Aeron.
pub(super) fn duration(text: &str) -> Result<Duration, String> {
    const DAY: Duration = Duration::from_secs(86_400);
    let length = Some(units::duration_or_count(text, Duration::from_nanos)?);
    let length = length.filter(|&length| length <= DAY);
    length.ok_or_else(|| format!("{text:?} is longer than a day; write a shorter duration"))
}
