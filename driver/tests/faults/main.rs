//! Crashes, pauses, shortages and misbehaving clients, on real processes.

#[path = "../support/mod.rs"]
mod support;

mod role;

mod log_file;
mod messages;
mod publishers;
mod range;
mod scribbles;
mod subscribers;
