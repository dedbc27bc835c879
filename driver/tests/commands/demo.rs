//! `termline demo`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::{Host, Process, Signal, noise, wait_for};

/// Starts a demonstration whose temporary files on disk go to the host's `tmp`.
fn start(host: &Host, args: &[&str]) -> Process {
    fs::create_dir_all(host.root().join("tmp")).unwrap();
    Process::spawn(host.command(&[&["demo"], args].concat()).env("TMPDIR", "tmp"))
}

#[track_caller]
fn assert_tidy(host: &Host) {
    assert_eq!(host.root().join("tmp").read_dir().unwrap().count(), 0);
    assert!(!host.dir().exists() && !host.archive().exists());
}

#[test]
fn it_reports_a_rate_for_each_path_and_cleans_up() {
    let host = Host::without_driver();
    let report = start(&host, &[]).finish().text();
    for path in ["IPC", "UDP", "record", "replay"] {
        let rated = |line: &str| line.starts_with(path) && line.ends_with("MB/s");
        assert!(report.lines().any(rated), "{report}");
    }
    assert!(report.contains("Every byte arrived"), "{report}");
    assert_tidy(&host);
}

#[test]
fn it_takes_any_file() {
    let binary = [noise(100_000, 1), vec![b'\n']].concat();
    let lines = binary.iter().filter(|&&byte| byte == b'\n').count();
    for (bytes, summary) in [
        (Vec::new(), "0 messages (0 B)".into()),
        (b"one\r\n\nlast".into(), "3 messages (10 B)".into()),
        (binary, format!("{lines} messages (97.7 KiB)")),
        (vec![b'x'; 65 << 20], "9 messages (65.0 MiB)".into()),
    ] {
        let host = Host::without_driver();
        host.write("a file", bytes);
        let report = start(&host, &["a file"]).finish().text();
        assert!(report.contains(&summary) && report.contains("Every byte arrived"), "{report}");
        assert_tidy(&host);
    }
}

#[test]
fn a_missing_file_is_named() {
    let host = Host::without_driver();
    start(&host, &["missing"]).finish().error(1, &["\"missing\"", "No such file"]);
    assert_tidy(&host);
}

/// Waits until `demo` has started a driver, and returns that process's id and directory.
fn first_driver(demo: &Process) -> (i32, PathBuf) {
    wait_for("a driver", || {
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", demo.id()));
        let id: i32 = children.unwrap().split(' ').next()?.parse().ok()?;
        let command = fs::read_to_string(format!("/proc/{id}/cmdline")).ok()?;
        let (_, dir) = command.trim_end_matches('\0').split_once("--dir\0")?;
        Some((id, dir.into()))
    })
}

#[test]
fn a_signal_or_a_failure_leaves_no_process_and_no_file() {
    for interrupt in [true, false] {
        let host = Host::without_driver();
        let demo = start(&host, &[]);
        let (driver, dir) = first_driver(&demo);
        if interrupt {
            demo.signal(Signal::INT);
        } else {
            let driver = rustix::process::Pid::from_raw(driver).unwrap();
            rustix::process::kill_process(driver, Signal::KILL).unwrap();
        }
        demo.finish().error(1, &[if interrupt { "interrupted" } else { "failed" }]);
        assert!(!Path::new(&format!("/proc/{driver}")).exists());
        assert!(!dir.parent().unwrap().exists());
        assert_tidy(&host);
    }
}
