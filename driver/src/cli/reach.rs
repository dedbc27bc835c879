//! Telling the user why a node of the mesh is not reached.

use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use termline_client::{Channel, Destination, Error, Publication, Reach};

use super::console::note;
use super::signals::TICK;

/// Reports each change in the destinations' state, until it is dropped. It has its own thread,
/// because the publisher's thread can be held back inside a long message for any length of time.
pub struct ReachWatch(Option<(SyncSender<()>, JoinHandle<()>)>);

impl ReachWatch {
    /// Watches a publication's destinations. Returns `None` unless the channel is relayed.
    pub fn start(channel: &Channel, publication: &Publication) -> Option<Self> {
        Self::of(channel.options().nodes.len(), publication.destinations_probe())
    }

    /// Watches the route to the node of a remote queue or replay, whose state `probe` returns.
    pub fn route(
        probe: impl Fn() -> Result<Vec<Destination>, Error> + Send + 'static,
    ) -> Option<Self> {
        // The other end's leaving is not a fault of the route, and is reported as an error elsewhere.
        let is_route = |it: &Destination| it.reach != Reach::NoSubscriber;
        Self::of(1, move || Ok(probe()?.into_iter().filter(is_route).collect()))
    }

    /// Watches the routes to `nodes` destinations, whose state `probe` returns.
    fn of(
        nodes: usize,
        probe: impl Fn() -> Result<Vec<Destination>, Error> + Send + 'static,
    ) -> Option<Self> {
        let mut states = vec![DestinationState::default(); nodes];
        if states.is_empty() {
            return None;
        }
        let (stop, stopped) = sync_channel(0);
        let watch = move || {
            loop {
                let last = stopped.recv_timeout(TICK) != Err(RecvTimeoutError::Timeout);
                // The last probe only withdraws an earlier complaint. Errors are ignored, because
                // the publisher gets them too.
                if !last || states.iter().any(|state| state.complaint.is_some()) {
                    let each = states.iter_mut().zip(probe().unwrap_or_default());
                    each.filter(|(_, now)| !last || now.reach == Reach::Connected)
                        .filter_map(|(state, now)| state.change(now))
                        .for_each(note);
                }
                if last {
                    return;
                }
            }
        };
        let thread = thread::Builder::new().spawn(watch);
        let warn = |error: &_| note(format_args!("warning: cannot watch the circuit: {error}"));
        Some(Self(Some((stop, thread.inspect_err(warn).ok()?))))
    }
}

impl Drop for ReachWatch {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // The thread has already printed any panic.
            let _ = thread.join();
        }
    }
}

/// What is known about one destination, and what the user has been told.
#[derive(Clone, Default)]
struct DestinationState {
    /// The last state that was reported, unless that state was "connected".
    complaint: Option<Destination>,
    /// How many probes in a row have found the circuit under construction.
    binding: u32,
}

impl DestinationState {
    /// A circuit under construction is reported only after this many probes.
    const SLOW: u32 = 5;

    /// Returns `now` if it should be reported.
    fn change(&mut self, now: Destination) -> Option<Destination> {
        self.binding = if now.reach == Reach::Binding { self.binding.saturating_add(1) } else { 0 };
        let complaint = (now.reach != Reach::Connected).then(|| now.clone());
        if complaint == self.complaint || (1..Self::SLOW).contains(&self.binding) {
            return None;
        }
        self.complaint = complaint;
        Some(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_change_is_said_once_and_a_quick_bind_not_at_all() {
        use Reach::*;
        let mut state = DestinationState::default();
        let looks = [Binding, Connected, NoRoute, NoRoute, Binding, NoRoute, Connected, Connected];
        let looks = looks.into_iter().chain([Binding; 9]);
        let looks = looks.map(|reach| Destination::new("b".into(), reach as u8, "a".into()));
        let said = Vec::from_iter(looks.filter_map(|now| Some(state.change(now)?.reach)));
        assert_eq!(said, [NoRoute, Connected, Binding]);
    }
}
