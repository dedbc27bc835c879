//! The rules for a topic's name.

/// The most bytes of a name or a pattern, without a leading `/`.
pub const MAX_TOPIC_NAME: usize = 255;

/// What is wrong with a topic's name, pattern, encoding or schema.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad {what} {text:?}: {problem}")]
pub struct TopicError {
    what: &'static str,
    text: String,
    problem: String,
}

impl TopicError {
    #[cold]
    pub(crate) fn new(what: &'static str, text: &str, problem: impl Into<String>) -> Self {
        Self { what, text: text.chars().take(100).collect(), problem: problem.into() }
    }

    #[doc(hidden)]
    pub fn problem(&self) -> &str {
        &self.problem
    }
}

/// Checks a name, and returns it without a leading `/`.
///
/// # Errors
/// When the name is malformed, or is a pattern.
#[inline(always)]
pub fn check_topic_name(given: &str) -> Result<&str, TopicError> {
    let name = given.strip_prefix('/').unwrap_or(given);
    if !is_plain_name(name.as_bytes()) {
        check_slowly(name, given)?;
    }
    Ok(name)
}

#[cold]
fn check_slowly(name: &str, given: &str) -> Result<(), TopicError> {
    check(name, false).map_err(|problem| TopicError::new("topic", given, problem))
}

/// A word whose every byte is `byte`.
const fn each(byte: u8) -> u64 {
    u64::from_le_bytes([byte; 8])
}

/// Whether `name` is a valid name in ASCII. A publisher may ask this for every message.
#[inline(always)]
pub(super) fn is_plain_name(name: &[u8]) -> bool {
    let length = name.len();
    if !(1..=MAX_TOPIC_NAME).contains(&length) || name[0] == b'/' || name[length - 1] == b'/' {
        return false;
    }
    let Some(&last) = name.last_chunk() else {
        let word = short_word(name) | each(b'a') << (8 * length);
        return are_plain([word, word]);
    };
    // The words overlap, so that any two neighbouring bytes are in one of them.
    let word = |at: usize| u64::from_le_bytes(*name[at..].first_chunk().unwrap_or(&last));
    let mut at = 0;
    while length - at > 15 {
        if !are_plain([word(at), word(at + 7)]) {
            return false;
        }
        at += 14;
    }
    are_plain([word(at), u64::from_le_bytes(last)])
}

/// Whether each word is printable ASCII, without `*`, `?` or `//`.
#[inline(always)]
fn are_plain(words: [u64; 2]) -> bool {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has these instructions, and they access no memory.
    return unsafe {
        use std::arch::x86_64::*;
        let bytes = _mm_set_epi64x(words[1] as i64, words[0] as i64);
        let is = |byte: u8| _mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte as i8));
        // Adding 1 makes DEL and the bytes above it negative or zero.
        let unprintable =
            _mm_cmplt_epi8(_mm_add_epi8(bytes, _mm_set1_epi8(1)), _mm_set1_epi8(0x21));
        let doubled = _mm_and_si128(is(b'/'), _mm_slli_epi64::<8>(is(b'/')));
        let reserved = _mm_or_si128(is(b'*'), is(b'?'));
        _mm_movemask_epi8(_mm_or_si128(_mm_or_si128(unprintable, doubled), reserved)) == 0
    };
    #[cfg(not(target_arch = "x86_64"))]
    words.into_iter().all(is_plain_word)
}

/// The same for one word, on any processor.
#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
fn is_plain_word(word: u64) -> bool {
    // Each test leaves its answer in the top bit of each byte. Only a byte that is not ASCII can
    // carry into its neighbour, and such a word fails anyway.
    let is_not = |byte| (word ^ each(byte)).wrapping_add(each(0x7f));
    let printable = !word & word.wrapping_add(each(0x80 - b' ')) & !word.wrapping_add(each(1));
    let not_doubled = is_not(b'/') | is_not(b'/') << 8 | 0x80;
    printable & is_not(b'*') & is_not(b'?') & not_doubled & each(0x80) == each(0x80)
}

/// Fewer than eight bytes as a little-endian word, filled up with zeros.
#[inline(always)]
pub(super) fn short_word(bytes: &[u8]) -> u64 {
    match (bytes.first_chunk(), bytes.last_chunk()) {
        (Some(&first), Some(&last)) => {
            let [first, last] = [first, last].map(|half| u64::from(u32::from_le_bytes(half)));
            first | last << (8 * (bytes.len() - 4))
        }
        _ => bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// A name as text, if it is UTF-8. A subscriber may ask this for every message.
#[inline(always)]
pub(crate) fn as_text(name: &[u8]) -> Option<&str> {
    let word = |at: usize| name[at..].first_chunk().map_or(0, |word| u64::from_le_bytes(*word));
    let bits = match name.len() {
        0..8 => short_word(name),
        length @ 8..=16 => word(0) | word(length - 8),
        length @ 17..=32 => word(0) | word(8) | word(length - 16) | word(length - 8),
        _ => u64::MAX,
    };
    if bits & each(0x80) != 0 {
        return std::str::from_utf8(name).ok();
    }
    // SAFETY: every byte is ASCII.
    Some(unsafe { std::str::from_utf8_unchecked(name) })
}

/// Whether a character could end a line, or change how a terminal shows the text around it.
pub(super) fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cold]
pub(super) fn check(text: &str, wildcards: bool) -> Result<(), String> {
    let problem = if text.is_empty() {
        "it is empty; write a name such as camera/front"
    } else if text.len() > MAX_TOPIC_NAME {
        return Err(format!("it is {} bytes long, and the limit is {MAX_TOPIC_NAME}", text.len()));
    } else if text.contains(is_unprintable) {
        "it has a control character; remove it"
    } else if text.contains('?') {
        "it has a ?, which starts a channel's options; remove it"
    } else if text.split('/').any(str::is_empty) {
        "it has an empty part; remove the / that is doubled or at its end"
    } else if !wildcards && text.contains('*') {
        "it is a pattern; a message needs a name without *"
    } else if text.split('/').any(|part| part.contains('*') && !matches!(part, "*" | "**")) {
        "a wildcard must be a whole part: * for one part, or ** for any number"
    } else {
        return Ok(());
    };
    Err(problem.into())
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn the_quick_checks_agree_with_the_full_ones_at_every_place() {
        let ascii = (0..128u8).map(|byte| char::from(byte).to_string());
        let pieces = Vec::from_iter(ascii.chain(["//", "/a/", "é", ""].map(String::from)));
        for (before, after) in (0..20).flat_map(|before| (0..20).map(move |it| (before, it))) {
            let (before, after) = ("x".repeat(before), "y".repeat(after));
            for piece in &pieces {
                let name = [before.as_str(), piece, &after].concat();
                let expected = name.is_ascii() && check(&name, false).is_ok();
                assert_eq!(is_plain_name(name.as_bytes()), expected, "{name:?}");
                for word in name.as_bytes().windows(8).take(2) {
                    let word = u64::from_le_bytes(word.try_into().unwrap());
                    assert_eq!(is_plain_word(word), are_plain([word; 2]), "{name:?}");
                }
                assert_eq!(as_text(name.as_bytes()), Some(&*name));
            }
            assert_eq!(as_text(&[before.as_bytes(), &[0x80], after.as_bytes()].concat()), None);
        }
    }

    #[test]
    fn a_name_is_any_text_up_to_the_limit() {
        assert_eq!(check_topic_name("/größe/温度"), Ok("größe/温度"));
        assert!(check_topic_name(&"x".repeat(255)).is_ok());
        assert!(check_topic_name(&"x".repeat(256)).is_err());
    }
}
