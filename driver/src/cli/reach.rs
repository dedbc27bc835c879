//! Telling a publisher's user why a `relay://` channel does not reach a node.

use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use termline_client::{Channel, Destination, Publication, Reach};

use super::console::note;
use super::signals::TICK;

/// Says each change in how the destinations stand, until it is dropped. It has a thread of its own,
/// because the publisher's can be held back inside a long message for any length of time.
pub struct ReachWatch(Option<(SyncSender<()>, JoinHandle<()>)>);

impl ReachWatch {
    /// Nothing is started unless the channel is relayed.
    pub fn start(channel: &Channel, publication: &Publication) -> Option<Self> {
        Self::of(channel.options().nodes.len(), publication.destinations_probe())
    }

    /// Watches the way to as many `nodes` as `probe` tells of.
    pub fn of(
        nodes: usize,
        probe: impl Fn() -> Result<Vec<Destination>, termline_client::Error> + Send + 'static,
    ) -> Option<Self> {
        let mut standings = vec![Standing::default(); nodes];
        if standings.is_empty() {
            return None;
        }
        let (stop, stopped) = sync_channel(0);
        let watch = move || {
            loop {
                let last = stopped.recv_timeout(TICK) != Err(RecvTimeoutError::Timeout);
                // The last look is only to take back a complaint. The publisher meets any error too.
                if !last || standings.iter().any(|standing| standing.complaint.is_some()) {
                    let each = standings.iter_mut().zip(probe().unwrap_or_default());
                    each.filter(|(_, now)| !last || now.reach == Reach::Connected)
                        .filter_map(|(standing, now)| standing.news(now))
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
            // A panic has been reported by the thread itself.
            let _ = thread.join();
        }
    }
}

/// What is known, and what has been said, of one destination.
#[derive(Clone, Default)]
struct Standing {
    /// The last thing said, unless that was that it is connected.
    complaint: Option<Destination>,
    /// For how many looks in a row a circuit has been under construction.
    binding: u32,
}

impl Standing {
    /// Building a circuit is worth a line only if it takes this many looks.
    const SLOW: u32 = 5;

    /// `now`, if it is worth saying.
    fn news(&mut self, now: Destination) -> Option<Destination> {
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
        let mut standing = Standing::default();
        let looks = [Binding, Connected, NoRoute, NoRoute, Binding, NoRoute, Connected, Connected];
        let looks = looks.into_iter().chain([Binding; 9]);
        let looks = looks.map(|reach| Destination::new("b".into(), reach as u8, "a".into()));
        let said = Vec::from_iter(looks.filter_map(|now| Some(standing.news(now)?.reach)));
        assert_eq!(said, [NoRoute, Connected, Binding]);
    }
}
