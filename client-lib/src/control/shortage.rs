//! Saying what has run out.

use std::io;

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

/// What to add to `error` if it means that descriptors have run out, and otherwise nothing.
pub fn shortage(error: &io::Error) -> String {
    match (Errno::from_io_error(error), getrlimit(Resource::Nofile).current) {
        (Some(Errno::MFILE), Some(limit)) => format!(
            "; it needs another descriptor and none of the process's {limit} is free, \
             so close streams or raise its `ulimit -n`"
        ),
        (Some(Errno::NFILE), _) => {
            "; the system has no descriptor free, so raise fs.file-max".into()
        }
        _ => String::new(),
    }
}
