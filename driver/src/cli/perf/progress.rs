//! The progress bar of a run.

use std::fmt::Write;
use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressState, ProgressStyle};
use termline_client::service::units::show_size;

use super::wire::Test;
use crate::cli::signals::TICK;

const WIDTH: usize = 20;
/// On a line that is full, the terminal's echo of Ctrl-C would wrap and leave the bar behind.
const TEMPLATE: &str = "{done} {prefix} {msg}: {confirmed} confirmed";

/// A bar on standard error, if that is a terminal. A thread of its own draws it, so that no message
/// waits for the terminal.
pub struct Progress {
    bar: Option<ProgressBar>,
    /// Relaxed: the count publishes no other data.
    confirmed: Arc<AtomicU64>,
}

impl Progress {
    /// A bar for `tests` tests that each take about `each`.
    pub fn new(tests: usize, each: Duration) -> Self {
        let confirmed = Arc::<AtomicU64>::default();
        let count = Arc::clone(&confirmed);
        // The position is the number of tests begun, and the bar's clock starts again with each.
        let done = move |state: &ProgressState, out: &mut dyn Write| {
            let within = state.elapsed().div_duration_f64(each).min(1.0);
            let share = (state.pos().saturating_sub(1) as f64 + within) / tests as f64;
            let filled = "█".repeat((share * WIDTH as f64) as usize);
            // The bar's buffer cannot fail.
            let _ = write!(out, "{filled:░<WIDTH$}");
        };
        let so_far = move |_: &ProgressState, out: &mut dyn Write| {
            let _ = write!(out, "{}", HumanCount(count.load(Relaxed)));
        };
        let style = ProgressStyle::with_template(TEMPLATE).ok();
        let bar = style.filter(|_| io::stderr().is_terminal()).map(|style| {
            let style = style.with_key("done", done).with_key("confirmed", so_far);
            ProgressBar::new(tests as u64).with_style(style)
        });
        Self { bar, confirmed }
    }

    pub fn begin(&self, test: Test, size: usize) {
        self.confirmed(0);
        let Some(bar) = &self.bar else { return };
        let name = if test == Test::RoundTrip { "round trips" } else { "throughput" };
        bar.reset_elapsed();
        bar.inc(1);
        bar.set_prefix(format!("{}/{}", bar.position(), bar.length().unwrap_or(0)));
        bar.set_message(format!("{name}, {}", show_size(size as u64)));
        bar.enable_steady_tick(TICK);
    }

    /// Notes how many messages of this test are known to have reached the server.
    #[inline]
    pub fn confirmed(&self, count: u64) {
        self.confirmed.store(count, Relaxed);
    }

    /// Hides the bar while `write` runs.
    pub fn aside(&self, write: impl FnOnce()) {
        match &self.bar {
            Some(bar) => bar.suspend(write),
            None => write(),
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
