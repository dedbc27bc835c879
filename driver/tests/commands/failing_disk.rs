//! Recording onto a disk that loses writes: ext4 on a loop device whose sparse image cannot grow.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::record::{publish, status};
use crate::support::*;

const WORK: &str = "TERMLINE_TEST_FAILING_DISK";

/// The mounts end with the namespace, and the loop device with its mount.
const MAKE_DISK: &str = r#"set -e
cd "$TERMLINE_TEST_FAILING_DISK"
mkdir back disk
mount -t tmpfs -o size=64m tmpfs back
truncate -s 200m back/image
mkfs.ext4 -q -b 4096 -J size=4 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 back/image
fallocate -l 1m back/image
mount -o loop back/image disk
exec "$@""#;

#[test]
#[ignore = "needs root, a loop device and mkfs.ext4"]
fn what_is_called_durable_after_a_failed_sync_and_a_new_start_is_on_the_disk() {
    after_a_failed_sync("a_new_start", |host| {
        host.run(&["record", "stop", "tape"]).error(1, &["cannot sync"]);
        host.run(&["record", "start", "tape", "ipc"]).success();
        host.run(&["record", "sync", "tape"]).success();
    });
}

#[test]
#[ignore = "needs root, a loop device and mkfs.ext4"]
fn what_is_called_durable_after_a_failed_sync_and_a_kill_is_on_the_disk() {
    after_a_failed_sync("a_kill", |host| {
        let _ = host.stop_driver(Signal::KILL);
        host.start_driver(&[
            "--archive",
            &format!("{}/disk/archive", std::env::var(WORK).unwrap()),
        ]);
        host.run(&["record", "sync", "tape"]).success();
    });
}

#[test]
#[ignore = "needs root, a loop device and mkfs.ext4"]
fn what_is_called_durable_after_a_failed_sync_and_a_second_stop_is_on_the_disk() {
    after_a_failed_sync("a_second_stop", |host| {
        host.run(&["record", "stop", "tape"]).error(1, &["cannot sync"]);
        host.run(&["record", "stop", "tape"]).success();
    });
}

/// Runs the test with `name` in its own again, in a mount namespace, where it calls `recover`.
fn after_a_failed_sync(name: &str, recover: impl FnOnce(&mut Host)) {
    if let Some(work) = std::env::var_os(WORK) {
        return fail_and_recover(work.as_ref(), recover);
    }
    let work = tempfile::tempdir().unwrap();
    let mut command = Process::command("unshare");
    command.args(["--mount", "--propagation", "private", "sh", "-c", MAKE_DISK, "sh"]);
    let filter = format!("after_a_failed_sync_and_{name}");
    command.arg(std::env::current_exe().unwrap()).args(["--ignored", &filter]);
    let inner = Process::spawn(command.env(WORK, work.path())).finish();
    let stdout = String::from_utf8_lossy(&inner.stdout);
    assert!(inner.status.success() && stdout.contains(" 1 passed"), "{stdout}{}", inner.stderr);
}

fn fail_and_recover(work: &Path, recover: impl FnOnce(&mut Host)) {
    let shell = |script| {
        let mut command = Process::command("sh");
        Process::spawn(command.args(["-ec", script]).current_dir(work)).finish().success();
    };
    let archive = work.join("disk/archive");
    let archive = archive.to_str().unwrap();
    let mut host = Host::start_with(&["--archive", archive]);
    host.run(&["record", "start", "tape", "ipc", "--sync", "1h"]).success();
    // Once round the journal, so that its blocks exist and only new data blocks can fail.
    for _ in 0..600 {
        fs::write(work.join("disk/scratch"), "x").unwrap();
        fs::File::open(work.join("disk/scratch")).unwrap().sync_all().unwrap();
    }
    publish(&host, "ipc", 0..1000);
    host.run(&["record", "sync", "tape"]).success();
    shell("sync -f disk");

    assert!(fs::write(work.join("back/ballast"), vec![1; 64 << 20]).is_err());
    publish(&host, "ipc", 1000..50_000);
    for _ in 0..2 {
        host.run(&["record", "sync", "tape"]).error(1, &["cannot sync"]);
    }
    assert_eq!(status(&host).durable, 1000);
    fs::remove_file(work.join("back/ballast")).unwrap();
    let findings = host.run(&["archive", "verify"]).error(1, &["record stop"]);
    // Some kernels read zeros where the writes failed, and others refuse the whole file.
    let findings = String::from_utf8(findings).unwrap();
    let causes = ["to 49999, which a sync failed", "Input/output error"];
    assert!(causes.iter().any(|cause| findings.contains(cause)), "{findings}");

    recover(&mut host);
    let listed: Value =
        serde_json::from_str(&host.run(&["archive", "list", "--json"]).text()).unwrap();
    assert_eq!(listed[0]["durable"], 50_000);
    host.run(&["archive", "verify"]).success();
    let _ = host.stop_driver(Signal::KILL);
    shell("umount disk; mount -o loop back/image disk");
    let replayed = host.run(&["replay", "tape", "--archive", archive]).success();
    assert_same(replayed, numbered_lines("", 0..50_000));
}
