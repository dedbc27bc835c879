//! The `termline` command, tested as real processes. A module per topic keeps it to one link.

#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod bulk;
mod demo;
mod driver;
mod full_disk;
mod joining;
mod life_cycle;
mod publish;
mod record;
mod replay;
mod resume;
mod shared;
mod stat;
mod strangers;
mod subscribe;
