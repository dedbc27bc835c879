//! Aeron beside a driver that sends and receives through AF_XDP.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Command;

use crate::rig::{LONGEST, Network, Node, Product, await_connection, mixed, transfer};
use crate::support::Host;

#[test]
#[ignore = "needs root outside any user namespace"]
fn aeron_is_a_peer_in_both_directions_and_both_families() {
    // The driver stays in the first namespace when this thread moves to the second.
    let aeron = Network::isolated().start(Product::Aeron);
    let first = File::open("/proc/thread-self/ns/net").unwrap();
    let first = format!("/proc/{}/fd/{}", std::process::id(), first.as_raw_fd());
    let _second = Network::isolated();
    let set_up = |host| {
        format!(
            "ip address add 10.0.0.{host}/24 dev eth0
             ip address add fd00::{host}/64 dev eth0 nodad
             ip link set eth0 up"
        )
    };
    let script = format!(
        "ip link add eth0 type veth peer name eth0 netns {first}
         nsenter --net={first} sh -ec '{}'
         {}",
        set_up(1),
        set_up(2)
    );
    assert!(Command::new("sh").args(["-ec", &script]).status().unwrap().success());
    let host = Host::start_with(&["--xdp", "eth0"]);
    let termline = Node::Termline { client: host.client(), host };
    let counts = || termline.host().stats().xdp.map(|it| [it.sent, it.received]).unwrap();

    for (way, sender, receiver, endpoint) in [
        (0, &termline, &aeron, "10.0.0.1:7000"),
        (0, &termline, &aeron, "[fd00::1]:7001"),
        (1, &aeron, &termline, "10.0.0.2:7002"),
        (1, &aeron, &termline, "[fd00::2]:7003"),
    ] {
        let (channel, before) =
            (format!("aeron:udp?endpoint={endpoint}|term-length=64k"), counts());
        let (mut subscriber, mut publisher) =
            (receiver.subscribe(&channel), sender.publish(&channel));
        await_connection(&publisher, [&mut subscriber]);
        transfer(&mut publisher, [&mut subscriber], &mixed(3000, LONGEST, 1));
        assert!(counts()[way] > before[way] + 1000, "{endpoint}: {before:?} {:?}", counts());
    }
    assert_eq!(termline.host().counter("xdp_bad_checksums"), 0);
    aeron.assert_clean();
}
