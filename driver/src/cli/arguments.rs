//! Arguments that several commands take.

use std::ffi::OsStr;
use std::fmt::Display;
use std::str::FromStr;

use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use termline_client::Channel;
use termline_log::archive::RecordingName;

/// A stream of a channel.
#[derive(Debug, clap::Args)]
pub struct StreamArgs {
    /// `ipc`, `udp://HOST:PORT` or `relay://NODE`, then any options, as in 'ipc?term-length=64k'
    ///
    /// The address or node is the receiver's, on both sides; `relay://b,c` publishes to several.
    /// Aeron's spellings work too.
    #[arg(value_parser = ChannelParser)]
    pub channel: Channel,

    /// Which of the channel's streams
    #[arg(long, default_value_t = 1, value_name = "N", allow_negative_numbers = true)]
    pub stream: i32,
}

/// Parses an argument with `FromStr`, and reports the type's own error message. That message quotes
/// the argument safely, and clap's message would quote it a second time.
#[derive(Clone, Copy, Debug)]
pub struct ChannelParser;

impl TypedValueParser for ChannelParser {
    type Value = Channel;

    fn parse_ref(
        &self,
        _: &clap::Command,
        _: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<Channel, clap::Error> {
        parse(value)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct NameParser;

impl TypedValueParser for NameParser {
    type Value = RecordingName;

    fn parse_ref(
        &self,
        _: &clap::Command,
        _: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<RecordingName, clap::Error> {
        parse(value)
    }
}

pub fn parse<T: FromStr<Err: Display>>(value: &OsStr) -> Result<T, clap::Error> {
    let parsed = value.to_string_lossy().parse();
    parsed.map_err(|error| clap::Error::raw(ErrorKind::ValueValidation, format!("{error}\n")))
}
