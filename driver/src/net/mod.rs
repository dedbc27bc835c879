//! Running the protocol on real sockets.

mod engine;
mod hot;
mod outside;
mod recv;
mod send;
mod socket;
mod sys;
mod tokens;

pub(crate) use engine::{Engine, EngineHandle, Order, Report};
pub(crate) use socket::{Role, Socket, SocketSpec, Tuning};
pub(crate) use sys::peer_pid;
