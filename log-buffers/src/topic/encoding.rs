//! What a topic's messages are.

use std::fmt;
use std::sync::Arc;

use super::name::{TopicError, is_unprintable};

/// The most bytes of a schema's data.
pub const MAX_SCHEMA: usize = 1 << 20;
const MAX_ENCODING_NAME: usize = 64;
const MAX_SCHEMA_NAME: usize = 255;

/// How a topic's messages are encoded, and perhaps their schema. Termline stores and compares
/// encodings, and never checks a message against one. Clones are cheap.
///
/// With [MCAP's names](https://mcap.dev/spec/registry), such as `json`, `cdr` and `protobuf`, other
/// tools can decode an exported recording.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Encoding {
    name: Arc<str>,
    schema: Option<Arc<Schema>>,
}

/// The definition of a message type.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Schema {
    name: String,
    format: String,
    data: Vec<u8>,
}

impl Encoding {
    /// An encoding without a schema.
    ///
    /// # Errors
    /// Unless `name` has 1 to 64 ASCII letters, digits and any of `-_.+/`.
    pub fn new(name: &str) -> Result<Self, TopicError> {
        check_word("encoding", name)?;
        Ok(Self { name: name.into(), schema: None })
    }

    /// The same encoding, with a schema.
    #[must_use]
    pub fn with_schema(self, schema: Schema) -> Self {
        Self { schema: Some(Arc::new(schema)), ..self }
    }

    /// The encoding's name, such as `json`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The schema, if one was declared.
    pub fn schema(&self) -> Option<&Schema> {
        self.schema.as_deref()
    }
}

impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.schema() {
            Some(schema) => write!(f, "{} ({})", self.name, schema.name),
            None => f.write_str(&self.name),
        }
    }
}

impl Schema {
    /// The schema of the type `name`. `data` is written in `format`, such as `jsonschema` or
    /// `ros2msg`. The format may be empty.
    ///
    /// # Errors
    /// When `name` is over 255 bytes or has a control character, `format` could not name an
    /// [encoding](Encoding::new), or `data` is over 1 MiB.
    pub fn new(name: &str, format: &str, data: impl Into<Vec<u8>>) -> Result<Self, TopicError> {
        let data = data.into();
        if name.len() > MAX_SCHEMA_NAME || name.contains(is_unprintable) {
            let problem = format!("use at most {MAX_SCHEMA_NAME} bytes, and no control character");
            return Err(TopicError::new("schema name", name, problem));
        }
        if !format.is_empty() {
            check_word("schema format", format)?;
        }
        if data.len() > MAX_SCHEMA {
            let problem = format!("it has {} bytes, and the limit is {MAX_SCHEMA}", data.len());
            return Err(TopicError::new("schema", name, problem));
        }
        Ok(Self { name: name.into(), format: format.into(), data })
    }

    /// The type's name, such as `sensor_msgs/msg/Image`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The language in which [`data`](Self::data) is written.
    pub fn format(&self) -> &str {
        &self.format
    }

    /// The definition.
    pub fn data(&self) -> &[u8] {
        &self.data
    }
}

impl fmt::Debug for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Schema");
        fields.field("name", &self.name).field("format", &self.format).finish_non_exhaustive()
    }
}

fn check_word(what: &'static str, word: &str) -> Result<(), TopicError> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.+/".contains(c);
    if (1..=MAX_ENCODING_NAME).contains(&word.len()) && word.chars().all(allowed) {
        return Ok(());
    }
    let problem = format!("use 1 to {MAX_ENCODING_NAME} ASCII letters, digits and any of -_.+/");
    Err(TopicError::new(what, word, problem))
}
