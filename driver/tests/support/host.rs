//! A temporary stand-in for one machine, with a driver of its own.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use termline_client::Client;
use termline_driver::stats::Stats;

use super::{Outcome, Process, Signal, wait_until};

/// A temporary directory that commands take for their home, and the driver that runs in it.
pub struct Host {
    // Dropped first, so that nothing writes to the directory while it is removed.
    driver: Option<Process>,
    root: TempDir,
    /// The words that come before `termline` in each command.
    launcher: Vec<String>,
    /// The `termline` that commands run, if not the one under test.
    program: Option<PathBuf>,
}

impl Host {
    /// A host whose driver is ready.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// As [`Host::start`], with further arguments for the driver.
    pub fn start_with(args: &[&str]) -> Self {
        let mut host = Self::without_driver();
        host.start_driver(args);
        host
    }

    pub fn without_driver() -> Self {
        let root = tempfile::tempdir().unwrap();
        Self { driver: None, root, launcher: Vec::new(), program: None }
    }

    /// Has later commands run this `termline`, or with `None` the one under test.
    pub fn use_program(&mut self, program: Option<PathBuf>) {
        self.program = program;
    }

    /// A host whose driver is ready, and whose commands all run by way of `launcher`: a command
    /// line that replaces itself with the one that follows it.
    pub fn start_through(launcher: impl FnOnce(&Path) -> Vec<String>) -> Self {
        let mut host = Self::through(launcher);
        host.start_driver(&[]);
        host
    }

    /// As [`Host::start_through`], without a driver yet.
    pub fn through(launcher: impl FnOnce(&Path) -> Vec<String>) -> Self {
        let mut host = Self::without_driver();
        host.launcher = launcher(host.root());
        host
    }

    /// Starts the driver, or starts it again, and waits until it is ready.
    pub fn start_driver(&mut self, args: &[&str]) {
        self.driver = Some(self.spawn(&[&["driver"], args].concat()).ready());
    }

    /// Sends the driver `signal`, and waits for its end.
    pub fn stop_driver(&mut self, signal: Signal) -> Outcome {
        self.driver().signal(signal);
        self.driver.take().unwrap().finish()
    }

    pub fn driver(&self) -> &Process {
        self.driver.as_ref().expect("a running driver")
    }

    /// The driver's directory.
    pub fn dir(&self) -> PathBuf {
        self.root().join("driver")
    }

    /// The driver's archive, unless it was given another.
    pub fn archive(&self) -> PathBuf {
        self.root().join("data/termline/archive")
    }

    /// The working directory and home of this host's commands.
    pub fn root(&self) -> &Path {
        self.root.path()
    }

    /// Writes a file that commands can find by its bare `name`.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.root().join(name), bytes).unwrap();
    }

    /// `termline` with these arguments, with every default directory inside this host.
    pub fn command(&self, args: &[&str]) -> Command {
        let launcher = self.launcher.iter().map(PathBuf::from);
        let mut words = launcher.chain([self.program.clone().unwrap_or_else(program)]);
        let mut command = Process::command(words.next().unwrap());
        command.args(words);
        command.args(args).current_dir(self.root()).env("TERMLINE_DIR", self.dir());
        command.env("HOME", self.root()).env("XDG_DATA_HOME", self.root().join("data"));
        if args.first() == Some(&"driver") && !args.contains(&"--archive") {
            command.arg("--archive").arg(self.archive());
        }
        command
    }

    /// Starts a command, with its standard input open.
    pub fn spawn(&self, args: &[&str]) -> Process {
        Process::spawn(&mut self.command(args))
    }

    /// Runs a command to its end, on empty input.
    pub fn run(&self, args: &[&str]) -> Outcome {
        self.spawn(args).finish()
    }

    /// Runs a command to its end, on `input`.
    pub fn feed(&self, args: &[&str], input: impl AsRef<[u8]>) -> Outcome {
        let mut file = tempfile::tempfile_in(self.root()).unwrap();
        std::io::Write::write_all(&mut file, input.as_ref()).unwrap();
        std::io::Seek::rewind(&mut file).unwrap();
        Process::spawn(self.command(args).stdin(file)).finish()
    }

    pub fn client(&self) -> Client {
        Client::connect_to(self.dir()).unwrap()
    }

    pub fn stats(&self) -> Stats {
        Stats::fetch(&self.client()).unwrap()
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.stats().counters[name]
    }

    /// Waits until a counter has risen by `amount` from where it is now.
    #[track_caller]
    pub fn wait_for_rise(&self, name: &str, amount: u64) {
        let target = self.counter(name) + amount;
        wait_until(&format!("{name} to reach {target}"), || self.counter(name) >= target);
    }
}

/// The `termline` command: `TERMLINE_PROGRAM`, or the one that Cargo names to its package's tests.
fn program() -> PathBuf {
    let given = std::env::var_os("TERMLINE_PROGRAM").map(PathBuf::from);
    given.or(option_env!("CARGO_BIN_EXE_termline").map(PathBuf::from)).expect("TERMLINE_PROGRAM")
}
