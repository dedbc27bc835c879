//! Making and opening log files.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{FallocateFlags, OFlags, fallocate, fstatvfs};
use rustix::io::{Errno, retry_on_intr};

use crate::params::IDENTITY_LENGTH;
use crate::region::Region;
use crate::{Bell, Log, LogError, LogParams};

impl Log {
    /// Makes a log at `path` with the permission bits `mode`. `source` says where the messages come
    /// from. All pages are reserved now, so that writing to the log cannot raise SIGBUS.
    ///
    /// # Errors
    /// When a setting is out of range, the path exists, or space or descriptors have run out.
    /// No file is left behind.
    pub fn create(
        path: &Path,
        params: LogParams,
        source: &str,
        mode: u32,
    ) -> Result<Self, LogError> {
        params.validate()?;
        let bell = Bell::new()?;
        let file = options().create_new(true).mode(0o600).open(path)?;
        let build = || {
            reserve(&file, params.file_length() as u64)?;
            let log = Self::over(Region::map(&file, &params)?, params, Some(bell)).initialised();
            // The identity is written last, so that a half-made log cannot be opened.
            let at = params.file_length() - IDENTITY_LENGTH;
            file.write_all_at(&params.encode(source), at as u64)?;
            file.set_permissions(Permissions::from_mode(mode))?;
            Ok(log)
        };
        build().inspect_err(|_| {
            // The first error is the one to report.
            let _ = fs::remove_file(path);
        })
    }

    /// Maps the log at `path`, whose creator gave out `bell`.
    ///
    /// # Errors
    /// When the file cannot be opened, or is not a log of a known format version.
    pub fn open(path: &Path, bell: Bell) -> Result<Self, LogError> {
        let file = options().open(path)?;
        let length = file.metadata()?.len();
        let at = length.checked_sub(IDENTITY_LENGTH as u64).ok_or(LogError::NotALog)?;
        let mut identity = [0; IDENTITY_LENGTH];
        file.read_exact_at(&mut identity, at)?;
        let params = LogParams::decode(&identity)?;
        if params.file_length() as u64 != length {
            return Err(LogError::NotALog);
        }
        Ok(Self::over(Region::map(&file, &params)?, params, Some(bell)))
    }
}

fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).custom_flags(OFlags::NOFOLLOW.bits() as i32);
    options
}

fn reserve(file: &File, needed: u64) -> Result<(), LogError> {
    match retry_on_intr(|| fallocate(file, FallocateFlags::empty(), 0, needed)) {
        Ok(()) => {}
        Err(Errno::NOSPC | Errno::DQUOT) => {
            file.set_len(0)?;
            let space = fstatvfs(file).map_err(io::Error::from)?;
            return Err(LogError::NoSpace { needed, free: space.f_bavail * space.f_frsize });
        }
        Err(Errno::OPNOTSUPP) => {
            io::copy(&mut io::Read::take(io::repeat(0), needed), &mut &*file)?;
        }
        Err(error) => return Err(io::Error::from(error).into()),
    }
    Ok(())
}
