//! A machine behind a NAT, and one outside it.

use crate::lan::Machine;
use crate::namespace::Namespace;

/// The inside machine is `10.6.0.2` and `fd06::2`, and the outside one `10.7.0.2` and `fd07::2`.
pub struct Gateway {
    pub inside: Machine,
    pub outside: Machine,
    pub router: Namespace,
}

impl Gateway {
    pub fn new(encrypted: bool) -> Self {
        let router = Namespace::new();
        router.run(
            "echo 1 > /proc/sys/net/ipv4/ip_forward
             echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
             echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad",
        );
        let [inside, outside] = [6, 7].map(|net| {
            let namespace = Namespace::new();
            router.run(&format!(
                "ip link add name net{net} up type veth peer name eth0 netns {}
                 ip address add 10.{net}.0.1/24 dev net{net}
                 ip address add fd0{net}::1/64 dev net{net}",
                namespace.pid()
            ));
            namespace.run(&format!(
                "echo 0 > /proc/sys/net/ipv6/conf/eth0/accept_dad
                 ip link set eth0 up
                 ip address add 10.{net}.0.2/24 dev eth0
                 ip address add fd0{net}::2/64 dev eth0
                 ip route add default via 10.{net}.0.1
                 ip route add default via fd0{net}::1
                 ethtool --offload eth0 tx-udp-segmentation off gso off gro off"
            ));
            Machine::start(namespace, encrypted)
        });
        Self { inside, outside, router }
    }

    /// From now on, the inside machine's `port` is `outside_port` of the router. The former mapping
    /// is gone.
    pub fn map(&self, port: u16, outside_port: u16) {
        self.router.run(&format!(
            "nft 'flush ruleset
                  add table inet nat
                  add chain inet nat in {{ type filter hook prerouting priority -300; }}
                  add chain inet nat out {{ type filter hook postrouting priority 300; }}
                  add rule inet nat in iifname net7 udp dport != {outside_port} drop
                  add rule inet nat in iifname net7 udp dport set {port}
                  add rule inet nat out oifname net7 udp sport set {outside_port}'"
        ));
    }
}
