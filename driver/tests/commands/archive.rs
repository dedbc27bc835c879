//! `termline archive`, and what the commands make of other versions of the format.

use std::fs;

use serde_json::{Value, json};
use termline_log::archive::Timestamp;

use crate::record::{publish, recording};
use crate::support::*;

pub fn parsed(output: Vec<u8>) -> Value {
    serde_json::from_slice(&output).unwrap()
}

#[test]
fn recordings_are_listed_and_verified_with_and_without_a_driver() {
    let mut host = recording("ipc");
    host.run(&["record", "start", "idle", "ipc", "--stream", "2"]).success();
    host.run(&["record", "stop", "idle"]).success();
    publish(&host, "ipc", 0..30);
    let facts = |list: Value| -> Value {
        let facts = |it: &Value| json!([it["name"], it["state"], it["stream"], it["messages"]]);
        list.as_array().unwrap().iter().map(facts).collect()
    };
    let live = parsed(host.run(&["archive", "list", "--json"]).success());
    assert_eq!(facts(live), json!([["idle", "stopped", 2, 0], ["tape", "recording", 1, 30]]));
    let table = host.run(&["archive", "list", "tape"]).text();
    let row: Vec<_> = table.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(row[..5], ["tape", "recording", "ipc", "1", "30"]);
    let sound = "idle: ok, 0 intact messages\ntape: ok, 30 intact messages\n";
    assert_eq!(host.run(&["archive", "verify"]).text(), sound);

    host.stop_driver(Signal::TERM).success();
    host.run(&["archive", "list"]).error(1, &["no driver is running", "--archive"]);
    let at_rest = parsed(host.run_on_files(&["archive", "list", "tape", "--json"]).success());
    assert_eq!(facts(at_rest), json!([["tape", "waiting", 1, 30]]));
    assert_eq!(host.run_on_files(&["archive", "verify"]).text(), sound);
}

#[test]
fn only_a_recording_that_is_not_running_is_deleted() {
    let host = recording("ipc");
    publish(&host, "ipc", 0..3);
    host.run(&["archive", "delete", "tape"]).error(1, &["running", "termline record stop tape"]);
    host.run_on_files(&["archive", "delete", "tape"]).error(1, &["running"]);
    assert_eq!(host.run(&["replay", "tape"]).text(), "0\n1\n2\n");

    host.run(&["record", "stop", "tape"]).success();
    let deleted = parsed(host.run(&["archive", "delete", "tape", "--json"]).success());
    assert_eq!(deleted, json!({ "deleted": "tape" }));
    assert_eq!(parsed(host.run(&["archive", "list", "--json"]).success()), json!([]));

    host.run(&["record", "start", "tape", "ipc"]).success();
    publish(&host, "ipc", 7..8);
    assert_eq!(host.run(&["replay", "tape"]).text(), "7\n");
}

#[test]
fn wrong_names_and_paths_are_errors() {
    let host = Host::without_driver();
    host.write_tape(4096, 0..1, |_| Timestamp(0));
    for action in ["list", "verify", "reindex", "delete"] {
        host.run_on_files(&["archive", action, "other"]).error(1, &["no recording named other"]);
        host.run_on_files(&["archive", action, "../tape"]).error(2, &["cannot name a recording"]);
    }
    host.run_on_files(&["archive", "delete"]).error(2, &["required"]);
    host.run(&["archive", "verify", "--archive", "absent"]).error(1, &["no archive at"]);
}

#[test]
fn the_kept_recording_of_version_1_is_replayed() {
    let kept = concat!(env!("CARGO_MANIFEST_DIR"), "/../log-buffers/tests/archive/kept");
    let host = Host::without_driver();
    let verdict = host.run(&["archive", "verify", "--archive", kept]).text();
    assert_eq!(verdict, "version-1: ok, 200 intact messages\nversion-2: ok, 14 intact messages\n");
    let replay = |start: &[&str]| {
        host.run(&[&["replay", "version-1", "--archive", kept], start].concat()).success()
    };
    let (all, tail) = (replay(&[]), replay(&["--from", "190"]));
    assert!(!tail.is_empty() && tail.len() < all.len() && all.ends_with(&tail));
    assert_eq!(replay(&["--since", "1970-01-01T00:00:00.000000190Z"]), tail);
}

#[test]
fn a_newer_version_is_refused_by_name() {
    let host = Host::without_driver();
    host.write_tape(4096, 0..3, |_| Timestamp(0));
    let mut bytes = fs::read(host.tape_term(0)).unwrap();
    bytes[8] = 3;
    let checksum = crc32fast::hash(&[&bytes[..12], &bytes[16..64]].concat());
    bytes[12..16].copy_from_slice(&checksum.to_le_bytes());
    fs::write(host.tape_term(0), bytes).unwrap();
    let before = host.tape_files();

    let refusal = ["000000000000.term", "format version 3", "reads versions up to 2"];
    assert_eq!(host.run_on_files(&["replay", "tape", "--skip-damage"]).error(1, &refusal), b"");
    host.run_on_files(&["archive", "list"]).error(1, &refusal);
    host.run_on_files(&["archive", "reindex", "tape"]).error(1, &refusal);
    host.run_on_files(&["archive", "verify"]).error(1, &refusal);
    assert!(host.tape_files() == before);
}
