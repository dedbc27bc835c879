//! The command, run briefly with real processes. Speed is never judged.
//!
//! A run succeeds only if every message came in order and at its length, and both sides counted the
//! same number.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

const ROUTES: [&str; 4] = ["ipc", "ipc-shared", "udp-stepped", "udp-standalone"];
const BRIEF: &str = "--warm-up 0.02 --duration 0.1";
/// Light traffic that lasts until the test ends it.
const LONG: &str = "--workload fixed-rate --rate 10 --route ipc --duration 60";

/// One run of the command, with a scratch directory of its own.
struct Run {
    runner: Child,
    scratch: TempDir,
}

impl Run {
    fn start(arguments: &str) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_termline-bench"));
        command.args(arguments.split(' ')).arg("--scratch").arg(scratch.path());
        let runner = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Self { runner, scratch }
    }

    /// The runner's children, once the driver and both sides are running the command afresh.
    fn children(&self) -> Vec<i32> {
        let list = format!("/proc/{0}/task/{0}/children", self.runner.id());
        let has_role = |pid: &i32| {
            let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
            let scratch = self.scratch.path().as_os_str().as_bytes();
            environment.windows(scratch.len()).any(|window| window == scratch)
        };
        eventually("three children", || {
            let list = fs::read_to_string(&list).unwrap();
            let pids = list.split_whitespace().map(|pid| pid.parse().unwrap()).filter(has_role);
            Some(pids.collect::<Vec<_>>()).filter(|pids| pids.len() == 3)
        })
    }

    /// The exit code, output and errors. It checks that no file is left.
    fn finish(mut self) -> (Option<i32>, String, String) {
        let status = eventually("the runner's exit", || self.runner.try_wait().unwrap());
        let output = std::io::read_to_string(self.runner.stdout.take().unwrap()).unwrap();
        let errors = std::io::read_to_string(self.runner.stderr.take().unwrap()).unwrap();
        assert_eq!(fs::read_dir(self.scratch.path()).unwrap().count(), 0, "files are left");
        (status.code(), output, errors)
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        let _ = self.runner.kill();
        let _ = self.runner.wait();
    }
}

fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn has_exited(pid: &i32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "))
}

/// The row of each route, in all of which messages flowed.
fn rows(arguments: &str) -> Vec<Value> {
    let (code, output, errors) = Run::start(&format!("{BRIEF} --json {arguments}")).finish();
    assert_eq!(code, Some(0), "{errors}");
    let rows: Vec<Value> = serde_json::from_str(&output).unwrap();
    assert_eq!(rows.iter().map(|row| &row["route"]).collect::<Vec<_>>(), ROUTES);
    assert!(rows.iter().all(|row| number(&row["messages"]) > 0), "{output}");
    rows
}

fn number(value: &Value) -> u64 {
    value.as_u64().expect("a whole number")
}

#[test]
fn throughput_flows_on_every_route() {
    for row in rows("--workload throughput --size 100") {
        assert_eq!(number(&row["bytes"]), 100 * number(&row["messages"]));
        assert!(row["latency"].is_null());
    }
}

#[test]
fn mixed_sizes_flow_on_several_streams_with_small_terms_and_no_offload() {
    let settings = "--streams 3 --channel-options term-length=64k --no-offload";
    for row in rows(&format!("--workload throughput --size 8,100,1376,5000 {settings}")) {
        assert_eq!(row["streams"], 3);
        let mean = number(&row["bytes"]) / number(&row["messages"]);
        assert!((101..5000).contains(&mean), "{row}");
    }
}

#[test]
fn blocking_calls_carry_short_and_long_messages_on_every_route() {
    for row in rows("--workload blocking --size 32,200000") {
        let mean = number(&row["bytes"]) / number(&row["messages"]);
        assert!((33..200_000).contains(&mean), "{row}");
    }
}

#[test]
fn round_trips_are_timed_on_every_route() {
    for row in rows("--workload round-trip --size 32,3000") {
        let names = ["p50_ns", "p90_ns", "p99_ns", "p999_ns", "max_ns"];
        let times = names.map(|name| number(&row["latency"][name]));
        assert!(times[0] > 0 && times.is_sorted(), "{row}");
    }
}

#[test]
fn a_fixed_rate_times_exactly_the_messages_that_were_due() {
    for row in rows("--workload fixed-rate --rate 500") {
        assert_eq!(row["messages"], 50);
        assert!(number(&row["latency"]["p50_ns"]) > 0);
    }
}

#[test]
fn the_table_has_a_heading_and_a_line_for_each_run() {
    let (code, output, errors) = Run::start(&format!("{BRIEF} --route ipc")).finish();
    assert_eq!(code, Some(0), "{errors}");
    let starts: Vec<_> = output.lines().filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(starts, ["workload", "throughput", "blocking", "round-trip", "fixed-rate"]);
}

#[test]
fn a_run_that_cannot_work_says_why() {
    for (arguments, complaint) in [
        ("--size 7", "sizes must be from 8 bytes"),
        ("--cpus 99999", "the source failed: cannot pin to CPU 99999"),
        ("--size 100000 --channel-options term-length=64k", "over the limit"),
    ] {
        let arguments = format!("{BRIEF} --route ipc --workload round-trip {arguments}");
        let (code, _, errors) = Run::start(&arguments).finish();
        assert!(code == Some(1) && errors.contains(complaint), "{code:?}: {errors}");
    }
}

#[test]
fn when_a_child_dies_the_run_fails_and_the_rest_are_ended() {
    let run = Run::start(LONG);
    let children = run.children();
    kill_process(Pid::from_raw(children[2]).unwrap(), Signal::KILL).unwrap();
    let (code, _, errors) = run.finish();
    assert_eq!(code, Some(1), "{errors}");
    assert!(children.iter().all(has_exited));
}

#[test]
fn when_the_runner_dies_its_children_clean_up_and_exit() {
    let mut run = Run::start(LONG);
    let children = run.children();
    run.runner.kill().unwrap();
    eventually("the children's exit", || children.iter().all(has_exited).then_some(()));
    assert_eq!(run.finish().0, None);
}

#[test]
fn scale_fills_every_table_and_draws_the_curves() {
    let chart = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_termline-bench"));
    command.args("scale --rounds 1 --duration 4 --size 8,3m --subscribers 3 --hosts 2".split(' '));
    let outcome = command.arg("--chart").arg(chart.path()).output().unwrap();
    assert!(outcome.status.success(), "{}", String::from_utf8_lossy(&outcome.stderr));
    let texts = [String::from_utf8(outcome.stdout).unwrap(), fs::read_to_string(chart).unwrap()];
    for (text, (part, count)) in texts.iter().zip([("/s |", 12), ("<polyline", 8)]) {
        assert_eq!(text.matches(part).count(), count, "{text}");
        assert!(!text.contains("NaN") && !text.contains("inf"), "{text}");
    }
}
