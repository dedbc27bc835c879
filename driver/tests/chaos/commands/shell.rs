//! Starting a script's commands, and signalling the one that runs.

use std::collections::VecDeque;
use std::io::PipeReader;
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use rustix::process::{Pid, kill_process};

use crate::support::{Host, Signal};

/// How many of a command's notes are kept for the report of a failure.
const NOTES: usize = 8;

pub struct Shell {
    /// The program, its environment and its directory.
    template: Command,
    state: Mutex<State>,
    released: Condvar,
}

#[derive(Default)]
struct State {
    child: Option<Child>,
    /// The signals that the child has been sent.
    signals: Vec<Signal>,
    words: String,
    notes: VecDeque<String>,
    held: bool,
    closed: bool,
}

impl State {
    fn signal(&mut self, signal: Signal) {
        // A child is reaped only after it has left the state, so the id is still its own.
        if let Some(child) = &self.child {
            kill_process(Pid::from_child(child), signal).unwrap();
            self.signals.push(signal);
        }
    }
}

impl Shell {
    pub fn new(host: &Host) -> Self {
        Self { template: host.command(&[]), state: Mutex::default(), released: Condvar::new() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts `termline` with these words, unless the shell is closed. Its output and its notes share
    /// one pipe, which keeps each note in its place among the messages.
    pub fn start(&self, words: &str) -> Option<(ChildStdin, PipeReader)> {
        let mut state = self.released.wait_while(self.state(), |s| s.held && !s.closed).unwrap();
        if state.closed {
            return None;
        }
        let (output, sink) = std::io::pipe().unwrap();
        let mut command = Command::new(self.template.get_program());
        command
            .args(words.split_whitespace())
            .current_dir(self.template.get_current_dir().unwrap());
        command.envs(self.template.get_envs().map(|(name, value)| (name, value.unwrap())));
        command.stdin(Stdio::piped()).stdout(sink.try_clone().unwrap()).stderr(sink);
        let mut child = command.spawn().unwrap();
        let input = child.stdin.take().unwrap();
        *state = State { child: Some(child), words: words.into(), ..State::default() };
        Some((input, output))
    }

    /// Reaps the command, whose output has ended. Also gives the signals that it was sent.
    pub fn reap(&self) -> (ExitStatus, Vec<Signal>) {
        let mut state = self.state();
        (state.child.take().unwrap().wait().unwrap(), state.signals.clone())
    }

    pub fn remember(&self, note: &str) {
        let notes = &mut self.state().notes;
        notes.push_back(note.into());
        notes.drain(..notes.len().saturating_sub(NOTES));
    }

    pub fn latest(&self) -> String {
        let state = self.state();
        format!("`{}` got {:?} and last said {:?}", state.words, state.signals, state.notes)
    }

    pub fn hit(&self, signal: Signal) {
        let mut state = self.state();
        state.held = true;
        state.signal(signal);
    }

    pub fn release(&self) {
        self.state().held = false;
        self.released.notify_all();
    }

    pub fn close(&self, signal: Signal) {
        let mut state = self.state();
        state.closed = true;
        state.signal(signal);
        self.released.notify_all();
    }

    pub fn is_open(&self) -> bool {
        !self.state().closed
    }
}
