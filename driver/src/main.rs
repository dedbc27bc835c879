//! The `termline` command.

fn main() {}
