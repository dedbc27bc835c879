//! Recording onto a real full file system: a small tmpfs, in a namespace that ends with the test.

use std::fs;
use std::path::Path;

use termline_client::{Error, Sequence, Stall};

use crate::record::status;
use crate::support::*;

const MOUNT_POINT: &str = "TERMLINE_TEST_TMPFS";

#[test]
#[ignore = "needs unshare(1), and root or user namespaces"]
fn a_full_disk_holds_the_publisher_and_freeing_space_is_enough() {
    if let Some(disk) = std::env::var_os(MOUNT_POINT) {
        return fill(disk.as_ref());
    }
    let disk = tempfile::tempdir().unwrap();
    let script = format!(r#"mount -t tmpfs -o size=4m tmpfs "${MOUNT_POINT}" && exec "$@""#);
    let mut command = Process::command("unshare");
    command.args(["--user", "--map-root-user", "--mount", "sh", "-c", &script, "sh"]);
    command.arg(std::env::current_exe().unwrap()).args(["--ignored", "full_disk::"]);
    let inner = Process::spawn(command.env(MOUNT_POINT, disk.path())).finish();
    let stdout = String::from_utf8_lossy(&inner.stdout);
    assert!(inner.status.success() && stdout.contains(" 1 passed"), "{stdout}{}", inner.stderr);
}

fn fill(disk: &Path) {
    let ballast = disk.join("ballast");
    fs::write(&ballast, vec![1; 3500 << 10]).unwrap();
    let host = Host::start_with(&["--archive", disk.join("archive").to_str().unwrap()]);
    let client = host.client();
    client.start_recording("tape", "ipc", 1).unwrap();
    let messages: Vec<_> = (0..1500).map(|seed| noise(1000, seed)).collect();
    let replayed = || host.run(&["replay", "tape", "--format", "len32"]).success();

    let mut publication = client.publish("ipc", 1).unwrap();
    messages.iter().for_each(|message| _ = publication.send(message, DEADLINE).unwrap());
    let stalled =
        wait_for("the disk to fill", || Some(status(&host)).filter(|it| it.error.is_some()));
    assert!(stalled.state == "stalled" && stalled.error.unwrap().contains("no space left"));
    assert!(matches!(publication.flush(DEADLINE), Err(Error::RecordingStalled(Stall::DiskFull))));
    assert!(stalled.written > 0 && stalled.durable == stalled.written);
    assert_same(replayed(), len32(&messages[..stalled.written as usize]));

    fs::remove_file(&ballast).unwrap();
    publication.flush(DEADLINE).unwrap();
    assert_same(replayed(), len32(&messages));

    // Stopping on a full disk frees the publisher, which learns that its messages reached nobody.
    assert!(fs::write(&ballast, vec![1; 4 << 20]).is_err());
    messages.iter().for_each(|message| _ = publication.send(message, DEADLINE).unwrap());
    let refused = host.feed(&["pub", "ipc"], "more\n");
    assert!(refused.stderr.contains("warning: a recording"), "{}", refused.stderr);
    refused.error(1, &["no space left", "--keep-waiting"]);
    host.run(&["record", "stop", "tape"]).error(1, &["no space left", "stop it again"]);
    assert!(matches!(publication.flush(DEADLINE), Err(Error::Undelivered)));
    assert!(client.replay("tape").unwrap().end().unwrap() >= Sequence(1500));
    fs::remove_file(&ballast).unwrap();
    host.run(&["record", "stop", "tape"]).success();
}
