//! How `sub` and `replay` print a message: as its bytes, in hexadecimal, or as JSON.

use std::io;
use std::time::SystemTime;

use serde::Serialize;
use termline_client::Message;

use super::Format;

/// The values of `--format` for a command that only prints.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Style {
    /// A message per line; only the \n is taken off and put back
    #[default]
    Lines,
    /// A 4-byte little-endian length, then the bytes
    Len32,
    /// A line per message, with two hexadecimal digits for each byte
    Hex,
    /// An object per line: topic, session, sequence, times, and payload or, if not UTF-8, payload_hex
    Json,
}

#[derive(Serialize)]
struct Object<'a> {
    topic: Option<&'a str>,
    session: i32,
    sequence: u64,
    sent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    recorded: Option<String>,
    #[serde(flatten)]
    payload: Payload<'a>,
}

#[derive(Serialize)]
enum Payload<'a> {
    #[serde(rename = "payload")]
    Text(&'a str),
    #[serde(rename = "payload_hex")]
    Hex(String),
}

impl Style {
    /// What sets the printed messages apart.
    pub fn format(self) -> Format {
        if self == Self::Len32 { Format::Len32 } else { Format::Lines }
    }

    /// Appends `message` to `buffer`. JSON has the topic whatever `with_topic` says.
    #[inline]
    pub fn write(
        self,
        buffer: &mut Vec<u8>,
        message: &Message<'_>,
        with_topic: bool,
        recorded: Option<SystemTime>,
    ) -> io::Result<()> {
        let (format, payload) = (self.format(), message.payload());
        match self {
            Self::Lines | Self::Len32 if with_topic => {
                return format.write_parts(buffer, [message.topic_bytes(), b"\t", payload]);
            }
            Self::Lines | Self::Len32 => return format.write(buffer, payload),
            Self::Hex => {
                if with_topic {
                    buffer.extend(message.topic_bytes().iter().chain(b"\t"));
                }
                buffer.extend(hex(payload));
            }
            Self::Json => serde_json::to_writer(&mut *buffer, &Object::of(message, recorded))?,
        }
        buffer.push(b'\n');
        Ok(())
    }
}

impl<'a> Object<'a> {
    fn of(message: &Message<'a>, recorded: Option<SystemTime>) -> Self {
        let in_hex = |_| Payload::Hex(hex(message.payload()).map(char::from).collect());
        Self {
            topic: message.topic(),
            session: message.session().0,
            sequence: message.sequence().0,
            sent: message.sent_at().and_then(rfc_3339),
            recorded: recorded.and_then(rfc_3339),
            payload: str::from_utf8(message.payload()).map_or_else(in_hex, Payload::Text),
        }
    }
}

fn hex(bytes: &[u8]) -> impl Iterator<Item = u8> {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.map(|digit| b"0123456789abcdef"[usize::from(digit)])
}

/// Always with nine decimals, so that the times sort as text.
fn rfc_3339(time: SystemTime) -> Option<String> {
    jiff::Timestamp::try_from(time).ok().map(|time| format!("{time:.9}"))
}
