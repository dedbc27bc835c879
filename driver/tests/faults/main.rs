//! Crashes, pauses, shortages and misbehaving clients, on real processes.

#[path = "../support/mod.rs"]
mod support;

mod role;

mod publishers;
