//! Types the commands of `docs/tutorial.md` into one shell for each host, and compares what the
//! shells print with what the page shows.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::path::Path;

use rustix::process::{Pid, kill_process_group};

use crate::support::{Process, Signal, free_address};

#[test]
fn the_tutorial_prints_what_it_shows() {
    let scratch = tempfile::tempdir().unwrap();
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/tutorial.md");
    // Other tests and drivers may be running, so the directories and addresses are the test's own.
    let page = std::fs::read_to_string(page)
        .unwrap()
        .replace("/dev/shm", scratch.path().to_str().unwrap())
        .replace("127.0.0.1:7000", &free_address().to_string())
        .replace("127.0.0.2:7000", &free_address().to_string());

    let mut terminals = BTreeMap::new();
    for step in steps(&page) {
        let open = || Terminal::open(&scratch.path().join(step.host));
        terminals.entry(step.host).or_insert_with(open).run(&step);
    }
    assert_eq!(terminals.len(), 2, "the page has commands for two hosts");
}

/// A command on the page, and the lines shown after it.
struct Step<'a> {
    host: &'a str,
    command: &'a str,
    output: Vec<&'a str>,
}

/// The steps in the page's `console` blocks, where a command follows the prompt `a$` or `b$`.
fn steps(page: &str) -> Vec<Step<'_>> {
    let blocks = page.split("```").filter_map(|block| block.strip_prefix("console\n"));
    let mut steps = Vec::new();
    for line in blocks.flat_map(str::lines) {
        match line.split_once("$ ") {
            Some((host @ ("a" | "b"), command)) => {
                steps.push(Step { host, command, output: Vec::new() });
            }
            _ => steps.last_mut().expect("a command before any output").output.push(line),
        }
    }
    steps
}

/// A shell in a process group of its own, so that its background jobs end with it.
struct Terminal {
    shell: Process,
    commands_run: usize,
    /// All the lines that the page has shown for this terminal so far.
    shown: Vec<String>,
}

impl Terminal {
    fn open(dir: &Path) -> Self {
        std::fs::create_dir(dir).unwrap();
        let programs = Path::new(env!("CARGO_BIN_EXE_termline")).parent().unwrap();
        let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
        let mut bash = Process::command("bash");
        bash.args(["-o", "pipefail"]).current_dir(dir).process_group(0);
        bash.env_clear().env("PATH", path).env("HOME", dir);
        Self { shell: Process::spawn(&mut bash), commands_run: 0, shown: Vec::new() }
    }

    /// Runs the step's command, and checks that it succeeds and prints the step's output.
    fn run(&mut self, Step { command, output, .. }: &Step) {
        self.commands_run += 1;
        let label = format!("status of command {}:", self.commands_run);
        self.shell.write(format!("{{ {command}\n}} 2>&1; echo \"{label} $?\" >&2\n"));
        let status = self.shell.wait_for_note(&label);

        self.shown.extend(output.iter().map(ToString::to_string));
        self.shell.wait_for_output(|bytes| {
            let text = String::from_utf8_lossy(bytes);
            assert_eq!(status, format!("{label} 0"), "`{command}` failed after:\n{text}");
            let lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
            let printed: Vec<_> = lines.filter(|line| !depends_on_the_machine(line)).collect();
            let complete = printed.len() >= self.shown.len();
            assert!(
                !complete || printed == self.shown,
                "after `{command}`, the output is:\n{text}"
            );
            complete
        });
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let group = Pid::from_raw(self.shell.id().cast_signed()).unwrap();
        // The shell has not been reaped yet, so the group exists and is still this test's.
        kill_process_group(group, Signal::KILL).unwrap();
    }
}

/// Whether the line is a note that only some runs print: a publisher's wait for its receiver, or
/// an entry in the driver's log, such as the warning about small socket buffers.
fn depends_on_the_machine(line: &str) -> bool {
    line.starts_with("waiting for ")
        || matches!(line.split_whitespace().nth(1), Some("INFO" | "WARN"))
}
