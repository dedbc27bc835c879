//! The benchmark of queues and requests, run briefly. Speed is never judged.

use std::process::Command;

#[test]
fn both_patterns_give_their_ratios() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_termline-patterns-bench"));
    let outcome = command.args("--rounds 1 --duration 20".split(' ')).output().unwrap();
    assert!(outcome.status.success(), "{}", String::from_utf8_lossy(&outcome.stderr));
    let report = String::from_utf8(outcome.stdout).unwrap();
    assert_eq!(report.matches(" ratio ").count(), 2, "{report}");
}
