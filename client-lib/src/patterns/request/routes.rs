//! A server's cache of senders to its recent callers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Replied;
use super::courier::{Courier, Depot, Handover, Letter, open};
use crate::{Client, Error, QueueAddress, QueueId, QueueSender, Received};

/// How many callers are cached. The least recently answered caller is evicted first.
const MOST_ROUTES: usize = 128;
/// A cancelled thread lives on while it tries to connect, so threads can outnumber routes.
const MOST_COURIERS: usize = 2 * MOST_ROUTES;
/// How long a dropped server waits for its replies to arrive.
const LINGER: Duration = Duration::from_secs(2);

enum Way {
    /// There is no sender: the caller is new, or the last sender failed.
    Closed,
    Open(QueueSender),
    Deferred(Courier),
}

struct Route {
    way: Way,
    /// The value of `answers` when the route was last used.
    used: u64,
}

pub(super) struct Routes {
    depot: Arc<Depot>,
    routes: BTreeMap<QueueId, Route>,
    letters: u64,
}

impl Routes {
    pub fn new(client: &Client) -> Self {
        let depot = Arc::new(Depot { client: client.uninterruptible(), lost: 0.into() });
        Self { depot, routes: BTreeMap::new(), letters: 0 }
    }

    pub fn lost(&self) -> u64 {
        self.depot.lost.load(Relaxed)
    }

    /// Answers `request`, whose reply address has this `id`. The call waits only for this host's
    /// driver, and only for a new caller.
    #[inline(always)]
    pub fn send(&mut self, request: &Received, id: QueueId, letter: &Letter) -> Replied {
        self.letters += 1;
        if let Some(Route { way: Way::Open(sender), used }) = self.routes.get_mut(&id)
            && let Ok(replied) = letter.post(sender, Duration::ZERO)
        {
            *used = self.letters;
            return replied;
        }
        self.send_slowly(request, letter)
    }

    #[cold]
    fn send_slowly(&mut self, request: &Received, letter: &Letter) -> Replied {
        let Some((address, _)) = &request.reply_to() else { return Replied::Dropped };
        let way = self.routes.remove(&address.id()).map_or(Way::Closed, |route| route.way);
        if matches!(way, Way::Closed) {
            self.make_room();
        }
        let (way, replied) = self.send_by(way, address, letter);
        if !matches!(way, Way::Closed) {
            self.routes.insert(address.id(), Route { way, used: self.letters });
        }
        replied
    }

    fn send_by(&self, way: Way, address: &QueueAddress, letter: &Letter) -> (Way, Replied) {
        let mut sender = match way {
            Way::Closed => None,
            Way::Open(sender) => Some(sender),
            Way::Deferred(courier) => match courier.hand(letter) {
                Handover::Taken(replied) => return (Way::Deferred(courier), replied),
                Handover::Finished(sender) => sender,
            },
        };
        if let Some(mut known) = sender.take() {
            match letter.post(&mut known, Duration::ZERO) {
                Ok(replied) => return (Way::Open(known), replied),
                Err(Error::TimedOut(_) | Error::Interrupted) => sender = Some(known),
                // The caller's node may be back after an outage, so a thread reconnects.
                Err(_) if !self.is_here(address) => {}
                Err(_) => return (Way::Closed, Replied::Dropped),
            }
        } else if self.is_here(address) {
            return match open(&self.depot.client, address) {
                Some(sender) => self.send_by(Way::Open(sender), address, letter),
                None => (Way::Closed, Replied::Dropped),
            };
        }
        let ticket = (Arc::strong_count(&self.depot) <= MOST_COURIERS).then(|| self.depot.clone());
        match ticket.and_then(|ticket| Courier::start(ticket, *address, sender, letter)) {
            Some(courier) => (Way::Deferred(courier), Replied::Deferred),
            None => (Way::Closed, Replied::Dropped),
        }
    }

    fn is_here(&self, address: &QueueAddress) -> bool {
        address.node().is_none_or(|node| self.depot.client.node().is_ok_and(|own| own == node))
    }

    fn make_room(&mut self) {
        self.sweep();
        if self.routes.len() >= MOST_ROUTES {
            // Routes with deferred replies are evicted last.
            let age = |route: &Route| (matches!(route.way, Way::Deferred(_)), route.used);
            let oldest = self.routes.iter().min_by_key(|(_, route)| age(route)).map(|(id, _)| *id);
            oldest.and_then(|id| self.routes.remove(&id));
        }
    }

    /// Forgets the callers that are gone, because a sender would keep their queues' memory mapped.
    pub fn sweep(&mut self) {
        self.routes.retain(|_, Route { way, .. }| {
            if let Way::Deferred(courier) = way
                && let Some(sender) = courier.finish(Duration::ZERO)
            {
                *way = sender.map_or(Way::Closed, Way::Open);
            }
            match way {
                Way::Closed => false,
                Way::Open(sender) => sender.receivers().is_ok(),
                Way::Deferred(_) => true,
            }
        });
    }
}

impl Drop for Routes {
    fn drop(&mut self) {
        let deadline = Instant::now() + LINGER;
        let left = || deadline.saturating_duration_since(Instant::now());
        for Route { way, .. } in std::mem::take(&mut self.routes).into_values() {
            let sender = match way {
                Way::Closed => None,
                Way::Open(sender) => Some(sender),
                Way::Deferred(courier) => courier.finish(left()).flatten(),
            };
            // There is nobody left to report a failure to.
            let _ = sender.map(|mut sender| sender.flush(left()));
        }
    }
}
