//! Filling and committing the frames of a reservation.

use super::{Gather, Reservation, Writer};
use crate::commit::Site;
use crate::frame::{DATA, FIRST, HEADER_LENGTH, Head, LAST, LINE, WHOLE};

/// For longer frames than this, the processor's own prefetching is enough between two cores.
const SHORT_FRAME: usize = 512;
/// How far ahead of the tail a writer takes cache lines back from the readers: those of the frames,
/// and those of a shared log's commit marks.
const WRITE_DISTANCE: u64 = 768;
const MARK_DISTANCE: u64 = 3072;

impl Writer {
    /// Writes and commits a message of one frame, and returns the position after it.
    #[inline(always)]
    pub(super) fn write_message(&self, at: Reservation, payload: &[u8]) -> u64 {
        // SAFETY: the caller reserved a frame of this length here, and it is not committed yet.
        let fill = || unsafe { self.log.region.write(at.position + HEADER_LENGTH as u64, payload) };
        self.commit(at, WHOLE, payload.len(), fill)
    }

    /// Writes and commits a frame with up to `most` bytes of `source`.
    pub(super) fn write_fragment(
        &self,
        at: Reservation,
        source: &mut Gather,
        most: usize,
        first: u8,
    ) -> u64 {
        let length = source.remaining().min(most);
        let mut to = at.position + HEADER_LENGTH as u64;
        source.take(self.envelope(), length, |bytes| {
            // SAFETY: the caller reserved a frame of `length` here, and it is not committed yet.
            unsafe { self.log.region.write(to, bytes) };
            to += bytes.len() as u64;
        });
        self.commit(at, if source.remaining() == 0 { first | LAST } else { first }, length, || {})
    }

    /// Commits a frame once `fill` has put its payload in place.
    #[inline(always)]
    pub(super) fn commit(
        &self,
        at: Reservation,
        flags: u8,
        payload_length: usize,
        fill: impl FnOnce(),
    ) -> u64 {
        let length = HEADER_LENGTH + payload_length;
        if length <= SHORT_FRAME {
            self.prefetch_short(at.position, length);
        } else if self.for_network {
            self.log.frames().prefetch_ahead(at.position, length);
        }
        if self.is_shared() {
            self.log.region.prefetch_mark_to_write(at.position + MARK_DISTANCE);
        }
        let site = Site::new(&self.log, &self.stamp, at.position, length);
        fill();
        site.commit(Head::new(DATA, flags, length), at.sequence);
        if flags & FIRST != 0 {
            self.log.frames().index_message(at.sequence, at.position);
        }
        site.end
    }

    /// Fetches the lines that later frames of this length will need: far ahead from memory, and near
    /// ahead from the readers' caches. Otherwise the stores would wait for one line at a time.
    #[inline(always)]
    pub(super) fn prefetch_short(&self, position: u64, length: usize) {
        self.log.frames().prefetch_ahead(position, length);
        for offset in (0..length as u64).step_by(LINE) {
            self.log.region.prefetch_to_write(position + WRITE_DISTANCE + offset);
        }
    }
}
