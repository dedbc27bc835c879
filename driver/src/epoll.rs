//! Adding any descriptor to an epoll set, and removing it.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

pub(crate) fn watch(registry: &Registry, source: impl AsFd, token: Token) -> io::Result<()> {
    registry.register(&mut SourceFd(&source.as_fd().as_raw_fd()), token, Interest::READABLE)
}

pub(crate) fn unwatch(registry: &Registry, source: impl AsFd) {
    // It fails only if the source was not in the set.
    let _ = registry.deregister(&mut SourceFd(&source.as_fd().as_raw_fd()));
}
