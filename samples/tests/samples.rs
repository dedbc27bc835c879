//! Runs each sample as a process.

#![allow(dead_code, reason = "these tests use a part of the driver's test support")]

#[path = "../../driver/tests/support/process.rs"]
mod process;
#[path = "../../driver/tests/support/wait.rs"]
mod wait;

use std::path::Path;

use process::Process;
use tempfile::TempDir;
use termline_driver::{Driver, DriverOptions};

fn start(program: &str, args: &[&str], dir: &Path) -> Process {
    Process::spawn(Process::command(program).args(args).env("TERMLINE_DIR", dir))
}

/// Calls `test` with the directory of a running driver.
fn with_driver(test: impl FnOnce(&Path)) {
    let root = TempDir::new().unwrap();
    let options = DriverOptions::new().dir(root.path().join("driver"));
    test(Driver::start(options.archive(root.path().join("archive"))).unwrap().dir());
}

/// The output of a sample that brings its own driver, which must leave no files.
fn on_its_own(program: &str) -> String {
    let dir = TempDir::new().unwrap();
    let output = start(program, &[], dir.path()).finish().text();
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    output
}

#[test]
fn hello_hears_itself() {
    with_driver(|dir| {
        assert_eq!(start(env!("CARGO_BIN_EXE_hello"), &[], dir).finish().text(), "Hello, world!\n");
    });
}

#[test]
fn the_subscriber_prints_the_publishers_session() {
    with_driver(|dir| {
        let publisher = start(env!("CARGO_BIN_EXE_publisher"), &[], dir);
        let printed = start(env!("CARGO_BIN_EXE_subscriber"), &[], dir).finish().text();
        let messages: String = (0..10).map(|n| format!("{n}: message {n}\n")).collect();
        let expected = format!("a session from ipc\n{messages}the end: the publisher closed it\n");
        assert_eq!(printed, expected);
        assert_eq!(publisher.finish().text(), "receivers that have everything: 1\n");
    });
}

#[test]
fn every_ping_gets_its_pong() {
    with_driver(|dir| {
        let [ping, pong] =
            ["ping", "pong"].map(|role| start(env!("CARGO_BIN_EXE_ping-pong"), &[role], dir));
        assert!(ping.finish().text().starts_with("10000 round trips: median "));
        pong.finish().success();
    });
}

#[test]
fn an_embedded_driver_carries_a_message() {
    assert_eq!(on_its_own(env!("CARGO_BIN_EXE_embedded")), "sent by an embedded driver\n");
}

#[test]
fn a_stepped_driver_carries_messages() {
    assert_eq!(on_its_own(env!("CARGO_BIN_EXE_stepped")), "message 0\nmessage 1\nmessage 2\n");
}

#[test]
fn each_replay_shows_the_end_of_a_growing_recording() {
    with_driver(|dir| {
        let run = || start(env!("CARGO_BIN_EXE_replay"), &[], dir).finish().text();
        assert_eq!(run(), "2: three\n3: four\n4: five\n");
        assert_eq!(run(), "7: three\n8: four\n9: five\n");
    });
}
