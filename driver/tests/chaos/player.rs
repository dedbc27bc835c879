//! One client as the stage sees it: a process or a script that can be hurt and ended.

use std::os::unix::process::ExitStatusExt;

use crate::commands::Script;
use crate::library;
use crate::role::Role;
use crate::schedule::Action;
use crate::support::{Host, Outcome, Process, Signal};

pub struct Player {
    pub role: Role,
    /// A command's script, which lasts for the whole run.
    script: Option<Script>,
    /// A library client's process, while it is up.
    process: Option<Process>,
    /// Its processes that were sent SIGTERM. They may be waiting for a paused driver.
    leaving: Vec<Process>,
}

impl Player {
    pub fn start(mut role: Role, host: &Host) -> Self {
        let script = role.is_command.then(|| Script::start(&role, host));
        let process = script.is_none().then(|| library::start(&mut role));
        Self { role, script, process, leaving: Vec::new() }
    }

    pub fn undergo(&mut self, action: Action) {
        let signal = match action {
            Action::Kill => Some(Signal::KILL),
            Action::Terminate => Some(Signal::TERM),
            Action::Pause => Some(Signal::STOP),
            Action::Resume => Some(Signal::CONT),
            Action::Restart => None,
        };
        if let Some(script) = &self.script {
            signal.into_iter().for_each(|signal| script.hit(signal));
            if matches!(action, Action::Resume | Action::Restart) {
                script.release();
            }
            return;
        }
        let Some(signal) = signal else {
            return self.process = Some(library::start(&mut self.role));
        };
        self.process.as_ref().unwrap().signal(signal);
        match action {
            Action::Kill => assert_ended_by(self.process.take().unwrap().wait(), signal),
            Action::Terminate => self.leaving.extend(self.process.take()),
            _ => {}
        }
    }

    /// Fails if it has ended unasked, or badly.
    pub fn check(&mut self) {
        let name = self.role.name();
        assert!(self.script.as_ref().is_none_or(Script::is_running), "the script of {name} failed");
        if let Some(ended) = self.process.take_if(|process| !process.is_running()) {
            let Outcome { status, stderr, .. } = ended.wait();
            panic!("{name} ended with {status}:\n{stderr}");
        }
        for mut process in std::mem::take(&mut self.leaving) {
            match process.is_running() {
                true => self.leaving.push(process),
                false => assert_terminated(process),
            }
        }
    }

    /// Tells a library client that the faults are over.
    pub fn calm(&mut self) {
        self.process.iter_mut().for_each(|process| process.write("calm\n"));
    }

    /// Its name and what its command is doing, for the report of a failure.
    pub fn describe(&self) -> String {
        self.role.name() + " " + &self.script.as_ref().map(Script::latest).unwrap_or_default()
    }

    pub fn stop(&self) {
        self.script.iter().for_each(Script::stop);
        self.process.iter().for_each(|process| process.signal(Signal::TERM));
    }

    /// Waits for its end, after [`Player::stop`].
    pub fn wait(&mut self) {
        let name = self.describe();
        self.script.iter_mut().for_each(|script| script.wait(&name));
        self.process.take().into_iter().for_each(|process| drop(process.wait().exited(0)));
        self.leaving.drain(..).for_each(assert_terminated);
    }
}

pub fn assert_ended_by(Outcome { status, stderr, .. }: Outcome, signal: Signal) {
    let as_meant = status.signal() == Some(signal.as_raw()) && !stderr.contains("panicked");
    assert!(as_meant, "it ended with {status}:\n{stderr}");
}

/// A client exits with 0 on SIGTERM, unless it had no handler yet.
fn assert_terminated(client: Process) {
    match client.wait() {
        outcome if outcome.status.signal().is_some() => assert_ended_by(outcome, Signal::TERM),
        outcome => drop(outcome.exited(0)),
    }
}
