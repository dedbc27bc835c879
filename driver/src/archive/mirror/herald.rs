//! Comparing each recording with its peers' copies, so that an old node and a promoted one find
//! each other.

use std::collections::BTreeMap;

use termline_client::{Client, Error};
use termline_log::archive::RecordingName;

use super::call::{FIRST_RETRY, LAST_RETRY, LAST_TIMEOUT, LinkError, call, printable};
use super::table::Mirrors;
use super::wire::Verdict;

/// Calls each peer that has yet to be asked until it has answered. Returns once `is_over`, which is
/// checked after each [`Mirrors::wake_herald`].
pub(crate) fn run(mirrors: &Mirrors, client: &Client, is_over: impl Fn() -> bool) {
    let mut pause = FIRST_RETRY;
    // The last problem with each call that is being repeated, so that it is logged once.
    let mut problems = BTreeMap::new();
    while !is_over() {
        let unasked = Vec::from_iter(mirrors.entries().iter().flat_map(|(name, entry)| {
            entry.unasked.iter().map(|node| (name.clone(), node.clone()))
        }));
        problems.retain(|call, _| unasked.contains(call));
        for call @ (name, node) in &unasked {
            match compare(mirrors, client, name, node) {
                Ok(true) => _ = mirrors.with(name, |entry| entry.unasked.remove(node)),
                Ok(false) => {}
                Err(LinkError::Network(Error::DriverGone)) => return,
                Err(error @ LinkError::Network(_)) => {
                    tracing::debug!("cannot compare {name} with node {node}: {error}")
                }
                Err(error) => {
                    let problem = format!("cannot compare {name} with node {node}: {error}");
                    if problems.insert(call.clone(), problem.clone()).as_ref() != Some(&problem) {
                        mirrors.reporter.note(problem);
                    }
                }
            }
        }
        // An operator ends a split by deleting a copy, which needs no driver. Loading also
        // stores a lineage that the disk has refused so far.
        let troubled = mirrors.needing_attention();
        for error in troubled.iter().filter_map(|name| mirrors.load(name).err()) {
            tracing::debug!("{error}");
        }
        let is_idle = unasked.is_empty() && troubled.is_empty();
        let timeout = if is_idle { std::time::Duration::MAX } else { pause };
        // A comparison is news too, so a pause always comes first.
        std::thread::sleep(FIRST_RETRY);
        let has_news = mirrors.wait_for_news(timeout);
        pause = if has_news { FIRST_RETRY } else { (pause * 2).min(LAST_RETRY) };
    }
}

/// Returns whether the outcome is final, which it is not until a superseded writer has ended.
fn compare(
    mirrors: &Mirrors,
    client: &Client,
    name: &RecordingName,
    node: &str,
) -> Result<bool, LinkError> {
    let (_, ours, verdict) = call(client, node, name, false, LAST_TIMEOUT, || mirrors.claim(name))?;
    let theirs = match verdict {
        Verdict::Compared(theirs) => theirs,
        Verdict::NotFound => {
            mirrors.update(name, |lineage| lineage.set_split(node, None))?;
            return Ok(true);
        }
        Verdict::Refused(problem) => return Err(LinkError::Peer(printable(&problem))),
        Verdict::Accepted { .. } => return Err(LinkError::garbled(())),
    };
    mirrors.learn(name, node, [&ours, &theirs], false)?;
    let goes_on = |[old, new]: [&super::wire::Claim; 2]| {
        old.is_recording && old.history.yields_to(&new.history)
    };
    Ok(!goes_on([&ours, &theirs]) && !goes_on([&theirs, &ours]))
}
