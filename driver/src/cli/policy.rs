//! The flags that set a recording's durability and retention.

use std::time::Duration;

use termline_client::{Durability, RecordOptions};

/// A recording's policies. They are stored with it, and one that is left out stays as it was.
#[derive(Debug, clap::Args)]
pub struct PolicyArgs {
    /// When to sync: `always`, before messages are acknowledged, or at an interval such as 100ms
    /// [new recordings: 1s]
    #[arg(long, value_name = "WHEN", value_parser = durability)]
    sync: Option<Durability>,

    /// Remove messages older than this, such as 90m, 12h or 7d [new recordings: none]
    #[arg(long, value_name = "AGE", value_parser = age)]
    max_age: Option<Duration>,

    /// Remove the oldest messages beyond this size, such as 500m or 20g [new recordings: none]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_size: Option<u64>,
}

impl PolicyArgs {
    pub fn options(&self) -> RecordOptions {
        let options = RecordOptions::new();
        let options = self.sync.map_or(options, |sync| options.durability(sync));
        let options = self.max_age.map_or(options, |age| options.max_age(age));
        self.max_size.map_or(options, |bytes| options.max_bytes(bytes))
    }
}

/// A number above 0 followed by one of `units`.
fn scaled(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let (_, scale) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
    digits.parse::<u64>().ok()?.checked_mul(*scale).filter(|&value| value > 0)
}

fn duration(text: &str) -> Option<Duration> {
    let units = [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
    scaled(text, &units).map(Duration::from_millis)
}

fn durability(text: &str) -> Result<Durability, &'static str> {
    match text {
        "always" => Ok(Durability::BeforeAcknowledging),
        _ => duration(text)
            .map(Durability::Interval)
            .ok_or("write `always`, or a whole number above 0 with ms, s, m, h or d"),
    }
}

fn age(text: &str) -> Result<Duration, &'static str> {
    match text {
        "none" => Ok(Duration::MAX),
        _ => duration(text).ok_or("write `none`, or a whole number above 0 with ms, s, m, h or d"),
    }
}

fn size(text: &str) -> Result<u64, &'static str> {
    let units = [("", 1), ("k", 1 << 10), ("m", 1 << 20), ("g", 1 << 30), ("t", 1 << 40)];
    match text {
        "none" => Ok(u64::MAX),
        _ => scaled(text, &units)
            .ok_or("write `none`, or a whole number above 0 of bytes or with k, m, g or t"),
    }
}
