//! Sorting messages by time in bounded memory: sorted runs go to a nameless file, and are merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use mcap::records::MessageHeader;

use super::{Bar, check_signal};
use crate::cli::Failure;

/// The bytes that are sorted in memory at a time.
pub const RUN_LENGTH: usize = 32 << 20;
/// The buffers of all runs together, during the merge.
const MERGE_BUFFERS: usize = 16 << 20;
/// A stored header is five words: the two times, the sequence, the channel and the length.
const HEADER: usize = 40;

/// Messages with equal times keep their order.
pub struct Sorter {
    file: File,
    run_length: usize,
    /// Where each run is in the file.
    runs: Vec<Range<u64>>,
    pending: Vec<u8>,
    /// The time of each pending message, and where it is.
    places: Vec<(i64, Range<usize>)>,
    count: u64,
}

impl Sorter {
    pub fn new(directory: &Path, run_length: usize) -> Result<Self, Failure> {
        let file = tempfile::tempfile_in(directory).map_err(failed)?;
        Ok(Self { file, run_length, runs: vec![], pending: vec![], places: vec![], count: 0 })
    }

    pub fn push(&mut self, header: &MessageHeader, data: &[u8]) -> Result<(), Failure> {
        let MessageHeader { channel_id, sequence, log_time, publish_time } = *header;
        let words = [log_time, publish_time, sequence.into(), channel_id.into(), data.len() as u64];
        let start = self.pending.len();
        self.pending.extend_from_slice(words.map(u64::to_le_bytes).as_flattened());
        self.pending.extend_from_slice(data);
        self.places.push((log_time as i64, start..self.pending.len()));
        self.count += 1;
        if self.pending.len() >= self.run_length { self.spill().map_err(failed) } else { Ok(()) }
    }

    fn spill(&mut self) -> io::Result<()> {
        self.places.sort_by_key(|&(time, _)| time);
        let mut out = BufWriter::with_capacity(256 << 10, &self.file);
        self.places.drain(..).try_for_each(|(_, place)| out.write_all(&self.pending[place]))?;
        let start = self.runs.last().map_or(0, |run| run.end);
        self.runs.push(start..start + self.pending.len() as u64);
        self.pending.clear();
        out.flush()
    }

    /// Gives `take` every message, in order of time.
    pub fn drain(
        mut self,
        mut take: impl FnMut(&MessageHeader, &[u8]) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        self.spill().map_err(failed)?;
        let (bar, capacity) = (Bar::new("importing", self.count), MERGE_BUFFERS / self.runs.len());
        let open = |left| BufReader::with_capacity(capacity, Run { file: &self.file, left });
        let mut runs: Vec<_> = self.runs.iter().cloned().map(open).collect();
        let mut heads = BinaryHeap::new();
        for (number, run) in runs.iter_mut().enumerate() {
            heads.extend(head(run, number).map_err(failed)?);
        }
        let mut data = self.pending;
        while let Some(Reverse((_, number, words))) = heads.pop() {
            check_signal()?;
            let [log_time, publish_time, sequence, channel, length] = words;
            let (sequence, channel_id) = (sequence as u32, channel as u16);
            data.resize(length as usize, 0);
            runs[number].read_exact(&mut data).map_err(failed)?;
            take(&MessageHeader { channel_id, sequence, log_time, publish_time }, &data)?;
            heads.extend(head(&mut runs[number], number).map_err(failed)?);
            bar.0.inc(1);
        }
        Ok(())
    }
}

/// A run's next message: its time, the run's number, and its header.
type Head = Reverse<(i64, usize, [u64; 5])>;

fn head(run: &mut BufReader<Run<'_>>, number: usize) -> io::Result<Option<Head>> {
    if run.buffer().is_empty() && run.get_ref().left.is_empty() {
        return Ok(None);
    }
    let mut words = [[0; 8]; HEADER / 8];
    run.read_exact(words.as_flattened_mut())?;
    let words = words.map(u64::from_le_bytes);
    Ok(Some(Reverse((words[0] as i64, number, words))))
}

struct Run<'a> {
    file: &'a File,
    left: Range<u64>,
}

impl Read for Run<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let length = (self.left.end - self.left.start).min(bytes.len() as u64) as usize;
        let count = self.file.read_at(&mut bytes[..length], self.left.start)?;
        self.left.start += count as u64;
        Ok(count)
    }
}

fn failed(cause: io::Error) -> Failure {
    Failure::io("sort the messages in a temporary file in the archive")(cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_runs_merge_in_time_order_and_ties_keep_theirs() {
        let mut sorter = Sorter::new(&std::env::temp_dir(), 1000).unwrap();
        let mut expected = Vec::new();
        for sequence in 0..500 {
            let log_time = u64::from(sequence) * 7919 % 31;
            let header = MessageHeader { channel_id: 3, sequence, log_time, publish_time: 9 };
            let data = vec![sequence as u8; sequence as usize % 50];
            sorter.push(&header, &data).unwrap();
            expected.push((header, data));
        }
        assert!(sorter.runs.len() > 10);
        expected.sort_by_key(|(header, _)| header.log_time);
        let mut found = Vec::new();
        let take = |header: &MessageHeader, data: &[u8]| {
            found.push((*header, data.to_vec()));
            Ok(())
        };
        sorter.drain(take).unwrap();
        assert_eq!(found, expected);
    }
}
