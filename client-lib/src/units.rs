//! The one grammar for sizes and the one for durations, which channels, flags and files share.
//!
//! An error names the value, the cause and the remedy. Each caller checks its own range.

use std::time::Duration;

use bytesize::ByteSize;
use jiff::{Span, SpanRelativeTo};

/// A number of bytes, such as `1408`, `64k`, `1.5 GiB` or `500MB`. A unit of one letter is a power
/// of 1,024, as it is in Aeron.
///
/// # Errors
/// When `text` is not a size.
pub fn size(text: &str) -> Result<u64, String> {
    let plain = text.trim().to_ascii_lowercase();
    let plain = plain.strip_prefix('+').unwrap_or(&plain);
    let unit = plain.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.').trim_start();
    if unit.starts_with(',') {
        return Err(format!(
            "{text:?} is ambiguous, as a comma may mark decimals or thousands; write 1.5m or 1500k"
        ));
    }
    if matches!(unit, "" | "b") && plain.contains('.') {
        return Err(format!("{text:?} is not a whole number of bytes; add a unit, as in 1.5m"));
    }
    let binary = if matches!(unit, "k" | "m" | "g" | "t" | "p" | "e") { "ib" } else { "" };
    match format!("{plain}{binary}").parse() {
        // The parser saturates.
        Ok(ByteSize(u64::MAX)) if !unit.is_empty() => {
            Err(format!("{text:?} is not a size that fits in 64 bits; write one under 16EiB"))
        }
        Ok(ByteSize(bytes)) => Ok(bytes),
        Err(_) => Err(format!("{text:?} is not a size; write one such as 1408, 64k, 4MiB or 1GB")),
    }
}

/// A length of time, such as `50us`, `1.5s`, `1h30m` or `7 days`. A day is 24 hours.
///
/// # Errors
/// When `text` is not a duration, or is one of no fixed length.
pub fn duration(text: &str) -> Result<Duration, String> {
    let span = span(text).map_err(|error| error.to_string())?;
    if span.is_negative() {
        return Err(format!("{text:?} is negative; leave out the sign or \"ago\""));
    }
    if span.get_years() != 0 || span.get_months() != 0 {
        return Err(format!(
            "{text:?} has no fixed length, as months and years vary; write days, as in 30d or 365d"
        ));
    }
    let length = span.to_duration(SpanRelativeTo::days_are_24_hours());
    length
        .map(|length| length.unsigned_abs())
        .map_err(|_| SpanError::Malformed(text.into()).to_string())
}

/// As [`duration`], for a setting in which a whole number without a unit is a count of `unit`.
///
/// # Errors
/// As for [`duration`].
pub fn duration_or_count(text: &str, unit: fn(u64) -> Duration) -> Result<Duration, String> {
    text.trim().parse().map(unit).or_else(|_| duration(text))
}

/// Why a text is not a duration.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SpanError {
    /// The text is malformed.
    #[error("{0:?} is not a duration; write one such as 50us, 1.5s, 1h30m or 7d")]
    Malformed(String),
    /// The text is a number without a unit.
    #[error("{0:?} has no unit; add one, as in {0}us, {0}s or {0}h")]
    NoUnit(String),
    /// The text could mean several things, for the given reason.
    #[error("{0:?} is ambiguous, as {1}")]
    Ambiguous(String, &'static str),
}

/// Parses a calendar span, which unlike a duration may have a sign, months and years.
///
/// # Errors
/// When `text` is not a duration, or is ambiguous.
pub fn span(text: &str) -> Result<Span, SpanError> {
    let malformed = || SpanError::Malformed(text.into());
    let plain = text.trim();
    // ISO 8601, as in PT30M, tells minutes from months by their place.
    let is_iso = plain.trim_start_matches(['+', '-']).starts_with(['P', 'p']);
    if !plain.is_empty() && plain.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return match plain.parse() {
            Ok(0.0) => Ok(Span::new()),
            Ok(_) => Err(SpanError::NoUnit(plain.into())),
            Err(_) => Err(malformed()),
        };
    }
    // The Greek letter mu looks like the micro sign, but jiff takes only the micro sign.
    let span = plain.to_ascii_lowercase().replace('\u{3bc}', "\u{b5}").parse();
    let span = span.map_err(|_| malformed())?;
    let digits = |part: &str| part.bytes().take_while(u8::is_ascii_digit).count();
    let doubt = if !is_iso && plain.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        "M may mean minutes or months; write m for minutes, or days as in 180d"
    } else if plain.split(',').skip(1).any(|part| digits(part) == 3) {
        "a comma may mark decimals or thousands; write 1.5s or 1500s"
    } else if plain.contains(':') {
        "it may be a time of day; write units, as in 1h30m"
    } else {
        return Ok(span);
    };
    Err(SpanError::Ambiguous(text.into(), doubt))
}

/// `bytes` as text that [`size`] reads back exactly.
pub fn show_size(bytes: u64) -> String {
    let units = [("GiB", 1 << 30), ("GB", 1_000_000_000), ("MiB", 1 << 20), ("MB", 1_000_000)];
    let units = units.into_iter().chain([("KiB", 1 << 10), ("kB", 1000)]);
    let whole = units.map(|(name, unit)| format!("{} {name}", bytes / unit));
    let mut forms = [ByteSize(bytes).to_string()].into_iter().chain(whole);
    forms.find(|form| size(form) == Ok(bytes)).unwrap_or_else(|| bytes.to_string())
}

/// `length` as text that [`duration`] reads back exactly.
pub fn show_duration(length: Duration) -> String {
    let (seconds, nanos) = (length.as_secs(), u64::from(length.subsec_nanos()));
    let parts = [
        (seconds / 86_400, "d"),
        (seconds / 3600 % 24, "h"),
        (seconds / 60 % 60, "m"),
        (seconds % 60, "s"),
        (nanos / 1_000_000, "ms"),
        (nanos / 1000 % 1000, "us"),
        (nanos % 1000, "ns"),
    ];
    let parts = parts.into_iter().filter(|&(count, _)| count != 0);
    let parts = Vec::from_iter(parts.map(|(count, unit)| format!("{count}{unit}")));
    if parts.is_empty() { "0s".into() } else { parts.join(" ") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_has_its_value() {
        for (bytes, spellings) in [
            (
                4 << 20,
                &["4m", "4M", "4MiB", "4 mib", "4Mi", "4096k", "+4m", " 4 m ", "4194304"][..],
            ),
            (4_000_000, &["4MB", "4mb", "4000 kB", "4000000B"]),
            (3 << 29, &["1.5g", "1.5 GiB"]),
            (1 << 40, &["1t", "1T", "1TiB"]),
            (0, &["0", "0k"]),
        ] {
            spellings.iter().for_each(|text| assert_eq!(size(text), Ok(bytes), "{text}"));
        }
    }

    #[test]
    fn every_spelling_of_a_duration_has_its_value() {
        for (micros, spellings) in [
            (5_400_000_000, &["1h30m", "1h 30m", "90m", "1.5h", "1,5h", "90 MIN", "PT1H30M"][..]),
            (250_000, &["250ms", "250MS", "0.25s", "+250ms", " 250 ms "]),
            (50, &["50us", "50US", "50\u{b5}s", "50\u{3bc}s", "50000ns"]),
            (604_800_000_000, &["7d", "7D", "1w", "168H", "7 days", "604800S"]),
            (0, &["0", "0s"]),
        ] {
            let expected = Ok(Duration::from_micros(micros));
            spellings.iter().for_each(|text| assert_eq!(duration(text), expected, "{text}"));
        }
    }

    #[test]
    fn what_is_ambiguous_or_malformed_is_refused_with_its_cause() {
        for (text, cause) in [
            ("6M", "minutes or months"),
            ("1h 6 M", "minutes or months"),
            ("6mo", "no fixed length"),
            ("P6M", "no fixed length"),
            ("1y", "no fixed length"),
            ("30", "no unit"),
            ("1.5", "no unit"),
            ("1,500s", "decimals or thousands"),
            ("01:30:00", "time of day"),
            ("-5s", "negative"),
            ("5s ago", "negative"),
            ("1h30", "not a duration"),
            ("4MiB", "not a duration"),
            ("99999999999999999999d", "not a duration"),
            ("", "not a duration"),
        ] {
            assert!(duration(text).is_err_and(|error| error.contains(cause)), "{text}");
        }
        for (text, cause) in [
            ("1,500k", "decimals or thousands"),
            ("1.500", "whole number of bytes"),
            ("1.5B", "whole number of bytes"),
            ("99999999999t", "64 bits"),
            ("-1k", "not a size"),
            ("4ms", "not a size"),
            ("", "not a size"),
        ] {
            assert!(size(text).is_err_and(|error| error.contains(cause)), "{text}");
        }
    }

    #[test]
    fn what_is_shown_reads_back() {
        let shown = [3 << 30, 1500 << 20, 20_000_000_000, 1_234_567].map(show_size);
        assert_eq!(shown, ["3.0 GiB", "1500 MiB", "20 GB", "1234567"]);
        assert_eq!(show_duration(Duration::from_millis(90_000_300)), "1d 1h 300ms");
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let number = random.u64(..) >> random.u32(..64) << random.u32(..40);
            assert_eq!(size(&show_size(number)), Ok(number));
            let length = Duration::from_nanos(number);
            assert_eq!(duration(&show_duration(length)), Ok(length));
        }
    }
}
