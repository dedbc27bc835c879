//! `termline archive verify`.

use serde::Serialize;
use termline_log::archive::{Archive, ArchiveError, Finding, RecordingName, Report};

use super::ArchiveFailure;
use crate::cli::Failure;
use crate::cli::console::{counted, escaped, print, print_json};

/// The verdict on one recording, with the field names of `--json`.
const REWRITE: &str = "mend the disk, then run `termline record stop NAME` to write the messages again before a reboot";

#[derive(Default, Serialize)]
struct Verdict {
    name: String,
    ok: bool,
    /// How many messages are intact.
    messages: u64,
    findings: Vec<Problem>,
    unlisted: u64,
    /// Whether the page cache was checked rather than the disk.
    cached: bool,
}

#[derive(Default, Serialize)]
struct Problem {
    kind: &'static str,
    text: String,
    file: Option<String>,
    offset: Option<u64>,
    first_sequence: Option<u64>,
    next_sequence: Option<u64>,
}

pub fn run(archive: &Archive, names: &[RecordingName], json: bool) -> Result<(), Failure> {
    let mut verdicts = Vec::new();
    // The exit status is the verdict, so a closed pipe must not turn it into success.
    let unless_closed = |printed| match printed {
        Err(Failure::ClosedPipe) => Ok(()),
        other => other,
    };
    for name in names {
        let verdict = Verdict::of(archive, name);
        if !json {
            unless_closed(print(&verdict.text()))?;
        }
        verdicts.push(verdict);
    }
    if json {
        unless_closed(print_json(&verdicts))?;
    }
    verdicts.retain(|verdict| !verdict.ok);
    let found = |kind| verdicts.iter().flat_map(|it| &it.findings).any(|it| it.kind == kind);
    let mut problems = verdicts.iter().flat_map(|verdict| &verdict.findings);
    let unreadable = problems.find(|problem| problem.kind == "unreadable");
    let remedy = if verdicts.is_empty() {
        return Ok(());
    } else if found("damage") {
        "restore the files from a copy, or read the rest with `termline replay --skip-damage`"
    } else if found("unstored") {
        REWRITE
    } else if let Some(problem) = unreadable {
        &problem.text
    } else if found("index") || found("header") {
        "no message is lost, and `termline archive reindex NAME` rebuilds indexes and headers"
    } else {
        "every whole message can be replayed, and starting the recording again mends the rest"
    };
    let names = verdicts.iter().map(|verdict| verdict.name.clone()).collect();
    Err(ArchiveFailure::Unsound { names, remedy: remedy.into() }.into())
}

impl Verdict {
    fn of(archive: &Archive, recording: &RecordingName) -> Self {
        let name = recording.to_string();
        match archive.verify(recording) {
            Ok(Report { messages, findings, unlisted, cached, .. }) => {
                let findings = Vec::from_iter(findings.iter().map(Problem::of));
                Self { name, ok: findings.is_empty(), messages, findings, unlisted, cached }
            }
            Err(error) => {
                let mut text = error.to_string();
                // After a failed write, some kernels refuse to read any of that file from the disk.
                if matches!(&error, ArchiveError::Io { cause, .. } if cause.raw_os_error() == Some(libc::EIO))
                {
                    text += &format!("; if a sync has failed, {REWRITE}");
                }
                let problem = Problem { kind: "unreadable", text, ..Problem::default() };
                Self { name, findings: vec![problem], ..Self::default() }
            }
        }
    }

    fn text(&self) -> String {
        let problems = self.findings.len() as u64 + self.unlisted;
        let state = if self.ok { "ok".into() } else { counted(problems, "problem") };
        let intact = counted(self.messages, "intact message");
        let mut text = format!("{}: {state}, {intact}\n", self.name);
        for problem in &self.findings {
            text += &format!("  {}\n", escaped(&problem.text));
        }
        if self.unlisted > 0 {
            text += &format!("  and {} more\n", self.unlisted);
        }
        if self.cached {
            text += "  read through the page cache, as the file system has no direct I/O\n";
        }
        text
    }
}

impl Problem {
    fn of(finding: &Finding) -> Self {
        let (kind, file, damage) = match finding {
            Finding::Damage(damage) => ("damage", Some(&damage.file), Some(damage)),
            Finding::Torn { file, .. } => ("torn", Some(file), None),
            Finding::Header(file) => ("header", Some(file), None),
            Finding::Index(file) => ("index", Some(file), None),
            Finding::Bookkeeping(file) => ("bookkeeping", Some(file), None),
            Finding::Unstored(_) => ("unstored", None, None),
            _ => ("other", None, None),
        };
        let messages = match finding {
            Finding::Unstored(messages) => Some(messages),
            _ => damage.map(|damage| &damage.messages),
        };
        Self {
            kind,
            text: finding.to_string(),
            file: file.map(|file| file.to_string_lossy().into_owned()),
            offset: damage.map(|damage| damage.offset),
            first_sequence: messages.map(|messages| messages.start.0),
            next_sequence: messages.map(|messages| messages.end.0),
        }
    }
}
