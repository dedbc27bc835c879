//! Queues, requests, groups and typed messages, between real processes.

#[path = "../faults/role.rs"]
mod role;
#[path = "../support/mod.rs"]
mod support;

mod requests;
mod typed;
