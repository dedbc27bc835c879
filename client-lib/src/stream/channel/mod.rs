//! Channel strings: where a stream goes, and with which settings.

mod options;
mod values;

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

pub(crate) use options::MIN_TIMEOUT;
pub use options::{ControlMode, FlowControl, Options};
use termline_log::{Declaration, TopicError, TopicPattern};
pub use values::{Address, Interface};

/// The longest channel string, as in Aeron.
const MAX_LENGTH: usize = 4095;

/// A checked channel string.
///
/// | Form | Meaning |
/// |---|---|
/// | `topic:NAME`, `topic:PATTERN` | a [topic](crate::TopicPattern), on this host or anywhere in the mesh. The stream is ignored |
/// | `ipc`, `aeron:ipc` | shared memory on this host |
/// | `udp://HOST:PORT`, `aeron:udp?endpoint=HOST:PORT` | UDP; the address is the receiver's |
/// | `relay://NODE`, `relay://NODE,NODE` | through the mesh; the nodes are the receivers' |
/// | `aeron-spy:` before a UDP channel | a local publication's log, without the network |
///
/// Options follow `?`, separated by `&` or `|`. Calls that take a channel also take a plain string.
/// Parse the string into a `Channel` to check it early.
///
/// ```
/// # use termline_client::Channel;
/// assert!("udp://127.0.0.1:7000?term-length=64k".parse::<Channel>().is_ok());
/// assert!("udp://127.0.0.1".parse::<Channel>().is_err());
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Channel {
    text: String,
    media: Media,
    options: Box<Options>,
}

/// How a channel carries its streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Media {
    /// Shared memory.
    Ipc,
    /// UDP.
    Udp,
    /// The log of a UDP publication on the same driver.
    Spy,
    /// Circuits through a mesh.
    Relay,
    /// A topic: shared memory, and circuits to the nodes that want it.
    Topic,
}

/// What is wrong with a channel string.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad channel {channel:?}: {problem}")]
pub struct ChannelError {
    channel: String,
    problem: String,
}

impl Channel {
    /// The string as it was given.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    #[doc(hidden)]
    pub fn media(&self) -> Media {
        self.media
    }

    #[doc(hidden)]
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// The name or pattern of a `topic:` channel.
    pub fn topic(&self) -> Option<&TopicPattern> {
        self.options.topic.as_ref()
    }

    /// What a publication on this channel declares, apart from a schema, if this is a topic.
    #[doc(hidden)]
    pub fn declaration(&self) -> Option<Declaration> {
        let Options { encoding, stamp, retain, .. } = &*self.options;
        Some(Declaration {
            channel: None,
            encoding: encoding.clone(),
            stamped: *stamp == Some(true),
            retained: *retain == Some(true),
            ..Declaration::new(self.topic()?.clone())
        })
    }

    /// The same channel with one more option, unless it has that already.
    #[doc(hidden)]
    pub fn with_option(&self, key: &str, value: impl fmt::Display) -> Result<Self, ChannelError> {
        let (pair, query) = (format!("{key}={value}"), self.text.split_once('?'));
        match query {
            None => format!("{}?{pair}", self.text).parse(),
            Some((_, query)) if query.split(['&', '|']).any(|it| it == pair) => Ok(self.clone()),
            Some(_) => format!("{}&{pair}", self.text).parse(),
        }
    }

    /// The same channel, with the port of `bound` in place of an endpoint's port 0.
    pub(crate) fn with_chosen_port(&self, bound: Option<SocketAddr>) -> Result<Self, ChannelError> {
        let pin = |part: &str| {
            let (body, separator) = part.split_at(part.trim_end_matches(['?', '&', '|']).len());
            let (host, port) = body.rsplit_once(':')?;
            let is_endpoint = host.starts_with("udp://") || host.starts_with("endpoint=");
            let chosen = bound.filter(|_| is_endpoint && port.parse() == Ok(0u16))?.port();
            Some(format!("{host}:{chosen}{separator}"))
        };
        let parts = self.text.split_inclusive(['?', '&', '|']);
        String::from_iter(parts.map(|part| pin(part).unwrap_or_else(|| part.into()))).parse()
    }

    /// An error about this channel.
    #[doc(hidden)]
    pub fn error(&self, problem: impl Into<String>) -> ChannelError {
        ChannelError { channel: self.text.clone(), problem: problem.into() }
    }
}

impl FromStr for Channel {
    type Err = ChannelError;

    fn from_str(text: &str) -> Result<Self, ChannelError> {
        let failed = |problem| ChannelError { channel: text.chars().take(200).collect(), problem };
        let (media, options) = parse(text).map_err(failed)?;
        Ok(Self { text: text.into(), media, options: options.into() })
    }
}

fn parse(text: &str) -> Result<(Media, Options), String> {
    if text.len() > MAX_LENGTH {
        return Err(format!("it is {} bytes long, and the limit is {MAX_LENGTH}", text.len()));
    }
    if text.contains(char::is_control) {
        return Err("it contains a control character; remove it".into());
    }
    let (spy, rest) = text.strip_prefix("aeron-spy:").map_or((false, text), |rest| (true, rest));
    let (base, query) = rest.split_once('?').unwrap_or((rest, ""));
    let mut options = Options::default();
    let media = match base {
        "ipc" | "aeron:ipc" => Media::Ipc,
        "udp://" | "aeron:udp" => Media::Udp,
        _ if base.starts_with("relay://") => {
            options.nodes = values::nodes(&base["relay://".len()..])?;
            Media::Relay
        }
        _ if base.starts_with("topic:") => {
            let pattern = base["topic:".len()..].parse();
            options.topic = Some(pattern.map_err(|error: TopicError| error.problem().to_owned())?);
            Media::Topic
        }
        _ => {
            let address = base.strip_prefix("udp://").ok_or(
                "it must be ipc, udp://HOST:PORT, relay://NODE, topic:NAME, aeron:ipc or aeron:udp?endpoint=HOST:PORT",
            )?;
            options.endpoint = Some(address.parse()?);
            Media::Udp
        }
    };
    if spy && media != Media::Udp {
        return Err("only a UDP channel can be spied on".into());
    }
    let mut seen = Vec::from_iter(options.endpoint.as_ref().map(|_| "endpoint"));
    for pair in query.split(['&', '|']).filter(|pair| !pair.is_empty()) {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        if seen.contains(&key) {
            return Err(format!("{key} is given twice; keep one"));
        }
        // Strings that were written for Aeron have such addresses. In any other, one is a mistake.
        if base == "ipc" && options::ADDRESSING.contains(&key) {
            return Err(format!("{key} applies only to UDP channels; remove it"));
        }
        seen.push(key);
        options.set(media, key, value)?;
    }
    options.check(media)?;
    Ok((if spy { Media::Spy } else { media }, options))
}

impl AsRef<str> for Channel {
    fn as_ref(&self) -> &str {
        &self.text
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn options(text: &str) -> Options {
        text.parse::<Channel>().unwrap().options().clone()
    }

    #[test]
    fn both_spellings_and_separators_mean_the_same() {
        let ours = options("udp://example.org:7000?term-length=64k&mtu=8K");
        assert_eq!(ours, options("aeron:udp?endpoint=example.org:7000|mtu=8192|term-length=65536"));
        assert_eq!(ours.endpoint, Some(Address { host: "example.org".into(), port: 7000 }));
        assert_eq!((ours.term_length, ours.mtu), (Some(65536), Some(8192)));
        assert_eq!(options("ipc"), options("aeron:ipc?"));
    }

    #[test]
    fn values_follow_aerons_syntax() {
        let parsed = options(
            "udp://[ff02::1]:1?linger=250ms|nak-delay=1500|fc=tagged,g:-7/2,t:1s|interface=10.0.0.0/8",
        );
        assert_eq!(parsed.endpoint.unwrap().to_string(), "[ff02::1]:1");
        assert_eq!(parsed.linger, Some(Duration::from_millis(250)));
        assert_eq!(parsed.nak_delay, Some(Duration::from_nanos(1500)));
        let timeout = Some(Duration::from_secs(1));
        assert_eq!(parsed.fc, Some(FlowControl::Min { tag: Some(-7), min_size: 2, timeout }));
        let subnet = Interface::Address { host: "10.0.0.0".into(), port: 0, prefix: Some(8) };
        assert_eq!(parsed.interface, Some(subnet));
        let named = Interface::Name { name: "eth0".into(), port: 9 };
        assert_eq!(options("udp://h:1?interface={eth0}:9").interface, Some(named));
    }

    #[test]
    fn sizes_and_durations_are_written_as_everywhere_else() {
        assert_eq!(
            options("udp://h:1?term-length=4MiB&so-rcvbuf=1.5m&linger=1h30m&fc=min,t:2m"),
            options("udp://h:1?term-length=4M&so-rcvbuf=1536k&linger=5400S&fc=min,t:120000MS"),
        );
    }

    #[test]
    fn options_that_only_tune_are_listed_and_change_nothing() {
        for (plain, more, names) in [
            ("udp://h:1?", "sparse=false|cc=cubic|pub-wnd=1m", "sparse cc pub-wnd"),
            ("relay://a?", "max-resend=256", "max-resend"),
            ("udp://h:1?fc=max", ",rrwm:4", "rrwm"),
            ("udp://h:1?fc=tagged,g:1", ",rrwm:4", "rrwm"),
            ("ipc?", "untethered-linger-timeout=5s", "untethered-linger-timeout"),
            ("ipc?", "mtu=8k|ssc=true|align=32|fc=min,rrwm:1", "mtu ssc align fc"),
            ("aeron:ipc?", "endpoint=h:1|control-mode=dynamic", "endpoint control-mode"),
        ] {
            let ignored = names.split(' ').map(String::from).collect();
            assert_eq!(options(&format!("{plain}{more}")), Options { ignored, ..options(plain) });
        }
    }

    #[test]
    fn each_mistake_is_named_with_its_remedy() {
        for (text, expected) in [
            ("", "must be ipc, udp://HOST:PORT"),
            ("tcp://h:1", "must be ipc, udp://HOST:PORT"),
            ("udp://h", "write HOST:PORT"),
            ("udp://h:70000", "\"70000\" is not a port"),
            ("udp://::1:7000", "[::1]:7000"),
            ("aeron:udp", "needs an address"),
            ("ipc?term-lenght=64k", "did you mean term-length?"),
            ("ipc?tags=1", "tags is an Aeron option that Termline does not have"),
            ("aeron:ipc?control-mode=response", "response is an Aeron mode"),
            ("ipc?spares=true", "did you mean sparse?"),
            ("ipc?sparse=1", "sparse: \"1\" is not true or false"),
            ("udp://h:1?cc=bbr", "static or cubic"),
            ("udp://h:1?pub-wnd=wide", "not a size"),
            ("udp://h:1?max-resend=257", "from 1 to 256"),
            ("udp://h:1?fc=max,rrwm:0", "at least 1"),
            ("ipc?untethered-resting-timeout=soon", "untethered-resting-timeout: "),
            ("aeron:ipc?ttl=256", "ttl: "),
            ("aeron:ipc?timeout=5s", "only to relay"),
            ("udp://h:1?align=16", "32 or 64"),
            ("relay://a?align=32", "only to UDP"),
            ("udp://h:1?init-term-id=0&term-id=0&term-offset=32", "multiple of 64"),
            ("ipc?align=32&init-term-id=0&term-id=0&term-offset=32", "multiple of 64"),
            ("ipc?term-length=100k", "power of two"),
            ("ipc?term-length=99999999999999g", "not a size"),
            ("ipc?term-length=64kB", "it is 64000 bytes"),
            ("udp://h:1?linger=6M", "minutes or months"),
            ("udp://h:1?linger=25h", "longer than a day"),
            ("relay://a?timeout=30", "it is 30ns"),
            ("ipc?term-length", "term-length needs a value"),
            ("ipc?tether=no", "true or false"),
            ("ipc?endpoint=h:1", "only to UDP"),
            ("udp://h:1?endpoint=h:2", "given twice"),
            ("udp://h:1?mtu=1400", "multiple of 32"),
            ("ipc?term-id=1", "all three"),
            ("ipc?init-term-id=5&term-id=4&term-offset=0", "before init-term-id"),
            ("aeron:udp?control-mode=dynamic", "needs control="),
            ("udp://h:1?fc=max,g:1", "max takes no"),
            ("relay://", "letters"),
            ("relay://a,b,a", "named twice"),
            ("relay://a?ttl=1", "only to UDP"),
            ("udp://h:1?timeout=1s", "only to relay"),
            ("aeron-spy:relay://a", "only a UDP channel"),
            ("topic:a//b", "empty part"),
            ("topic:a*", "whole part"),
            ("topic:a?ttl=1", "only to UDP"),
            ("topic:a?session-id=1", "not to a topic"),
            ("topic:a?encoding=a b", "ASCII letters"),
            ("topic:a?latest=true&tether=true", "never holds"),
            ("ipc?retain=true", "only to topic"),
            ("ipc?alias=\u{1b}[2J", "control character"),
        ] {
            let error = text.parse::<Channel>().unwrap_err().to_string();
            assert!(error.contains(expected), "{text:?} gave {error}");
            assert!(!error.contains(char::is_control), "{error:?}");
        }
    }
}
