//! Machines on a switch, and the faults that their links can be given.

use std::ops::Deref;
use std::sync::Arc;

use serde_json::Value;

use crate::namespace::Namespace;
use crate::rerun::through_xdp;
use crate::support::Host;

/// A bridge in a namespace of its own. It floods multicast to every port, and leads nowhere else.
pub struct Lan {
    switch: Arc<Namespace>,
}

/// Machine number N, with a driver. Its `eth0` is `10.7.0.N/24`, `fd07::N/64` and `fe80::N/64`.
///
/// It also has a dead end, `spare0`, where multicast goes unless `interface=` says otherwise.
pub struct Machine {
    pub host: Host,
    pub namespace: Namespace,
    /// The switch that it is plugged into, and its number there.
    pub port: Option<(Arc<Namespace>, usize)>,
}

/// What a filter has done to the UDP packets that came in.
#[derive(Clone, Copy, Debug)]
pub struct Filtered {
    pub seen: u64,
    pub dropped: u64,
}

impl Lan {
    pub fn new() -> Self {
        let switch = Namespace::new();
        switch.run("ip link add name bridge0 up type bridge mcast_snooping 0");
        Self { switch: Arc::new(switch) }
    }

    /// Machines 1 to `N`.
    pub fn machines<const N: usize>(&self) -> [Machine; N] {
        std::array::from_fn(|index| self.machine(index + 1))
    }

    fn machine(&self, number: usize) -> Machine {
        let namespace = Namespace::new();
        namespace.run(&format!(
            "echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad
             ip link add name spare0 up type veth peer name spare1
             ip link set spare1 up
             ip address add 10.99.0.{number}/24 dev spare0
             ip address add fd99::{number}/64 dev spare0
             ip route add 224.0.0.0/4 dev spare0
             ip -6 route add multicast ff00::/8 dev spare0 table local metric 1"
        ));
        self.cable(number, &namespace);
        let port = Some((Arc::clone(&self.switch), number));
        Machine { host: namespace.start_host(), namespace, port }
    }

    /// Gives a machine its `eth0`, or gives it a new one after that has been deleted.
    pub fn cable(&self, number: usize, namespace: &Namespace) {
        self.switch.run(&format!(
            "ip link add name port{number} type veth peer name eth0 netns {}
             ip link set port{number} master bridge0 up",
            namespace.pid()
        ));
        namespace.run(&format!(
            "ip link set eth0 addrgenmode none
             ip link set eth0 up
             ip address add 10.7.0.{number}/24 dev eth0
             ip address add fd07::{number}/64 dev eth0
             ip address add fe80::{number}/64 dev eth0"
        ));
        // A batch is then cut up as it leaves, so that filters and queues meet single datagrams.
        namespace.run("ethtool --offload eth0 tx-udp-segmentation off gso off gro off");
    }

    /// Plugs a machine's cable in at the switch, or pulls it out.
    pub fn plug(&self, number: usize, plugged: bool) {
        let state = if plugged { "up" } else { "down" };
        self.switch.run(&format!("ip link set port{number} {state}"));
    }

    /// Sets the MTU of a machine's port at the switch.
    pub fn set_mtu(&self, number: usize, mtu: usize) {
        self.switch.run(&format!("ip link set port{number} mtu {mtu}"));
    }

    /// Overwrites a byte in one of every 50 long datagrams to a machine, and leaves the checksum.
    pub fn damage(&self, number: usize) {
        self.switch.run(&format!(
            "nft 'add table bridge damage
                  add chain bridge damage out {{ type filter hook forward priority 0; }}
                  add rule bridge damage out oifname port{number} udp length > 500 \
                      numgen inc mod 50 == 0 @th,3200,16 set 0x5555'"
        ));
    }

    /// Limits the way from the switch to a machine, with a queue of `queue` bytes.
    pub fn throttle(&self, number: usize, mbits: u32, queue: u32) {
        self.switch.run(&format!(
            "tc qdisc add dev port{number} root tbf rate {mbits}mbit burst 32k limit {queue}"
        ));
    }

    /// What the queue of [`Lan::throttle`] has been offered, and what it has dropped.
    pub fn queue(&self, number: usize) -> Filtered {
        let json = self.switch.run(&format!("tc -json -stats qdisc show dev port{number}"));
        let queue = &serde_json::from_str::<Value>(&json).unwrap()[0];
        let [passed, dropped] = ["packets", "drops"].map(|key| queue[key].as_u64().unwrap());
        Filtered { seen: passed + dropped, dropped }
    }
}

impl Machine {
    /// Starts a driver in `namespace`. All that are `encrypted` have the same key.
    pub fn start(namespace: Namespace, encrypted: bool) -> Self {
        let mut host = namespace.host();
        host.write("key", format!("termline-key-1 {}\n", "5a".repeat(32)));
        host.start_driver(if encrypted { &["--key-file", "key"] } else { &[] });
        Self { host, namespace, port: None }
    }

    /// Drops each incoming datagram with probability `loss`.
    pub fn lose(&self, loss: f64) {
        self.filter(&format!("numgen random mod 100000 < {}", (loss * 1e5).round()));
    }

    /// Drops the incoming datagrams that an nftables expression matches.
    pub fn filter(&self, condition: &str) {
        let (place, table, hook, incoming) = self.filter_place();
        place.run(&format!(
            "nft 'add table {table}
                  add counter {table} seen
                  add counter {table} dropped
                  add chain {table} incoming {{ type filter hook {hook} priority 0; }}
                  add rule {table} incoming {incoming} meta l4proto udp counter name seen \
                      {condition} counter name dropped drop'"
        ));
    }

    /// The namespace, table and hook of the filter, and what matches the incoming packets. AF_XDP
    /// bypasses the machine's own firewall, so the switch then does the filtering.
    fn filter_place(&self) -> (&Namespace, String, &str, String) {
        if !through_xdp() {
            return (&self.namespace, "inet faults".into(), "input", "iifname \"eth*\"".into());
        }
        let (switch, number) = self.port.as_ref().expect("a machine on a switch");
        (switch, format!("bridge faults{number}"), "forward", format!("oifname port{number}"))
    }

    pub fn filtered(&self) -> Filtered {
        let (place, table, ..) = self.filter_place();
        let [dropped, seen] = ["dropped", "seen"].map(|name| {
            let json = place.run(&format!("nft --json list counter {table} {name}"));
            let listing: Value = serde_json::from_str(&json).unwrap();
            listing["nftables"][1]["counter"]["packets"].as_u64().unwrap()
        });
        Filtered { seen, dropped }
    }

    /// One of the kernel's counters, by its name in `nstat`.
    pub fn kernel_counter(&self, name: &str) -> u64 {
        let json = self.namespace.run(&format!("nstat --json --ignore --noupdate --zeros {name}"));
        serde_json::from_str::<Value>(&json).unwrap()["kernel"][name].as_u64().unwrap()
    }
}

impl Deref for Machine {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}

impl Filtered {
    pub fn share(self) -> f64 {
        self.dropped as f64 / self.seen as f64
    }
}
