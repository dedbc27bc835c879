//! An engine's epoll set. The low bits of a token say what it stands for, and the rest which one.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use crate::protocol::{LogId, SocketId};

const KIND_BITS: u32 = 2;
pub(super) const TIMER: Token = Token(1);
const SOCKET: usize = 2;
const BELL: usize = 3;

pub(super) enum Source {
    Socket(SocketId),
    Bell(LogId),
    /// The timer or the mailbox, which only end a sleep.
    Other,
}

impl From<Token> for Source {
    fn from(Token(token): Token) -> Self {
        match token % (1 << KIND_BITS) {
            SOCKET => Self::Socket(SocketId((token >> KIND_BITS) as u32)),
            BELL => Self::Bell(LogId((token >> KIND_BITS) as u64)),
            _ => Self::Other,
        }
    }
}

pub(super) fn socket_token(id: SocketId) -> Token {
    Token((id.0 as usize) << KIND_BITS | SOCKET)
}

pub(super) fn bell_token(log: LogId) -> Token {
    Token((log.0 as usize) << KIND_BITS | BELL)
}

pub(super) fn watch(registry: &Registry, source: impl AsFd, token: Token) -> io::Result<()> {
    registry.register(&mut SourceFd(&source.as_fd().as_raw_fd()), token, Interest::READABLE)
}

pub(super) fn unwatch(registry: &Registry, source: impl AsFd) {
    // It fails only if the source was not in the set.
    let _ = registry.deregister(&mut SourceFd(&source.as_fd().as_raw_fd()));
}
