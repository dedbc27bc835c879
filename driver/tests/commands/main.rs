//! The `termline` command, tested as real processes. A module per topic keeps it to one link.

#[path = "../support/mod.rs"]
mod support;

mod driver;
mod record;
mod replay;
mod resume;
