//! The relay benchmark, run briefly. Speed is never judged.

use std::process::Command;

#[test]
fn every_chain_gives_its_ratios() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_termline-relay-bench"));
    let outcome = command.args("--rounds 1 --duration 5 --circuits 2".split(' ')).output().unwrap();
    assert!(outcome.status.success(), "{}", String::from_utf8_lossy(&outcome.stderr));
    let report = String::from_utf8(outcome.stdout).unwrap();
    assert_eq!(report.matches(" ratio ").count(), 19, "{report}");
    assert!(report.contains("KiB busy"), "{report}");
}
