//! How long a sender's datagrams are: it looks up the route, probes the path, and notices an MTU
//! black hole, where short NAKs keep arriving but a long resend never does.

use std::net::SocketAddr;
use std::time::Duration;

use termline_log::frame::WIRE_ALIGNMENT;

use super::batch::{Datagram, Form};
use super::path_mtu::SAFE_LENGTH;
use super::socket_buffer::charge;
use super::{EndpointCredit, Sender};
use crate::protocol::wire::Rttm;
use crate::protocol::{Context, Event, Time};

/// The longest datagram that an IPv4 jumbo frame holds. Longer ones gain little over an offloaded run.
const JUMBO: usize = 8972;
/// After each so many resends, once this long has passed, datagrams are made shorter. If they were
/// lost by chance, a probe soon undoes that.
const SUSPICIOUS: (u32, Duration) = (5, Duration::from_millis(50));
/// A single frame cannot be cut shorter. After this many resends over this long, the operator is told.
const CERTAIN: (u32, Duration) = (12, Duration::from_secs(1));

/// A position that has been resent in a long datagram `tries` times.
#[derive(Default)]
pub(super) struct Stuck {
    at: u64,
    tries: u32,
    since: Time,
}

impl Sender {
    /// What a tunnel adds to each datagram.
    #[inline]
    pub(super) fn prefix_length(&self) -> usize {
        self.tunnel.map_or(0, |tunnel| tunnel.prefix.len())
    }

    /// The length of a full datagram in `form`, without a tunnel's prefix.
    #[inline]
    pub(super) fn datagram_length(&self, form: Form, credit: &EndpointCredit) -> usize {
        match form {
            Form::Frames if !self.config.grows => self.config.mtu,
            Form::Frames => {
                self.config.mtu.min(credit.mtu.length() / WIRE_ALIGNMENT * WIRE_ALIGNMENT)
            }
            Form::Slices => credit.mtu.length().min(self.longest_slice(credit)),
        }
    }

    /// The longest datagram that is worth sending, if the path carries it.
    #[inline]
    fn longest_slice(&self, credit: &EndpointCredit) -> usize {
        // A socket's buffer should hold many.
        let buffer = if self.is_group() { self.flow.least_buffer } else { credit.buffer.size };
        let longest = if self.config.grows { JUMBO } else { self.config.mtu };
        longest.min(self.config.mtu.max(buffer as usize / 16))
    }

    /// Whether the length of a receiver's datagrams follows the path.
    fn fits_path(&self, form: Form) -> bool {
        form == Form::Slices || self.config.grows
    }

    /// Each address whose datagrams fit the path.
    fn sized_targets(&self) -> impl Iterator<Item = SocketAddr> {
        let frames =
            self.data_targets(Form::Frames).filter(|_| self.sends_copies() && self.config.grows);
        self.data_targets(Form::Slices).chain(frames)
    }

    pub(super) fn look_up_route(&self, credit: &mut EndpointCredit, cx: &mut Context) {
        let routes = self.sized_targets().filter_map(|to| cx.wire.route_mtu(self.key.socket, to));
        let longest = routes.min().map(|longest| longest.saturating_sub(self.prefix_length()));
        credit.mtu.on_route(longest, cx.now);
    }

    /// Asks publishers for shorter frames while a receiver needs them. An Aeron subscriber sees each
    /// fragment, so a mere suspicion of a black hole is not enough.
    #[inline]
    pub(super) fn hint_frame_length(&mut self, credit: &mut EndpointCredit, cx: &mut Context) {
        let wanted =
            self.config.grows && self.flow.remotes.iter().any(|it| it.form == Form::Frames);
        if wanted && credit.mtu.needs_route(cx.now) {
            self.look_up_route(credit, cx);
        }
        let hint = credit.mtu.known_limit().filter(|&limit| wanted && limit < self.config.mtu);
        // The other senders of a relayed log may have left a hint of their own.
        if std::mem::replace(&mut self.hints, hint.is_some()) || hint.is_some() {
            self.log().set_frame_hint(hint);
        }
    }

    /// Sends a padded probe if the path may carry longer datagrams, and a probe of it is due.
    #[inline]
    pub(super) fn probe_mtu(&mut self, credit: &mut EndpointCredit, cx: &mut Context) {
        let wanted = match self.flow.form(cx.now) {
            Form::Frames if self.also_sends_slices() => self.longest_slice(credit),
            Form::Frames if self.config.grows => self.config.mtu,
            Form::Frames => return,
            Form::Slices => self.longest_slice(credit),
        };
        let timeout = self.flow.round_trip.timeout();
        let Some(length) = credit.mtu.poll_probe(wanted, timeout, cx.now) else { return };
        self.flow.remotes.iter_mut().for_each(|remote| remote.addresses.on_mtu_probe());
        credit.sent += charge(length);
        let (header, padding) = Rttm::mtu_probe(self.key.ids, length as u16);
        for target in self.sized_targets() {
            cx.send_padded(&self.path_to(target), &header, padding);
        }
    }

    pub(super) fn on_mtu_answer(&mut self, credit: &mut EndpointCredit) {
        let probed = self.flow.remotes.iter().filter(|remote| self.fits_path(remote.form));
        credit.mtu.on_confirmed(probed.map(|it| it.addresses.carried()).min().unwrap_or(0));
    }

    /// Notes the first datagram of a batch of resends.
    pub(super) fn watch_for_black_hole(
        &mut self,
        &Datagram { ref range, length }: &Datagram,
        form: Form,
        credit: &mut EndpointCredit,
        cx: &mut Context,
    ) {
        let Stuck { at, tries, since } = &mut self.stuck;
        let passed = self.flow.remotes.iter().all(|remote| remote.received > *at);
        if length <= SAFE_LENGTH || (range.start > *at && !passed && *tries > 0) {
            return;
        }
        if range.start != *at || *tries == 0 {
            (*at, *tries, *since) = (range.start, 0, cx.now);
        }
        *tries = tries.saturating_add(1);
        let (tries, waited) = (*tries, cx.now - *since);
        let sized = self.fits_path(form) || self.also_sends_slices();
        if sized && tries.is_multiple_of(SUSPICIOUS.0) && waited >= SUSPICIOUS.1 {
            credit.mtu.on_black_hole(length.min(credit.mtu.length()));
            self.flow.remotes.iter_mut().for_each(|it| it.congestion.on_black_hole(cx.now));
        }
        if form == Form::Slices || tries < CERTAIN.0 || waited < CERTAIN.1 {
            return;
        }
        self.stuck.since = Time::NEVER;
        let warning = format!(
            "datagrams of {length} bytes do not reach the receiver, though short ones do; \
             the path's MTU is probably smaller, so set a lower mtu= on the channel"
        );
        cx.events.push(Event::Warning(self.id, warning));
    }
}
