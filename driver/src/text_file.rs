//! Reading the TOML files that people write: a topology, and the command's configuration.

use std::io::Read;
use std::path::Path;

const MAX_FILE: u64 = 4 << 20;

/// The text of the file at `path`, or else the problem.
pub fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    match std::fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
    {
        Err(error) => Err(format!("it cannot be read: {error}; check the path")),
        Ok(length) if length as u64 > MAX_FILE => {
            Err(format!("it is longer than {MAX_FILE} bytes"))
        }
        Ok(_) => Ok(decode(&bytes).trim_start_matches('\u{feff}').into()),
    }
}

/// The text of a file in UTF-8 or, as some Windows tools write it, UTF-16 with a byte-order mark.
/// A legacy code page is not guessed: what is not ASCII in it becomes U+FFFD, harmless in a comment.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
    };
    match bytes {
        [0xFF, 0xFE, ..] => wide(u16::from_le_bytes),
        [0xFE, 0xFF, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    }
}

/// The line, counting from 1, that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// What the TOML in `text` holds, or else the line and the problem.
pub fn parse<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, (Option<usize>, String)> {
    toml::from_str(text).map_err(|error| {
        let mut problem = error.message().lines().collect::<Vec<_>>().join("; ");
        let line = error.span().map(|span| line_at(text, span.start));
        // A pasted no-break space or curly quote looks like the real thing.
        let code = line.and_then(|line| text.lines().nth(line - 1)?.split('#').next());
        if let Some(foreign) = code.and_then(|code| code.chars().find(|c| !c.is_ascii())) {
            problem += &format!("; the line holds U+{:04X}, so retype it in ASCII", foreign as u32);
        }
        (line, problem)
    })
}
