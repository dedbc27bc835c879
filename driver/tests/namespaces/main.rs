//! Real drivers on hosts that are network namespaces. It needs root, iproute2, nftables and ethtool:
//!
//! ```sh
//! cargo test -p termline-driver --test namespaces -- --ignored --test-threads 8
//! ```

#[path = "../support/mod.rs"]
mod support;

#[path = "../queues/crowd.rs"]
mod crowd;
#[path = "../faults/role.rs"]
mod role;

mod gateway;
mod lan;
mod namespace;
mod transfer;
mod wiring;

mod addresses;
mod bottleneck;
mod changes;
mod dead_peers;
mod destinations;
mod links;
mod loss;
mod mesh_changes;
mod migration;
mod mtu;
mod multicast;
mod names;
mod queues;
mod relaying;
mod rerun;
mod two_paths;
mod xdp;
