//! Termline's memory-mapped term logs.
#![allow(dead_code)]

pub mod frame;
mod ids;
mod message;

pub use ids::{Position, Sequence, SessionId, StreamId};
pub use message::{EndReason, Loss, Message};
