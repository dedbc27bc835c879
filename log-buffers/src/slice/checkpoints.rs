//! Finding the frame around a position. Frames can only be walked forwards, so the walk starts at
//! a nearby position where a frame is known to start.

use crate::LogParams;

/// The log is divided into this many blocks.
const BLOCKS: usize = 256;

/// For each block of a log, a position in it at which a frame has been seen to start.
#[derive(Clone)]
pub(crate) struct Checkpoints {
    starts: Box<[u64; BLOCKS]>,
    /// The base-2 logarithm of a block's length.
    shift: u32,
}

impl Checkpoints {
    pub fn new(params: &LogParams) -> Self {
        Self { starts: Box::new([0; BLOCKS]), shift: (params.capacity() / BLOCKS).max(1).ilog2() }
    }

    /// Notes that a frame starts at `position`.
    #[inline]
    pub fn insert(&mut self, position: u64) {
        self.starts[(position >> self.shift) as usize % BLOCKS] = position;
    }

    /// The last known start of a frame from `first` to `position`. A frame starts at `first`, which
    /// is in the same term as `position`.
    pub fn before(&self, first: u64, position: u64) -> u64 {
        let blocks = (first >> self.shift..=position >> self.shift).rev();
        let mut starts = blocks.map(|block| self.starts[block as usize % BLOCKS]);
        // An entry from an earlier pass through the log is below `first`.
        starts.find(|start| (first..=position).contains(start)).unwrap_or(first)
    }
}
