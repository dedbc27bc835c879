//! A sender's side of a tunnel's *rest*, in which neither end has a timer or sends anything. The
//! receiver's `rest` module describes the whole.

use super::{Blocked, Sender};
use crate::protocol::wire::{Probe, Report, Rttm};
use crate::protocol::{Context, Time};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rest {
    /// Only the sender's own timers would show that the receiver has gone.
    Never,
    Awake,
    Resting,
}

impl Sender {
    /// Lets a tunnelled sender rest. The tunnel's owner must then remove or redirect the sender if the
    /// other end of the tunnel may have gone.
    pub fn allow_rest(&mut self) {
        self.rest = Rest::Awake;
    }

    #[inline]
    pub(super) fn is_resting(&self) -> bool {
        self.rest == Rest::Resting
    }

    /// Whether the receiver has all that was sent, and only a commit or a status can change that.
    fn is_settled(&self) -> bool {
        self.flow.remotes.first().is_some_and(|remote| remote.received >= self.position())
            && matches!(self.blocked, Blocked::None | Blocked::Window)
            && self.resends.is_empty()
            && self.drained.is_none()
            && !self.timing.is_urgent()
    }

    /// Accepts the offer to rest in the newest `report`, or wakes if it makes none.
    pub(super) fn answer_offer_of_rest(&mut self, report: &Report, cx: &mut Context) {
        if report.rests && self.rest != Rest::Never && self.is_settled() {
            self.rest = Rest::Resting;
            let probe = Probe { receipt: Some(report.serial), run: self.run, ..Probe::default() };
            let rttm = Rttm { probe: Some(probe), ..Rttm::request(self.key.ids, 0, cx.now.0) };
            self.broadcast(&rttm.encode(), cx);
        } else if self.is_resting() {
            // The probe stops the receiver from repeating its status.
            self.timing.ask_now();
        }
    }

    /// Ends a rest if there is something to do. The receiver's timeout then starts.
    #[inline]
    pub(super) fn wake_unless_settled(&mut self, now: Time) {
        if self.is_resting() && !self.is_settled() {
            self.rest = Rest::Awake;
            self.flow.remotes.iter_mut().for_each(|remote| remote.heard_at = now);
        }
    }
}
