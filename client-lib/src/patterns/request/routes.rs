//! A server's cache of senders to its recent callers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Replied;
use super::deferred::{Enqueued, Outgoing, ReplyContext, ReplyThread, open};
use crate::{Client, Error, QueueAddress, QueueId, QueueSender, Received};

/// How many callers are cached. The least recently answered caller is evicted first.
const MAX_ROUTES: usize = 128;
/// A cancelled thread lives on while it tries to connect, so threads can outnumber routes.
const MAX_REPLY_THREADS: usize = 2 * MAX_ROUTES;
/// How long a dropped server waits for its replies to arrive.
const LINGER: Duration = Duration::from_secs(2);

enum RouteState {
    /// There is no sender: the caller is new, or the last sender failed.
    Closed,
    Open(QueueSender),
    Deferred(ReplyThread),
}

struct Route {
    state: RouteState,
    /// The value of `answers` when the route was last used.
    used: u64,
}

pub(super) struct Routes {
    context: Arc<ReplyContext>,
    routes: BTreeMap<QueueId, Route>,
    answers: u64,
}

impl Routes {
    pub fn new(client: &Client) -> Self {
        let context = Arc::new(ReplyContext { client: client.uninterruptible(), lost: 0.into() });
        Self { context, routes: BTreeMap::new(), answers: 0 }
    }

    pub fn lost(&self) -> u64 {
        self.context.lost.load(Relaxed)
    }

    /// Answers `request`, whose reply address has this `id`. The call waits only for this host's
    /// driver, and only for a new caller.
    #[inline(always)]
    pub fn send(&mut self, request: &Received, id: QueueId, answer: &Outgoing) -> Replied {
        self.answers += 1;
        if let Some(Route { state: RouteState::Open(sender), used }) = self.routes.get_mut(&id)
            && let Ok(replied) = answer.send(sender, Duration::ZERO)
        {
            *used = self.answers;
            return replied;
        }
        self.send_slowly(request, answer)
    }

    #[cold]
    fn send_slowly(&mut self, request: &Received, answer: &Outgoing) -> Replied {
        let Some((address, _)) = &request.reply_to() else { return Replied::Dropped };
        let state =
            self.routes.remove(&address.id()).map_or(RouteState::Closed, |route| route.state);
        if matches!(state, RouteState::Closed) {
            self.make_room();
        }
        let (state, replied) = self.send_by(state, address, answer);
        if !matches!(state, RouteState::Closed) {
            self.routes.insert(address.id(), Route { state, used: self.answers });
        }
        replied
    }

    fn send_by(
        &self,
        state: RouteState,
        address: &QueueAddress,
        answer: &Outgoing,
    ) -> (RouteState, Replied) {
        let mut sender = match state {
            RouteState::Closed => None,
            RouteState::Open(sender) => Some(sender),
            RouteState::Deferred(thread) => match thread.enqueue(answer) {
                Enqueued::Taken(replied) => return (RouteState::Deferred(thread), replied),
                Enqueued::Finished(sender) => sender,
            },
        };
        if let Some(mut known) = sender.take() {
            match answer.send(&mut known, Duration::ZERO) {
                Ok(replied) => return (RouteState::Open(known), replied),
                Err(Error::TimedOut(_) | Error::Interrupted) => sender = Some(known),
                // The caller's node may be back after an outage, so a thread reconnects.
                Err(_) if !self.is_here(address) => {}
                Err(_) => return (RouteState::Closed, Replied::Dropped),
            }
        } else if self.is_here(address) {
            return match open(&self.context.client, address) {
                Some(sender) => self.send_by(RouteState::Open(sender), address, answer),
                None => (RouteState::Closed, Replied::Dropped),
            };
        }
        let context =
            (Arc::strong_count(&self.context) <= MAX_REPLY_THREADS).then(|| self.context.clone());
        match context.and_then(|context| ReplyThread::start(context, *address, sender, answer)) {
            Some(thread) => (RouteState::Deferred(thread), Replied::Deferred),
            None => (RouteState::Closed, Replied::Dropped),
        }
    }

    fn is_here(&self, address: &QueueAddress) -> bool {
        address.node().is_none_or(|node| self.context.client.node().is_ok_and(|own| own == node))
    }

    fn make_room(&mut self) {
        self.sweep();
        if self.routes.len() >= MAX_ROUTES {
            // Routes with deferred replies are evicted last.
            let age = |route: &Route| (matches!(route.state, RouteState::Deferred(_)), route.used);
            let oldest = self.routes.iter().min_by_key(|(_, route)| age(route)).map(|(id, _)| *id);
            oldest.and_then(|id| self.routes.remove(&id));
        }
    }

    /// Forgets the callers that are gone, because a sender would keep their queues' memory mapped.
    pub fn sweep(&mut self) {
        self.routes.retain(|_, Route { state, .. }| {
            if let RouteState::Deferred(thread) = state
                && let Some(sender) = thread.finish(Duration::ZERO)
            {
                *state = sender.map_or(RouteState::Closed, RouteState::Open);
            }
            match state {
                RouteState::Closed => false,
                RouteState::Open(sender) => sender.receivers().is_ok(),
                RouteState::Deferred(_) => true,
            }
        });
    }
}

impl Drop for Routes {
    fn drop(&mut self) {
        let deadline = Instant::now() + LINGER;
        let left = || deadline.saturating_duration_since(Instant::now());
        for Route { state, .. } in std::mem::take(&mut self.routes).into_values() {
            let sender = match state {
                RouteState::Closed => None,
                RouteState::Open(sender) => Some(sender),
                RouteState::Deferred(thread) => thread.finish(left()).flatten(),
            };
            // There is nobody left to report a failure to.
            let _ = sender.map(|mut sender| sender.flush(left()));
        }
    }
}
