//! The times that `--since` and `--until` take.

use std::str::FromStr;
use std::time::Duration;

use jiff::civil::DateTime;
use jiff::{Timestamp, Zoned};
use termline_client::service::units::{self, SpanError};

const FORMS: &str = "use RFC 3339 (2025-03-01T09:30:00Z), a local date or time (2025-03-01, \
                     '2025-03-01 09:30'), an age (10m, '2h 30m ago', 7d), or an offset from \
                     the recording's start (+90s)";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TimeError {
    #[error("{0:?} is not a time; {FORMS}")]
    Malformed(String),
    #[error("{0:?} could mean several things; {FORMS}, or give a sequence with --from")]
    BareNumber(String),
    #[error("{0:?} is ambiguous, as the local clock changes then; add an offset, or {FORMS}")]
    ClockChange(String),
    #[error("{0}")]
    AmbiguousAge(SpanError),
}

#[derive(Clone, Copy, Debug)]
pub enum Moment {
    At(Timestamp),
    /// This long after the recording's start.
    Offset(Duration),
}

impl Moment {
    fn parse(text: &str) -> Result<Self, TimeError> {
        match text.trim().strip_prefix('+') {
            Some(offset) => units::duration(offset)
                .map(Self::Offset)
                .map_err(|_| TimeError::Malformed(text.into())),
            None => resolve(text.trim(), &Zoned::now()).map(Self::At),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Since(pub Moment);

impl FromStr for Since {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Moment::parse(text).map(Self).map_err(|error| format!("--since {error}"))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Until(pub Moment);

impl FromStr for Until {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Moment::parse(text).map(Self).map_err(|error| format!("--until {error}"))
    }
}

/// The moment that `text` means, relative to `now` and in `now`'s time zone.
fn resolve(text: &str, now: &Zoned) -> Result<Timestamp, TimeError> {
    let malformed = || TimeError::Malformed(text.into());
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(TimeError::BareNumber(text.into()));
    }
    if let Ok(time) = text.parse() {
        return Ok(time);
    }
    // The parser would ignore a zone's name in brackets, and treat the time as local.
    if let (Ok(local), false) = (text.parse::<DateTime>(), text.contains('[')) {
        let time = now.time_zone().to_ambiguous_timestamp(local);
        // A date without a time is never ambiguous, even where the clock changes at midnight.
        if time.is_ambiguous() && text.contains(['T', 't', ' ']) {
            return Err(TimeError::ClockChange(text.into()));
        }
        return time.compatible().map_err(|_| malformed());
    }
    // "09:30:00" would be parsed as an age, and "+10m" is in the future.
    if text.contains([':', '+']) {
        return Err(malformed());
    }
    let age = units::span(text).map_err(|error| match error {
        SpanError::Malformed(_) => malformed(),
        SpanError::NoUnit(_) | SpanError::Ambiguous(..) => TimeError::AmbiguousAge(error),
    })?;
    now.checked_sub(age.abs()).map(|time| time.timestamp()).map_err(|_| malformed())
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;

    fn at_noon_in_new_york(text: &str) -> Result<String, TimeError> {
        let zone = TimeZone::posix("EST5EDT,M3.2.0,M11.1.0").unwrap();
        let now = "2025-06-01T16:00:00Z".parse::<Timestamp>().unwrap().to_zoned(zone);
        resolve(text, &now).map(|time| time.to_string())
    }

    #[test]
    fn every_form_is_understood() {
        for (text, expected) in [
            ("2025-03-01T09:30:00Z", "2025-03-01T09:30:00Z"),
            ("2025-03-01 09:30:00.5+02:00", "2025-03-01T07:30:00.5Z"),
            ("2025-03-01", "2025-03-01T05:00:00Z"),
            ("2025-05-01 09:30", "2025-05-01T13:30:00Z"),
            ("10m", "2025-06-01T15:50:00Z"),
            ("10m ago", "2025-06-01T15:50:00Z"),
            ("2h30m", "2025-06-01T13:30:00Z"),
            ("1 day ago", "2025-05-31T16:00:00Z"),
            ("1H30m", "2025-06-01T14:30:00Z"),
            ("1 month ago", "2025-05-01T16:00:00Z"),
            ("PT30M", "2025-06-01T15:30:00Z"),
            ("500ms", "2025-06-01T15:59:59.5Z"),
        ] {
            assert_eq!(at_noon_in_new_york(text).as_deref(), Ok(expected), "{text}");
        }
    }

    #[test]
    fn nothing_is_guessed() {
        let zoned = "2025-03-01T09:30[Asia/Tokyo]";
        for text in ["", "soon", "09:30:00", "+10m", "03/01/2025", "2025-02-30", "19000y", zoned] {
            assert_eq!(at_noon_in_new_york(text), Err(TimeError::Malformed(text.into())));
        }
        assert!(matches!(at_noon_in_new_york("6M"), Err(TimeError::AmbiguousAge(_))));
        for text in ["10", "20250301"] {
            assert_eq!(at_noon_in_new_york(text), Err(TimeError::BareNumber(text.into())));
        }
        for text in ["2025-11-02 01:30", "2025-03-09T02:30"] {
            assert_eq!(at_noon_in_new_york(text), Err(TimeError::ClockChange(text.into())));
        }
    }
}
