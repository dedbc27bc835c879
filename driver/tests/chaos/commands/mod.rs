//! The clients that are `termline` commands. A script, which is a thread of the test, runs one
//! command after another and resumes each from what the last one claimed. Faults hit the command.

mod ending;
mod printing;
mod replaying;
mod sending;
mod shell;
mod transcript;

use std::sync::Arc;
use std::thread::{JoinHandle, sleep, spawn};
use std::time::Duration;

use crate::cast::Part;
use crate::journal::Entry;
use crate::message::Run;
use crate::notebook::Notebook;
use crate::role::Role;
use crate::support::{Host, Signal, wait_until};
use shell::Shell;

/// A running script. Dropping it kills its command.
pub struct Script {
    shell: Arc<Shell>,
    thread: Option<JoinHandle<()>>,
}

impl Script {
    pub fn start(role: &Role, host: &Host) -> Self {
        let shell = Arc::new(Shell::new(host));
        let (role, theirs) = (role.clone(), Arc::clone(&shell));
        Self { shell, thread: Some(spawn(move || play(&role, &theirs))) }
    }

    /// Signals the command, if one is running. The next starts only after [`Script::release`].
    pub fn hit(&self, signal: Signal) {
        self.shell.hit(signal);
    }

    pub fn release(&self) {
        self.shell.release();
    }

    pub fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    /// Sends the command SIGTERM, and starts no other.
    pub fn stop(&self) {
        self.shell.close(Signal::TERM);
    }

    pub fn wait(&mut self, name: &str) {
        wait_until(&format!("{name} to end"), || !self.is_running());
        self.thread.take().unwrap().join().unwrap();
    }

    /// The latest command and what it has said.
    pub fn latest(&self) -> String {
        self.shell.latest()
    }
}

impl Drop for Script {
    fn drop(&mut self) {
        self.shell.close(Signal::KILL);
        // A panic has been printed, and the test is failing already.
        drop(self.thread.take().map(JoinHandle::join));
    }
}

/// One command of a script.
struct Turn<'a> {
    role: &'a Role,
    shell: &'a Shell,
    book: &'a mut Notebook,
    run: Run,
}

impl Turn<'_> {
    /// Enters a broken rule, for the audit to report.
    fn broke(&mut self, rule: &str, details: impl ToString) {
        self.book.journal.add(Entry::Broke(self.run, rule.into(), details.to_string()));
    }

    /// `words`, and then the node if the command needs to be told it.
    fn with_node(&self, words: String) -> String {
        self.role.other_node().into_iter().fold(words, |words, node| words + " --node " + node)
    }
}

fn play(role: &Role, shell: &Shell) {
    let mut book = Notebook::new(role);
    // Where a sender or a replay resumes, and what a subscriber has printed.
    let (mut next, mut printed) = (0, printing::History::default());
    while shell.is_open() {
        let turn = &mut Turn { role, shell, run: book.next_run(), book: &mut book };
        match role.part {
            Part::Sender | Part::Member => next = sending::send(turn, next),
            Part::Follower => next = replaying::replay(turn, next),
            Part::Receiver if role.stream().is_published() => printing::sub(turn, &mut printed),
            Part::Receiver => printing::queue_recv(turn),
        }
        sleep(Duration::from_millis(book.random.u64(50..300)));
    }
}
