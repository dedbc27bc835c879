//! Why a command failed, and the resulting exit status.

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use termline_driver::{DriverError, ReportError};

use super::archive::ArchiveFailure;
use super::console::note;
use super::demo::DemoError;
use super::extent;
use super::format::InputError;
use super::perf::PerfError;
use super::publish::PublishError;
use super::replay::ReplayError;

/// Why a command ended early.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The arguments contradict each other in a way that the parser cannot see.
    #[error("{0}")]
    Usage(String),
    /// Nobody reads standard output any more. The exit status is 0.
    #[error("standard output is closed")]
    ClosedPipe,
    /// The causes have already been written to standard error.
    #[error("see above")]
    Reported,
    /// A signal came before the command had finished.
    #[error("interrupted {0}")]
    Interrupted(String),
    /// `--timeout` ran out before the command had finished.
    #[error("no message came for {after:?}, {when}; check the publisher, or raise --timeout")]
    Silence { after: Duration, when: String },
    #[error(transparent)]
    Report(#[from] ReportError),
    #[error(transparent)]
    Client(#[from] termline_client::Error),
    #[error(transparent)]
    Driver(#[from] DriverError),
    #[error(transparent)]
    Archive(#[from] ArchiveFailure),
    #[error(transparent)]
    Demo(#[from] DemoError),
    #[error(transparent)]
    Input(#[from] InputError),
    #[error("{cause}; {remedy}")]
    TooLong { cause: InputError, remedy: &'static str },
    #[error(transparent)]
    Perf(#[from] PerfError),
    #[error(transparent)]
    Publish(#[from] PublishError),
    #[error(transparent)]
    Replay(#[from] ReplayError),
    #[error("this driver is in no mesh; start it with --node NAME --topology FILE")]
    NoMesh,
    #[error(
        "{}; the queue is lost with its driver, and so are the messages that no receiver has taken",
        termline_client::Error::DriverGone
    )]
    QueueLost,
    #[error("cannot {action}: {cause}")]
    Io { action: String, cause: io::Error },
}

impl Failure {
    /// For `map_err`: wrong usage, which `problem` describes.
    pub fn usage(problem: impl ToString) -> Self {
        Self::Usage(problem.to_string())
    }

    /// For `map_err`: the failure of an attempt to do `action`.
    pub fn io<E: Into<io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> Self {
        |cause| Self::Io { action: action.into(), cause: cause.into() }
    }

    /// For `map_err`: a fault in the input, with the `remedy` for a message that is too long.
    pub fn input(remedy: &'static str) -> impl FnOnce(InputError) -> Self {
        move |cause| match cause {
            InputError::TooLong { .. } => Self::TooLong { cause, remedy },
            _ => cause.into(),
        }
    }

    /// For `map_err`: the failure of a write to standard output.
    pub fn output(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::BrokenPipe => Self::ClosedPipe,
            _ => Self::io("write to standard output")(cause),
        }
    }

    /// Tells the user, and returns the exit status.
    pub fn report(self) -> ExitCode {
        if !matches!(self, Self::ClosedPipe | Self::Reported) {
            note(format_args!("error: {self}"));
        }
        match self {
            Self::ClosedPipe => ExitCode::SUCCESS,
            Self::Usage(_) => ExitCode::from(2),
            _ => {
                extent::report();
                ExitCode::FAILURE
            }
        }
    }
}
