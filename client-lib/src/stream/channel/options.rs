//! The options of a channel. Options meant for the other end are accepted and have no effect, so
//! that both ends can use the same string.

use std::time::Duration;

use termline_log::{Encoding, MAX_MESSAGE_LIMIT, MAX_TERM_LENGTH, TopicPattern};

use super::Media;
use super::values::{Address, Interface, boolean, duration, number, size};

/// The minimum value of the `timeout` option.
pub(crate) const MIN_TIMEOUT: Duration = Duration::from_secs(3);

/// Options of every channel.
const COMMON: &[&str] = &[
    "alias",
    "init-term-id",
    "latest",
    "max-message",
    "mtu",
    "session-id",
    "term-id",
    "term-length",
    "term-offset",
    "tether",
];
/// Options of UDP channels.
const UDP: &[&str] = &[
    "align",
    "control",
    "control-mode",
    "endpoint",
    "eos",
    "fc",
    "group",
    "gtag",
    "interface",
    "linger",
    "nak-delay",
    "rcv-wnd",
    "rejoin",
    "reliable",
    "so-rcvbuf",
    "so-sndbuf",
    "ssc",
    "ttl",
];
/// Options of relay channels.
const RELAY: &[&str] = &["fc", "gtag", "rcv-wnd", "timeout"];
/// Options of topics.
const TOPIC: &[&str] = &["encoding", "retain", "stamp", "timeout"];
/// The options of every other channel that choose a session's ids. A topic's are the driver's.
const IDS: &[&str] = &["init-term-id", "session-id", "term-id", "term-offset"];
/// The UDP options that say where messages go.
pub(super) const ADDRESSING: &[&str] = &["control", "control-mode", "endpoint"];
/// Aeron's options that change a channel's meaning, and that Termline lacks.
const LACKING: &[&str] = &[
    "channel-rcv-ts-offset",
    "channel-snd-ts-offset",
    "media-rcv-ts-offset",
    "response-correlation-id",
    "response-endpoint",
    "stream-id",
    "tags",
];
/// Aeron's options that only tune its driver. They have no effect on any channel.
const TUNING: &[&str] = &[
    "cc",
    "max-resend",
    "pub-wnd",
    "sparse",
    "untethered-linger-timeout",
    "untethered-resting-timeout",
    "untethered-window-limit-timeout",
];

/// The options given in a channel string. Each field has the name of its option.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[expect(missing_docs, reason = "docs/channels.md describes each option")]
pub struct Options {
    pub align: Option<usize>,
    pub control: Option<Address>,
    pub control_mode: Option<ControlMode>,
    pub encoding: Option<Encoding>,
    pub endpoint: Option<Address>,
    pub eos: Option<bool>,
    pub fc: Option<FlowControl>,
    pub group: Option<bool>,
    pub gtag: Option<i64>,
    /// The names of the options that were given and have no effect at either end.
    pub ignored: Vec<String>,
    pub init_term_id: Option<i32>,
    pub interface: Option<Interface>,
    pub latest: Option<bool>,
    pub linger: Option<Duration>,
    pub max_message: Option<usize>,
    pub mtu: Option<usize>,
    pub nak_delay: Option<Duration>,
    /// The nodes of a relay channel.
    pub nodes: Vec<String>,
    pub rcv_wnd: Option<usize>,
    pub rejoin: Option<bool>,
    pub reliable: Option<bool>,
    pub retain: Option<bool>,
    pub session_id: Option<i32>,
    pub so_rcvbuf: Option<usize>,
    pub so_sndbuf: Option<usize>,
    pub ssc: Option<bool>,
    pub stamp: Option<bool>,
    pub term_id: Option<i32>,
    pub term_length: Option<usize>,
    pub term_offset: Option<usize>,
    pub tether: Option<bool>,
    pub timeout: Option<Duration>,
    /// The name or pattern of a topic.
    pub topic: Option<TopicPattern>,
    pub ttl: Option<u8>,
}

/// How a multi-destination publication learns its destinations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ControlMode {
    /// Subscribers announce themselves to the control address.
    Dynamic,
    /// The application adds and removes them.
    Manual,
}

/// Which receivers of a group set the pace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowControl {
    /// The fastest receiver. Slower receivers can lose data.
    Max,
    /// The slowest receiver: `min`, or `tagged` if there is a tag.
    Min {
        /// Only receivers with this group tag count.
        tag: Option<i64>,
        /// The publication is not connected until it has this many receivers that count.
        min_size: usize,
        /// How long a silent receiver still counts.
        timeout: Option<Duration>,
    },
}

impl Options {
    pub(super) fn set(&mut self, media: Media, key: &str, value: &str) -> Result<(), String> {
        if LACKING.contains(&key) {
            return Err(format!("{key} is an Aeron option that Termline does not have; remove it"));
        }
        let all = || COMMON.iter().chain(UDP).chain(RELAY).chain(TOPIC).chain(TUNING);
        if !all().any(|known| *known == key) {
            let distance = |known: &&&str| strsim::damerau_levenshtein(&key.to_lowercase(), known);
            let nearest = all().min_by_key(distance).unwrap_or(&"");
            return Err(format!("unknown option {key:?}; did you mean {nearest}?"));
        }
        let own = match media {
            Media::Ipc | Media::Udp | Media::Spy => UDP,
            Media::Relay => RELAY,
            Media::Topic if IDS.contains(&key) => {
                return Err(format!("{key} applies to other channels, not to a topic; remove it"));
            }
            Media::Topic => TOPIC,
        };
        if !COMMON.contains(&key) && !own.contains(&key) && !TUNING.contains(&key) {
            let kind = match key {
                "timeout" => "relay and topic",
                _ if UDP.contains(&key) => "UDP",
                _ => "topic",
            };
            return Err(format!("{key} applies only to {kind} channels; remove it"));
        }
        if value.is_empty() {
            return Err(format!("{key} needs a value; write {key}=VALUE"));
        }
        let for_network = UDP.contains(&key) || key == "mtu";
        let assigned = if TUNING.contains(&key) || (media == Media::Ipc && for_network) {
            self.ignored.push(key.into());
            // The value is checked all the same.
            Self::default().assign(key, value)
        } else {
            self.assign(key, value)
        };
        assigned.map_err(|problem| format!("{key}: {problem}"))
    }

    fn assign(&mut self, key: &str, value: &str) -> Result<(), String> {
        let size_that = |valid: fn(usize) -> bool, rule: &str| {
            let bytes = size(value)?;
            let problem = || format!("{value:?} is not {rule}: it is {bytes} bytes");
            valid(bytes).then_some(Some(bytes)).ok_or_else(problem)
        };
        match key {
            "align" => self.align = size_that(|bytes| matches!(bytes, 32 | 64), "32 or 64")?,
            "cc" if !matches!(value, "static" | "cubic") => {
                return Err(format!("{value:?} is not static or cubic"));
            }
            "control" => self.control = Some(value.parse()?),
            "control-mode" => self.control_mode = Some(control_mode(value)?),
            "encoding" => {
                self.encoding = Some(Encoding::new(value).map_err(|it| it.problem().to_owned())?)
            }
            "endpoint" => self.endpoint = Some(value.parse()?),
            "eos" => self.eos = Some(boolean(value)?),
            "fc" => self.fc = Some(flow_control(value, &mut self.ignored)?),
            "group" => self.group = Some(boolean(value)?),
            "gtag" => self.gtag = Some(number(value)?),
            "init-term-id" => self.init_term_id = Some(number(value)?),
            "interface" => self.interface = Some(value.parse()?),
            "latest" => self.latest = Some(boolean(value)?),
            "linger" => self.linger = Some(duration(value)?),
            "max-message" => {
                let valid = |bytes| (1..=MAX_MESSAGE_LIMIT).contains(&bytes);
                self.max_message = size_that(valid, "from 1 to 1g")?;
            }
            "max-resend" if !(1..=256).contains(&number::<i64>(value)?) => {
                return Err(format!("{value:?} is not from 1 to 256"));
            }
            "mtu" => {
                let valid = |mtu: usize| mtu.is_multiple_of(32) && (64..=65504).contains(&mtu);
                self.mtu = size_that(valid, "a multiple of 32 from 64 to 65504")?;
            }
            "nak-delay" => self.nak_delay = Some(duration(value)?),
            "pub-wnd" => _ = size_that(|bytes| bytes >= 64, "at least 64")?,
            "rcv-wnd" => self.rcv_wnd = size_that(|bytes| bytes >= 64, "at least 64")?,
            "rejoin" => self.rejoin = Some(boolean(value)?),
            "reliable" => self.reliable = Some(boolean(value)?),
            "retain" => self.retain = Some(boolean(value)?),
            "session-id" => self.session_id = Some(number(value)?),
            "so-rcvbuf" => self.so_rcvbuf = Some(size(value)?),
            "so-sndbuf" => self.so_sndbuf = Some(size(value)?),
            "sparse" => _ = boolean(value)?,
            "ssc" => self.ssc = Some(boolean(value)?),
            "stamp" => self.stamp = Some(boolean(value)?),
            "term-id" => self.term_id = Some(number(value)?),
            "term-length" => {
                let valid = |length: usize| {
                    length.is_power_of_two() && (64 << 10..=MAX_TERM_LENGTH).contains(&length)
                };
                self.term_length = size_that(valid, "a power of two from 64k to 1g")?;
            }
            "term-offset" => self.term_offset = Some(size(value)?),
            "tether" => self.tether = Some(boolean(value)?),
            "timeout" if duration(value)? < MIN_TIMEOUT => {
                let given = duration(value)?;
                return Err(format!(
                    "{value:?} is less than {MIN_TIMEOUT:?}, which a quiet stream would exceed: it \
                     is {given:?}"
                ));
            }
            "timeout" => self.timeout = Some(duration(value)?),
            "ttl" => self.ttl = Some(number(value)?),
            _ if key.starts_with("untethered-") => _ = duration(value)?,
            // An alias is only a label, shown with the rest of the string.
            _ => {}
        }
        Ok(())
    }

    /// Whether a subscriber holds its publishers back rather than be overtaken.
    pub fn is_tethered(&self) -> bool {
        self.tether != Some(false) && self.latest != Some(true)
    }

    /// Checks the rules that involve more than one option.
    pub(super) fn check(&self, media: Media) -> Result<(), &'static str> {
        match (self.init_term_id, self.term_id, self.term_offset) {
            (None, None, None) => {}
            (Some(initial), Some(id), Some(_)) if id.wrapping_sub(initial) < 0 => {
                return Err("term-id lies before init-term-id");
            }
            (Some(_), Some(_), Some(_)) => {}
            _ => return Err("init-term-id, term-id and term-offset go together; give all three"),
        }
        if self.term_offset.is_some_and(|at| !at.is_multiple_of(self.align.unwrap_or(64))) {
            return Err("term-offset must be a multiple of 64, or of 32 with align=32 on UDP");
        }
        if self.control_mode == Some(ControlMode::Dynamic) && self.control.is_none() {
            return Err("control-mode=dynamic needs control=HOST:PORT");
        }
        if self.latest == Some(true) && self.tether == Some(true) {
            return Err("a subscriber of the latest message never holds back; remove tether=true");
        }
        let addressed = self.endpoint.is_some() || self.control.is_some();
        if media == Media::Udp && !addressed && self.control_mode.is_none() {
            return Err("a UDP channel needs an address; write udp://HOST:PORT");
        }
        Ok(())
    }
}

fn control_mode(text: &str) -> Result<ControlMode, String> {
    match text {
        "dynamic" => Ok(ControlMode::Dynamic),
        "manual" => Ok(ControlMode::Manual),
        "response" => Err("response is an Aeron mode that Termline does not have".into()),
        _ => Err(format!("{text:?} is not dynamic or manual")),
    }
}

/// Adds the settings that have no effect to `ignored`.
fn flow_control(text: &str, ignored: &mut Vec<String>) -> Result<FlowControl, String> {
    let mut parts = text.split(',');
    let Some(strategy @ ("max" | "min" | "tagged")) = parts.next() else {
        return Err(format!("{text:?} is not max, min or tagged"));
    };
    let (mut tag, mut min_size, mut timeout) = (-1, 0, None);
    for part in parts {
        match part.split_once(':') {
            Some(("rrwm", value)) if number::<i32>(value)? < 1 => {
                return Err(format!("rrwm must be at least 1, not {value}"));
            }
            Some(("rrwm", _)) => ignored.push("rrwm".into()),
            _ if strategy == "max" => return Err(format!("max takes no {part:?}; remove it")),
            Some(("t", value)) => timeout = Some(duration(value)?),
            Some(("g", value)) => {
                let (given_tag, given_size) = value.split_once('/').unwrap_or((value, ""));
                tag = if given_tag.is_empty() { tag } else { number(given_tag)? };
                min_size = if given_size.is_empty() { min_size } else { number(given_size)? };
            }
            _ => return Err(format!("{part:?} is not g:TAG/SIZE or t:DURATION")),
        }
    }
    let tag = (strategy == "tagged").then_some(tag);
    Ok(if strategy == "max" {
        FlowControl::Max
    } else {
        FlowControl::Min { tag, min_size, timeout }
    })
}
