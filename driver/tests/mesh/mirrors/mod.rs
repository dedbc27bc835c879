//! Mirrors of the recording `r`, which node `a` records.

mod copies;
mod following;
mod promotion;

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use termline_driver::stats::RecordingStats;

use crate::support::{Host, Mesh, numbered_lines, wait_for};

/// Starts the recording on `a` with these options, and its mirror on `b`.
fn mirrored(links: &str, options: &[&str]) -> Mesh {
    let mesh = Mesh::start(links);
    mesh["a"].run(&[&["record", "start", "r", "ipc"], options].concat()).success();
    mirror(&mesh["b"], "a");
    mesh
}

fn mirror(host: &Host, node: &str) {
    host.run(&["record", "mirror", "r", "--node", node]).success();
}

fn lines(numbers: Range<u64>) -> String {
    numbered_lines("message ", numbers)
}

fn publish(host: &Host, numbers: Range<u64>) {
    host.feed(&["pub", "ipc", "--keep-waiting"], lines(numbers)).success();
}

fn replay(host: &Host) -> String {
    host.run(&["replay", "r"]).text()
}

#[track_caller]
fn wait_until_it(host: &Host, what: &str, is: impl Fn(&RecordingStats) -> bool) -> RecordingStats {
    wait_for(what, || host.stats().recordings.into_iter().find(|it| it.name == "r" && is(it)))
}

#[track_caller]
fn wait_for_durable(host: &Host, count: u64) {
    wait_until_it(host, &format!("{count} durable messages"), |it| it.durable == count);
}

fn term_files(host: &Host) -> Vec<PathBuf> {
    let files = fs::read_dir(host.archive().join("r")).unwrap().map(|it| it.unwrap().path());
    let mut terms = Vec::from_iter(files.filter(|it| it.extension() == Some("term".as_ref())));
    terms.sort();
    terms
}

/// Waits until two nodes have the same term files, and checks that the second's are sound.
#[track_caller]
fn wait_for_equal_terms(one: &Host, other: &Host) {
    let contents = |host| {
        let read = |file: PathBuf| (fs::read(&file).ok(), file.file_name().unwrap().to_owned());
        Vec::from_iter(term_files(host).into_iter().map(read))
    };
    wait_for("equal terms", || (contents(one) == contents(other)).then_some(()));
    other.run(&["archive", "verify", "r"]).success();
}
