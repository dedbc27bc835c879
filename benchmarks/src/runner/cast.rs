//! The runner's end: the child processes of one run.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::{NOTE_PREFIX, Note, Order, Part, SCRIPT_VARIABLE, STEP, Script};
use crate::Result;
use crate::harness::Tally;

/// A child's note, or none when its output has closed.
type News = (Part, Option<Note>);

/// The children of a run. Dropping it kills those that are left.
pub(super) struct Cast {
    children: Vec<(Part, Child)>,
    sender: Sender<News>,
    news: Receiver<News>,
}

impl Cast {
    pub fn new() -> Self {
        let (sender, news) = channel();
        Self { children: Vec::new(), sender, news }
    }

    pub fn start(&mut self, script: &Script<impl Serialize>) -> Result<()> {
        // In a group of its own it outlives a Ctrl-C for long enough to remove the run's files.
        let mut child = Command::new(std::env::current_exe()?)
            .env(SCRIPT_VARIABLE, serde_json::to_string(script)?)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let output = child.stdout.take().expect("it was piped");
        let (part, sender) = (script.part, self.sender.clone());
        self.children.push((part, child));
        thread::Builder::new().spawn(move || listen(part, output, &sender))?;
        Ok(())
    }

    pub fn id(&mut self, part: Part) -> u32 {
        self.child(part).id()
    }

    pub fn tell(&mut self, part: Part, order: &Order) {
        let line = serde_json::to_string(order).expect("an order is plain data") + "\n";
        // If the child has gone, its closed output brings the better report.
        let _ = self.child(part).stdin.as_mut().expect("it was piped").write_all(line.as_bytes());
    }

    pub fn await_ready(&mut self, parts: &[Part]) -> Result<()> {
        self.await_each(parts, "get ready", STEP, |_, note| matches!(note, Some(Note::Ready)))
    }

    /// The tallies of the source and the sink.
    pub fn await_tallies(&mut self, limit: Duration) -> Result<(Tally, Tally)> {
        let (mut source, mut sink) = (None, None);
        self.await_each(&[Part::Source, Part::Sink], "finish", limit, |part, note| {
            let Some(Note::Done(tally)) = note else { return false };
            *(if part == Part::Source { &mut source } else { &mut sink }) = Some(tally);
            true
        })?;
        Ok(source.zip(sink).expect("both were awaited"))
    }

    pub fn stop(&mut self, parts: &[Part]) -> Result<()> {
        parts.iter().for_each(|&part| self.tell(part, &Order::Stop));
        self.await_each(parts, "stop", STEP, |_, note| note.is_none())
    }

    /// Waits for news from each of `parts` that `accept` takes, and passes on what the sides say
    /// to each other. Any other news is an error.
    fn await_each(
        &mut self,
        parts: &[Part],
        goal: &str,
        limit: Duration,
        mut accept: impl FnMut(Part, Option<Note>) -> bool,
    ) -> Result<()> {
        let (mut pending, deadline) = (parts.to_vec(), Instant::now() + limit);
        while let Some(late) = pending.first() {
            let news = self.news.recv_timeout(deadline.saturating_duration_since(Instant::now()));
            let (part, note) = news.map_err(|_| format!("{late} did not {goal} in {limit:?}"))?;
            match note {
                Some(Note::Failed(error)) => return Err(format!("{part} failed: {error}").into()),
                Some(Note::ToPeer(text)) => {
                    let peer = if part == Part::Source { Part::Sink } else { Part::Source };
                    self.tell(peer, &Order::FromPeer(text));
                }
                None if !self.reap(part, deadline)?.success() => {
                    return Err(format!("{part} died ({})", self.reap(part, deadline)?).into());
                }
                note => {
                    if !pending.contains(&part) || !accept(part, note) {
                        return Err(format!("{part} ended or spoke out of turn").into());
                    }
                    pending.retain(|&other| other != part);
                }
            }
        }
        Ok(())
    }

    /// The status of a child that has closed its output, and so is about to have one.
    fn reap(&mut self, part: Part, deadline: Instant) -> Result<ExitStatus> {
        loop {
            match self.child(part).try_wait()? {
                Some(status) => return Ok(status),
                None if Instant::now() < deadline => thread::sleep(Duration::from_millis(1)),
                None => return Err(format!("{part} closed its output but did not exit").into()),
            }
        }
    }

    fn child(&mut self, part: Part) -> &mut Child {
        &mut self.children.iter_mut().find(|(own, _)| *own == part).expect("it was started").1
    }
}

fn listen(part: Part, output: ChildStdout, sender: &Sender<News>) {
    for line in BufReader::new(output).split(b'\n').map_while(std::io::Result::ok) {
        match line.strip_prefix(NOTE_PREFIX.as_bytes()).map(serde_json::from_slice) {
            Some(Ok(note)) => drop(sender.send((part, Some(note)))),
            _ => eprintln!("{part}: {}", String::from_utf8_lossy(&line)),
        }
    }
    // Nobody listens once the run is over.
    let _ = sender.send((part, None));
}

impl Drop for Cast {
    fn drop(&mut self) {
        for (_, child) in self.children.iter_mut().rev() {
            // Both do nothing to a child that has been waited for.
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
