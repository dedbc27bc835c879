//! `termline demo`.

mod child;
mod data;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use tempfile::TempDir;

use super::console::{counted, print};
use super::format::is_pause;
use super::input::Input;
use super::{Failure, signals};
use child::Child;
use data::Data;

const EXAMPLES: &str = "\
Examples:
  termline demo
  termline demo /var/log/syslog";

/// The name of the recording.
const RECORDING: &str = "demo";

/// Send messages over IPC and UDP, record and replay them, and check every byte
///
/// Two drivers, the publishers and the subscribers run as separate processes, on temporary
/// directories that are removed at the end. A running driver is left alone, and --dir has no effect.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Send this file, whatever it holds, with a message for each line [default: made-up messages]
    file: Option<PathBuf>,
}

/// Why the demonstration did not work.
#[derive(Debug, thiserror::Error)]
pub enum DemoError {
    #[error("`termline {command}` failed ({status}): {said}")]
    Failed { command: String, status: std::process::ExitStatus, said: String },
    #[error("`termline {command}` made no progress for {:?}", child::STALL_LIMIT)]
    Stalled { command: String },
    #[error("what arrived differs from what was sent, from byte {offset} on; this is a bug")]
    Differs { offset: u64 },
    #[error("interrupted")]
    Interrupted,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let source = args.file.as_deref().map(|path| Input::open(Some(path))).transpose()?;
    // The child processes get no signal themselves. Returning from this function ends them, and
    // then removes the files.
    signals::on_signal(|| {})?;
    let disk = temporary(&std::env::temp_dir())?;
    let memory = temporary(Path::new("/dev/shm")).or_else(|_| temporary(disk.path()))?;
    let data = Data::prepare(source, disk.path().join("input"))?;
    let demo = Demo { disk: disk.path(), memory: memory.path(), data };

    let (messages, bytes) = (counted(demo.data.messages, "message"), ByteSize(demo.data.bytes));
    print(&format!("Sending {messages} ({bytes}) between separate processes.\n\n"))?;
    let drivers = [demo.driver("a")?, demo.driver("b")?];
    demo.over_ipc()?;
    demo.over_udp()?;
    demo.record_and_replay()?;
    drivers.into_iter().try_for_each(Child::stop)?;
    print("\nEvery byte arrived over IPC, over UDP and out of the replay.\n")
}

fn temporary(parent: &Path) -> Result<TempDir, Failure> {
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    let made =
        tempfile::Builder::new().prefix("termline-demo-").permissions(private).tempdir_in(parent);
    made.map_err(Failure::io("make a temporary directory (TMPDIR says where)"))
}

/// Each of the two drivers stands for a host, `a` or `b`.
struct Demo<'a> {
    /// Holds the input and the archives, and is every process's working directory.
    disk: &'a Path,
    /// Holds the drivers' directories.
    memory: &'a Path,
    data: Data,
}

impl Demo<'_> {
    fn start(&self, host: &str, args: &[&str]) -> Result<Child, Failure> {
        Child::start(args, &self.memory.join(host), self.disk)
    }

    fn driver(&self, host: &str) -> Result<Child, Failure> {
        let mut driver = self.start(host, &["driver", "--archive", &format!("archive-{host}")])?;
        driver.wait_until_ready()?;
        Ok(driver)
    }

    fn publisher(&self, channel: &str) -> Result<Child, Failure> {
        self.start("a", &["pub", channel, "input", "--format", "len32"])
    }

    fn subscriber(&self, host: &str, channel: &str) -> Result<Child, Failure> {
        self.start(host, &["sub", channel, "--format", "len32", "--until-eos"])
    }

    fn over_ipc(&self) -> Result<(), Failure> {
        let mut subscriber = self.subscriber("a", "ipc")?;
        subscriber.wait_until_ready()?;
        self.timed("IPC", || self.check(subscriber, Some(self.publisher("ipc")?)))
    }

    fn over_udp(&self) -> Result<(), Failure> {
        let mut subscriber = self.subscriber("b", "udp://127.0.0.1:0")?;
        // The line ends with the address that the system chose.
        let ready = subscriber.wait_until_ready()?;
        let channel = format!("udp://{}", ready.rsplit(' ').next().unwrap_or_default());
        self.timed("UDP", || self.check(subscriber, Some(self.publisher(&channel)?)))
    }

    fn record_and_replay(&self) -> Result<(), Failure> {
        self.start("a", &["record", "start", RECORDING, "ipc"])?.finish()?;
        self.timed("record", || self.publisher("ipc")?.finish())?;
        self.start("a", &["record", "stop", RECORDING])?.finish()?;
        let replay = ["replay", RECORDING, "--format", "len32"];
        self.timed("replay", || self.check(self.start("a", &replay)?, None))
    }

    /// Compares all that `printer` prints with the input, and waits for both processes to end.
    fn check(&self, mut printer: Child, mut publisher: Option<Child>) -> Result<(), Failure> {
        let unreadable = || Failure::io(format!("read {:?}", self.data.path));
        let mut sent = File::open(&self.data.path).map_err(unreadable())?;
        let (mut found, mut expected, mut offset) = (vec![0; 256 << 10], Vec::new(), 0);
        loop {
            let watch = || publisher.as_mut().map_or(Ok(()), |child| child.has_ended().map(drop));
            let count = printer.read(&mut found, watch)?;
            if count == 0 {
                break;
            }
            expected.clear();
            (&mut sent).take(count as u64).read_to_end(&mut expected).map_err(unreadable())?;
            if found[..count] != expected {
                let same = found.iter().zip(&expected).take_while(|(a, b)| a == b).count();
                return Err(DemoError::Differs { offset: offset + same as u64 }.into());
            }
            offset += count as u64;
        }
        publisher.into_iter().chain([printer]).try_for_each(Child::finish)?;
        match sent.read(&mut [0]).map_err(unreadable())? {
            0 => Ok(()),
            _ => Err(DemoError::Differs { offset }.into()),
        }
    }

    fn timed(&self, name: &str, step: impl FnOnce() -> Result<(), Failure>) -> Result<(), Failure> {
        let started = Instant::now();
        step()?;
        let seconds = started.elapsed().max(Duration::from_micros(1)).as_secs_f64();
        let messages = self.data.messages as f64 / seconds;
        let megabytes = self.data.bytes as f64 / seconds / 1e6;
        print(&format!(
            "{name:<7}{seconds:>8.3} s{messages:>12.0} messages/s{megabytes:>9.1} MB/s\n"
        ))
    }
}

fn check_signals() -> Result<(), DemoError> {
    if signals::interrupted() { Err(DemoError::Interrupted) } else { Ok(()) }
}
