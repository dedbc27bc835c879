//! The tokens of an engine's epoll set. The low bits of a token give the kind of descriptor, and
//! the other bits give its id.

use mio::Token;

use crate::protocol::{LogId, SocketId};

const KIND_BITS: u32 = 2;
pub(super) const TIMER: Token = Token(1);
/// The rings of AF_XDP, which the engine looks at in every step.
pub(super) const RINGS: Token = Token(1 << KIND_BITS);
const SOCKET: usize = 2;
const BELL: usize = 3;

pub(super) enum Wakeup {
    Socket(SocketId),
    Bell(LogId),
    /// The timer, the rings or the mailbox. Their events only wake the engine.
    Other,
}

impl From<Token> for Wakeup {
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
