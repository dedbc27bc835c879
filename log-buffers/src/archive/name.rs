//! The name of a recording, which is also the name of its folder.

use std::fmt;
use std::str::FromStr;

const MAX_LENGTH: usize = 128;

/// A name that is safe as one component of a path, on a terminal and as a command's argument.
///
/// A name has 1 to 128 ASCII letters, digits, `_`, `-` and `.`, and does not start with `-` or `.`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RecordingName(String);

impl RecordingName {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for RecordingName {
    type Err = NameError;

    fn from_str(name: &str) -> Result<Self, NameError> {
        let valid = (1..=MAX_LENGTH).contains(&name.len())
            && !name.starts_with(['.', '-'])
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
        if valid {
            Ok(Self(name.to_owned()))
        } else {
            Err(NameError(name.chars().take(2 * MAX_LENGTH).collect()))
        }
    }
}

impl fmt::Display for RecordingName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Text that is not a [`RecordingName`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} cannot name a recording; use 1 to {MAX_LENGTH} ASCII letters, digits, '_', '-' and \
     '.', not starting with '-' or '.'"
)]
pub struct NameError(String);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_names_are_accepted() {
        for name in ["a", "Orders_2025-01.v2", "_", "a..b", &"x".repeat(MAX_LENGTH)] {
            assert_eq!(name.parse::<RecordingName>().unwrap().as_str(), name);
        }
    }

    #[test]
    fn no_name_leaves_the_archive_or_hides_in_it() {
        let long = "x".repeat(MAX_LENGTH + 1);
        for name in ["", ".", "..", "../a", "a/b", "/a", ".lock", "-f", "a b", "a\0", "é", &long] {
            assert!(name.parse::<RecordingName>().is_err(), "{name:?}");
        }
    }

    #[test]
    fn the_error_escapes_control_characters() {
        let error = "a\x1b[2J\n".parse::<RecordingName>().unwrap_err().to_string();
        assert!(error.starts_with(r#""a\u{1b}[2J\n" cannot"#), "{error}");
    }
}
