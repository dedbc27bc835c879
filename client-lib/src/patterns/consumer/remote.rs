//! Holding a consumer on another node.
//!
//! A thread owns the circuit, so that the hold is taken again while the application is busy or
//! asleep. It sends the newest place whenever the one before has been answered.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use termline_log::Sequence;
use termline_log::archive::StoredPlace;

use super::files::Names;
use super::hold::{new_token, this_process};
use super::wire::{self, Fault, Reply, Request, Update};
use crate::control::to_bytes;
use crate::stream::epoll::until_readable;
use crate::stream::wait::lock;
use crate::stream::watch::Selector;
use crate::{Awaited, Circuit, Client, Error, Interrupter, PollableSubscription};

/// How many messages are announced as handed out at a time, to save a round trip for each. At most
/// this many are marked as possible repeats without having been handed out.
const AHEAD: u64 = 4096;
/// How long a drop waits for the last place to be stored.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a wait for the node checks the client's interrupter.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The shortest and longest delay between attempts to take the hold again.
const PAUSES: [Duration; 2] = [Duration::from_millis(5), Duration::from_millis(500)];

pub(super) struct RemoteHold {
    shared: Arc<Shared>,
    node: String,
    names: Names,
    pub patience: Duration,
    /// The application's interrupter, and the thread's.
    interrupters: [Interrupter; 2],
    /// How far the node has been told that messages are handed out, and how far it has stored that.
    announced: Sequence,
    covered: Sequence,
    /// How far earlier holders may have handed messages out.
    inherited: Sequence,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    // Relaxed: it only says whether to take the lock and look at the fault.
    has_failed: AtomicBool,
}

#[derive(Default)]
struct State {
    /// The newest place.
    wanted: Option<StoredPlace>,
    /// The numbers of the newest update, of the newest that must be durable, and of the newest that
    /// is stored.
    newest: u64,
    durable: u64,
    stored: u64,
    /// How far messages are handed out, by the stored place.
    covered: Sequence,
    is_last: bool,
    /// Why the hold has ended for good.
    fault: Option<Fault>,
    waker: Option<Waker>,
    /// Wakes the thread, while it sleeps with nothing to send.
    idle: Option<Arc<Selector>>,
}

impl RemoteHold {
    /// Returns the hold, and the place unless the consumer is new.
    pub fn take(
        client: &Client,
        node: &str,
        names: &Names,
    ) -> Result<(Self, Option<StoredPlace>), Error> {
        let (holder, token) = (this_process(), new_token());
        let request =
            |again| Request::Hold { names: names.into(), holder: holder.clone(), token, again };
        let own = client.uninterruptible();
        let (circuit, Reply::Held(place)) = wire::ask(&own, node, &request(false))? else {
            return Err(wire::garbled(node));
        };
        let place = place.map(StoredPlace::from);
        let hold = Self {
            shared: Arc::default(),
            node: node.into(),
            names: names.clone(),
            patience: client.options.timeout,
            interrupters: [client.interrupter(), own.interrupter()],
            announced: Sequence(0),
            covered: Sequence(0),
            inherited: place.map_or(Sequence(0), |place| place.handed_out),
        };
        let shared = Arc::clone(&hold.shared);
        let link = Link { client: own, node: node.into(), request: request(true), shared };
        let thread = std::thread::Builder::new().name("termline-hold".into());
        thread.spawn(|| link.run(circuit)).map_err(|error| Error::io("start a thread", error))?;
        Ok((hold, place))
    }

    pub fn store(&mut self, place: StoredPlace, durable: bool) -> Result<(), Error> {
        self.check()?;
        self.announced = self.announcement(place);
        self.send(StoredPlace { handed_out: self.announced, ..place }, durable, false);
        Ok(())
    }

    /// How far to announce at `place`. Nothing is added to what earlier holders have announced, or
    /// each kill would mark more.
    fn announcement(&self, place: StoredPlace) -> Sequence {
        let front = if place.handed_out > self.inherited { place.handed_out } else { place.next };
        let is_due = front.0.saturating_add(AHEAD / 2) > self.announced.0;
        let ahead =
            if is_due { Sequence(front.0.saturating_add(AHEAD - 1)) } else { self.announced };
        ahead.max(place.handed_out)
    }

    pub fn cover(&mut self, place: StoredPlace, timeout: Duration) -> Result<(), Error> {
        if self.announcement(place) > self.announced {
            self.store(place, false)?;
        }
        if place.handed_out > self.covered {
            self.wait_until(timeout, |state| state.covered >= place.handed_out)?;
            self.covered = lock(&self.shared.state).covered;
        }
        Ok(())
    }

    pub fn wait(&self, timeout: Duration) -> Result<(), Error> {
        self.wait_until(timeout, |state| state.stored == state.newest)
    }

    pub fn poll(&self, waker: &Waker) -> Poll<Result<(), Error>> {
        let mut state = lock(&self.shared.state);
        match &state.fault {
            Some(fault) => Poll::Ready(Err(self.explain(fault))),
            None if state.stored == state.newest => Poll::Ready(Ok(())),
            None => {
                state.waker = Some(waker.clone());
                Poll::Pending
            }
        }
    }

    pub fn check(&self) -> Result<(), Error> {
        if !self.shared.has_failed.load(Relaxed) {
            return Ok(());
        }
        lock(&self.shared.state).fault.as_ref().map_or(Ok(()), |fault| Err(self.explain(fault)))
    }

    pub fn close(&mut self, place: StoredPlace) {
        self.send(place, false, true);
        let is_open = |state: &mut State| state.fault.is_none() && state.stored < state.newest;
        let state = lock(&self.shared.state);
        drop(self.shared.changed.wait_timeout_while(state, CLOSE_TIMEOUT, is_open));
    }

    fn send(&self, place: StoredPlace, durable: bool, is_last: bool) {
        let mut state = lock(&self.shared.state);
        if state.wanted == Some(place) && !durable && !is_last {
            return;
        }
        (state.wanted, state.is_last) = (Some(place), is_last);
        state.newest += 1;
        if durable {
            state.durable = state.newest;
        }
        if let Some(idle) = state.idle.take() {
            idle.ring();
        }
    }

    fn wait_until(&self, timeout: Duration, is_done: impl Fn(&State) -> bool) -> Result<(), Error> {
        let (began, mut state) = (Instant::now(), lock(&self.shared.state));
        loop {
            if let Some(fault) = &state.fault {
                return Err(self.explain(fault));
            }
            if is_done(&state) {
                return Ok(());
            }
            let left = timeout.saturating_sub(began.elapsed());
            if left.is_zero() {
                return Err(Error::TimedOut(Awaited::Peer));
            }
            let woken = self.shared.changed.wait_timeout(state, left.min(CHECK_INTERVAL));
            let (woken, sleep) = woken.unwrap_or_else(PoisonError::into_inner);
            // A program that is shutting down can still commit to a node that answers.
            if sleep.timed_out() {
                self.interrupters[0].check()?;
            }
            state = woken;
        }
    }

    fn explain(&self, fault: &Fault) -> Error {
        let Names { recording, consumer } = &self.names;
        fault.clone().into_error(&self.node, recording.as_str(), consumer.as_str())
    }
}

impl Drop for RemoteHold {
    fn drop(&mut self) {
        self.interrupters[1].interrupt();
    }
}

/// The thread's end.
struct Link {
    client: Client,
    node: String,
    /// The request that takes the hold again.
    request: Request,
    shared: Arc<Shared>,
}

impl Link {
    fn run(self, mut circuit: Circuit) {
        let fault = loop {
            // Any error ends only this circuit, and the next attempt shows whether more is wrong.
            if let Ok(fault) = self.keep(circuit) {
                break fault;
            }
            match self.take_again() {
                Ok(next) => circuit = next,
                Err(fault) => break fault,
            }
        };
        // The flag comes first, so that it is set for whoever has seen the fault.
        self.shared.has_failed.store(true, Relaxed);
        self.update(|state| state.fault = fault);
    }

    /// Stores places until the last is stored, or the node gives a fault.
    fn keep(&self, circuit: Circuit) -> Result<Option<Fault>, Error> {
        let (mut publication, subscription) = circuit.split();
        let mut replies = PollableSubscription::new(subscription)?;
        let selector = replies.selector();
        let mut sent: Option<(u64, Update)> = None;
        loop {
            let reply = replies.try_recv()?.map(|reply| borsh::from_slice(&reply));
            match (&reply, sent) {
                (None, _) => {}
                (Some(Ok(Reply::Done)), Some((number, update))) => {
                    let covered = StoredPlace::from(update.place).handed_out;
                    self.update(|state| (state.stored, state.covered) = (number, covered));
                    if update.last {
                        return Ok(None);
                    }
                    sent = None;
                }
                (Some(Ok(Reply::Fault(fault))), _) => return Ok(Some(fault.clone())),
                _ => return Ok(Some(Fault::garbled())),
            }
            if sent.is_none() {
                sent = self.next_update(&selector);
                if let Some((_, update)) = &sent {
                    publication.send(&to_bytes(update), self.client.options.timeout)?;
                }
            }
            if reply.is_none() {
                until_readable(replies.as_fd(), None)?;
            }
        }
    }

    /// The update to send and its number. If there is none, the next one rings `selector`.
    fn next_update(&self, selector: &Arc<Selector>) -> Option<(u64, Update)> {
        let mut state = lock(&self.shared.state);
        let Some(place) = state.wanted.filter(|_| state.stored < state.newest) else {
            state.idle = Some(Arc::clone(selector));
            return None;
        };
        let durable = state.durable > state.stored;
        Some((state.newest, Update { place: place.into(), durable, last: state.is_last }))
    }

    /// Tries until the node answers. Fails without a fault once the consumer has been dropped.
    fn take_again(&self) -> Result<Circuit, Option<Fault>> {
        let [mut pause, longest] = PAUSES;
        loop {
            self.client.interrupter().check().map_err(|_| None)?;
            let reconnected = self.client.reconnect(Duration::MAX);
            match reconnected.and_then(|()| wire::call(&self.client, &self.node, &self.request)) {
                Ok((circuit, Reply::Held(stored))) => {
                    let mut state = lock(&self.shared.state);
                    let was_rewound = state.wanted.is_some_and(|wanted| wanted.rewound);
                    let is_rewound = stored.is_some_and(|it| StoredPlace::from(it).rewound);
                    if is_rewound && !was_rewound {
                        return Err(Some(Fault::Lost));
                    }
                    // The node checks the place against the recording's end.
                    state.newest += u64::from(state.wanted.is_some());
                    return Ok(circuit);
                }
                Ok((_, Reply::Fault(fault))) => return Err(Some(fault)),
                Ok(_) => return Err(Some(Fault::garbled())),
                Err(_) => std::thread::sleep(pause),
            }
            pause = (pause * 2).min(longest);
        }
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.shared.state);
        change(&mut state);
        let waker = state.waker.take();
        drop(state);
        self.shared.changed.notify_all();
        waker.into_iter().for_each(Waker::wake);
    }
}
