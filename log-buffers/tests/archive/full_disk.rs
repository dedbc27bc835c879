//! A real full file system: a small tmpfs, mounted in a namespace that ends with the test.

use std::fs;
use std::path::Path;
use std::process::Command;

use termline_log::archive::{ArchiveError, RecordingWriter};

use crate::support::*;

const MOUNT_POINT: &str = "TERMLINE_TEST_TMPFS";

#[test]
#[ignore = "needs unshare(1), and root or user namespaces"]
fn a_full_disk_stops_at_the_true_position_and_freeing_space_is_enough() {
    if let Some(disk) = std::env::var_os(MOUNT_POINT) {
        // Small terms meet the full disk while sealing and rolling, large ones within a batch.
        return [SMALL_TERM, 5000, LARGE_TERM].into_iter().for_each(|it| fill(disk.as_ref(), it));
    }
    let disk = tempfile::tempdir().unwrap();
    let script = format!(r#"mount -t tmpfs -o size=1m tmpfs "${MOUNT_POINT}" && exec "$@""#);
    let output = Command::new("unshare")
        .args(["--user", "--map-root-user", "--mount", "sh", "-c", &script, "sh"])
        .arg(std::env::current_exe().unwrap())
        .args(["--ignored", "full_disk::"])
        .env(MOUNT_POINT, disk.path())
        .output()
        .expect("this test needs unshare(1) and unprivileged user namespaces");
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success() && stdout.contains(" 1 passed"), "{stdout}{stderr}");
}

fn fill(disk: &Path, term_length: usize) {
    let recording = Recording::within(disk);
    let ballast = disk.join("ballast");
    fs::write(&ballast, vec![1; 960 << 10]).unwrap();
    let mut writer = recording.writer(term_length);
    for round in 0..30 {
        append_until_full(&mut writer);
        assert!(matches!(try_append(&mut writer), Err(ArchiveError::Full { .. })));
        let written = writer.written().0;
        recording.assert_holds(0..written);
        assert!(matches!(writer.sync(), Ok(()) | Err(ArchiveError::Full { .. })));
        assert_eq!(writer.durable().0, written);
        if round % 7 == 6 {
            drop(writer);
            writer = recording.writer(term_length);
            assert_eq!(writer.appended().0, written);
        }
        truncate(&ballast, length(&ballast) - 4096);
    }
    append_until_full(&mut writer);
    fs::remove_file(&ballast).unwrap();
    let end = writer.appended().0 + 10;
    append_to(&mut writer, end);
    writer.close().unwrap();
    recording.assert_holds(0..end);
    recording.assert_sound();
}

fn append_until_full(writer: &mut RecordingWriter) {
    let error = (0..100_000).find_map(|_| try_append(writer).err());
    assert!(matches!(error, Some(ArchiveError::Full { .. })), "{error:?}");
}
