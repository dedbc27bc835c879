//! The queue between the connection's thread and the readers of a port.

use std::collections::VecDeque;
use std::time::Duration;

use crate::control::{Answer, MAX_UNREAD_DATAGRAMS};
use crate::stream::inbox::Handler;
use crate::stream::wait::Monitor;
use crate::{Datagram, Error};

/// Received datagrams are reported to the driver in batches of this size, unless the queue is empty
/// or nearly full.
const BATCH: u32 = 32;

/// A port's unread datagrams. The driver bounds the queue: it forwards at most
/// [`MAX_UNREAD_DATAGRAMS`] beyond those reported as taken.
#[derive(Default)]
pub(super) struct Port(Monitor<PortState>);

#[derive(Default)]
struct PortState {
    queue: VecDeque<Datagram>,
    unreported: u32,
    closed: bool,
}

impl Handler for Port {
    fn on_answer(&self, answer: Answer) -> Option<Answer> {
        let Answer::Datagram { node, port, payload } = answer else { return Some(answer) };
        self.0.lock().queue.push_back(Datagram { node, port, payload });
        self.0.notify_one();
        None
    }

    fn on_driver_gone(&self) {
        self.0.lock().closed = true;
        self.0.notify_all();
    }
}

impl Port {
    /// The next datagram, and how many to report to the driver as taken.
    pub fn take(&self, timeout: Duration) -> Result<Option<(Datagram, u32)>, Error> {
        self.0.until(timeout, |state| {
            let Some(datagram) = state.queue.pop_front() else {
                return if state.closed { Err(Error::DriverGone) } else { Ok(None) };
            };
            state.unreported += 1;
            let nearly_full = state.queue.len() + 2 * BATCH as usize >= MAX_UNREAD_DATAGRAMS;
            // Reporting an empty queue lets the driver tell whether a port closes with unread
            // datagrams.
            let due = nearly_full || state.queue.is_empty() || state.unreported >= BATCH;
            Ok(Some((datagram, if due { std::mem::take(&mut state.unreported) } else { 0 })))
        })
    }
}
