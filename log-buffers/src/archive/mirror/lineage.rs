//! The file in which a driver keeps what it knows of a recording's other copies.

use rustix::fs::OFlags;

use crate::archive::folder::Folder;
use crate::archive::format::PLAIN_VERSION;
use crate::archive::format::block::{self, Magic};
use crate::archive::{Archive, ArchiveError, ArchiveLock, RecordingName, Result, Settings};

const FILE: &str = "lineage";
const DRAFT: &str = "lineage.new";
const MAGIC: Magic = *b"TERMMIRR";
const MAX_BODY: usize = 1 << 20;

impl Archive {
    /// The body of a recording's lineage, if it has ever been mirrored or been a mirror.
    ///
    /// # Errors
    /// As [`Archive::reader`], or when the file is damaged.
    pub fn lineage(&self, name: &RecordingName) -> Result<Option<Vec<u8>>> {
        let Some(file) = self.folder(name)?.read(FILE)? else { return Ok(None) };
        let mut bytes = file.read_vec(0, block::LENGTH + MAX_BODY)?;
        let body = bytes.split_off(block::LENGTH.min(bytes.len()));
        match (block::decode(MAGIC, &bytes), block::other_version(MAGIC, &bytes)) {
            (Some((PLAIN_VERSION, [sum, ..])), _) if sum == checksum(&body) => Ok(Some(body)),
            (Some((found @ 2.., _)), _) | (_, Some(found)) => {
                Err(ArchiveError::Version { file: file.path, found })
            }
            _ => Err(ArchiveError::mirroring(
                name,
                format_args!(
                    "has a damaged {:?}; remove that file only if no other node records it",
                    file.path
                ),
            )),
        }
    }
}

impl ArchiveLock {
    /// Replaces a recording's lineage in one durable step. The settings are first given a version
    /// that is refused by releases that know no lineage.
    ///
    /// # Errors
    /// When the body is over 1 MiB, or a file cannot be written. The old lineage then stays.
    pub fn store_lineage(&self, name: &RecordingName, body: &[u8]) -> Result<()> {
        if body.len() > MAX_BODY {
            let problem =
                format!("cannot have a lineage of {} bytes; the limit is {MAX_BODY}", body.len());
            return Err(ArchiveError::mirroring(name, problem));
        }
        let (folder, _storing) = (self.create(name)?, self.storing());
        if !has_lineage(&folder)?
            && let Some(settings) = Settings::load(&folder)?
        {
            settings.store(&folder, true)?;
        }
        let head = block::encode(MAGIC, PLAIN_VERSION, [checksum(body), 0, 0, 0, 0, 0]);
        let draft = folder.file(DRAFT, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?;
        draft.write(&[&head, body].concat(), 0)?;
        draft.sync()?;
        folder.rename(DRAFT, FILE)?;
        folder.sync()
    }
}

pub fn has_lineage(folder: &Folder) -> Result<bool> {
    Ok(folder.read(FILE)?.is_some())
}

fn checksum(body: &[u8]) -> u64 {
    crc32fast::hash(body).into()
}
