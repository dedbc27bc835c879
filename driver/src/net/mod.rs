//! Running the protocol on real sockets.

mod engine;
mod io;
mod meter;
mod polled;
mod recv;
mod send;
mod socket;
mod sys;
mod tokens;

pub(crate) use engine::{Engine, EngineCommand, EngineEvent, EngineHandle};
pub(crate) use socket::{Direction, Membership, Socket, SocketSpec, Tuning};
pub(crate) use sys::peer_pid;
