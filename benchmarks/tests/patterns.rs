//! The benchmarks of queues, requests, groups and topics, run briefly. Speed is never judged.

use std::process::Command;

#[test]
fn both_patterns_give_their_ratios() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_termline-patterns-bench"));
    let outcome = command.args("--rounds 1 --duration 20".split(' ')).output().unwrap();
    assert!(outcome.status.success(), "{}", String::from_utf8_lossy(&outcome.stderr));
    let report = String::from_utf8(outcome.stdout).unwrap();
    assert_eq!(report.matches(" ratio ").count(), 2, "{report}");
}

#[test]
fn groups_give_a_row_for_each_order_and_size() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_termline-patterns-bench"));
    let arguments = "groups --members 2,3 --rounds 1 --duration 5";
    let outcome = command.args(arguments.split(' ')).output().unwrap();
    assert!(outcome.status.success(), "{}", String::from_utf8_lossy(&outcome.stderr));
    let report = String::from_utf8(outcome.stdout).unwrap();
    let rows = Vec::from_iter(report.lines().skip(3).map(|row| row.split_whitespace().count()));
    assert_eq!(rows, [10; 6], "{report}");
}

#[test]
fn topics_give_a_verdict_for_each_target() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_termline-patterns-bench"));
    let arguments = "topics --rounds 1 --duration 2 --names 100 --samples 2 --topics 8 --nodes 4 \
                     --idle 10 --pause 1 --frames 2";
    let outcome = command.args(arguments.split(' ')).output().unwrap();
    assert!(outcome.status.success(), "{}", String::from_utf8_lossy(&outcome.stderr));
    let report = String::from_utf8(outcome.stdout).unwrap();
    assert_eq!(report.matches(": target ").count(), 19, "{report}");
}
