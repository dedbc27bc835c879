//! Arguments that several commands take.

use std::ffi::OsStr;
use std::fmt::Display;
use std::marker::PhantomData;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use clap::{Arg, Command};
use termline_client::service::units::duration;
use termline_client::{Channel, Client, Error, Reason};
use termline_log::archive::RecordingName;

use super::Failure;

/// A stream of a channel.
#[derive(Debug, clap::Args)]
pub struct StreamArgs {
    /// `topic:NAME`, `ipc`, `udp://HOST:PORT` or `relay://NODE`, then any options, as in
    /// 'ipc?term-length=64k'
    ///
    /// A topic's parts are separated by /. In a pattern, * is one part and ** any number.
    /// The address or node is the receiver's, on both sides; `relay://b,c` publishes to several.
    /// Aeron's spellings work too.
    #[arg(value_parser = parser::<Channel>())]
    pub channel: Channel,

    /// Which of the channel's streams; a topic has none
    #[arg(long, default_value_t = 1, value_name = "N", allow_negative_numbers = true)]
    pub stream: i32,
}

impl Display for StreamArgs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.channel.topic() {
            Some(topic) => write!(f, "topic:{topic}"),
            None => write!(f, "{}, stream {}", self.channel, self.stream),
        }
    }
}

/// Fails unless `channel` is a topic, which `flag` needs.
pub fn require_topic(flag: &str, channel: &Channel) -> Result<(), Failure> {
    channel.topic().map(drop).ok_or_else(|| {
        let text = channel.as_str();
        Failure::Usage(format!(
            "{flag} does not apply to {text:?}; use a channel such as topic:a/b"
        ))
    })
}

#[derive(Debug, clap::Args)]
pub struct Named {
    /// The recording
    #[arg(value_parser = parser::<RecordingName>())]
    pub name: RecordingName,
}

/// Parses an argument with `FromStr`, and reports the type's own error message. That message quotes
/// the argument safely, and clap's message would quote it a second time.
pub fn parser<T>() -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err: Display> + Clone + Send + Sync + 'static,
{
    FromStrParser(PhantomData)
}

#[derive(Clone)]
struct FromStrParser<T>(PhantomData<T>);

impl<T: FromStr<Err: Display> + Clone + Send + Sync + 'static> TypedValueParser
    for FromStrParser<T>
{
    type Value = T;

    fn parse_ref(&self, _: &Command, _: Option<&Arg>, value: &OsStr) -> Result<T, clap::Error> {
        let parsed = value.to_string_lossy().parse();
        parsed.map_err(|error| clap::Error::raw(ErrorKind::ValueValidation, format!("{error}\n")))
    }
}

pub fn node_name(text: &str) -> Result<String, String> {
    termline_client::control::check_node_name(text).map(|()| text.into())
}

/// A client for a command with `--node`, which needs the driver to be in a mesh.
pub fn mesh_client(dir: &Path) -> Result<Client, Failure> {
    let client = Client::connect_to(dir)?;
    match client.node() {
        Ok(_) => Ok(client),
        Err(Error::Refused { reason: Reason::Invalid, .. }) => Err(Failure::NoMesh),
        Err(error) => Err(error.into()),
    }
}

/// `None` stands for "auto". The alias keeps clap from taking the flag for an optional one.
pub type SpinTime = Option<Duration>;

pub fn spin_time(text: &str) -> Result<SpinTime, String> {
    match text {
        "auto" => Ok(None),
        "forever" => Ok(Some(Duration::MAX)),
        _ => duration(text).map(Some).map_err(|problem| problem + ", \"auto\" or \"forever\""),
    }
}
