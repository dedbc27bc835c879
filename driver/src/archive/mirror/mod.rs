//! Mirrors: copies of a recording on other nodes. `docs/mirrors.md` describes the protocol.
//!
//! The mirror's node calls the recording's node, whose service sends it the term files. Every
//! thread here may wait for the disk or the network. They share only the table in [`Mirrors`].

mod call;
mod copies;
mod follower;
mod herald;
mod lineage;
mod places;
mod source;
mod table;
mod wire;

pub(super) use copies::{Copies, Held};
pub(super) use follower::{Follower, Progress};
pub(crate) use herald::run as run_herald;
pub use lineage::stored_mirroring;
pub(crate) use source::{listen, serve};
pub(super) use table::Undo;
pub(crate) use table::{Mirrors, Notice};
