//! Running the protocol on real sockets.

mod engine;
mod io;
mod meter;
mod netlink;
mod overflow;
mod polled;
mod recv;
mod route;
mod send;
mod send_batch;
mod socket;
mod sys;
mod tokens;
pub(crate) mod xdp;

pub(crate) use engine::{Engine, EngineCommand, EngineEvent, EngineHandle};
pub(crate) use netlink::ChangeNotices;
pub(crate) use route::{Attachment, device_index, is_outage};
pub(crate) use socket::{Direction, Membership, Socket, SocketSpec, Tuning};
pub(crate) use sys::peer_pid;
