//! A network namespace for one test.

use std::marker::PhantomData;
use std::process::Command;

use rustix::thread::{UnshareFlags, unshare_unsafe};

use super::{Node, Product};

/// Proof that this thread, and all that it starts, is in a new namespace with nothing but loopback.
/// Every port is free there and multicast goes nowhere else. It ends with its last thread.
pub struct Network(PhantomData<*const ()>);

impl Network {
    pub fn isolated() -> Self {
        // SAFETY: only unsharing the table of descriptors is unsafe, and this leaves it shared.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET) }
            .expect("a network namespace, which needs root; run these tests through ./check");
        for arguments in ["link set lo up multicast on", "route add 224.0.0.0/4 dev lo"] {
            let status = Command::new("ip").args(arguments.split(' ')).status().expect("ip(8)");
            assert!(status.success(), "ip {arguments}");
        }
        Self(PhantomData)
    }

    pub fn start(&self, product: Product) -> Node {
        match product {
            Product::Termline => Node::termline(),
            Product::Aeron => Node::aeron(&[]),
        }
    }

    /// Starts an Aeron driver with further settings.
    pub fn start_aeron(&self, settings: &[(&str, &str)]) -> Node {
        Node::aeron(settings)
    }
}
