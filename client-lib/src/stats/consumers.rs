//! Adding the consumers to a snapshot. They are read from the archive by whoever asks, so that the
//! driver's conductor never waits for a disk.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::Duration;

use super::Stats;
use crate::{ConsumerInfo, Consumers};

/// A snapshot must come also when the disk hangs, which is when it is needed most.
const TIMEOUT: Duration = Duration::from_secs(2);
/// The most threads of a process that wait for a disk.
const MAX_READS: usize = 64;

// Relaxed: the count publishes no other data.
static READS: AtomicUsize = AtomicUsize::new(0);

impl Stats {
    #[doc(hidden)]
    #[must_use]
    pub fn with_consumers(self, archive: PathBuf) -> Self {
        match read(archive) {
            Ok(consumers) => Self { consumers, ..self },
            Err(problem) => Self { consumers_error: Some(problem), ..self },
        }
    }
}

fn read(archive: PathBuf) -> Result<Vec<ConsumerInfo>, String> {
    let slow = format!("the archive {archive:?} is slow to answer; check its disk");
    let counted = READS.fetch_update(Relaxed, Relaxed, |it| (it < MAX_READS).then_some(it + 1));
    counted.map_err(|_| &slow)?;
    let (reply, answer) = mpsc::sync_channel(1);
    let spawned = std::thread::Builder::new().name("termline-lag".into()).spawn(move || {
        let listed = Consumers::open(archive).list_all();
        READS.fetch_sub(1, Relaxed);
        // The caller may have given up.
        _ = reply.send(listed);
    });
    if let Err(error) = spawned {
        READS.fetch_sub(1, Relaxed);
        return Err(format!("cannot start a thread: {error}"));
    }
    answer.recv_timeout(TIMEOUT).map_err(|_| slow)?.map_err(|error| error.to_string())
}
