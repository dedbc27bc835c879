//! Recording with a mirror on a second node, against recording without one.

use std::path::Path;
use std::time::{Duration, Instant};

use termline_benchmarks::rounds::{check_signals, comparison, in_turns};
use termline_benchmarks::{Result, mesh};
use termline_client::{Client, Error, RecordOptions};
use termline_log::archive::Archive;

use crate::record::{Driver, PATIENCE, record};
use crate::{MESSAGE, name, payload, settle, volume};

struct Node {
    _driver: Driver,
    client: Client,
    archive: Archive,
}

pub fn run(termline: &Path, scratch: &Path, messages: u64, rounds: u32) -> Result<()> {
    let memory = tempfile::Builder::new().prefix("termline-bench-").tempdir_in("/dev/shm")?;
    let topology = scratch.join("mesh.toml");
    std::fs::write(&topology, mesh::topology(2, mesh::row(2))?)?;
    let start = |node: &str| -> Result<Node> {
        let archive = Archive::new(scratch.join(node));
        let args = ["--node".as_ref(), node.as_ref(), "--topology".as_ref(), topology.as_os_str()];
        let (_driver, client) =
            Driver::start(termline, &memory.path().join(node), archive.path(), &args)?;
        Ok(Node { _driver, client, archive })
    };
    let (first, second) = (start("0")?, start("1")?);
    let rate = |time: Duration| volume(messages).0 as f64 / 1e6 / time.as_secs_f64();
    println!("Recording {} with a mirror, against without; target 0.70", volume(messages));
    for (what, copies) in [("mirror keeps up", 1), ("--copies 2", 2)] {
        let results = in_turns(
            rounds,
            || mirror(&first, &second, copies, messages).map(rate),
            || record(&first.client, &first.archive, messages).map(rate),
        )?;
        println!("{}", comparison(what, "MB/s", &results));
    }
    Ok(())
}

/// The time from the first send until every message is durable on both nodes.
fn mirror(first: &Node, second: &Node, copies: u8, messages: u64) -> Result<Duration> {
    let (name, message) = (name(), payload(MESSAGE));
    first.client.start_recording_with(
        name.as_str(),
        "ipc",
        1,
        RecordOptions::new().copies(copies),
    )?;
    second.client.mirror_recording(name.as_str(), "0")?;
    let mut publication = first.client.publish("ipc", 1)?;
    publication.wait_for_receivers(1, PATIENCE)?;

    let began = Instant::now();
    for _ in 0..messages {
        patiently(|| publication.send(&message, PATIENCE))?;
    }
    patiently(|| publication.flush(PATIENCE))?;
    first.client.stop_recording(name.as_str())?;
    let stopped = Instant::now();
    while second.archive.summary(&name)?.durable.0 < messages {
        check_signals()?;
        if stopped.elapsed() > PATIENCE {
            return Err("the mirror has not caught up".into());
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    let time = began.elapsed();

    second.client.stop_recording(name.as_str())?;
    for Node { archive, .. } in [first, second] {
        archive.delete(&name)?;
        settle(archive.path())?;
    }
    Ok(time)
}

/// Repeats a call that has only reported a lagging mirror. The second call waits.
fn patiently<T>(mut call: impl FnMut() -> std::result::Result<T, Error>) -> Result<T> {
    match call() {
        Err(Error::RecordingStalled(_)) => Ok(call()?),
        outcome => Ok(outcome?),
    }
}
