//! A read-only view of the frames in a term file that may still be growing.

use std::io::{self, ErrorKind};
use std::ops::Range;

use memmap2::{Advice, MmapOptions, MmapRaw};
use rustix::io::Errno;

use super::Result;
use super::folder::NamedFile;
use super::format::header::FRAMES_START;

/// Extra address space that is mapped past the end of the file, so that growth seldom needs a new
/// mapping.
const HEADROOM: usize = 64 << 20;
/// How much is faulted in by one call.
const READ_AHEAD: usize = 256 << 10;

#[derive(Debug)]
pub struct Mapping {
    pub file: NamedFile,
    map: MmapRaw,
    /// The file's length at the last refresh. It never exceeds the mapping's length.
    length: usize,
    loaded: Range<usize>,
    /// The loaded bytes of a file that is read with direct I/O. Such a file's mapping is unused.
    copy: Vec<u8>,
}

impl Mapping {
    pub fn new(file: NamedFile) -> Result<Self> {
        let length = file.length()?;
        Ok(Self { map: map(&file, length)?, file, length, loaded: 0..0, copy: Vec::new() })
    }

    #[inline]
    pub fn length(&self) -> usize {
        self.length
    }

    /// Makes bytes that have been appended to the file visible.
    pub fn refresh(&mut self) -> Result<()> {
        let length = self.file.length()?;
        if length > self.map.len() {
            (self.map, self.loaded) = (map(&self.file, length)?, 0..0);
        }
        self.length = length;
        Ok(())
    }

    /// The bytes of `range`, which are first read in from the disk. Reading ahead saves page
    /// faults. It also turns a bad sector or a truncated file into an error, where a page fault
    /// would raise SIGBUS.
    #[inline]
    pub fn load(&mut self, range: Range<usize>) -> Result<&[u8]> {
        if range.start < self.loaded.start || range.end > self.loaded.end {
            self.populate(range.start..range.end.max(range.start + READ_AHEAD).min(self.length))?;
        }
        Ok(self.bytes(range))
    }

    #[cold]
    fn populate(&mut self, range: Range<usize>) -> Result<()> {
        if self.file.direct {
            let copy = self.file.read_vec(range.start, range.len())?;
            if copy.len() < range.len() {
                return Err(self.file.error("read", io::Error::other("it was cut while in use")));
            }
            (self.copy, self.loaded) = (copy, range);
            return Ok(());
        }
        match self.map.advise_range(Advice::PopulateRead, range.start, range.len()) {
            Ok(()) => {}
            // Linux before 5.14 lacks the call; the pages are then faulted in as they are touched.
            Err(cause) if cause.kind() == ErrorKind::InvalidInput => {}
            Err(cause) if Errno::from_io_error(&cause) == Some(Errno::FAULT) => {
                let cause = io::Error::other("the disk failed, or the file was cut while in use");
                return Err(self.file.error("read", cause));
            }
            Err(cause) => return Err(self.file.error("read", cause)),
        }
        self.loaded = range;
        Ok(())
    }

    /// # Panics
    /// If `range` is not between the header and [`Mapping::length`], or if the file is read
    /// directly and `range` is not within the range that was loaded last.
    #[inline]
    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        assert!(FRAMES_START <= range.start && range.start <= range.end);
        assert!(range.end <= self.length);
        if self.file.direct {
            return &self.copy[range.start - self.loaded.start..][..range.len()];
        }
        // SAFETY: the range is within `length`, so within both the mapping and the file, and the
        // mapping is replaced only through `&mut self`. The bytes do not change: past the header,
        // writers only append, and the kernel raises a file's length after it has copied the data
        // in. Other programs that can write the archive are trusted not to.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().add(range.start), range.len()) }
    }
}

fn map(file: &NamedFile, length: usize) -> Result<MmapRaw> {
    let mapped = MmapOptions::new().len(length + HEADROOM).map_raw_read_only(&file.file);
    mapped.map_err(|cause| file.error("map", cause))
}
