//! Reading what the services of a run use.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use crate::Result;

pub(super) struct Meter<'a> {
    /// Their process ids.
    pub services: Vec<u32>,
    pub dir: &'a Path,
}

impl Meter<'_> {
    /// How long their threads have run. The scheduler counts it in nanoseconds, not in ticks.
    pub fn busy(&self) -> Result<Duration> {
        let mut total = Duration::ZERO;
        for service in &self.services {
            for task in fs::read_dir(format!("/proc/{service}/task"))? {
                total += Duration::from_nanos(number(&task?.path().join("schedstat"), "")?);
            }
        }
        Ok(total)
    }

    /// The pages that the run's files really have, and the services' private memory, in bytes.
    pub fn memory(&self) -> Result<u64> {
        Ok(private_memory(&self.services)? + allocated(self.dir)?)
    }
}

/// The private memory of some processes, in bytes.
pub(super) fn private_memory(processes: &[u32]) -> Result<u64> {
    let private = |process| number(Path::new(&format!("/proc/{process}/status")), "RssAnon:");
    Ok(processes.iter().map(private).sum::<Result<u64>>()? * 1024)
}

/// The first number after `label` in a file.
fn number(path: &Path, label: &str) -> Result<u64> {
    let text = fs::read_to_string(path)?;
    let word = text.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(word.ok_or_else(|| format!("{path:?} has no {label:?}"))?.parse()?)
}

fn allocated(path: &Path) -> Result<u64> {
    let metadata = fs::symlink_metadata(path)?;
    if !metadata.is_dir() {
        return Ok(metadata.blocks() * 512);
    }
    fs::read_dir(path)?.map(|entry| allocated(&entry?.path())).sum()
}
