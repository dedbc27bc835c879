//! Logging the channel options that are accepted and have no effect, once for each channel string.

use std::collections::HashSet;

use termline_client::Channel;

/// How many channels are logged in a driver's life.
const MAX_CHANNELS: usize = 256;

/// The channels that have been logged.
#[derive(Default)]
pub(super) struct IgnoredOptions(HashSet<String>);

impl IgnoredOptions {
    pub fn note(&mut self, channel: &Channel) {
        self.line(channel).iter().for_each(|line| super::problems::log(line));
    }

    /// Returns the line to log, if any.
    fn line(&mut self, channel: &Channel) -> Option<String> {
        let ignored = &channel.options().ignored;
        if ignored.is_empty() || self.0.len() == MAX_CHANNELS || !self.0.insert(channel.to_string())
        {
            return None;
        }
        let (names, verb) = (ignored.join(", "), if ignored.len() == 1 { "has" } else { "have" });
        let last = if self.0.len() == MAX_CHANNELS { "; further channels go unlogged" } else { "" };
        Some(format!("{channel}: {names} {verb} no effect here{last}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn channels_that_all_differ_cannot_flood_the_log() {
        let mut ignored = IgnoredOptions::default();
        let channels = (0..1000).map(|n| format!("ipc?sparse=true|alias={n}").parse().unwrap());
        let lines = Vec::from_iter(channels.filter_map(|channel| ignored.line(&channel)));
        assert_eq!(lines.len(), MAX_CHANNELS);
        assert_eq!(lines[0], "ipc?sparse=true|alias=0: sparse has no effect here");
        assert!(lines[MAX_CHANNELS - 1].ends_with("further channels go unlogged"));
    }
}
