//! Decides when a member may deliver what has arrived. There is no I/O here.
//!
//! A direct message waits for the membership events that its sender had seen, and in causal order
//! for the messages in its vector clock. A member's departure waits for the messages that have
//! arrived from that member. A vector clock therefore needs no entry for a member whose departure
//! has been delivered.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::member_list::MemberList;
use super::wire::{Direct, Epoch, Stamp, Welcome};
use super::{GroupEvent, GroupMessage, Member, MemberId, Order, To};

/// A sender meets back pressure while this many of its bytes are held back.
pub(super) const MAX_HELD: usize = 256 << 10;
/// The home's stream is left unread while this many of its events wait behind a departure.
const MAX_ANNOUNCED: usize = 65_536;

pub(super) struct Orderer {
    me: MemberId,
    causal: bool,
    /// The members as of `epoch`.
    pub member_list: MemberList,
    epoch: Epoch,
    /// The epoch at which this member joined. Earlier messages were not sent to it.
    joined: Epoch,
    /// The last member that the home has announced.
    newest: MemberId,
    announced: VecDeque<GroupEvent>,
    senders: BTreeMap<MemberId, SenderState>,
    /// The senders that have messages held back.
    waiting: BTreeSet<MemberId>,
    sent: u64,
}

#[derive(Default)]
struct SenderState {
    held: VecDeque<Direct>,
    memory: usize,
    /// The number of this sender's last message that was delivered, or skipped as a stub.
    done: u64,
    /// This sender's entry in the member's vector clock.
    clock: Stamp,
    /// Whether some member has not had that entry from this one. Only such entries are sent, so a
    /// message's length grows with what has happened since the last broadcast, not with the group.
    is_news: bool,
    /// Whether the home has announced this sender's departure. Its later messages are ignored.
    gone: bool,
}

/// The copies of one outgoing message.
pub(super) struct Dispatch {
    /// The message and its stub, each with the members that get it.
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
            member_list: MemberList::new(members),
            epoch: *epoch,
            joined: *epoch,
            newest: *id,
            announced: VecDeque::new(),
            senders: others.map(|member| (member.id, SenderState::default())).collect(),
            waiting: BTreeSet::new(),
            sent: 0,
        }
    }

    /// The members that get a message for `to`, or a stub in its place.
    pub fn concerned(&self, to: &To) -> impl Iterator<Item = &Member> {
        self.member_list.iter().filter(|member| self.causal || to.includes(member))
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
        let mut after = Vec::new();
        if self.causal {
            for (&id, sender) in self.senders.iter_mut().filter(|(_, sender)| sender.is_news) {
                after.push((id, sender.clock));
                sender.is_news = !others.is_empty();
            }
        }
        let whole = Direct { stamp, after, content: Some((to, payload.into())) };
        let stub = Direct { stamp, after: Vec::new(), content: None };
        Dispatch { frames: [(whole, addressed), (stub, others)], own }
    }

    pub fn has_room_for_home(&self) -> bool {
        self.announced.len() < MAX_ANNOUNCED
    }

    /// Whether to read a stream that only this member writes to. A member that the home has not
    /// announced yet has to wait.
    pub fn has_room_for(&self, id: MemberId) -> bool {
        self.senders.get(&id).map_or(id <= self.newest, |sender| sender.memory < MAX_HELD)
    }

    /// Whether this member's messages count, which they do until the home announces its departure.
    pub fn accepts(&self, id: MemberId) -> bool {
        self.senders.get(&id).map_or(id > self.newest, |sender| !sender.gone)
    }

    /// How many bytes are held back from a sender, unless it has gone.
    pub fn held_from(&self, id: MemberId) -> Option<usize> {
        self.senders.get(&id).filter(|sender| !sender.gone).map(|sender| sender.memory)
    }

    pub fn waiting_senders(&self) -> impl Iterator<Item = MemberId> {
        self.waiting.iter().copied()
    }

    /// The senders whose messages have arrived before the home has announced them.
    pub fn unannounced(&self) -> impl Iterator<Item = MemberId> {
        self.waiting_senders().filter(|&id| id > self.newest)
    }

    pub fn on_home(&mut self, event: GroupEvent) {
        match &event {
            GroupEvent::Joined(member) => {
                self.newest = member.id;
                self.senders.entry(member.id).or_default();
            }
            GroupEvent::Left(id) | GroupEvent::Failed(id) => {
                self.senders.entry(*id).and_modify(|sender| sender.gone = true);
            }
            _ => {}
        }
        self.announced.push_back(event);
    }

    pub fn on_direct(&mut self, from: MemberId, direct: Direct) {
        if self.accepts(from) {
            self.waiting.insert(from);
            let sender = self.senders.entry(from).or_default();
            sender.memory += direct.memory();
            sender.held.push_back(direct);
        }
    }

    /// The next event that is ready for delivery.
    pub fn deliver(&mut self) -> Option<GroupEvent> {
        loop {
            if let Some(event) = self.deliver_announced() {
                return Some(event);
            }
            let next = |id: &MemberId| self.senders.get(id)?.held.front();
            let from =
                self.waiting_senders().find(|id| next(id).is_some_and(|it| self.is_due(it)))?;
            let sender = self.senders.get_mut(&from)?;
            let direct = sender.held.pop_front()?;
            sender.memory -= direct.memory();
            sender.done = direct.stamp.number;
            if sender.held.is_empty() {
                self.waiting.remove(&from);
            }
            let Some((to, payload)) = direct.content else { continue };
            for (id, stamp) in direct.after.into_iter().chain([(from, direct.stamp)]) {
                if let Some(sender) = self.senders.get_mut(&id).filter(|it| stamp > it.clock) {
                    (sender.clock, sender.is_news) = (stamp, true);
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
        }
        let event = self.announced.pop_front()?;
        if matches!(event, GroupEvent::Joined(_)) {
            self.senders.values_mut().for_each(|it| it.is_news = it.clock.number > 0);
        }
        self.epoch += Epoch::from(!matches!(event, GroupEvent::Message(_)));
        self.member_list.apply(&event);
        Some(event)
    }

    fn is_due(&self, direct: &Direct) -> bool {
        let is_past = |(id, stamp): &(MemberId, Stamp)| {
            let awaited =
                |it: &SenderState| it.done < stamp.number && !(it.gone && it.held.is_empty());
            stamp.epoch < self.joined || !self.senders.get(id).is_some_and(awaited)
        };
        direct.stamp.epoch <= self.epoch && direct.after.iter().all(is_past)
    }
}
