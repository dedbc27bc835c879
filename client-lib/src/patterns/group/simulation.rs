//! The ordering logic under seeded delays, with members that join, leave and die.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::member_list::MemberList;
use super::ordering::Orderer;
use super::wire::{Direct, Welcome};
use super::{GroupEvent, Member, MemberId, Order, To};

const SEEDS: u64 = 60;
const STEPS: usize = 3000;
const SUBGROUP: &str = "some";

/// What the checker knows of a message, independently of the code under test.
struct Sent {
    from: MemberId,
    recipients: BTreeSet<MemberId>,
    /// The messages that happened before it.
    past: BTreeSet<usize>,
}

struct Process {
    orderer: Orderer,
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
    links: BTreeMap<(MemberId, MemberId), VecDeque<Direct>>,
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
        let (from_home, past, delivered) = Default::default();
        self.live.insert(id, Process { orderer, from_home, past, delivered, seen });
    }

    /// Flushes, and then leaves.
    fn leave(&mut self, id: MemberId) {
        self.live.remove(&id);
        for to in Vec::from_iter(self.live.keys().copied()) {
            while self.links.get(&(id, to)).is_some_and(|link| !link.is_empty()) {
                assert!(self.carry(id, to) || self.hear_home(to));
            }
        }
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
        process.orderer.on_home(event);
        self.deliver(id);
        true
    }

    fn carry(&mut self, from: MemberId, to: MemberId) -> bool {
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
        for id in Vec::from_iter(self.live.keys().copied()) {
            while self.hear_home(id) {}
            while (1..=self.admitted).any(|from| self.carry(MemberId(from), id)) {}
            let process = &self.live[&id];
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
    let mut deaths = 0;
    for seed in 0..SEEDS {
        let world = World::run(Order::Causal, seed);
        assert_eq!(world.violations, 0, "seed {seed}");
        deaths += world.dead.len();
    }
    assert!(deaths > 100, "only {deaths} deaths were tried");
}

#[test]
fn the_same_checker_finds_violations_in_fifo_order() {
    for seed in 0..SEEDS {
        assert!(World::run(Order::Fifo, seed).violations > 0, "seed {seed}");
    }
}
