//! Standard output and standard error, without the panics of `println!`.

use std::fmt::Display;
use std::io::{self, Write};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::fmt::SubscriberBuilder;
use tracing_subscriber::fmt::format::{DefaultFields, Format};

use super::Failure;

/// Writes one line to standard error, in one piece and with control characters escaped.
pub fn note(line: impl Display) {
    // If this write fails, there is nowhere to report the failure.
    let _ = io::stderr().write_all((escaped(&line.to_string()) + "\n").as_bytes());
}

/// Writes `text` to standard output.
pub fn print(text: &str) -> Result<(), Failure> {
    Stdout.write_all(text.as_bytes()).map_err(Failure::output)
}

/// Writes `value` to standard output as JSON.
pub fn print_json(value: &impl serde::Serialize) -> Result<(), Failure> {
    print(&(serde_json::to_string_pretty(value).map_err(Failure::io("write JSON"))? + "\n"))
}

/// `text` with every character escaped that a terminal would act on.
pub fn escaped(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        // Characters that break a line or change the direction of text are escaped too.
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// `count` and `noun`, in the plural unless `count` is 1.
pub fn counted<N: Display + PartialEq + From<u8>>(count: N, noun: &str) -> String {
    format!("{count} {noun}{}", if count == N::from(1) { "" } else { "s" })
}

/// Standard output, without the standard library's line buffer.
pub struct Stdout;

impl Stdout {
    /// Whether standard output is a pipe whose reader has gone. This lets a command with nothing to
    /// write end.
    pub fn is_closed() -> bool {
        Self::closes_within(Some(&Timespec::default()))
    }

    /// Calls `action` on a new thread once [`Stdout::is_closed`] is true.
    pub fn on_close(action: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
        let watch = || Self::closes_within(None).then(action);
        let thread = std::thread::Builder::new().spawn(watch);
        thread.map(drop).map_err(Failure::io("watch standard output"))
    }

    fn closes_within(limit: Option<&Timespec>) -> bool {
        let stdout = io::stdout();
        let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
        retry_on_intr(|| poll(&mut watched, limit)).is_ok()
            && watched[0].revents().contains(PollFlags::ERR)
    }
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let stdout = io::stdout();
        loop {
            match rustix::io::write(&stdout, bytes) {
                // Another process that shares the descriptor has made it non-blocking.
                Err(Errno::AGAIN) => poll(&mut [PollFd::new(&stdout, PollFlags::OUT)], None)?,
                other => return Ok(other?),
            };
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A subscriber that writes the library's log to standard error.
pub fn logger() -> SubscriberBuilder<DefaultFields, Format, LevelFilter, fn() -> io::Stderr> {
    let logger = tracing_subscriber::fmt().with_writer(io::stderr as fn() -> _).with_target(false);
    // Reporting a failed write would panic, because the report goes to the same closed standard
    // error.
    logger.log_internal_errors(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_terminal_acts_on_is_escaped() {
        assert_eq!(escaped("é \"a\"\n\u{1b}[2J\u{202e}"), r#"é "a"\n\u{1b}[2J\u{202e}"#);
    }
}
