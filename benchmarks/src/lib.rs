//! A benchmark harness that gives every transport the same loops, and Termline's adapter to it.
//!
//! A [`Transport`] moves messages, and a [`Subject`] sets one up in each process. A [`Trial`] runs
//! one [`Workload`] on a subject: it starts the current executable again for each [`Part`], so
//! `main` must begin with [`play_if_asked`].
//!
//! ```no_run
//! use std::time::Duration;
//! use termline_benchmarks::termline::{Route, Termline};
//! use termline_benchmarks::{Pattern, Trial, Workload, play_if_asked};
//!
//! play_if_asked::<Termline>();
//! let workload = Workload {
//!     pattern: Pattern::RoundTrip,
//!     sizes: vec![32],
//!     warm_up: Duration::from_millis(500),
//!     duration: Duration::from_secs(2),
//! };
//! let outcome = Trial::new(workload)?.run(&Termline::new(Route::Ipc))?;
//! println!("{:?}", outcome.latency);
//! # Ok::<(), termline_benchmarks::Error>(())
//! ```
//!
//! # Threads
//!
//! Each side runs its loop on its main thread, which is pinned once the transport is set up if
//! the trial has a CPU for it. One more thread sleeps on the pipe from the runner.

mod harness;
pub mod mesh;
mod outcome;
pub mod rounds;
mod runner;
pub mod steal;
pub mod termline;
mod transport;
mod workload;

pub use harness::Inbox;
pub use outcome::{Footprint, Latency, Outcome};
pub use runner::{Host, Part, Role, Subject, Trial, play_if_asked};
pub use transport::Transport;
pub use workload::{Pacing, Pattern, Workload};

/// Why a run failed. Every failure ends the run, so it is only ever printed.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// The result of anything that can end a run.
pub type Result<T> = std::result::Result<T, Error>;

/// Reads the length of a benchmark's turn. A number without a unit is in milliseconds.
///
/// # Errors
/// When it is not a duration from 1 ms to 1 minute.
pub fn turn_length(text: &str) -> Result<std::time::Duration> {
    let length =
        termline_client::service::units::duration_or_count(text, std::time::Duration::from_millis)?;
    let fits = (1..=60_000).contains(&length.as_millis());
    fits.then_some(length).ok_or_else(|| "give a time from 1ms to 1m".into())
}
