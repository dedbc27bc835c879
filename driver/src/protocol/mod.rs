//! The UDP protocol, without I/O. Datagrams, commands and the time go in, and datagrams and events
//! come out. `net` runs it on real sockets, and the simulator on virtual ones.
//!
//! Each layer uses only those below it:
//!
//! | Layer | Holds |
//! |---|---|
//! | `transport` | one thread's instance of the protocol. It dispatches to the next two |
//! | `mesh` | links, routes, exactly-once datagrams, and circuits that relay streams |
//! | `stream` | senders and receivers of one session over one path |
//! | `wire`, `path`, `context` | the frames, where they go, and what every layer works with |

mod context;
mod deadlines;
pub(crate) mod mesh;
mod path;
mod rtt;
mod secret;
mod stream;
mod time;
mod transport;
pub(crate) mod wire;

use context::Context;
pub(crate) use context::{Event, LogId, NetworkLog, Offer, Outcome, PathReport, Token};
pub(crate) use path::{Key, MAX_DATAGRAMS, MAX_RUN, MAX_RUN_BYTES, Part, Peer, SocketId, Wire};
pub(crate) use stream::{Destinations, EndpointConfig, ImageConfig, SenderConfig};
pub(crate) use time::Time;
pub(crate) use transport::{Command, Transport};
