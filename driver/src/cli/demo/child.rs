//! A child `termline` process, which does not outlive this process.

use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};

use super::{DemoError, Failure, Input, check_signals, is_pause};
use crate::cli::driver::PREFIX;

/// How long a process may go without a sign of progress.
pub const STALL_LIMIT: Duration = Duration::from_secs(120);

/// How much of a process's standard error is read.
const MAX_NOTES: usize = 16 << 10;

/// A running command. Dropping this value kills the process.
pub struct Child {
    process: std::process::Child,
    command: String,
    output: Input,
    /// The process's standard error. Unlike a pipe, a file never fills up and blocks the process.
    notes: File,
}

impl Child {
    /// Runs `args` in the directory `folder`, with the driver's directory `dir`.
    pub fn start(args: &[&str], dir: &Path, folder: &Path) -> Result<Self, Failure> {
        let start = || {
            let (notes, (output, pipe)) = (tempfile::tempfile_in(folder)?, std::io::pipe()?);
            let mut command = Command::new(std::env::current_exe()?);
            command.args(args).arg("--dir").arg(dir).current_dir(folder);
            // The user's settings for a real driver must not reach the demonstration's processes.
            for (name, _) in std::env::vars_os() {
                if name.to_string_lossy().starts_with(PREFIX) || name == "NOTIFY_SOCKET" {
                    command.env_remove(name);
                }
            }
            command.stdin(Stdio::null()).stdout(pipe).stderr(notes.try_clone()?);
            // Ctrl-C then reaches only the demonstration, which ends its processes in order.
            command.process_group(0);
            let follow_parent = || Ok(set_parent_process_death_signal(Some(Signal::TERM))?);
            // SAFETY: the closure makes one system call, and neither allocates nor locks.
            unsafe { command.pre_exec(follow_parent) };
            let output = OwnedFd::from(output).into();
            let process = command.spawn()?;
            std::io::Result::Ok(Self { process, command: args.join(" "), output, notes })
        };
        start().map_err(Failure::io(format!("start `termline {}`", args.join(" "))))
    }

    /// Waits for the process's "ready" line, and returns the line.
    pub fn wait_until_ready(&mut self) -> Result<String, Failure> {
        let started = Instant::now();
        loop {
            self.has_ended()?;
            let notes = self.notes();
            let mut lines = notes.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
            if let Some(line) = lines.find(|line| line.starts_with("ready")) {
                return Ok(line.into());
            }
            self.check_stalled(started)?;
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Reads from the process's standard output, and calls `watch` whenever there is nothing to
    /// read. Returns 0 at the end.
    pub fn read(
        &mut self,
        buffer: &mut [u8],
        mut watch: impl FnMut() -> Result<(), Failure>,
    ) -> Result<usize, Failure> {
        let started = Instant::now();
        loop {
            self.check_stalled(started)?;
            match self.output.read(buffer) {
                Err(error) if is_pause(&error) => watch()?,
                read => return read.map_err(Failure::io("read from a process")),
            }
        }
    }

    /// Whether the process has ended. A failed process is an error.
    pub fn has_ended(&mut self) -> Result<bool, Failure> {
        match self.process.try_wait().map_err(Failure::io("wait for a process"))? {
            Some(status) if !status.success() => {
                let notes = self.notes();
                let error = notes.lines().find_map(|line| line.strip_prefix("error: "));
                let said = error.unwrap_or("it gave no reason").into();
                Err(DemoError::Failed { command: self.command.clone(), status, said }.into())
            }
            status => Ok(status.is_some()),
        }
    }

    /// Waits until the process has ended successfully.
    pub fn finish(mut self) -> Result<(), Failure> {
        let started = Instant::now();
        while !self.has_ended()? {
            self.check_stalled(started)?;
            // This read sleeps until the output closes, which happens as the process ends.
            if self.read(&mut [0; 256], || Ok(()))? == 0 {
                std::thread::sleep(Duration::from_micros(100));
            }
        }
        Ok(())
    }

    /// Asks the process to stop, and waits until it has ended.
    pub fn stop(mut self) -> Result<(), Failure> {
        if !self.has_ended()? {
            let signalled = kill_process(Pid::from_child(&self.process), Signal::TERM);
            signalled.map_err(Failure::io("stop a process"))?;
        }
        self.finish()
    }

    fn check_stalled(&self, since: Instant) -> Result<(), DemoError> {
        if since.elapsed() > STALL_LIMIT {
            return Err(DemoError::Stalled { command: self.command.clone() });
        }
        check_signals()
    }

    fn notes(&self) -> String {
        let mut bytes = vec![0; MAX_NOTES];
        let count = self.notes.read_at(&mut bytes, 0).unwrap_or(0);
        String::from_utf8_lossy(&bytes[..count]).into_owned()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // Both calls fail only if the process is already gone.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
