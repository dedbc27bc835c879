//! Recordings made without a driver, so that a test chooses their times and the length of their terms.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use termline_log::archive::{Archive, Settings, Timestamp};
use termline_log::{Position, SessionId, StreamId};

use super::Host;

impl Host {
    /// Adds a message for each number to the stopped recording `tape`, which holds stream 1 of `ipc`.
    pub fn write_tape(
        &self,
        term_length: usize,
        numbers: Range<u64>,
        time: impl Fn(u64) -> Timestamp,
    ) {
        let (lock, name) = (Archive::new(self.archive()).lock().unwrap(), "tape".parse().unwrap());
        let mut settings = Settings::new("ipc", StreamId(1));
        (settings.started, settings.term_length) = (false, term_length);
        lock.store_settings(&name, &settings).unwrap();
        let mut writer = lock.writer(&name, term_length).unwrap();
        for number in numbers {
            let message = number.to_string();
            writer.append(message.as_bytes(), SessionId(1), Position(0), time(number)).unwrap();
        }
        writer.close().unwrap();
    }

    pub fn tape_term(&self, number: u64) -> PathBuf {
        self.archive().join(format!("tape/{number:012}.term"))
    }

    /// Every file of `tape`, with its contents.
    pub fn tape_files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let files = fs::read_dir(self.archive().join("tape")).unwrap();
        files
            .map(|file| file.unwrap().path())
            .map(|it| (it.clone(), fs::read(it).unwrap()))
            .collect()
    }

    /// Runs a command on the archive's files, rather than by way of the driver.
    pub fn run_on_files(&self, args: &[&str]) -> super::Outcome {
        self.run(&[args, &["--archive", self.archive().to_str().unwrap()]].concat())
    }
}
