//! The faults that a seed stands for.

use std::collections::BTreeMap;

use crate::cast::{NODES, SLOW_TO_MISS, STEADY};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Driver(usize),
    Client(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    Kill,
    Terminate,
    Pause,
    Restart,
    Resume,
}

const FAULTS: [Action; 3] = [Action::Kill, Action::Terminate, Action::Pause];
/// Beyond the timeouts of the transport and of a client's requests.
const LONG_MS: u64 = 11_000;
/// A run of fewer seconds has no fault that takes long to get over.
const LONG_RUN: u64 = 30;

pub struct Step {
    pub at_ms: u64,
    pub target: Target,
    pub action: Action,
}

/// Faults and their ends, by time. Every process is running again after the last step.
pub struct Schedule {
    pub steps: Vec<Step>,
    /// How many faults there are of each kind, for drivers, library clients and commands.
    counts: BTreeMap<(&'static str, Action), u64>,
    long: u64,
}

impl Schedule {
    /// `is_command` has an entry for each client.
    pub fn new(seed: u64, seconds: u64, is_command: &[bool]) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut schedule = Self { steps: Vec::new(), counts: BTreeMap::new(), long: 0 };
        let drivers = Vec::from_iter((0..NODES.len()).map(Target::Driver));
        let [clients, commands] = [false, true].map(|wanted| {
            let chosen = (0..is_command.len()).filter(|&client| is_command[client] == wanted);
            Vec::from_iter(chosen.map(Target::Client))
        });
        let (clients, commands) = (("client", &clients), ("command", &commands));
        let (mut deck, mut back_at, mut at_ms) = (Vec::new(), BTreeMap::new(), 0);
        while at_ms < seconds * 1000 {
            at_ms += random.u64(..420);
            // Dealing from a deck gives even a short run every kind of fault.
            if deck.is_empty() {
                for group in [("driver", &drivers), clients, clients, commands, commands] {
                    deck.extend(FAULTS.map(|action| (group, action)));
                }
                random.shuffle(&mut deck);
            }
            let ((kind, group), action) = deck.pop().unwrap();
            let is_up = |target: &&Target| back_at.get(*target).is_none_or(|&back| back < at_ms);
            let is_spared = |target: &Target| match (*target, action) {
                (Target::Client(_), _) | (_, Action::Pause) => false,
                (Target::Driver(node), Action::Kill) if seconds < LONG_RUN => {
                    NODES[node] == STEADY || SLOW_TO_MISS.contains(&NODES[node])
                }
                (Target::Driver(node), _) => NODES[node] == STEADY,
            };
            let targets = group.iter().filter(is_up).filter(|target| !is_spared(target));
            let Some(&target) = random.choice(Vec::from_iter(targets)) else { continue };
            let length = match random.u32(..40) {
                0 if seconds >= LONG_RUN => random.u64(LONG_MS..15_000),
                1..5 => random.u64(1500..4000),
                5..15 => 0,
                _ => random.u64(..1000),
            };
            let end = if action == Action::Pause { Action::Resume } else { Action::Restart };
            schedule.steps.push(Step { at_ms, target, action });
            schedule.steps.push(Step { at_ms: at_ms + length, target, action: end });
            back_at.insert(target, at_ms + length);
            *schedule.counts.entry((kind, action)).or_default() += 1;
            schedule.long += u64::from(length >= LONG_MS);
        }
        schedule.steps.sort_by_key(|step| step.at_ms);
        let enough = schedule.counts.values().filter(|&&count| count >= seconds / 10).count();
        assert!(
            enough == 3 * FAULTS.len() && schedule.long >= seconds / 300,
            "too few faults: {}",
            schedule.summary()
        );
        schedule
    }

    pub fn summary(&self) -> String {
        format!("the faults {:?}, of which {} outlast the timeouts", self.counts, self.long)
    }
}
