//! The ordering logic under seeded delays, with members that join, leave and die. The members are
//! on two nodes, and most of them share the logs of each other's inboxes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::brakes::Brakes;
use super::member_list::MemberList;
use super::ordering::Orderer;
use super::wire::{Direct, Notice, Welcome, decode, encode};
use super::{GroupEvent, GroupMessage, Member, MemberId, Order, To};

const SEEDS: u64 = 60;
const STEPS: usize = 3000;
const SUBGROUP: &str = "some";
/// How many messages a shared log holds, and how many may wait for room in it.
const LOG: usize = 3;
/// The brakes' limit: one message, so that they are often needed.
const HELD: usize = 256;
/// No message takes more memory.
const LONGEST: usize = 512;

/// A shared log's node and reader.
type SharedLog = (u32, MemberId);

/// The shared log between two members, unless one of them is of the first release.
fn shared_log(from: MemberId, to: MemberId) -> Option<SharedLog> {
    [from, to].iter().all(|id| id.0 % 5 != 3).then_some((from.0 % 2, to))
}

/// What the checker knows of a message, independently of the code under test.
struct Sent {
    from: MemberId,
    recipients: BTreeSet<MemberId>,
    /// The messages that happened before it.
    past: BTreeSet<usize>,
}

struct Process {
    orderer: Orderer,
    brakes: Brakes,
    /// The members that have asked it to stop sending.
    stopping: BTreeSet<MemberId>,
    from_home: VecDeque<GroupEvent>,
    past: BTreeSet<usize>,
    delivered: Vec<usize>,
    /// The members as its events show them.
    seen: MemberList,
}

#[derive(Default)]
struct World {
    random: fastrand::Rng,
    home: MemberList,
    epoch: u64,
    admitted: u32,
    live: BTreeMap<MemberId, Process>,
    dead: BTreeSet<MemberId>,
    /// What is on its way to a member or, if there is a shared log between the two, to that log.
    links: BTreeMap<(MemberId, MemberId), VecDeque<Direct>>,
    logs: BTreeMap<SharedLog, VecDeque<(MemberId, Direct)>>,
    /// How often a shared log was left unread.
    blocked: usize,
    sent: Vec<Sent>,
    /// Deliveries that came after one which they had happened before.
    violations: usize,
}

impl World {
    fn run(order: Order, seed: u64) -> Self {
        let mut world = Self { random: fastrand::Rng::with_seed(seed), ..Self::default() };
        for _ in 0..STEPS {
            let mut anyone = || world.random.choice(world.live.keys().copied());
            let (Some(id), Some(other), 3..) = (anyone(), anyone(), world.live.len()) else {
                world.join(order);
                continue;
            };
            match world.random.u32(..400) {
                0..3 if world.live.len() < 6 => world.join(order),
                3 => world.leave(id),
                4 => world.kill(id),
                5..9 => world.announce(GroupEvent::JoinedSubgroup(id, SUBGROUP.into())),
                9..11 => world.announce(GroupEvent::LeftSubgroup(id, SUBGROUP.into())),
                11..30 => world.send(id, To::All),
                30..40 => world.send(id, To::Member(other)),
                40..50 => world.send(id, To::Subgroup(SUBGROUP.into())),
                50..80 => _ = world.hear_home(id),
                80..120 => _ = world.read((other.0 % 2, id)),
                // Some links are far slower than others.
                step if (id.0 + 2 * other.0) % 3 != 0 || step < 130 => _ = world.carry(other, id),
                _ => {}
            }
        }
        world.settle();
        world
    }

    fn announce(&mut self, event: GroupEvent) {
        self.epoch += 1;
        self.home.apply(&event);
        self.live.values_mut().for_each(|process| process.from_home.push_back(event.clone()));
    }

    fn join(&mut self, order: Order) {
        self.admitted += 1;
        let (id, node, subgroups) = (MemberId(self.admitted), String::new(), BTreeSet::new());
        self.announce(GroupEvent::Joined(Member { id, node, subgroups, stream: 0 }));
        let members = Vec::from_iter(self.home.iter().cloned());
        let seen = MemberList::new(&members);
        let orderer = Orderer::new(order, &Welcome { id, epoch: self.epoch, members });
        let (brakes, (stopping, from_home, past, delivered)) =
            (Brakes::new(HELD), Default::default());
        self.live
            .insert(id, Process { orderer, brakes, stopping, from_home, past, delivered, seen });
    }

    /// Flushes, and then leaves.
    fn leave(&mut self, id: MemberId) {
        for to in Vec::from_iter(self.live.keys().copied()) {
            let log = (id.0 % 2, to);
            while self.links.get(&(id, to)).is_some_and(|link| !link.is_empty())
                || self.logs.get(&log).is_some_and(|log| log.iter().any(|(from, _)| *from == id))
            {
                let mut live = Vec::from_iter(self.live.keys().copied()).into_iter();
                let moved = self.carry(id, to) || self.read(log) || self.hear_home(to);
                assert!(moved || live.any(|id| self.hear_home(id)), "a flush is stuck");
            }
        }
        self.live.remove(&id);
        self.announce(GroupEvent::Left(id));
    }

    /// What is on its way from it is lost, or comes too late.
    fn kill(&mut self, id: MemberId) {
        self.live.remove(&id);
        self.dead.insert(id);
        self.announce(GroupEvent::Failed(id));
    }

    fn send(&mut self, from: MemberId, to: To) {
        let (process, number) = (self.live.get_mut(&from).unwrap(), self.sent.len());
        let is_full = |to: &Member| {
            let link = shared_log(from, to.id).and(self.links.get(&(from, to.id)));
            link.is_some_and(|link| link.len() >= LOG) && !self.dead.contains(&to.id)
        };
        if !process.stopping.is_empty() || self.home.iter().any(is_full) {
            return;
        }
        let recipients = process.seen.iter().filter(|it| to.includes(it)).map(|it| it.id).collect();
        self.sent.push(Sent { from, recipients, past: process.past.clone() });
        process.past.insert(number);
        let dispatch = process.orderer.send(to, &number.to_le_bytes());
        for (direct, members) in dispatch.frames {
            for to in members {
                self.links.entry((from, to)).or_default().push_back(direct.clone());
            }
        }
        dispatch.own.into_iter().for_each(|event| self.check(from, event));
    }

    fn hear_home(&mut self, id: MemberId) -> bool {
        let process = self.live.get_mut(&id).unwrap();
        let Some(event) = process.from_home.pop_front() else { return false };
        if let GroupEvent::Left(gone) | GroupEvent::Failed(gone) = &event {
            process.stopping.remove(gone);
        }
        match event {
            GroupEvent::Message(GroupMessage { from, payload, .. }) => {
                match decode(&payload).unwrap() {
                    Notice::Stop => {
                        process.stopping.insert(from);
                        self.tell(id, from, Notice::Stopped);
                    }
                    Notice::Stopped => process.brakes.on_stopped(from),
                    Notice::Resume => _ = process.stopping.remove(&from),
                }
            }
            event => process.orderer.on_home(event),
        }
        self.deliver(id);
        true
    }

    fn tell(&mut self, from: MemberId, to: MemberId, notice: Notice) {
        let message = GroupMessage { from, to: To::Member(to), payload: encode(&notice).to_vec() };
        self.live.entry(to).and_modify(|it| it.from_home.push_back(GroupEvent::Message(message)));
    }

    fn read(&mut self, log @ (_, id): SharedLog) -> bool {
        let Process { orderer, brakes, .. } = self.live.get_mut(&id).unwrap();
        if brakes.blocked(orderer).any(|from| shared_log(from, id) == Some(log)) {
            self.blocked += 1;
            return false;
        }
        let Some((from, direct)) = self.logs.entry(log).or_default().pop_front() else {
            return false;
        };
        orderer.on_direct(from, direct);
        // The overrun, and then what was in the log and on its way there.
        assert!(orderer.held_from(from) <= Some(4 * HELD + (2 * LOG + 1) * LONGEST), "no bound");
        self.deliver(id);
        true
    }

    fn carry(&mut self, from: MemberId, to: MemberId) -> bool {
        if let Some(log) = shared_log(from, to) {
            let log = self.logs.entry(log).or_default();
            let link = self.links.get_mut(&(from, to)).filter(|_| log.len() < LOG);
            return link
                .and_then(VecDeque::pop_front)
                .map(|it| log.push_back((from, it)))
                .is_some();
        }
        let orderer = &mut self.live.get_mut(&to).unwrap().orderer;
        let link = self.links.get_mut(&(from, to)).filter(|_| orderer.has_room_for(from));
        let Some(direct) = link.and_then(VecDeque::pop_front) else { return false };
        orderer.on_direct(from, direct);
        self.deliver(to);
        true
    }

    fn deliver(&mut self, id: MemberId) {
        while let Some(event) = self.live.get_mut(&id).unwrap().orderer.deliver() {
            self.check(id, event);
        }
        let Process { orderer, brakes, .. } = self.live.get_mut(&id).unwrap();
        for (to, notice) in brakes.review(orderer, |from| shared_log(from, id).is_some()) {
            self.tell(id, to, notice);
        }
    }

    fn check(&mut self, id: MemberId, event: GroupEvent) {
        let process = self.live.get_mut(&id).unwrap();
        process.seen.apply(&event);
        let GroupEvent::Message(message) = event else { return };
        let number = usize::from_le_bytes(message.payload.try_into().unwrap());
        let sent = &self.sent[number];
        assert!(sent.recipients.contains(&id), "a message for others");
        assert!(process.seen.get(sent.from).is_some(), "a message from outside the member list");
        let last = process.delivered.iter().rfind(|&&other| self.sent[other].from == sent.from);
        assert!(last < Some(&number), "a sender's messages out of order, or repeated");
        let overtook = |other: &usize| self.sent[*other].past.contains(&number);
        self.violations += usize::from(process.delivered.iter().any(overtook));
        process.past.extend(sent.past.iter().chain([&number]));
        process.delivered.push(number);
    }

    /// Lets everything arrive, and checks that nothing is stuck or missing.
    fn settle(&mut self) {
        let live = Vec::from_iter(self.live.keys().copied());
        while live.iter().any(|&id| {
            self.hear_home(id)
                || (0..2).any(|node| self.read((node, id)))
                || (1..=self.admitted).any(|from| self.carry(MemberId(from), id))
        }) {}
        for (&id, process) in &self.live {
            assert!(process.stopping.is_empty(), "{id} may not send");
            assert!(process.seen.iter().eq(self.home.iter()), "an event is stuck");
            for (number, sent) in self.sent.iter().enumerate() {
                let owed = sent.recipients.contains(&id) && !self.dead.contains(&sent.from);
                assert!(!owed || process.delivered.contains(&number), "{id} lacks {number}");
            }
        }
    }
}

#[test]
fn causal_order_has_no_violation() {
    let (mut deaths, mut blocked, mut sent) = (0, 0, 0);
    for seed in 0..SEEDS {
        let world = World::run(Order::Causal, seed);
        assert_eq!(world.violations, 0, "seed {seed}");
        deaths += world.dead.len();
        blocked += world.blocked;
        sent += world.sent.len();
    }
    assert!(deaths > 100, "only {deaths} deaths were tried");
    assert!(blocked > 100, "shared logs were left unread only {blocked} times");
    assert!(sent > 5000, "only {sent} messages were sent");
}

#[test]
fn the_same_checker_finds_violations_in_fifo_order() {
    for seed in 0..SEEDS {
        assert!(World::run(Order::Fifo, seed).violations > 0, "seed {seed}");
    }
}
