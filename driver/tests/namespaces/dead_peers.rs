//! Peers that are switched off. Their datagrams wait for ARP or neighbour discovery, and must not
//! keep a live peer out of the send buffer.

use std::net::SocketAddr;

use rustix::net::{AddressFamily, sockopt};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use crate::lan::{Lan, Machine};
use crate::support::{Conversation, Signal, assert_same, numbered_lines, topology, wait_until};

/// What most systems grant.
const STOCK_BUFFER: usize = 208 << 10;
/// Each turns a number into an address of the LAN.
const FAMILIES: [fn(usize) -> String; 2] = [|n| format!("10.7.0.{n}"), |n| format!("[fd07::{n}]")];
/// The further addresses of the machine that is switched off.
const DOOMED: std::ops::Range<usize> = 11..15;

fn add_doomed_addresses(machine: &Machine) {
    let add = |n| {
        format!("ip address add 10.7.0.{n}/24 dev eth0\nip address add fd07::{n}/64 dev eth0\n")
    };
    machine.namespace.run(&String::from_iter(DOOMED.map(add)));
}

/// Switches machine 3 off, and has `survivor` forget its hardware address, as it would in time.
fn switch_off(lan: &Lan, survivor: &Machine) {
    lan.plug(3, false);
    survivor.namespace.run("ip neighbour flush dev eth0");
}

fn wait_until_full(machine: &Machine) {
    wait_until("a full send buffer", || {
        machine.counter("overflow_sockets") + machine.counter("short_sends") > 0
    });
}

/// Checks that the kernel took every datagram of `machine`, and that `live` missed none.
#[track_caller]
fn assert_unharmed(machine: &Machine, live: &Machine) {
    assert!(machine.counter("overflow_sockets") > 0);
    assert_eq!(["short_sends", "send_errors"].map(|name| machine.counter(name)), [0, 0]);
    assert_eq!(["bytes_lost", "stranger_datagrams"].map(|name| live.counter(name)), [0, 0]);
}

#[test]
#[ignore = "needs root"]
fn destinations_that_die_in_mid_stream_do_not_hold_up_the_live_one() {
    for (address, any) in FAMILIES.into_iter().zip(["0.0.0.0", "[::]"]) {
        for mode in ["manual", "dynamic"] {
            let lan = Lan::new();
            let [sender, live, doomed] = lan.machines();
            add_doomed_addresses(&doomed);
            let endpoint = |n| format!("{}:7000", address(n));
            let dynamic = format!("control={}:7001|control-mode=dynamic", address(1));
            let subscribe = |machine: &Machine, n| {
                let control = if mode == "dynamic" { &dynamic } else { "alias=listed" };
                let channel = format!("aeron:udp?endpoint={}|{control}", endpoint(n));
                machine.spawn(&["sub", &channel, "--until-eos"]).ready()
            };
            let sub = subscribe(&live, 2);
            let others = Vec::from_iter(DOOMED.map(|n| subscribe(&doomed, n)));
            let line = if mode == "dynamic" {
                format!("pub aeron:udp?{dynamic}|so-sndbuf=208k --subscribers 5")
            } else {
                let listed = DOOMED.chain([2]).map(|n| format!(" --destination {}", endpoint(n)));
                let channel =
                    format!("aeron:udp?control-mode=manual|interface={any}|so-sndbuf=208k");
                format!("pub {channel} --subscribers 5{}", String::from_iter(listed))
            };
            let mut publisher = sender.spawn(&Vec::from_iter(line.split(' ')));
            publisher.write("first\n");
            others.iter().for_each(|sub| sub.wait_for_output(|output| !output.is_empty()));

            switch_off(&lan, &sender);
            // The sender has forgotten the live host too, and finds it again for this line.
            publisher.write("second\n");
            sub.wait_for_output(|output| output.ends_with(b"second\n"));
            let rest = numbered_lines(&"x".repeat(1000), 0..2000);
            publisher.write(&rest);
            let all = format!("first\nsecond\n{rest}");
            sub.wait_for_output(|output| output.len() == all.len());
            assert_unharmed(&sender, &live);
            sub.signal(Signal::TERM);
            assert_same(sub.finish().stdout, all);
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_destination_that_appears_among_many_dead_ones_is_served() {
    for address in [FAMILIES[0], FAMILIES[1], |n| format!("[fe80::{n}%eth0]")] {
        let lan = Lan::new();
        let [sender, live] = lan.machines();
        let channel =
            format!("aeron:udp?control-mode=manual|interface={}|so-sndbuf=208k", address(1));
        let listed = (101..200).chain([2]).map(|n| format!(" --destination {}:7000", address(n)));
        let line = format!("pub {channel}{}", String::from_iter(listed));
        let mut publisher = sender.spawn(&Vec::from_iter(line.split(' ')));
        wait_until_full(&sender);

        let at = format!("udp://{}:7000", address(2));
        let sub = live.spawn(&["sub", &at, "--until-eos"]).ready();
        let input = numbered_lines("", 0..10_000);
        publisher.write(&input);
        publisher.finish().success();
        assert_same(sub.finish().success(), input);
        assert_unharmed(&sender, &live);
    }
}

#[test]
#[ignore = "needs root"]
fn dead_senders_do_not_keep_statuses_from_a_live_one() {
    for address in FAMILIES {
        let lan = Lan::new();
        let [receiver, live, doomed] = lan.machines();
        add_doomed_addresses(&doomed);
        let at = "udp://[::]:7000?so-sndbuf=208k";
        let _sub = receiver.spawn(&["sub", at, "--stream", "9"]).ready();
        // IPv4 goes through the IPv6 socket in one pass. In the other, the two wildcards share the port.
        let _pair = address(1)
            .contains(':')
            .then(|| receiver.spawn(&["sub", "udp://0.0.0.0:7000"]).ready());
        let (client, to) = (doomed.client(), format!("{}:7000", address(1)));
        let publish = |n| {
            let channel =
                format!("aeron:udp?control-mode=manual|endpoint={to}|interface={}", address(n));
            client.publish(format!("{channel}|term-length=64k").as_str(), 9).unwrap()
        };
        let sessions = Vec::from_iter(DOOMED.cycle().take(120).map(publish));
        wait_until("every session", || sessions.iter().all(|it| it.receivers() == 1));

        switch_off(&lan, &receiver);
        wait_until_full(&receiver);
        let to = format!("udp://{to}");
        let mut talk = Conversation::start((&live, &[&to]), (&receiver, &[at, "--until-eos"]));
        talk.say();
        talk.finish();
        assert_unharmed(&receiver, &live);
    }
}

/// Shrinks the send buffers of a driver's UDP sockets. No setting does that for the mesh's socket.
fn shrink_send_buffers(machine: &Machine) {
    let pid = machine.driver().id();
    let process = pidfd_open(Pid::from_raw(pid as i32).unwrap(), PidfdFlags::empty()).unwrap();
    let numbers = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let numbers = numbers.map(|entry| entry.file_name().to_str().unwrap().parse().unwrap());
    for fd in numbers.flat_map(|number| pidfd_getfd(&process, number, PidfdGetfdFlags::empty())) {
        if let Ok(AddressFamily::INET | AddressFamily::INET6) = sockopt::socket_domain(&fd) {
            sockopt::set_socket_send_buffer_size(&fd, STOCK_BUFFER).unwrap();
        }
    }
}

#[test]
#[ignore = "needs root"]
fn dead_neighbours_do_not_keep_a_live_link_down() {
    for address in FAMILIES {
        let lan = Lan::new();
        let mut machines = lan.machines();
        let node =
            |n| (format!("n{n}"), format!("{}:7000", address(n)).parse::<SocketAddr>().unwrap());
        let nodes = Vec::from_iter([1, 2].into_iter().chain(101..250).map(node));
        let links =
            Vec::from_iter(nodes[1..].iter().map(|(name, _)| format!("[\"n1\", {name:?}]")));
        let head = format!("links = [{}]", links.join(", "));
        let file = topology(&head, nodes.iter().map(|(name, at)| (&name[..], *at)));
        let join = |machine: &mut Machine, name| {
            machine.host.stop_driver(Signal::TERM).success();
            machine.write("mesh.toml", &file);
            machine.host.start_driver(&["--node", name, "--topology", "mesh.toml"]);
        };
        let [hub, live] = &mut machines;
        join(hub, "n1");
        shrink_send_buffers(hub);
        wait_until_full(hub);

        join(live, "n2");
        let channel = "relay://n2";
        let mut talk = Conversation::start((hub, &[channel]), (live, &[channel, "--until-eos"]));
        talk.say();
        talk.finish();
        assert_unharmed(hub, live);
        assert_eq!(hub.counter("links_lost"), 0);
    }
}
