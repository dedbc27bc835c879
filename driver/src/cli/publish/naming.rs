//! Taking the topic's name from the front of a line, for `pub --with-topic`.

use termline_client::{Error, Publication};
use termline_log::MAX_TOPIC_NAME;

/// The most bytes in front of a message: a leading `/`, the name and the tab.
pub const MAX_PREFIX: usize = MAX_TOPIC_NAME + 2;

/// Why a line or record does not name a topic of the publication.
#[derive(Debug, thiserror::Error)]
pub enum NamingError {
    #[error("it has no tab; with --with-topic, write the topic's name, a tab and the message")]
    NoTab,
    #[error("bad topic \"{0}\": it is not UTF-8; write names in UTF-8")]
    NotText(String),
    #[error(transparent)]
    Refused(Box<Error>),
}

/// Makes the name at the front of `line` the topic of the next message, and returns that message.
#[inline]
pub fn take_name<'a>(
    publication: &mut Publication,
    line: &'a [u8],
) -> Result<&'a [u8], NamingError> {
    let tab = memchr::memchr(b'\t', line).ok_or(NamingError::NoTab)?;
    let name = str::from_utf8(&line[..tab])
        .map_err(|_| NamingError::NotText(line[..tab.min(100)].escape_ascii().to_string()))?;
    match publication.to(name) {
        Ok(_) => Ok(&line[tab + 1..]),
        Err(error) => Err(NamingError::Refused(Box::new(error))),
    }
}
