//! Drivers that form a mesh on loopback, each a process of its own.

#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod outages;
mod routing;
mod streams;
