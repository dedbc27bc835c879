//! Receiving from a queue on another node.
//!
//! The proxy takes one message for each credit, and holds the message until its release comes back.
//! Credit can outlast the call that granted it, so a thread recalls the credit of an idle receiver.

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use termline_log::Log;

use super::circuit::{ProxyCircuit, ProxyRecord, QueueState, RouteProbe};
use crate::control::QueueCommand;
use crate::stream::wait::{Sleeper, lock};
use crate::{CircuitError, Error, Queue};

/// A receiver that is unused for one or two ticks counts as idle.
const TICK: Duration = Duration::from_millis(250);
/// How long a poll waits for the proxy's answer, and how long a drop waits for the proxy to close.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct RemoteReceiver {
    credits: Arc<Mutex<Credits>>,
    idle_thread: Option<JoinHandle<()>>,
    pub incoming: Log,
    /// The last message taken.
    newest: TakenMessage,
}

#[derive(Default)]
struct TakenMessage {
    bytes: Vec<u8>,
    redelivered: bool,
    deliveries: u32,
}

/// The flow control between the receiver and its proxy.
struct Credits {
    circuit: ProxyCircuit,
    timeout: Duration,
    prefetch: u32,
    /// Whether the proxy counts deliveries, which that of the first release does not.
    counting: bool,
    /// Whether the queue limits deliveries. The proxy must then know which message is being worked
    /// on, so releases are not batched.
    limited: bool,
    /// The credit granted, less the messages that the application has received for it.
    outstanding: u32,
    /// The releases that have not been reported to the proxy.
    released: u32,
    /// The recalls that the proxy has not answered. Messages are skipped until it has answered all.
    recalls: u32,
    /// The state in the proxy's last `Empty`, unless there has been a message or an `Ask` since.
    empty: Option<QueueState>,
    last_exchange: Instant,
    /// A record could not be sent, so later records would refer to the wrong messages.
    broken: bool,
    holding: bool,
    waiting: bool,
    activity: Activity,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Activity {
    /// The receiver has been used since the last tick.
    Used,
    Unused,
    /// The idle thread has nothing to do until the receiver is used again.
    Parked,
    Closed,
}

impl RemoteReceiver {
    pub fn open(queue: &Queue, node: &str, prefetch: usize) -> Result<Self, Error> {
        let call = |command| ProxyCircuit::call(&queue.client, node, &command, 64 << 10);
        let (circuit, counting) = match call(QueueCommand::ReceiveCounting(queue.id().0)) {
            // These are the first release's words for a command that it does not know.
            Err(Error::Circuit(CircuitError::Rejected { reason, .. }))
                if reason.starts_with("it is no request for a queue") =>
            {
                (call(QueueCommand::Receive(queue.id().0))?, false)
            }
            circuit => (circuit?, true),
        };
        let incoming = circuit.incoming.clone();
        let credits = Arc::new(Mutex::new(Credits {
            circuit,
            timeout: queue.client.options.timeout,
            prefetch: prefetch as u32,
            counting,
            limited: false,
            outstanding: 0,
            released: 0,
            recalls: 0,
            empty: None,
            last_exchange: Instant::now(),
            broken: false,
            holding: false,
            waiting: false,
            activity: Activity::Unused,
        }));
        let shared = Arc::clone(&credits);
        let thread = thread::Builder::new().name("termline-queue".into());
        let thread = thread.spawn(move || recall_when_idle(&shared));
        let thread = thread.map_err(|error| Error::io("start a receiver's thread", error))?;
        Ok(Self { credits, idle_thread: Some(thread), incoming, newest: TakenMessage::default() })
    }

    pub fn take(&mut self) -> Result<bool, Error> {
        lock_and_mark_used(&self.credits, &self.idle_thread).take(&mut self.newest)
    }

    /// As `take`, but gives the proxy time to say whether there is a message.
    pub fn poll(&mut self, sleeper: &mut Sleeper) -> Result<bool, Error> {
        // The lock is kept during the wait, so that the credit is not recalled.
        let mut credits = lock_and_mark_used(&self.credits, &self.idle_thread);
        if credits.take(&mut self.newest)? {
            return Ok(true);
        }
        let left = ANSWER_TIMEOUT.saturating_sub(credits.last_exchange.elapsed());
        if credits.empty.is_some() || left.is_zero() {
            return Ok(false);
        }
        let answer = sleeper.until(left, |sleeper, arm| {
            if arm {
                self.incoming.expect_commit();
                sleeper.watch(self.incoming.bell())?;
            }
            let taken = credits.take(&mut self.newest)?;
            Ok((taken || credits.empty.is_some()).then_some(taken))
        });
        match answer {
            Err(Error::Interrupted) => Ok(false),
            answer => Ok(answer? == Some(true)),
        }
    }

    pub fn newest(&self) -> (&[u8], bool) {
        (&self.newest.bytes, self.newest.redelivered)
    }

    pub fn deliveries(&self) -> u32 {
        self.newest.deliveries
    }

    pub fn release(&mut self) {
        let mut credits = self.credits();
        (credits.holding, credits.released) = (false, credits.released + 1);
        if credits.outstanding == 0 || credits.limited {
            credits.report();
        }
    }

    pub fn give_back(&mut self) {
        self.credits().recall();
    }

    pub fn set_waiting(&self, waiting: bool) {
        self.credits().waiting = waiting;
    }

    pub fn route_probe(&self) -> RouteProbe {
        lock(&self.credits).circuit.route_probe()
    }

    fn credits(&self) -> MutexGuard<'_, Credits> {
        lock_and_mark_used(&self.credits, &self.idle_thread)
    }
}

fn lock_and_mark_used<'a>(
    credits: &'a Mutex<Credits>,
    idle_thread: &Option<JoinHandle<()>>,
) -> MutexGuard<'a, Credits> {
    let mut credits = lock(credits);
    if mem::replace(&mut credits.activity, Activity::Used) == Activity::Parked {
        idle_thread.iter().for_each(|idle_thread| idle_thread.thread().unpark());
    }
    credits
}

impl Drop for RemoteReceiver {
    fn drop(&mut self) {
        lock(&self.credits).activity = Activity::Closed;
        if let Some(idle_thread) = self.idle_thread.take() {
            idle_thread.thread().unpark();
            // The thread has already reported any panic.
            let _ = idle_thread.join();
        }
        let (mut credits, began) = (lock(&self.credits), Instant::now());
        if credits.holding {
            credits.recall();
        }
        let released = credits.released;
        credits.send(ProxyRecord::Close { released });
        // Once the proxy has closed its end, the queue no longer counts this receiver. If the
        // `Close` does not arrive, the messages that it would have released are redelivered, and
        // marked as such.
        while let Some(left) = ANSWER_TIMEOUT.checked_sub(began.elapsed())
            && credits.circuit.recv(left).is_ok()
        {}
    }
}

/// The idle thread's loop.
fn recall_when_idle(credits: &Mutex<Credits>) {
    loop {
        let mut credits = lock(credits);
        let state = credits.activity;
        let next = match state {
            Activity::Closed => return,
            Activity::Used => Activity::Unused,
            Activity::Unused if !credits.release_idle() => Activity::Unused,
            Activity::Unused | Activity::Parked => Activity::Parked,
        };
        credits.activity = next;
        drop(credits);
        if next == Activity::Parked { thread::park() } else { thread::park_timeout(TICK) }
    }
}

impl Credits {
    fn take(&mut self, newest: &mut TakenMessage) -> Result<bool, Error> {
        if self.outstanding <= self.prefetch / 2 {
            let (released, credit) =
                (mem::take(&mut self.released), self.prefetch - self.outstanding);
            self.send(ProxyRecord::Ask { released, credit });
            (self.outstanding, self.empty, self.last_exchange) =
                (self.prefetch, None, Instant::now());
        }
        if self.broken {
            return Err(self.circuit.peer.lost());
        }
        while let Some((record, bytes)) = self.circuit.try_recv()? {
            let deliveries = match record {
                ProxyRecord::Counted { deliveries, limited, .. } => {
                    self.limited = limited;
                    deliveries
                }
                _ => 1,
            };
            match record {
                ProxyRecord::Recalled if self.recalls > 0 => self.recalls -= 1,
                _ if self.recalls > 0 => {}
                ProxyRecord::Message { redelivered } | ProxyRecord::Counted { redelivered, .. } => {
                    newest.deliveries = deliveries;
                    bytes.clone_into(&mut newest.bytes);
                    // Once the circuit has ended, the proxy has given the message to another
                    // receiver.
                    newest.redelivered = redelivered || self.circuit.incoming.ended().is_some();
                    self.holding = true;
                    (self.outstanding, self.empty) = (self.outstanding - 1, None);
                    self.last_exchange = Instant::now();
                    return Ok(true);
                }
                ProxyRecord::Empty(state) => self.empty = Some(state),
                _ => return Err(self.circuit.peer.garbled()),
            }
        }
        self.report();
        self.empty.map_or(Ok(()), QueueState::check).map(|()| false)
    }

    fn report(&mut self) {
        if let released @ 1.. = mem::take(&mut self.released) {
            self.send(ProxyRecord::Ask { released, credit: 0 });
        }
    }

    fn recall(&mut self) {
        let released = mem::take(&mut self.released);
        self.send(if self.holding && self.counting {
            ProxyRecord::Failed { released }
        } else {
            ProxyRecord::Recall { released }
        });
        (self.outstanding, self.recalls, self.holding) = (0, self.recalls + 1, false);
    }

    /// Sends a record. If that fails, the next `take` reports the failure.
    fn send(&mut self, record: ProxyRecord) {
        self.broken = self.broken || self.circuit.send(record, &[], self.timeout).is_err();
    }

    /// Reports an idle receiver's releases and recalls its credit. Returns whether that is
    /// complete.
    fn release_idle(&mut self) -> bool {
        self.report();
        if self.holding || self.waiting {
            return true;
        }
        if self.outstanding > 0 {
            self.recall();
        }
        // Keep reading: the proxy may be waiting for room, and sees the recall only once it has
        // room.
        while self.recalls > 0 {
            match self.circuit.try_recv() {
                Ok(Some((record, _))) => self.recalls -= u32::from(record == ProxyRecord::Recalled),
                Ok(None) => return self.broken,
                // The next `take` meets the same error.
                Err(_) => return true,
            }
        }
        true
    }
}
