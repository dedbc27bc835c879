//! The flags that set a recording's durability and retention.

use std::time::Duration;

use termline_client::control::MAX_COPIES;
use termline_client::service::units;
use termline_client::{Durability, RecordOptions};

/// A recording's policies. They are stored with it, and one that is left out stays as it was.
#[derive(Debug, clap::Args)]
pub struct PolicyArgs {
    /// When to sync: `always`, before messages are acknowledged, or at an interval such as 100ms
    /// [new recordings: 1s]
    #[arg(long, value_name = "WHEN", value_parser = durability)]
    sync: Option<Durability>,

    /// Remove messages older than this, such as 90m, 1h30m or 7d [new recordings: none]
    #[arg(long, value_name = "AGE", value_parser = age)]
    max_age: Option<Duration>,

    /// Remove the oldest messages beyond this size, such as 500m or 20GiB [new recordings: none]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_size: Option<u64>,

    /// Acknowledge a message only when it is durable on this many nodes; the others run `record
    /// mirror` [new and promoted recordings: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_COPIES)))]
    pub copies: Option<u8>,
}

impl PolicyArgs {
    pub fn options(&self) -> RecordOptions {
        let options = RecordOptions::new();
        let options = self.sync.map_or(options, |sync| options.durability(sync));
        let options = self.max_age.map_or(options, |age| options.max_age(age));
        let options = self.copies.map_or(options, |copies| options.copies(copies));
        self.max_size.map_or(options, |bytes| options.max_bytes(bytes))
    }
}

/// Refuses a `parsed` value of 0. `word` is the flag's alternative value, for the error message.
fn above_zero<T: Default + PartialEq>(parsed: Result<T, String>, word: &str) -> Result<T, String> {
    match parsed {
        Ok(value) if value == T::default() => Err(format!("write more than 0, or `{word}`")),
        parsed => parsed.map_err(|problem| format!("{problem}, or `{word}`")),
    }
}

fn durability(text: &str) -> Result<Durability, String> {
    match text {
        "always" => Ok(Durability::BeforeAcknowledging),
        _ => above_zero(units::duration(text), "always").map(Durability::Interval),
    }
}

fn age(text: &str) -> Result<Duration, String> {
    if text == "none" { Ok(Duration::MAX) } else { above_zero(units::duration(text), "none") }
}

fn size(text: &str) -> Result<u64, String> {
    if text == "none" { Ok(u64::MAX) } else { above_zero(units::size(text), "none") }
}
