//! Crashes, pauses, shortages and misbehaving clients, on real processes.

#[path = "../support/mod.rs"]
mod support;

mod private_shm;
mod role;

mod bad_clients;
mod clock;
mod directory;
mod leaks;
mod log_file;
mod messages;
mod pauses;
mod publishers;
mod range;
mod restarts;
mod scribbles;
mod shortages;
mod subscribers;
mod users;
