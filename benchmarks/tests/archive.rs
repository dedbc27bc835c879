//! The archive benchmark, run briefly. Speed is never judged.
//!
//! It runs the `termline` command, which `cargo test --workspace` builds beside it.

use std::process::Command;

#[test]
fn every_part_gives_its_ratios_and_leaves_no_file() {
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_termline-archive-bench"));
    command.args("--rounds 2 --samples 20 --size 1MB --small 1MB --large 3MB --scratch".split(' '));
    let outcome = command.arg(scratch.path()).output().unwrap();
    assert!(outcome.status.success(), "{}", String::from_utf8_lossy(&outcome.stderr));
    let report = String::from_utf8(outcome.stdout).unwrap();
    assert_eq!(report.matches(" ratio ").count(), 12, "{report}");
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}
