//! Making an earlier writer's data durable, even if that writer's sync failed.
//!
//! When Linux fails to write a page, it marks the page clean and reports the error to one sync. The
//! page can still be read, and later syncs succeed without writing it. This module therefore writes
//! the bytes again.
//!
//! On ext4 rewriting is not enough: the blocks stay marked as unwritten, and read as zeros once the
//! cache is gone. The disk is therefore compared with the cache, and a file that differs is
//! replaced by a copy.

use rustix::fs::OFlags;

use super::Result;
use super::folder::{BLOCK, Folder, NamedFile};

const CHUNK: usize = 16 * BLOCK;
const DRAFT: &str = "copy.new";

/// Makes a file durable from `offset` on. The name may refer to a new file afterwards. Readers of
/// the old file see the same bytes.
pub fn rewrite(folder: &Folder, name: &str, offset: usize) -> Result<()> {
    let (file, start) = (folder.file(name, OFlags::RDWR)?, offset - offset % BLOCK);
    copy(&file, &file, start)?;
    // The sync may report an old failure. If the disk is still failing, the copy reports that.
    if file.sync().is_ok() && is_on_disk(folder, name, &file, start)? {
        return Ok(());
    }
    let draft = folder.file(DRAFT, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?;
    if let Err(error) = copy(&file, &draft, 0).and_then(|()| draft.sync()) {
        // A leftover draft only takes space, until the next attempt replaces it.
        let _ = folder.remove(DRAFT);
        return Err(error);
    }
    folder.rename(DRAFT, name)?;
    folder.sync()
}

fn copy(from: &NamedFile, to: &NamedFile, start: usize) -> Result<()> {
    (start..from.length()?)
        .step_by(CHUNK)
        .try_for_each(|at| to.write(&from.read_vec(at, CHUNK)?, at))
}

/// Whether the disk has the cached bytes from `start` on. Without direct I/O, the sync is trusted.
fn is_on_disk(folder: &Folder, name: &str, cached: &NamedFile, start: usize) -> Result<bool> {
    let Some(direct) = folder.open_direct(name)? else { return Ok(true) };
    for at in (start..cached.length()?).step_by(CHUNK) {
        let expected = cached.read_vec(at, CHUNK)?;
        if !direct.read_vec(at, CHUNK).is_ok_and(|found| found == expected) {
            return Ok(false);
        }
    }
    Ok(true)
}
