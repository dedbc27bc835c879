//! The queue between the connection's thread and the readers of a port.

use std::collections::VecDeque;
use std::time::Duration;

use crate::control::MAX_UNREAD_DATAGRAMS;
use crate::stream::wait::Monitor;
use crate::{Datagram, Error};

/// How many datagrams are taken before the driver is told, while the queue is neither empty nor
/// nearly full.
const BATCH: u32 = 32;

/// The driver bounds it: it passes on no more than [`MAX_UNREAD_DATAGRAMS`] beyond those reported.
#[derive(Default)]
pub(crate) struct Port(Monitor<State>);

#[derive(Default)]
struct State {
    queue: VecDeque<Datagram>,
    unreported: u32,
    closed: bool,
}

impl Port {
    pub fn put(&self, datagram: Datagram) {
        self.0.lock().queue.push_back(datagram);
        self.0.notify_one();
    }

    /// The driver is gone.
    pub fn close(&self) {
        self.0.lock().closed = true;
        self.0.notify_all();
    }

    /// The next datagram, and how many to report to the driver as taken.
    pub fn take(&self, timeout: Duration) -> Result<Option<(Datagram, u32)>, Error> {
        self.0.until(timeout, |state| {
            let Some(datagram) = state.queue.pop_front() else {
                return if state.closed { Err(Error::DriverGone) } else { Ok(None) };
            };
            state.unreported += 1;
            let crowded = state.queue.len() + 2 * BATCH as usize >= MAX_UNREAD_DATAGRAMS;
            // With an empty queue reported, the driver can tell whether a port closes with any unread.
            let due = crowded || state.queue.is_empty() || state.unreported >= BATCH;
            Ok(Some((datagram, if due { std::mem::take(&mut state.unreported) } else { 0 })))
        })
    }
}
