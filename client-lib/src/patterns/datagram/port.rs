//! The queue between the connection's thread and the readers of a port.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use crate::control::MAX_UNREAD_DATAGRAMS;
use crate::stream::inbox::lock;
use crate::{Datagram, Error};

/// How many datagrams are taken before the driver is told, while the queue is neither empty nor
/// nearly full.
const BATCH: u32 = 32;

/// The driver bounds it: it passes on no more than [`MAX_UNREAD_DATAGRAMS`] beyond those reported.
#[derive(Default)]
pub(crate) struct Port {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Datagram>,
    unreported: u32,
    closed: bool,
}

impl Port {
    pub fn put(&self, datagram: Datagram) {
        lock(&self.state).queue.push_back(datagram);
        self.changed.notify_one();
    }

    /// The driver is gone.
    pub fn close(&self) {
        lock(&self.state).closed = true;
        self.changed.notify_all();
    }

    /// The next datagram, and how many to report to the driver as taken.
    pub fn take(&self, timeout: Duration) -> Result<Option<(Datagram, u32)>, Error> {
        let idle = |state: &mut State| state.queue.is_empty() && !state.closed;
        let waited = self.changed.wait_timeout_while(lock(&self.state), timeout, idle);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let Some(datagram) = state.queue.pop_front() else {
            return if state.closed { Err(Error::DriverGone) } else { Ok(None) };
        };
        state.unreported += 1;
        let crowded = state.queue.len() + 2 * BATCH as usize >= MAX_UNREAD_DATAGRAMS;
        // With an empty queue reported, the driver can tell whether a port closes with any unread.
        let due = crowded || state.queue.is_empty() || state.unreported >= BATCH;
        Ok(Some((datagram, if due { std::mem::take(&mut state.unreported) } else { 0 })))
    }
}
