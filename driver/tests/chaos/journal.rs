//! What the clients of a stream got and were told, in a file that outlives them.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::message::{Reader, Run, Writer};

#[derive(Serialize, Deserialize)]
pub enum Entry {
    /// A reader has this message.
    Got(Reader, Writer, u64),
    /// As `Got`, and the reader was told that it may be a repeat.
    GotAgain(Reader, Writer, u64),
    /// A reader has come past this message, whose topic it did not ask for.
    Passed(Reader, Writer, u64),
    /// A reader has this message as a retained value.
    Retained(Reader, Writer, u64),
    /// A `replay` printed this message for the recording's sequence that comes last.
    Replayed(Reader, Writer, u64, u64),
    /// A `replay` warned just before this sequence.
    Warned(Reader, u64),
    Loss,
    BrokenSession,

    /// A writer was told that each of these messages has reached so many readers.
    Confirmed(Writer, Range<u64>, usize),
    /// A writer was told that so many readers have all of these messages.
    Whole(Writer, Range<u64>, usize),
    /// A writer was told that these messages were not sent.
    Unsent(Writer, Range<u64>),
    /// A command ended early and did not say how far it got, so it must have sent nothing.
    Mute(Writer),
    /// A subscriber saw the session close, and knows of so many messages, taken or lost.
    SawClose(Writer, u64),
    /// A reader saw a writer's end, and heard of no loss that a confirmed message could be part of.
    Outlived(Reader, Writer),

    /// A writer is about to look for its queue.
    Began(Writer),
    /// A writer has sent so many messages, and will send no more.
    Closed(Writer, u64),
    /// The queue's driver has stopped, and what waited in the queue is gone.
    QueueLost,
    /// A command's arguments, status and last notes, for the report of a failure.
    Ended(Run, String),
    /// A script found that its command broke the rule that is named, with the details.
    Broke(Run, String, String),
}

pub struct Journal(File);

impl Journal {
    pub fn open(path: &Path) -> Self {
        Self(File::options().create(true).append(true).open(path).unwrap())
    }

    /// Appends with one system call. A kill can still cut that short where it crosses a page, so
    /// the line break comes first, and a torn entry spoils no other.
    pub fn add(&mut self, entry: Entry) {
        let line = format!("\n{}", serde_json::to_string(&entry).unwrap());
        self.0.write_all(line.as_bytes()).unwrap();
    }

    pub fn read(path: &Path) -> impl Iterator<Item = Entry> {
        let lines = BufReader::new(File::open(path).unwrap()).lines();
        lines.filter_map(|line| match serde_json::from_str(&line.unwrap()) {
            Err(torn) if torn.is_eof() => None,
            entry => Some(entry.unwrap()),
        })
    }
}
