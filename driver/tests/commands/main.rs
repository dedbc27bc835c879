//! The `termline` command, tested as real processes. A module per topic keeps it to one link.

#[path = "../support/mod.rs"]
mod support;

mod aeron_options;
mod archive;
mod bad_input;
mod bulk;
mod completions;
mod confirming;
mod contributing;
mod crash;
mod damage;
mod demo;
mod driver;
mod dump;
mod encryption;
mod failing_disk;
mod follow;
mod full_disk;
mod holes;
mod joining;
mod life_cycle;
#[cfg(feature = "mcap")]
mod mcap_files;
mod metrics;
mod other_nodes;
mod perf;
mod policies;
mod printing;
mod publish;
mod record;
mod recorded_topics;
mod remedies;
mod replay;
mod replay_progress;
mod republish;
mod resume;
mod runs;
mod saved_files;
mod service;
mod settings;
mod shared;
mod stat;
mod strangers;
mod subscribe;
mod top;
mod topics;
mod tutorial;
mod units;
