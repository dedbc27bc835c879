//! Completing the names of recordings, queues and topics.

use crate::support::{Host, Process};

/// What the script offers to bash at the end of `line`.
fn offers(host: &Host, line: &str) -> String {
    host.write("script", host.run(&["completions", "bash"]).text());
    let complete = r#"source ./script; COMP_LINE=$1; COMP_POINT=${#1}; COMP_WORDBREAKS=' :='
        read -ra COMP_WORDS <<< "$1"; COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
        termline() { "$PROGRAM" "$@"; }
        _termline_names termline "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}" 2>&1
        printf '%s\n' "${COMPREPLY[@]}""#;
    let mut bash = Process::command("bash");
    bash.args(["-c", complete, "bash", &format!("termline {line}")]).current_dir(host.root());
    bash.env("PROGRAM", env!("CARGO_BIN_EXE_termline")).env("TERMLINE_DIR", host.dir());
    Process::spawn(&mut bash).finish().text()
}

#[test]
fn names_are_offered_where_they_fit_and_stay_text() {
    let host = Host::start();
    host.run(&["record", "start", "orders", "ipc"]).success();
    host.run(&["queue", "create", "jobs"]).success();
    host.feed(&["pub", "topic:a/$(b) 'c'", "--retain"], "one\n").success();
    for (line, expected) in [
        ("replay -n 5 or", "orders"),
        ("record stop ", "orders"),
        ("queue recv j", "jobs"),
        ("sub topic:a", r"a/\$\(b\)\ \'c\'"),
        ("sub 'topic:a", r"topic:a/$(b) '\''c'\''"),
        ("replay orders --topic \"a", r"a/\$(b) 'c'"),
        ("replay orders --foll", "--follow"),
        ("queue create j", ""),
        ("--dir nowhere replay or", ""),
    ] {
        assert_eq!(offers(&host, line).trim_end(), expected, "{line}");
    }
}

#[test]
fn a_driver_that_does_not_answer_offers_nothing() {
    let host = Host::start();
    host.run(&["record", "start", "orders", "ipc"]).success();
    host.driver().pause();
    let offered = host.run(&["completions", "zsh", "--", "termline replay "]).text();
    host.driver().signal(crate::support::Signal::CONT);
    assert_eq!(offered, "");
}
