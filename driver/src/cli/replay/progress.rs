//! The progress bar.

use std::io::{self, IsTerminal};

use indicatif::{ProgressBar, ProgressStyle};
use rustix::fs::{FileType, fstat};
use termline_client::Sequence;

const TEMPLATE: &str = "{wide_bar} {human_pos}/{human_len} messages, {eta} left";

/// A bar on standard error. It is shown only if standard error is a terminal on which no message
/// can be printed.
pub struct Progress {
    bar: Option<ProgressBar>,
    /// The first message's number, which is not known in advance after a seek by time.
    first: Option<Sequence>,
    end: Sequence,
    count: u64,
}

impl Progress {
    /// A bar for up to `count` messages before `end`. `printing` says that the messages go to
    /// standard output.
    pub fn new(printing: bool, end: Sequence, count: u64) -> Self {
        let shown = io::stderr().is_terminal() && !(printing && may_reach_terminal());
        let style = ProgressStyle::with_template(TEMPLATE).ok().filter(|_| shown);
        let bar = style.map(|style| ProgressBar::no_length().with_style(style));
        Self { bar, first: None, end, count }
    }

    #[inline]
    pub fn passed(&mut self, sequence: Sequence) {
        let Some(bar) = &self.bar else { return };
        let first = *self.first.get_or_insert_with(|| {
            bar.set_length(self.end.0.saturating_sub(sequence.0).min(self.count));
            sequence
        });
        bar.set_position(sequence.0.saturating_sub(first.0).saturating_add(1));
        // A follower has caught up, so the bar has no more use.
        if sequence >= self.end {
            self.clear();
        }
    }

    /// Hides the bar while `write` runs.
    pub fn aside(&self, write: impl FnOnce()) {
        match &self.bar {
            Some(bar) => bar.suspend(write),
            None => write(),
        }
    }

    /// Removes the bar for good.
    pub fn clear(&mut self) {
        if let Some(bar) = self.bar.take() {
            bar.finish_and_clear();
        }
    }
}

/// Whether standard output is a terminal, or a pipe to a program that may print on one.
fn may_reach_terminal() -> bool {
    let kind = fstat(io::stdout()).map(|stat| FileType::from_raw_mode(stat.st_mode));
    io::stdout().is_terminal() || matches!(kind, Ok(FileType::Fifo | FileType::Socket))
}
