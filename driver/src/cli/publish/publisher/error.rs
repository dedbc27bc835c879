//! How publishing can fall short.

use termline_client::Stall;

use crate::cli::console::counted;

/// Why not every message reached every receiver.
#[derive(Debug, thiserror::Error)]
pub enum PublishError {
    #[error(
        "every receiver left, so message {} and those after it were not published; \
         keep one running, or add --keep-waiting", .published + 1
    )]
    ReceiversLeft { published: u64 },
    #[error(
        "only {served} of {} took every message, as the rest left early, came late or lost some; \
         keep them running and keeping up to the end, or lower --subscribers",
        counted(*.wanted, "receiver")
    )]
    Unserved { served: usize, wanted: usize },
    #[error(
        "some messages may have reached nobody, as their receivers left early or lost them; \
         check whether those in doubt arrived before you publish any again"
    )]
    Undelivered,
    #[error(
        "gave up on a recording that lacks some of the {} published \
         (`pub --keep-waiting` would wait): {stall}", counted(*.published, "message")
    )]
    Stalled { published: u64, stall: Stall },
    #[error("interrupted after publishing {}", counted(*.published, "message"))]
    Interrupted { published: u64 },
}
