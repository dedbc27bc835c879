//! When a member may deliver what has arrived. There is no I/O here.
//!
//! A direct message waits for the membership events that its sender had seen, and in causal order
//! for the messages in its vector clock. A departure waits for what has arrived from that member.
//! So a clock needs no entry for a member once its departure has been delivered.

use std::collections::{BTreeMap, VecDeque};

use super::roster::Roster;
use super::wire::{Direct, Epoch, Stamp, Welcome};
use super::{GroupEvent, GroupMessage, Member, MemberId, Order, To};

/// The bytes held back from one sender, past which its stream is left unread.
const MAX_HELD: usize = 256 << 10;
/// The home's events that wait behind a departure, past which its stream is left unread.
const MAX_ANNOUNCED: usize = 65_536;

pub(super) struct Orderer {
    me: MemberId,
    causal: bool,
    /// The members as of `epoch`.
    roster: Roster,
    epoch: Epoch,
    /// What was sent before this epoch was not sent here.
    joined: Epoch,
    /// The last member that the home has announced.
    newest: MemberId,
    announced: VecDeque<GroupEvent>,
    senders: BTreeMap<MemberId, Sender>,
    clock: BTreeMap<MemberId, Stamp>,
    sent: u64,
}

#[derive(Default)]
struct Sender {
    held: VecDeque<Direct>,
    weight: usize,
    /// The number of its last message that has been delivered, or passed as a stub.
    done: u64,
    /// Whether the home has announced its departure, so that nothing more is taken from it.
    gone: bool,
}

/// One message on its way out.
pub(super) struct Dispatch {
    /// Each frame, with the members that get it.
    pub frames: [(Direct, Vec<MemberId>); 2],
    /// The sender's own copy, to be delivered at once.
    pub own: Option<GroupEvent>,
}

impl Orderer {
    pub fn new(order: Order, Welcome { id, epoch, members }: &Welcome) -> Self {
        let others = members.iter().filter(|member| member.id != *id);
        Self {
            me: *id,
            causal: order == Order::Causal,
            roster: Roster::new(members),
            epoch: *epoch,
            joined: *epoch,
            newest: *id,
            announced: VecDeque::new(),
            senders: others.map(|member| (member.id, Sender::default())).collect(),
            clock: BTreeMap::new(),
            sent: 0,
        }
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// The members that get a message for `to`, or a stub in its place.
    pub fn concerned(&self, to: &To) -> impl Iterator<Item = &Member> {
        self.roster.iter().filter(|member| self.causal || to.includes(member))
    }

    pub fn send(&mut self, to: To, payload: &[u8]) -> Dispatch {
        self.sent += 1;
        let stamp = Stamp { number: self.sent, epoch: self.epoch };
        let (mut addressed, mut others, mut own) = (Vec::new(), Vec::new(), None);
        for member in self.concerned(&to) {
            match (to.includes(member), member.id == self.me) {
                (true, true) => {
                    let (from, to, payload) = (self.me, to.clone(), payload.into());
                    own = Some(GroupEvent::Message(GroupMessage { from, to, payload }));
                }
                (true, false) => addressed.push(member.id),
                (false, false) => others.push(member.id),
                (false, true) => {}
            }
        }
        let whole =
            Direct { stamp, after: self.clock.clone(), content: Some((to, payload.into())) };
        let stub = Direct { stamp, after: BTreeMap::new(), content: None };
        Dispatch { frames: [(whole, addressed), (stub, others)], own }
    }

    pub fn has_room_for_home(&self) -> bool {
        self.announced.len() < MAX_ANNOUNCED
    }

    /// Whether to read this member's stream. One that has not been announced yet has to wait.
    pub fn has_room_for(&self, id: MemberId) -> bool {
        self.senders.get(&id).map_or(id <= self.newest, |sender| sender.weight < MAX_HELD)
    }

    pub fn on_home(&mut self, event: GroupEvent) {
        match &event {
            GroupEvent::Joined(member) => {
                self.newest = member.id;
                self.senders.insert(member.id, Sender::default());
            }
            GroupEvent::Left(id) | GroupEvent::Failed(id) => {
                self.senders.entry(*id).and_modify(|sender| sender.gone = true);
            }
            _ => {}
        }
        self.announced.push_back(event);
    }

    pub fn on_direct(&mut self, from: MemberId, direct: Direct) {
        if let Some(sender) = self.senders.get_mut(&from).filter(|sender| !sender.gone) {
            sender.weight += direct.weight();
            sender.held.push_back(direct);
        }
    }

    /// The next event that nothing holds back.
    pub fn deliver(&mut self) -> Option<GroupEvent> {
        loop {
            if let Some(event) = self.deliver_announced() {
                return Some(event);
            }
            let is_due = |sender: &Sender| sender.held.front().is_some_and(|it| self.is_due(it));
            let (&from, _) = self.senders.iter().find(|(_, sender)| is_due(sender))?;
            let sender = self.senders.get_mut(&from)?;
            let direct = sender.held.pop_front()?;
            sender.weight -= direct.weight();
            sender.done = direct.stamp.number;
            let Some((to, payload)) = direct.content else { continue };
            for (id, stamp) in direct.after.into_iter().chain([(from, direct.stamp)]) {
                if self.causal && self.senders.contains_key(&id) {
                    let known = self.clock.entry(id).or_default();
                    *known = stamp.max(*known);
                }
            }
            return Some(GroupEvent::Message(GroupMessage { from, to, payload }));
        }
    }

    fn deliver_announced(&mut self) -> Option<GroupEvent> {
        if let GroupEvent::Left(id) | GroupEvent::Failed(id) = self.announced.front()? {
            if self.senders.get(id).is_some_and(|sender| !sender.held.is_empty()) {
                return None;
            }
            self.senders.remove(id);
            self.clock.remove(id);
        }
        let event = self.announced.pop_front()?;
        self.epoch += Epoch::from(!matches!(event, GroupEvent::Message(_)));
        self.roster.apply(&event);
        Some(event)
    }

    fn is_due(&self, direct: &Direct) -> bool {
        let is_past = |(id, stamp): (&MemberId, &Stamp)| {
            let awaited = |it: &Sender| it.done < stamp.number && !(it.gone && it.held.is_empty());
            stamp.epoch < self.joined || !self.senders.get(id).is_some_and(awaited)
        };
        direct.stamp.epoch <= self.epoch && direct.after.iter().all(is_past)
    }
}
