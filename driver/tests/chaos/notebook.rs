//! What a client keeps from one run to the next, and how it shows that messages flow again.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::journal::{Entry, Journal};
use crate::message::{Label, Reader, Run};
use crate::role::Role;

// A plain flag that publishes no other data, so its ordering pairs with nothing.
static CALM: AtomicBool = AtomicBool::new(false);

/// Tells this process's clients that the faults are over.
pub fn declare_calm() {
    CALM.store(true, Relaxed);
}

pub fn is_calm() -> bool {
    CALM.load(Relaxed)
}

/// Something that has happened to a message which was sent after the last fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flow {
    /// The client has one from this client.
    From(u32),
    /// The client has had one of its own confirmed.
    Confirmed,
}

impl Flow {
    /// The file whose existence shows that `role` has seen this.
    pub fn marker(self, role: &Role) -> PathBuf {
        role.journals.join(format!("flow-{}-{self:?}", role.client))
    }
}

pub struct Notebook {
    pub journal: Journal,
    pub random: fastrand::Rng,
    role: Role,
    runs: u32,
    flows: BTreeSet<Flow>,
}

impl Notebook {
    pub fn new(role: &Role) -> Self {
        let seed = role.seed ^ u64::from(role.client) << 48 ^ u64::from(role.life) << 32;
        Self {
            journal: Journal::open(&role.journals.join(role.stream().name)),
            random: fastrand::Rng::with_seed(seed),
            role: role.clone(),
            runs: 0,
            flows: BTreeSet::new(),
        }
    }

    pub fn next_run(&mut self) -> Run {
        self.runs += 1;
        Run(self.role.client, self.role.life, self.runs)
    }

    /// Enters a message that `reader` has. `marked` says that it came as a possible repeat.
    pub fn got(&mut self, reader: Reader, label: Label, marked: bool) {
        let entry = if marked { Entry::GotAgain } else { Entry::Got };
        self.journal.add(entry(reader, label.writer, label.number));
        self.saw(label);
    }

    pub fn saw(&mut self, label: Label) {
        self.flow(Flow::From(label.writer.client()), label.calm);
    }

    /// Shows `flow` if its message was `calm`.
    pub fn flow(&mut self, flow: Flow, calm: bool) {
        if calm && self.flows.insert(flow) {
            File::create(flow.marker(&self.role)).unwrap();
        }
    }
}
