//! Recording through a driver, against writing the same payload to a plain file.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use termline_benchmarks::Result;
use termline_client::Client;
use termline_log::archive::{Archive, DEFAULT_TERM_LENGTH};

use crate::{MESSAGE, name, payload, settle, volume};
use termline_benchmarks::rounds::{check_signals, comparison, in_turns};

pub const PATIENCE: Duration = Duration::from_secs(60);
/// The recorder's batch, and its default interval between syncs.
const BATCH: usize = 256 << 10;
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

pub fn run(termline: &Path, scratch: &Path, messages: u64, rounds: u32) -> Result<()> {
    let archive = Archive::new(scratch.join("archive"));
    let memory = tempfile::Builder::new().prefix("termline-bench-").tempdir_in("/dev/shm")?;
    let (_driver, client) =
        Driver::start(termline, &memory.path().join("driver"), archive.path(), &[])?;
    let rate = |time: Duration| volume(messages).0 as f64 / 1e6 / time.as_secs_f64();
    let results = in_turns(
        rounds,
        || record(&client, &archive, messages).map(rate),
        || write_plainly(scratch, volume(messages).0 as usize).map(rate),
    )?;
    println!("Recording {} over IPC, against a plain write; target 0.70", volume(messages));
    println!("{}", comparison("payload, synced", "MB/s", &results));
    Ok(())
}

/// The time from the first send until the recording has stopped, with everything synced.
pub fn record(client: &Client, archive: &Archive, messages: u64) -> Result<Duration> {
    let (name, message) = (name(), payload(MESSAGE));
    client.start_recording(name.as_str(), "ipc", 1)?;
    let mut publication = client.publish("ipc", 1)?;
    publication.wait_for_receivers(1, PATIENCE)?;

    let began = Instant::now();
    for _ in 0..messages {
        publication.send(&message, PATIENCE)?;
    }
    publication.flush(PATIENCE)?;
    client.stop_recording(name.as_str())?;
    let time = began.elapsed();

    let durable = archive.summary(&name)?.durable.0;
    if durable != messages {
        return Err(format!("{durable} of {messages} messages were recorded and synced").into());
    }
    archive.delete(&name)?;
    settle(archive.path())?;
    Ok(time)
}

/// Syncs when a recorder does: after each term's worth of bytes, at its interval, and at the end.
fn write_plainly(scratch: &Path, length: usize) -> Result<Duration> {
    let (path, batch) = (scratch.join("plain"), payload(BATCH));
    let mut file = File::create(&path)?;

    let began = Instant::now();
    let (mut written, mut synced) = (0, began);
    while written < length {
        let part = &batch[..BATCH.min(length - written)];
        file.write_all(part)?;
        written += part.len();
        if written == length
            || written % DEFAULT_TERM_LENGTH == 0
            || synced.elapsed() >= SYNC_INTERVAL
        {
            file.sync_data()?;
            synced = Instant::now();
        }
    }
    let time = began.elapsed();

    drop(file);
    fs::remove_file(path)?;
    settle(scratch)?;
    Ok(time)
}

/// A `termline driver` with the default settings, which is killed when dropped.
pub struct Driver(Child);

impl Driver {
    pub fn start(
        termline: &Path,
        dir: &Path,
        archive: &Path,
        args: &[&OsStr],
    ) -> Result<(Self, Client)> {
        let mut command = Command::new(termline);
        command.arg("driver").arg("--dir").arg(dir).arg("--archive").arg(archive).args(args);
        let mut driver = Self(command.stderr(Stdio::null()).spawn()?);
        let began = Instant::now();
        loop {
            check_signals()?;
            match (Client::connect_to(dir), driver.0.try_wait()?) {
                (Ok(client), _) => return Ok((driver, client)),
                (_, Some(status)) => return Err(format!("{command:?} ended: {status}").into()),
                (Err(error), _) if began.elapsed() > PATIENCE => return Err(error.into()),
                _ => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
