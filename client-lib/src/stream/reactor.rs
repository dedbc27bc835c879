//! Waiting for a hub on Tokio's reactor.

use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::Error;
use crate::stream::watch::Hub;

#[derive(Debug)]
pub(crate) struct Wakeups(AsyncFd<Arc<Hub>>);

impl Wakeups {
    #[track_caller]
    pub fn new(hub: &Arc<Hub>) -> Result<Self, Error> {
        // SAFETY: a hub owns its descriptor and never replaces it, and the `Arc` keeps it open.
        let registered =
            unsafe { AsyncFd::register_with_interest(Arc::clone(hub), Interest::READABLE) };
        registered.map(Self).map_err(|error| Error::io("register with Tokio", error))
    }

    /// Completes if the hub has been rung since it last did. Look again before the next call.
    pub fn poll_next(&self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.0
            .poll_read_ready(cx)
            .map_ok(|mut guard| guard.clear_ready())
            .map_err(|error| Error::io("wait on Tokio's reactor", error))
    }
}
