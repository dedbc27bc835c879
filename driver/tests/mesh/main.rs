//! Drivers that form a mesh on loopback, each a process of its own.

#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod binding;
mod calls;
mod datagrams;
mod flow_control;
mod followers;
mod mirrors;
mod outages;
mod replay;
mod routing;
mod streams;
mod successors;
