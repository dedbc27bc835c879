//! Telling a log's publishers that a recording holds them back because of its disk or its mirrors.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use crate::Log;

/// Why a recording takes no messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stall {
    /// The recording's disk or quota is full. The recording resumes by itself once there is space.
    DiskFull,
    /// The recording's disk refuses writes or syncs for another reason.
    DiskFailed,
    /// The recording needs more copies than it has, because a mirror is missing or lags.
    MirrorMissing,
}

impl Stall {
    /// What one notice adds to the log's `stalls` word. Each kind of stall has its own bits.
    /// Release 0.1.0 takes all of the upper half for [`Stall::DiskFailed`].
    fn unit(self) -> u64 {
        match self {
            Self::DiskFull => 1,
            Self::DiskFailed => 1 << 32,
            Self::MirrorMissing => 1 << 48,
        }
    }
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::DiskFull => "there is no space left on its disk; free some and it goes on",
            Self::DiskFailed => "its disk fails; see `termline stat` on the recording's host",
            Self::MirrorMissing => {
                "its mirror is missing or lags; see `termline stat` on the recording's host"
            }
        })
    }
}

/// Shows a stall in a log until the notice is dropped.
pub struct StallNotice {
    log: Log,
    stall: Stall,
}

impl StallNotice {
    /// Shows `stall` to the log's publishers, and wakes any that are waiting.
    pub fn post(log: &Log, stall: Stall) -> Self {
        // Relaxed: the word guards no data, and the bell's system calls order it for a woken
        // thread.
        log.trailer().signals.stalls.fetch_add(stall.unit(), Relaxed);
        log.ring();
        Self { log: log.clone(), stall }
    }

    /// The stall that the notice shows.
    pub fn stall(&self) -> Stall {
        self.stall
    }
}

impl Drop for StallNotice {
    fn drop(&mut self) {
        // Relaxed: as in `StallNotice::post`.
        self.log.trailer().signals.stalls.fetch_sub(self.stall.unit(), Relaxed);
        self.log.ring();
    }
}

impl Log {
    /// Why a recording of this log, here or on another host, is taking nothing.
    pub fn stall(&self) -> Option<Stall> {
        // Relaxed: as in `StallNotice::post`.
        match self.trailer().signals.stalls.load(Relaxed) {
            0 => None,
            word if word % Stall::MirrorMissing.unit() == 0 => Some(Stall::MirrorMissing),
            word if word % Stall::MirrorMissing.unit() < Stall::DiskFailed.unit() => {
                Some(Stall::DiskFull)
            }
            _ => Some(Stall::DiskFailed),
        }
    }
}
