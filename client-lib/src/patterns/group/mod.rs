//! Groups: members on one host or across a mesh, whose messages come in FIFO, causal or total order.
//!
//! ```
//! # let _sandbox = termline_doctests::Sandbox::start();
//! use std::time::Duration;
//! use termline_client::Client;
//! use termline_client::group::{Group, GroupEvent, Order, To};
//!
//! let timeout = Duration::from_secs(5);
//! let group = Group::join(&Client::connect()?, "prices", Order::Total, timeout)?;
//! group.send(To::All, b"hello", timeout)?;
//! if let GroupEvent::Message(message) = group.recv(timeout)? {
//!     println!("{}: {:?}", message.from, message.payload);
//! }
//! group.leave(timeout)?;
//! # Ok::<(), termline_client::Error>(())
//! ```

mod brakes;
pub(crate) mod frames;
mod inbox;
mod join;
mod member;
pub(crate) mod member_list;
mod ordering;
mod peers;
#[cfg(test)]
mod simulation;
mod state;
mod streams;
mod tracker;
mod types;
pub(crate) mod wire;

pub use join::GroupOptions;
pub use member::Group;
pub use types::{GroupError, GroupEvent, GroupMessage, Member, MemberId, Order, To};
