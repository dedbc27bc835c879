//! The flags with which `pub` declares a topic's properties.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use termline_client::{Channel, Encoding, Schema};
use termline_log::MAX_SCHEMA;

use crate::cli::Failure;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "On a topic")]
pub struct DeclarationArgs {
    /// Have the driver keep the last message of each name for later subscribers
    #[arg(long)]
    retain: bool,

    /// Stamp each message with the time, so that `termline top` shows its age on arrival
    #[arg(long)]
    stamp: bool,

    /// Declare what the messages are, such as json, cdr or protobuf
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,

    /// Declare the schema in this file too, which recordings keep
    #[arg(long, value_name = "FILE", requires_all = ["schema_name", "schema_format"])]
    schema: Option<PathBuf>,

    /// The name of the schema's type, such as sensor_msgs/msg/Image
    #[arg(long, value_name = "NAME", requires = "schema")]
    schema_name: Option<String>,

    /// The schema's language, such as jsonschema, ros2msg or protobuf
    #[arg(long, value_name = "FORMAT", requires = "schema")]
    schema_format: Option<String>,
}

impl DeclarationArgs {
    /// `channel`, with these flags as its options.
    pub fn apply_to(&self, channel: &Channel) -> Result<Channel, Failure> {
        if let Some(name) = &self.encoding {
            Encoding::new(name).map_err(Failure::usage)?;
        }
        let options = [
            ("retain", self.retain.then_some("true")),
            ("stamp", self.stamp.then_some("true")),
            ("encoding", self.encoding.as_deref()),
        ];
        let mut given = options.into_iter().filter_map(|(key, value)| Some((key, value?)));
        given.try_fold(channel.clone(), |channel, (key, value)| {
            crate::cli::arguments::require_topic(&format!("--{key}"), &channel)?;
            channel.with_option(key, value).map_err(|_| {
                let text = channel.as_str();
                Failure::Usage(format!("--{key} contradicts {text:?}; give {key} only once"))
            })
        })
    }

    /// The encoding of `channel` with the schema, if a schema was given.
    pub fn with_schema(&self, channel: &Channel) -> Result<Option<Encoding>, Failure> {
        let (Some(path), Some(name), Some(format)) =
            (&self.schema, &self.schema_name, &self.schema_format)
        else {
            return Ok(None);
        };
        crate::cli::arguments::require_topic("--schema", channel)?;
        let encoding = channel.options().encoding.clone().ok_or_else(|| {
            Failure::usage("a schema belongs to an encoding; add --encoding NAME, such as json")
        })?;
        let mut data = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_SCHEMA as u64 + 1).read_to_end(&mut data))
            .map_err(Failure::io(format!("read the schema {path:?}")))?;
        if data.len() > MAX_SCHEMA {
            return Err(Failure::Usage(format!(
                "the schema {path:?} is over the limit of {MAX_SCHEMA} bytes; give a shorter one"
            )));
        }
        Ok(Some(encoding.with_schema(Schema::new(name, format, data).map_err(Failure::usage)?)))
    }
}
