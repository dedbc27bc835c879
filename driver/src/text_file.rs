//! Reads the text files that users edit: settings, topologies and keys.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::path::Path;

const MAX_TOML: u64 = 4 << 20;

/// A text file in any common encoding, with any line endings.
pub(crate) struct TextFile {
    /// The text, with lines that end in `\n` and without a byte-order mark.
    pub text: String,
    pub metadata: Metadata,
    encoding: Encoding,
    line_end: &'static str,
}

impl TextFile {
    /// Reads the whole file, unless it is longer than `limit` bytes.
    pub fn read(path: &Path, limit: u64) -> io::Result<Self> {
        let (file, mut bytes) = (File::open(path)?, Vec::new());
        if (&file).take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
            let problem = format!("it is longer than {limit} bytes");
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, problem));
        }
        let encoding = Encoding::of(&bytes);
        let saved = encoding.decode(&bytes);
        let line_end = if saved.contains("\r\n") { "\r\n" } else { "\n" };
        Ok(Self { text: tidy(&saved), metadata: file.metadata()?, encoding, line_end })
    }

    /// The bytes that add `line` to the end of the file, in its encoding and with its line ending.
    pub fn addition(&self, line: &str) -> Vec<u8> {
        let open = !self.text.is_empty() && !self.text.ends_with('\n');
        self.encoding.encode(&[if open { self.line_end } else { "" }, line, self.line_end].concat())
    }
}

/// A form of Unicode. Windows tools write UTF-16.
#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
    Utf32Le,
    Utf32Be,
}

impl Encoding {
    /// Detects the encoding. A file starts either with a byte-order mark or with an ASCII
    /// character, whose zero bytes show the encoding.
    fn of(bytes: &[u8]) -> Self {
        match bytes {
            [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => Self::Utf32Le,
            [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => Self::Utf32Be,
            [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => Self::Utf16Le,
            [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => Self::Utf16Be,
            _ => Self::Utf8,
        }
    }

    /// Bytes that cannot be decoded become U+FFFD, which is harmless in a comment. A legacy code
    /// page is never guessed.
    fn decode(self, bytes: &[u8]) -> String {
        let utf16 = |unit: fn([u8; 2]) -> u16| {
            let units = bytes.chunks(2).map(|chunk| chunk.try_into().map_or(0xFFFD, unit));
            String::from_utf16_lossy(&Vec::from_iter(units))
        };
        let utf32 = |unit: fn([u8; 4]) -> u32| {
            let decode = |chunk: &[u8]| char::from_u32(unit(chunk.try_into().ok()?));
            bytes.chunks(4).map(|it| decode(it).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
        };
        match self {
            Self::Utf8 => String::from_utf8_lossy(bytes).into(),
            Self::Utf16Le => utf16(u16::from_le_bytes),
            Self::Utf16Be => utf16(u16::from_be_bytes),
            Self::Utf32Le => utf32(u32::from_le_bytes),
            Self::Utf32Be => utf32(u32::from_be_bytes),
        }
    }

    fn encode(self, text: &str) -> Vec<u8> {
        match self {
            Self::Utf8 => text.into(),
            Self::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Self::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            Self::Utf32Le => text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            Self::Utf32Be => text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        }
    }
}

/// Makes every line end in `\n`, and drops the marks that tools add. Files that were joined have a
/// byte-order mark in the middle, and DOS tools end a file with Ctrl-Z.
pub(crate) fn tidy(text: &str) -> String {
    let text = text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n");
    text.split_inclusive('\n').map(|line| line.trim_start_matches('\u{feff}')).collect()
}

/// Escapes control characters, so that quoted text cannot start a line or drive a terminal.
pub(crate) fn escape_controls(text: &str) -> String {
    let escape =
        |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
    text.chars().map(escape).collect()
}

/// The text of a file that holds `bytes`.
#[cfg(any(test, fuzzing))]
pub(crate) fn decode(bytes: &[u8]) -> String {
    tidy(&Encoding::of(bytes).decode(bytes))
}

/// The text of the TOML file at `path`, or else an error message.
pub fn read(path: &Path) -> Result<String, String> {
    TextFile::read(path, MAX_TOML).map(|file| file.text).map_err(|error| match error.kind() {
        io::ErrorKind::FileTooLarge => error.to_string(),
        _ => format!("it cannot be read: {error}; check the path"),
    })
}

/// The line, counting from 1, that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// Parses the TOML in `text`. An error gives the line and a message.
pub fn parse<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, (Option<usize>, String)> {
    toml::from_str(text).map_err(|error| {
        let mut problem = error.message().lines().collect::<Vec<_>>().join("; ");
        let line = error.span().map(|span| line_at(text, span.start));
        // A pasted no-break space or curly quote looks like its ASCII counterpart.
        let code = line.and_then(|line| text.lines().nth(line - 1)?.split('#').next());
        if let Some(foreign) = code.and_then(|code| code.chars().find(|c| !c.is_ascii())) {
            problem += &format!("; the line holds U+{:04X}, so retype it in ASCII", foreign as u32);
        }
        (line, problem)
    })
}
