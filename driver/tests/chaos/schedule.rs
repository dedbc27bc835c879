//! The faults that a seed stands for.

use std::collections::BTreeMap;

use crate::cast::NODES;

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

pub struct Step {
    pub at_ms: u64,
    pub target: Target,
    pub action: Action,
}

/// Faults and their ends, by time. Every process is running again after the last step.
pub struct Schedule {
    pub steps: Vec<Step>,
    /// How many faults there are of each kind, for drivers and for clients.
    counts: BTreeMap<(&'static str, Action), u64>,
    long: u64,
}

impl Schedule {
    pub fn new(seed: u64, seconds: u64, clients: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut schedule = Self { steps: Vec::new(), counts: BTreeMap::new(), long: 0 };
        let drivers = Vec::from_iter((0..NODES.len()).map(Target::Driver));
        let clients = Vec::from_iter((0..clients).map(Target::Client));
        let (mut deck, mut back_at, mut at_ms) = (Vec::new(), BTreeMap::new(), 0);
        while at_ms < seconds * 1000 {
            at_ms += random.u64(..700);
            // Dealing from a deck gives even a short run every kind of fault.
            if deck.is_empty() {
                for group in [("driver", &drivers), ("client", &clients), ("client", &clients)] {
                    deck.extend(FAULTS.map(|action| (group, action)));
                }
                random.shuffle(&mut deck);
            }
            let ((kind, group), action) = deck.pop().unwrap();
            let is_up = |target: &&Target| back_at.get(*target).is_none_or(|&back| back < at_ms);
            let Some(&target) = random.choice(Vec::from_iter(group.iter().filter(is_up))) else {
                continue;
            };
            let length = match random.u32(..40) {
                0 if seconds >= 30 => random.u64(LONG_MS..15_000),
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
            enough == 2 * FAULTS.len() && schedule.long >= seconds / 300,
            "too few faults: {}",
            schedule.summary()
        );
        schedule
    }

    pub fn summary(&self) -> String {
        format!("the faults {:?}, of which {} outlast the timeouts", self.counts, self.long)
    }
}
