//! The models, a module for each protocol.

#![cfg(loom)]

mod commit;
mod droppable;
mod guests;
mod join;
mod latest;
mod queue;
mod repair;
mod reuse;
mod wake;
