//! Waiting for a selector on Tokio's reactor.

use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::Error;
use crate::stream::watch::Selector;

#[derive(Debug)]
pub(crate) struct Wakeups(AsyncFd<Arc<Selector>>);

impl Wakeups {
    #[track_caller]
    pub fn new(selector: &Arc<Selector>) -> Result<Self, Error> {
        // SAFETY: a selector owns its descriptor and never replaces it, and the `Arc` keeps the
        // descriptor open.
        let registered =
            unsafe { AsyncFd::register_with_interest(Arc::clone(selector), Interest::READABLE) };
        registered.map(Self).map_err(|error| Error::io("register with Tokio", error))
    }

    /// Completes if the selector has been rung since the last completion. The caller must make
    /// another attempt before calling this again.
    pub fn poll_next(&self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.0
            .poll_read_ready(cx)
            .map_ok(|mut guard| guard.clear_ready())
            .map_err(|error| Error::io("wait on Tokio's reactor", error))
    }
}
