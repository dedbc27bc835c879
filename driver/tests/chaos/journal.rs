//! What the clients of a stream did, in a file that outlives them.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::message::Writer;

#[derive(Serialize, Deserialize)]
pub enum Entry {
    /// A flush succeeded, and these messages were sent since the one before.
    Confirmed(Writer, Range<u64>),
    /// A publication was closed after so many messages.
    Closed(Writer, u64),
    /// A subscriber has this message.
    Got(Writer, u64),
    /// A subscriber saw the session close, and knows of so many messages, taken or lost.
    SawClose(Writer, u64),
    Loss,
    BrokenSession,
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
