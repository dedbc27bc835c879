//! The addresses of one receiver. It has several while it is reached over several networks, and for a
//! moment after it has moved.

use std::net::SocketAddr;
use std::time::Duration;

use super::{EndpointCredit, Sender};
use crate::counters::Counter;
use crate::protocol::stream::challenge::ChallengeLimit;
use crate::protocol::wire::Rttm;
use crate::protocol::{Context, Destinations, Time};

/// The most addresses of one receiver.
const MAX_ADDRESSES: usize = 8;
/// An address is dropped when another has been heard this much later. The receivers of a group report
/// five times in this time.
const SILENCE: Duration = Duration::from_secs(1);

struct Entry {
    address: SocketAddr,
    heard_at: Time,
    /// The length of the last MTU probe, if it has been answered from here, or 0.
    carried: usize,
}

pub(super) struct Addresses {
    entries: Vec<Entry>,
    limit: ChallengeLimit,
    /// Part of each challenge, so that an answer counts only once.
    added: u64,
}

impl Addresses {
    pub fn new(address: SocketAddr, now: Time) -> Self {
        let entries = vec![Entry { address, heard_at: now, carried: 0 }];
        Self { entries, limit: ChallengeLimit::default(), added: 0 }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = SocketAddr> {
        self.entries.iter().map(|entry| entry.address)
    }

    pub fn contains(&self, address: SocketAddr) -> bool {
        self.iter().any(|own| own == address)
    }

    fn find(&mut self, address: SocketAddr) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.address == address)
    }

    /// Notes a status message, and returns whether it came from one of the addresses.
    pub fn hear(&mut self, from: SocketAddr, now: Time) -> bool {
        let Some(entry) = self.find(from) else { return false };
        // After a silence on all paths, the others get time to be heard too.
        let before = std::mem::replace(&mut entry.heard_at, now);
        self.entries.retain(|entry| before - entry.heard_at < SILENCE);
        true
    }

    fn add(&mut self, address: SocketAddr, now: Time) {
        self.entries.sort_by_key(|entry| std::cmp::Reverse(entry.heard_at));
        self.entries.truncate(MAX_ADDRESSES - 1);
        self.entries.push(Entry { address, heard_at: now, carried: 0 });
        self.added += 1;
    }

    /// Removes an address unless it is the only one, and returns whether it did.
    pub fn remove(&mut self, address: SocketAddr) -> bool {
        let several = self.entries.len() > 1;
        self.entries.retain(|entry| entry.address != address || !several);
        several
    }

    pub fn on_mtu_probe(&mut self) {
        self.entries.iter_mut().for_each(|entry| entry.carried = 0);
    }

    pub fn on_mtu_answer(&mut self, from: SocketAddr, length: usize) {
        self.find(from).into_iter().for_each(|entry| entry.carried = entry.carried.max(length));
    }

    /// The length of the last MTU probe, if it has been answered from every address, or 0.
    pub fn carried(&self) -> usize {
        self.entries.iter().map(|entry| entry.carried).min().unwrap_or(0)
    }
}

impl Sender {
    /// Looks for a listed destination's receiver at `to`. If another receiver answers there, it is as
    /// if the first had restarted.
    pub fn move_destination(
        &mut self,
        from: SocketAddr,
        to: SocketAddr,
        credit: &mut EndpointCredit,
        cx: &mut Context,
    ) {
        let index = self.flow.remotes.iter().position(|remote| remote.addresses.contains(from));
        if let Some(index) = index.filter(|_| self.flow.at(to).is_none()) {
            self.add_address(index, to, credit, cx.now);
        }
        self.change_destination(from, false, cx);
        self.change_destination(to, true, cx);
    }

    /// Takes in that the receiver at `index` seems to send from an address that is not its own. Returns
    /// whether the address has become one of its own. An address that the publication does not list must
    /// first answer a challenge, or anyone could aim the stream at a third party.
    #[cold]
    pub(super) fn on_unknown_address(
        &mut self,
        index: usize,
        from: SocketAddr,
        credit: &mut EndpointCredit,
        cx: &mut Context,
    ) -> bool {
        if matches!(self.config.destinations, Destinations::Manual(_)) {
            self.add_address(index, from, credit, cx.now);
            return true;
        }
        cx.count(Counter::Stranger);
        // Aeron's status is a little shorter than a challenge.
        let short = self.flow.remotes[index].node.is_none();
        if self.flow.remotes[index].addresses.limit.admit(from, short, cx.now) {
            let challenge = self.challenge_for(index, from, cx).encode();
            match self.config.destinations {
                Destinations::Dynamic => cx.send_control(&self.path_to(from), &challenge),
                _ => self.broadcast(&challenge, cx),
            }
        }
        false
    }

    /// Takes in the answer to a challenge, from an address that is not the receiver's own.
    pub(super) fn on_answer(
        &mut self,
        index: usize,
        (answer, from): (&Rttm, SocketAddr),
        credit: &mut EndpointCredit,
        cx: &mut Context,
    ) {
        if answer.answers(&self.challenge_for(index, from, cx)) {
            self.add_address(index, from, credit, cx.now);
            cx.count(Counter::Migrations);
        }
    }

    fn challenge_for(&self, index: usize, to: SocketAddr, cx: &Context) -> Rttm {
        let remote = &self.flow.remotes[index];
        let receiver = remote.identity.receiver;
        let token = cx.secret.token((self.run, receiver, to, remote.addresses.added));
        Rttm::challenge(self.key.ids, receiver, token)
    }

    fn add_address(
        &mut self,
        index: usize,
        address: SocketAddr,
        credit: &mut EndpointCredit,
        now: Time,
    ) {
        let remote = &mut self.flow.remotes[index];
        remote.addresses.add(address, now);
        remote.heard_at = now;
        remote.congestion.on_black_hole(now);
        credit.mtu.on_newcomer();
        self.timing.ask_now();
    }
}
