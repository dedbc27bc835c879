//! Shared keys, and their file.

use std::fmt;
use std::fs::{Metadata, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::rand::{GetRandomFlags, getrandom};

use crate::text_file::TextFile;

/// What each key's line starts with. The number is the format's version.
const LABEL: &str = "termline-key-1";
/// A handshake is tried against each key, which costs time.
const MAX_KEYS: usize = 4;
const MAX_FILE: u64 = 64 << 10;

pub(super) type SharedKey = [u8; 32];

/// The shared keys of a driver. A peer must hold one of them. There is more than one key only
/// during a change of keys.
#[derive(Clone, PartialEq, Eq)]
pub struct Keys(pub(super) Vec<SharedKey>);

/// Why a key file cannot be used. The error never shows a key.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields mean")]
pub enum KeyError {
    /// A system call failed.
    #[error("cannot {action} the key file {path:?}: {cause}")]
    #[non_exhaustive]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    /// A new file would have replaced an old one.
    #[error("{path:?} exists; choose another name, or add a key to it with --add")]
    #[non_exhaustive]
    Exists { path: PathBuf },
    /// A line is neither a key nor a comment.
    #[error("line {line} of {path:?} is not a key; make the file with `termline keygen`")]
    #[non_exhaustive]
    Malformed { path: PathBuf, line: usize },
    /// There are no keys, or too many.
    #[error("{path:?} must hold 1 to {MAX_KEYS} keys, not {count}; see `termline keygen --help`")]
    #[non_exhaustive]
    Count { path: PathBuf, count: usize },
    /// A driver that was started without keys cannot be given any.
    #[error("the driver was started without keys; restart it with them")]
    Unkeyed,
}

fn failed(action: &'static str, path: &Path) -> impl Fn(io::Error) -> KeyError {
    move |cause| KeyError::Io { action, path: path.into(), cause }
}

impl Keys {
    /// Reads a key file. If every user may read or change it, a warning is logged.
    ///
    /// # Errors
    /// When the file cannot be read, or is not a key file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, KeyError> {
        Self::read(path.as_ref()).map(|(keys, _)| keys)
    }

    fn read(path: &Path) -> Result<(Self, TextFile), KeyError> {
        let file = TextFile::read(path, MAX_FILE).map_err(failed("read", path))?;
        let keys =
            parse(&file.text).map_err(|line| KeyError::Malformed { path: path.into(), line })?;
        if !(1..=MAX_KEYS).contains(&keys.len()) {
            return Err(KeyError::Count { path: path.into(), count: keys.len() });
        }
        if is_exposed(&file.metadata) {
            tracing::warn!(
                "every user can read or change the key file {path:?}; run `chmod o-rwx` on it"
            );
        }
        Ok((Self(keys), file))
    }

    /// Creates a file with one new key. Only the file's owner can read it.
    ///
    /// # Errors
    /// When the file exists, or cannot be written.
    pub fn create(path: impl AsRef<Path>) -> Result<Self, KeyError> {
        let (path, keys) =
            (path.as_ref(), Self(vec![generate().map_err(failed("fill", path.as_ref()))?]));
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
        let mut file = file.map_err(|cause| match cause.kind() {
            io::ErrorKind::AlreadyExists => KeyError::Exists { path: path.into() },
            _ => failed("make", path)(cause),
        })?;
        let written =
            file.write_all((line(&keys.0[0]) + "\n").as_bytes()).and_then(|()| file.sync_all());
        written.inspect_err(|_| _ = std::fs::remove_file(path)).map_err(failed("write", path))?;
        Ok(keys)
    }

    /// Adds a new key to the end of a file.
    ///
    /// # Errors
    /// When the file is not a key file, is full, or cannot be written.
    pub fn add_to(path: impl AsRef<Path>) -> Result<Self, KeyError> {
        let path = path.as_ref();
        let (Self(mut keys), saved) = Self::read(path)?;
        let key = generate().map_err(failed("fill", path))?;
        if keys.len() == MAX_KEYS {
            return Err(KeyError::Count { path: path.into(), count: MAX_KEYS + 1 });
        }
        let append = || {
            let mut file = OpenOptions::new().append(true).open(path)?;
            file.write_all(&saved.addition(&line(&key)))?;
            file.sync_all()
        };
        append().map_err(failed("write", path))?;
        keys.push(key);
        Ok(Self(keys))
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("count", &self.0.len()).finish_non_exhaustive()
    }
}

/// Whether every user can read or change the file. Whoever can change it can add a key of their
/// own.
fn is_exposed(file: &Metadata) -> bool {
    file.is_file() && file.permissions().mode() & 0o006 != 0
}

fn generate() -> io::Result<SharedKey> {
    let mut key = SharedKey::default();
    // The kernel fills a request of up to 256 bytes completely, once it has gathered enough
    // randomness.
    match rustix::io::retry_on_intr(|| getrandom(&mut key, GetRandomFlags::empty()))? {
        32 => Ok(key),
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

fn line(key: &SharedKey) -> String {
    format!("{LABEL} {}", String::from_iter(key.iter().map(|byte| format!("{byte:02x}"))))
}

/// Returns the keys, or the number of the first malformed line.
fn parse(text: &str) -> Result<Vec<SharedKey>, usize> {
    let lines = text.lines().map(str::trim).zip(1..);
    let key = |line: &str| {
        let digits =
            line.strip_prefix(LABEL)?.strip_prefix(char::is_whitespace)?.trim_start().chars();
        let digits: Vec<_> = digits.map(|digit| digit.to_digit(16)).collect::<Option<_>>()?;
        let (pairs, []) = digits.as_chunks() else { return None };
        Vec::from_iter(pairs.iter().map(|[high, low]| (high << 4 | low) as u8)).try_into().ok()
    };
    let keys = lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    keys.map(|(line, number)| key(line).ok_or(number)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str =
        "termline-key-1 000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\n";

    #[test]
    fn the_first_format_is_read_however_it_was_saved() {
        let key = std::array::from_fn(|at| at as u8);
        assert_eq!(line(&key) + "\n", VERSION_1);
        let windows = format!("\u{feff}# old\r\n\r\n{}", VERSION_1.replace('\n', " \r\n"));
        for text in [VERSION_1, VERSION_1.trim_end(), &windows] {
            assert_eq!(parse(&crate::text_file::decode(text.as_bytes())), Ok(vec![key]));
        }
    }

    #[test]
    fn a_file_is_exposed_if_every_user_can_read_or_change_it() {
        let file = tempfile::tempfile().unwrap();
        for (mode, exposed) in [(0o600, false), (0o640, false), (0o604, true), (0o602, true)] {
            file.set_permissions(PermissionsExt::from_mode(mode)).unwrap();
            assert_eq!(is_exposed(&file.metadata().unwrap()), exposed, "{mode:o}");
        }
    }

    #[test]
    fn a_file_that_is_too_long_is_not_read_in_part() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, VERSION_1.to_owned() + &"\n".repeat(MAX_FILE as usize)).unwrap();
        assert!(Keys::load(&file).is_err_and(|error| error.to_string().contains("65536 bytes")));
    }

    #[test]
    fn anything_else_is_refused_with_its_line() {
        let (short, later) = (&VERSION_1[..77], VERSION_1.replace("key-1", "key-12"));
        for bad in [short, &later, &VERSION_1.replace("1f", "1g"), "secret"] {
            assert_eq!(parse(&format!("{VERSION_1}{bad}")), Err(2), "{bad}");
        }
    }
}
