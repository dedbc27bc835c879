//! A child process whose output is collected, and which does not outlive its test.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use rustix::process::{Pid, Signal, kill_process};

use super::wait::{wait_for, wait_until};

/// A running command. Dropping it kills it, and a failing test prints what it said.
pub struct Process {
    child: Child,
    name: String,
    stdout: Capture,
    stderr: Capture,
}

impl Process {
    /// A command with pipes for all three streams, any of which the caller may replace.
    pub fn command(program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.spawn().unwrap();
        let name = format!("{:?}", command.get_args().collect::<Vec<_>>());
        let (stdout, stderr) = (Capture::of(child.stdout.take()), Capture::of(child.stderr.take()));
        Self { child, name, stdout, stderr }
    }

    /// Waits until it says that it is ready.
    #[track_caller]
    pub fn ready(self) -> Self {
        self.wait_for_note("ready");
        self
    }

    /// Waits for a whole line on standard error that contains `text`, and returns it.
    #[track_caller]
    pub fn wait_for_note(&self, text: &str) -> String {
        self.stderr.wait_for(&format!("{text:?} from {}", self.name), |bytes| {
            let notes = String::from_utf8_lossy(bytes);
            let mut lines = notes.split_inclusive('\n');
            Some(lines.find(|line| line.contains(text) && line.ends_with('\n'))?.trim_end().into())
        })
    }

    /// All that it has written to standard error so far.
    pub fn notes(&self) -> String {
        String::from_utf8_lossy(&self.stderr.bytes()).into_owned()
    }

    /// Waits until what it has written to standard output satisfies `condition`.
    #[track_caller]
    pub fn wait_for_output(&self, condition: impl Fn(&[u8]) -> bool) {
        let what = format!("output from {}", self.name);
        self.stdout.wait_for(&what, |bytes| condition(bytes).then_some(()));
    }

    /// Writes to its standard input.
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        let mut stdin = self.child.stdin.take().expect("open standard input");
        let bytes = bytes.as_ref().to_vec();
        let writer = thread::spawn(move || stdin.write_all(&bytes).map(|()| stdin));
        wait_until(&format!("{} to take its input", self.name), || writer.is_finished());
        self.child.stdin = Some(writer.join().unwrap().unwrap());
    }

    pub fn close_input(&mut self) {
        self.child.stdin = None;
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Stops it with SIGSTOP, and waits until every thread has stopped.
    pub fn pause(&self) {
        self.signal(Signal::STOP);
        wait_until(&format!("{} to stop", self.name), || self.is_paused());
    }

    /// Waits until its main thread has slept for `millis` without being woken.
    #[track_caller]
    pub fn wait_until_asleep(&self, millis: u128) {
        Self::wait_until_task_sleeps(Path::new(&format!("/proc/{}", self.id())), millis);
    }

    /// As [`Process::wait_until_asleep`], for the thread with this name.
    #[track_caller]
    pub fn wait_until_thread_sleeps(&self, name: &str, millis: u128) {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap();
        let is_named = |task: &PathBuf| {
            std::fs::read_to_string(task.join("comm")).is_ok_and(|comm| comm.trim_end() == name)
        };
        let task = threads.flatten().map(|thread| thread.path()).find(is_named);
        Self::wait_until_task_sleeps(&task.expect("a thread of that name"), millis);
    }

    #[track_caller]
    fn wait_until_task_sleeps(task: &Path, millis: u128) {
        let (mut last, mut since) = (String::new(), std::time::Instant::now());
        wait_until("the command to stay asleep", || {
            // It holds the counts of switches.
            let now = std::fs::read_to_string(task.join("status")).unwrap();
            if now != last || !now.contains("State:\tS") {
                (last, since) = (now, std::time::Instant::now());
            }
            since.elapsed().as_millis() > millis
        });
    }

    pub fn is_paused(&self) -> bool {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap();
        let status =
            |thread: std::fs::DirEntry| std::fs::read_to_string(thread.path().join("status"));
        threads.flatten().flat_map(status).all(|status| status.contains("State:\tT"))
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Closes its standard input, and waits for its end.
    #[track_caller]
    pub fn finish(mut self) -> Outcome {
        self.close_input();
        self.wait()
    }

    /// Waits for its end, with its standard input still open.
    #[track_caller]
    pub fn wait(mut self) -> Outcome {
        let status = wait_for(&format!("{} to end", self.name), || self.child.try_wait().unwrap());
        let stderr = String::from_utf8_lossy(&self.stderr.take()).into_owned();
        Outcome { name: self.name.clone(), status, stdout: self.stdout.take(), stderr }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("{} said:\n{}", self.name, String::from_utf8_lossy(&self.stderr.bytes()));
        }
    }
}

/// How a command ended, and what it wrote.
#[must_use]
pub struct Outcome {
    name: String,
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Outcome {
    /// Checks that it exited with 0, and returns its standard output.
    #[track_caller]
    pub fn success(self) -> Vec<u8> {
        self.exited(0).stdout
    }

    /// As [`Outcome::success`], for output that is text.
    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.success()).unwrap()
    }

    /// Checks that it exited with `code` after exactly one error, which contains all of `parts`
    /// and cannot pass for a sign of readiness. Returns its standard output.
    #[track_caller]
    pub fn error(self, code: i32, parts: &[&str]) -> Vec<u8> {
        let Self { stdout, stderr, .. } = self.exited(code);
        let errors: Vec<_> = stderr.lines().filter(|line| line.starts_with("error: ")).collect();
        assert!(errors.len() == 1 && !errors[0].contains("ready"), "{stderr}");
        parts.iter().for_each(|part| assert!(errors[0].contains(part), "no {part:?} in {stderr}"));
        stdout
    }

    /// Checks that it exited with `code`.
    #[track_caller]
    pub fn exited(self, code: i32) -> Self {
        assert_eq!(self.status.code(), Some(code), "{} said:\n{}", self.name, self.stderr);
        assert!(!self.stderr.contains("panicked"), "{} said:\n{}", self.name, self.stderr);
        self
    }
}

/// All that has come out of a pipe so far.
struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Capture {
    fn of(pipe: Option<impl Read + Send + 'static>) -> Self {
        let bytes = Arc::<Mutex<Vec<u8>>>::default();
        let sink = Arc::clone(&bytes);
        let reader = thread::spawn(move || {
            let (Some(mut pipe), mut chunk) = (pipe, vec![0; 64 << 10]) else { return };
            while let Ok(count @ 1..) = pipe.read(&mut chunk) {
                sink.lock().unwrap_or_else(PoisonError::into_inner).extend(&chunk[..count]);
            }
        });
        Self { bytes, reader }
    }

    fn bytes(&self) -> MutexGuard<'_, Vec<u8>> {
        self.bytes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[track_caller]
    fn wait_for<T>(&self, what: &str, probe: impl Fn(&[u8]) -> Option<T>) -> T {
        wait_for(what, || {
            let closed = self.reader.is_finished();
            let found = probe(&self.bytes());
            assert!(found.is_some() || !closed, "the pipe closed before {what}");
            found
        })
    }

    fn take(&self) -> Vec<u8> {
        wait_until("the end of the output", || self.reader.is_finished());
        std::mem::take(&mut self.bytes())
    }
}
