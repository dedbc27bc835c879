//! A mesh whose names, addresses and links change under it.

use termline_client::{DatagramSocket, Delivery};

use crate::lan::{Lan, Machine};
use crate::names::isolate_resolver;
use crate::support::{Conversation, DEADLINE, Signal, assert_same, numbered_lines, wait_until};

const KEY: &[&str] = &["--key-file", "key"];
/// Each family, as the start of a machine's address and the length of its prefix, with the driver's
/// further arguments.
const KINDS: [(&str, u8, &[&str]); 2] = [("10.7.0.", 24, &[]), ("fd07::", 64, KEY)];

fn with_port(host: &str) -> String {
    if host.contains(':') { format!("[{host}]:7000") } else { format!("{host}:7000") }
}

/// Restarts the machines' drivers as the nodes a, b and so on, which the topology has at `hosts`.
fn join<const N: usize>(machines: [&mut Machine; N], hosts: [&str; N], args: &[&str]) {
    let node = |(name, host)| format!("{name} = {{ address = '{}' }}\n", with_port(host));
    let nodes = String::from_iter(["a", "b", "c"].into_iter().zip(hosts).map(node));
    machines[0].run(&["keygen", "key"]).success();
    let key = std::fs::read(machines[0].root().join("key")).unwrap();
    for (machine, name) in machines.into_iter().zip(["a", "b", "c"]) {
        machine.write("mesh.toml", format!("routing = 'direct'\n[nodes]\n{nodes}"));
        machine.write("key", &key);
        restart(machine, name, args);
    }
}

fn restart(machine: &mut Machine, name: &str, args: &[&str]) {
    machine.host.stop_driver(Signal::TERM).success();
    machine.host.start_driver(&[&["--node", name, "--topology", "mesh.toml"], args].concat());
}

fn converse(from: &Machine, to: &Machine, node: &str) -> Conversation {
    let channel = format!("relay://{node}");
    Conversation::start((from, &[&channel]), (to, &[&channel, "--until-eos"]))
}

#[track_caller]
fn wait_for_link(machine: &Machine, address: &str) {
    wait_until(&format!("a link to {address}"), || {
        machine.stats().mesh.unwrap().links.iter().any(|link| link.up && link.address == address)
    });
}

fn change_address(machine: &Machine, old: &str, new: &str, prefix: u8) {
    machine.namespace.run(&format!(
        "ip address del {old}/{prefix} dev eth0; ip address add {new}/{prefix} dev eth0"
    ));
}

#[test]
#[ignore = "needs root"]
fn names_may_resolve_late_and_move() {
    for (net, prefix, args) in KINDS {
        let lan = Lan::new();
        let [mut a, mut b] = lan.machines();
        [&a, &b].into_iter().for_each(isolate_resolver);
        join([&mut a, &mut b], ["a.test", "b.test"], args);
        a.driver().wait_for_note(r#"node b: cannot find the host "b.test""#);
        assert!(a.run(&["stat"]).text().contains("b.test:7000 does not resolve"));
        let check =
            a.run(&["driver", "--node", "a", "--topology", "mesh.toml", "--check"]).exited(0);
        assert!(check.stderr.contains("warning: node b: cannot find"), "{}", check.stderr);
        converse(&a, &a, "a").finish();

        // Neither node ever learns its own name.
        a.write("hosts", format!("{net}2 b.test\n"));
        b.write("hosts", format!("{net}1 a.test\n"));
        converse(&a, &b, "b").finish();

        // A container that is made again has another address, and remembers nothing.
        drop(b.host.stop_driver(Signal::KILL));
        change_address(&b, &format!("{net}2"), &format!("{net}9"), prefix);
        b.host.start_driver(&[&["--node", "b", "--topology", "mesh.toml"], args].concat());
        a.write("hosts", format!("{net}9 b.test\n"));
        wait_for_link(&a, &with_port(&format!("{net}9")));
        converse(&b, &a, "a").finish();

        // A reload follows the name even though the link works.
        b.namespace.run(&format!("ip address add {net}8/{prefix} dev eth0"));
        a.write("hosts", format!("{net}8 b.test\n"));
        a.driver().signal(Signal::HUP);
        wait_for_link(&a, &with_port(&format!("{net}8")));
        converse(&a, &b, "b").finish();
        assert!(!a.driver().notes().contains("another topology"));
    }
}

#[test]
#[ignore = "needs root"]
fn a_node_whose_address_comes_later_answers_from_that_address() {
    for (net, prefix, args) in KINDS {
        let lan = Lan::new();
        let [mut a, mut b] = lan.machines();
        join([&mut a, &mut b], [&format!("{net}1"), &format!("{net}9")], args);
        converse(&b, &b, "b").finish();
        // The kernel goes on choosing the first address as the source, and a takes nothing from that.
        a.filter(&format!("{} saddr {net}2", if prefix == 24 { "ip" } else { "ip6" }));
        b.namespace.run(&format!("ip address add {net}9/{prefix} dev eth0 preferred_lft 0"));
        converse(&b, &a, "a").finish();
        converse(&a, &b, "b").finish();
        assert_eq!(a.counter("migrations"), 0);
    }
}

#[test]
#[ignore = "needs root"]
pub fn a_node_is_followed_to_a_new_address_and_back() {
    for (net, prefix, args) in KINDS {
        let lan = Lan::new();
        let [mut a, mut b] = lan.machines();
        let [home, away] = [2, 9].map(|host| format!("{net}{host}"));
        join([&mut a, &mut b], [&format!("{net}1"), &home], args);
        let mut talks = [converse(&a, &b, "b"), converse(&b, &a, "a")];
        for (old, new) in [(&home, &away), (&away, &home)] {
            change_address(&b, old, new, prefix);
            talks.iter_mut().for_each(|talk| drop(talk.say()));
            talks.iter().for_each(Conversation::wait_until_heard);
            wait_for_link(&a, &with_port(new));
        }
        talks.into_iter().for_each(Conversation::finish);
        converse(&b, &b, "b").finish();
    }
}

#[test]
#[ignore = "needs root"]
fn a_node_is_followed_through_a_nat_that_changes_its_port() {
    for (net, _, args) in KINDS {
        let lan = Lan::new();
        let [mut a, mut b] = lan.machines();
        // The port 7000 is mapped, but b's datagrams leave from another.
        let rebind = |b: &Machine, port: u16| {
            b.namespace.run(&format!(
                "nft 'flush ruleset
                      add table inet nat
                      add chain inet nat out {{ type filter hook postrouting priority 0; }}
                      add chain inet nat in {{ type filter hook prerouting priority 0; }}
                      add rule inet nat out oifname eth0 udp sport 7000 udp sport set {port}
                      add rule inet nat in iifname eth0 udp dport {port} udp dport set 7000'"
            ))
        };
        rebind(&b, 40_000);
        join([&mut a, &mut b], [&format!("{net}1"), &format!("{net}2")], args);
        let mut talk = converse(&b, &a, "a");
        rebind(&b, 40_001);
        talk.say();
        talk.wait_until_heard();
        talk.finish();
        converse(&a, &b, "b").finish();
    }
}

#[test]
#[ignore = "needs root"]
fn the_longest_datagram_crosses_the_narrowest_ipv6_path_unfragmented() {
    for silent in [false, true] {
        let lan = Lan::new();
        let [mut a, mut b] = lan.machines();
        for machine in [&a, &b] {
            match silent {
                true => machine.filter("meta length > 1280"),
                false => drop(machine.namespace.run("ip link set eth0 mtu 1280")),
            }
        }
        join([&mut a, &mut b], ["fd07::1", "fd07::2"], KEY);
        let (port, payload) = ("p".repeat(64), [7; DatagramSocket::MAX_PAYLOAD]);
        let [from, to] = [&a, &b].map(|it| DatagramSocket::bind(&it.client(), &port).unwrap());
        assert_eq!(from.send_to("b", &port, &payload, DEADLINE).unwrap(), Delivery::Delivered);
        assert_eq!(to.recv(DEADLINE).unwrap().payload, payload);
        assert_eq!(a.kernel_counter("Ip6FragCreates"), 0);
    }
}

#[test]
#[ignore = "needs root"]
fn a_droppable_node_that_is_unplugged_or_throttled_holds_nobody() {
    for throttled in [false, true] {
        let lan = Lan::new();
        let [mut a, mut b, mut c] = lan.machines();
        join([&mut a, &mut b, &mut c], ["10.7.0.1", "10.7.0.2", "10.7.0.3"], &[]);
        let live = b.spawn(&["sub", "relay://b", "--until-eos"]).ready();
        let droppable = c.spawn(&["sub", "relay://c?tether=false", "--until-eos"]).ready();
        let mut publisher = a.spawn(&["pub", "relay://b,c", "--subscribers", "2"]);
        let lines = numbered_lines(&"x".repeat(1000), 0..20_000);
        let (first, rest) = lines.split_at(lines.find('\n').unwrap() + 1);
        publisher.write(first);
        droppable.wait_for_output(|output| !output.is_empty());

        // At this rate the stream would take longer than any test waits.
        if throttled {
            lan.throttle(3, 1, 32_000)
        } else {
            lan.plug(3, false)
        }
        publisher.write(rest);
        publisher.finish().error(1, &["1 of"]);
        assert_same(live.finish().success(), &lines);
        lan.plug(3, true);
        droppable.wait_for_note("lost");
    }
}
