//! Hosts whose addresses, devices and routes change under a running driver.

use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::lan::{Lan, Machine};
use crate::names::{isolate_resolver, point_name_at};
use crate::support::{Conversation, Process, Signal, assert_same, topology, wait_until};

const V4: &str = "udp://10.7.0.2:7000";
const V6: &str = "udp://[fd07::2]:7000";
/// Gives machine 1 other addresses, as DHCP would.
const RENUMBER: &str = "ip address flush dev eth0 scope global
                        ip address add 10.7.0.11/24 dev eth0
                        ip address add fd07::11/64 dev eth0";

/// Starts a stream for each pair of a publisher's arguments and a subscriber's channel.
fn converse(sender: &Machine, receiver: &Machine, pairs: &[(&str, &str)]) -> Vec<Conversation> {
    let start = |(stream, (to, at)): (usize, &(&str, &str))| {
        let stream = ["--stream", &stream.to_string()];
        let to = Vec::from_iter(to.split(' ').chain(stream));
        Conversation::start(
            (sender, &to),
            (receiver, &[&[at, "--until-eos"], &stream[..]].concat()),
        )
    };
    pairs.iter().enumerate().map(start).collect()
}

/// Checks that every stream still carries messages.
#[track_caller]
fn assert_flowing(talks: &mut [Conversation]) {
    talks.iter_mut().for_each(|talk| drop(talk.say()));
    talks.iter().for_each(Conversation::wait_until_heard);
}

/// Ends the streams, and checks that none lost a message or got there by way of a timeout.
#[track_caller]
fn finish(talks: Vec<Conversation>, machines: [&Machine; 2]) {
    talks.into_iter().for_each(Conversation::finish);
    for machine in machines {
        let timeouts = ["senders_timed_out", "receivers_timed_out"];
        assert_eq!(timeouts.map(|name| machine.counter(name)), [0, 0]);
    }
}

fn wait_for_error(machine: &Machine, text: &str) {
    wait_until(text, || machine.stats().errors.iter().any(|error| error.message.contains(text)));
}

pub fn encrypt(machines: &mut [Machine]) {
    machines[0].run(&["keygen", "key"]).success();
    let key = machines[0].root().join("key");
    for machine in machines {
        machine.host.stop_driver(Signal::TERM).success();
        machine.host.start_driver(&["--key-file", key.to_str().unwrap()]);
    }
}

#[test]
#[ignore = "needs root"]
pub fn a_sender_goes_on_from_its_new_address() {
    for encrypted in [false, true] {
        let lan = Lan::new();
        let mut machines = lan.machines();
        if encrypted {
            encrypt(&mut machines);
        }
        let [sender, receiver] = &machines;
        let pairs = [
            (V4, V4),
            (V6, V6),
            ("udp://10.7.0.2:7000?interface={eth0}", V4),
            ("udp://10.7.0.2:7000?interface=0.0.0.0:6000", V4),
            ("udp://[fd07::2]:7000?interface=[fd07::]:6001/64", V6),
            ("aeron:udp?control-mode=manual --destination 10.7.0.2:7000", V4),
            ("aeron:udp?control-mode=manual|interface={eth0} --destination 10.7.0.2:7000", V4),
        ];
        let mut talks = converse(sender, receiver, &pairs);
        sender.namespace.run(RENUMBER);
        assert_flowing(&mut talks);
        finish(talks, [sender, receiver]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_new_publication_works_after_the_address_has_changed() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    // These keep the sockets open that the later publications share.
    let _idle = [V4, V6].map(|channel| sender.spawn(&["pub", channel, "--stream", "9"]));
    wait_until("both sessions", || sender.stats().sessions.len() == 2);
    sender.namespace.run(RENUMBER);
    finish(converse(&sender, &receiver, &[(V4, V4), (V6, V6)]), [&sender, &receiver]);
    let sessions = sender.stats().sessions;
    assert!(sessions.iter().all(|it| it.source.contains("11")), "{sessions:?}");
}

#[test]
#[ignore = "needs root"]
pub fn a_sender_follows_the_route_to_another_device() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    let mut talks = converse(&sender, &receiver, &[(V4, V4), (V6, V6)]);
    let pid = receiver.namespace.pid();
    sender.namespace.run(&format!(
        "ip link add name eth1 up type veth peer name eth1 netns {pid}
         ip address add 10.8.0.1/24 dev eth1
         ip address add fd08::1/64 dev eth1"
    ));
    receiver.namespace.run(
        "ip link set eth1 up
         ip address add 10.8.0.2/24 dev eth1
         ip address add fd08::2/64 dev eth1",
    );
    // The old addresses stay, but no answer reaches them.
    lan.plug(1, false);
    sender.namespace.run("ip route add 10.7.0.2 via 10.8.0.2; ip route add fd07::2 via fd08::2");
    assert_flowing(&mut talks);
    finish(talks, [&sender, &receiver]);
}

#[test]
#[ignore = "needs root"]
pub fn link_local_addresses_follow_their_device_to_its_new_index() {
    let lan = Lan::new();
    let machines = lan.machines();
    let [sender, receiver] = &machines;
    let at = "udp://[fe80::2%eth0]:7000";
    let dynamic = "aeron:udp?control=[fe80::1%eth0]:7001|control-mode=dynamic";
    let manual = "aeron:udp?control-mode=manual|interface=[::] --destination [fe80::2%eth0]:7000";
    let mut talks = converse(sender, receiver, &[(at, at), (manual, at), (dynamic, dynamic)]);
    for (index, machine) in machines.iter().enumerate() {
        machine.namespace.run("ip link delete eth0");
        wait_for_error(machine, "cannot find the device");
        lan.cable(index + 1, &machine.namespace);
        assert_flowing(&mut talks);
    }
    finish(talks, [sender, receiver]);
}

#[test]
#[ignore = "needs root"]
fn multicast_is_joined_again_on_a_device_that_is_made_anew() {
    // Without `interface=`, the routes choose the device.
    const ROUTES: &str = "ip route add 239.7.1.0/24 dev eth0
                          ip -6 route add multicast ff15::8:0/112 dev eth0 table local";
    let lan = Lan::new();
    let machines = lan.machines();
    let [sender, receiver] = &machines;
    machines.iter().for_each(|machine| drop(machine.namespace.run(ROUTES)));
    let channels = [
        "udp://239.7.0.1:7000?interface=10.7.0.0/24",
        "udp://239.7.0.3:7000?interface={eth0}",
        "udp://239.7.1.1:7000",
        "udp://[ff15::7:1]:7000?interface={eth0}",
        "udp://[ff12::7:1%eth0]:7000",
        "udp://[ff15::8:1]:7000",
    ];
    let mut talks = converse(sender, receiver, &channels.map(|channel| (channel, channel)));
    for (index, machine) in machines.iter().enumerate() {
        machine.namespace.run("ip link delete eth0");
        talks.iter_mut().for_each(|talk| drop(talk.say()));
        lan.cable(index + 1, &machine.namespace);
        machine.namespace.run(ROUTES);
        assert_flowing(&mut talks);
    }
    finish(talks, [sender, receiver]);
}

#[test]
#[ignore = "needs root"]
pub fn sockets_at_an_address_that_goes_and_returns_say_so_and_go_on() {
    let lan = Lan::new();
    let mut machines = lan.machines();
    let nodes = [("a", "10.7.0.1:7100"), ("b", "10.7.0.2:7100")];
    let file = topology(r#"links = [["a", "b"]]"#, nodes.map(|(it, at)| (it, at.parse().unwrap())));
    for (machine, (name, _)) in machines.iter_mut().zip(nodes) {
        machine.host.stop_driver(Signal::TERM).success();
        machine.write("mesh.toml", &file);
        machine.host.start_driver(&["--node", name, "--topology", "mesh.toml"]);
    }
    let [sender, receiver] = &machines;
    let dynamic = "aeron:udp?control=10.7.0.1:7001|control-mode=dynamic";
    let channels = [V4, V6, dynamic, "relay://b"];
    let mut talks = converse(sender, receiver, &channels.map(|channel| (channel, channel)));
    for (number, machine) in [(1, sender), (2, receiver)] {
        machine.namespace.run("ip address flush dev eth0 scope global");
        talks.iter_mut().for_each(|talk| drop(talk.say()));
        wait_for_error(machine, &format!("does not have the address 10.7.0.{number}"));
        machine.namespace.run(&format!(
            "ip address add 10.7.0.{number}/24 dev eth0; ip address add fd07::{number}/64 dev eth0"
        ));
        assert_flowing(&mut talks);
    }
    talks.into_iter().for_each(Conversation::finish);
    // Only the mesh's socket has moved, to all addresses.
    assert_eq!(receiver.counter("sockets_reopened"), 1);
}

#[test]
#[ignore = "needs root"]
fn nothing_is_lost_in_an_outage_that_outlasts_the_timeouts() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    let start = |channel| {
        Conversation::start((&sender, &[channel, "--keep-waiting"]), (&receiver, &[channel]))
    };
    let mut talks = [V4, V6, "udp://239.7.0.1:7001?interface={eth0}"].map(start);
    sender.namespace.run("ip link delete eth0");
    talks.iter_mut().for_each(|talk| drop(talk.say()));
    wait_until("the timeouts", || {
        sender.counter("receivers_timed_out") == 3 && receiver.counter("senders_timed_out") == 3
    });
    lan.cable(1, &sender.namespace);
    sender.namespace.run(RENUMBER);
    assert_flowing(&mut talks);
    talks.into_iter().for_each(|talk| drop(talk.publisher.finish().success()));
}

#[test]
#[ignore = "needs root"]
fn an_encrypted_sender_that_has_forgotten_its_receiver_goes_on_from_a_new_address() {
    let lan = Lan::new();
    let mut machines = lan.machines();
    encrypt(&mut machines);
    let [sender, receiver] = &machines;
    let to =
        "aeron:udp?control-mode=manual|fc=min,t:2500ms --destination 10.7.0.2:7000 --keep-waiting";
    let mut talks = converse(sender, receiver, &[(to, V4)]);
    sender.namespace.run("ip address flush dev eth0");
    wait_until("the sender's timeout", || sender.counter("receivers_timed_out") == 1);
    sender.namespace.run(RENUMBER);
    assert_flowing(&mut talks);
    talks.into_iter().for_each(Conversation::finish);
}

#[test]
#[ignore = "needs root"]
fn a_wildcard_behind_a_nat_answers_from_its_new_address() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    // Senders know the receiver by addresses that a NAT maps to its present ones.
    let map_to = |host: u8| {
        receiver.namespace.run(&format!(
            "ip address add 10.7.0.{host}/32 dev lo
             ip address add fd07::{host}/128 dev lo
             nft 'flush ruleset
                  add table inet nat
                  add chain inet nat in {{ type filter hook prerouting priority -300; }}
                  add chain inet nat out {{ type filter hook postrouting priority 300; }}
                  add rule inet nat in udp dport 7000 ip daddr set 10.7.0.{host}
                  add rule inet nat in udp dport 7000 ip6 daddr set fd07::{host}
                  add rule inet nat out ip saddr 10.7.0.{host} ip saddr set 10.7.0.2
                  add rule inet nat out ip6 saddr fd07::{host} ip6 saddr set fd07::2'"
        ))
    };
    map_to(102);
    let any = "udp://[::]:7000";
    let mut talks = converse(&sender, &receiver, &[(V4, any), (V6, any)]);
    map_to(103);
    receiver.namespace.run("ip address del 10.7.0.102/32 dev lo; ip address del fd07::102 dev lo");
    assert_flowing(&mut talks);
    finish(talks, [&sender, &receiver]);
}

#[test]
#[ignore = "needs root"]
fn pub_waits_for_a_route_with_a_warning() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    sender.namespace.run("ip address flush dev eth0; ip route flush 224.0.0.0/4");
    let group = "udp://239.7.0.1:7001";
    sender.run(&["sub", group]).error(1, &["add a route to the group"]);
    sender.run(&["sub", "udp://10.7.0.1:7000"]).error(1, &["give an address of this host"]);
    let pairs = [(V4, V4), (V6, V6), (group, "udp://239.7.0.1:7001?interface={eth0}")];
    let ends = pairs.map(|(to, at)| {
        let sub = receiver.spawn(&["sub", at, "--until-eos"]).ready();
        let mut publisher = sender.spawn(&["pub", to]);
        publisher.write("hello\n");
        (publisher, sub)
    });
    for (publisher, _) in &ends {
        publisher.wait_for_note("warning: waiting for the network: there is no route to");
    }
    sender.namespace.run(&format!("{RENUMBER}\nip route add 224.0.0.0/4 dev eth0"));
    for (publisher, sub) in ends {
        publisher.finish().success();
        assert_same(sub.finish().success(), "hello\n");
    }
}

#[test]
#[ignore = "needs root"]
fn a_recording_waits_for_its_address_device_or_name() {
    let lan = Lan::new();
    let [sender, mut recorder] = lan.machines();
    isolate_resolver(&recorder);
    point_name_at(&recorder, "10.7.0.2");
    let group = "udp://239.7.0.1:7001?interface={eth0}";
    let recordings = [
        ("a", V4, V4),
        ("b", V6, V6),
        ("c", group, group),
        ("d", "udp://[fe80::2%eth0]:7002", "udp://[fe80::2%eth0]:7002"),
        ("e", "udp://peer.test:7003", "udp://10.7.0.2:7003"),
    ];
    for (name, at, _) in recordings.into_iter().chain([("stopped", "udp://10.7.0.2:7004", "")]) {
        recorder.run(&["record", "start", name, at]).success();
    }
    recorder.host.stop_driver(Signal::TERM).success();
    recorder.namespace.run("ip link delete eth0");
    recorder.write("hosts", "");
    recorder.host.start_driver(&[]);
    let states = || Vec::from_iter(recorder.stats().recordings.into_iter().map(|it| it.state));
    assert_eq!(states(), ["waiting"; 6]);
    let stat = recorder.run(&["stat"]).text();
    assert!(stat.contains("waiting: this host does not have the address 10.7.0.2"), "{stat}");
    recorder.run(&["record", "start", "a", V4]).error(1, &["waits", "10.7.0.2"]);
    recorder.run(&["record", "stop", "stopped"]).success();

    lan.cable(2, &recorder.namespace);
    wait_until("all but the name", || states()[..4] == ["recording"; 4]);
    assert_eq!(states()[4..], ["waiting"]);
    point_name_at(&recorder, "10.7.0.2");
    for (name, _, to) in recordings {
        sender.feed(&["pub", to], name).success();
        assert_eq!(recorder.run(&["replay", name]).text(), format!("{name}\n"));
    }
}

#[test]
#[ignore = "needs root"]
fn a_subscription_by_name_follows_this_hosts_new_address() {
    let lan = Lan::new();
    let [receiver, sender] = lan.machines();
    isolate_resolver(&receiver);
    point_name_at(&receiver, "10.7.0.1");
    let sub = receiver.spawn(&["sub", "udp://peer.test:7000", "--until-eos"]).ready();
    point_name_at(&receiver, "10.7.0.11");
    receiver.namespace.run(RENUMBER);
    sender.feed(&["pub", "udp://10.7.0.11:7000"], "hello\n").success();
    assert_same(sub.finish().success(), "hello\n");
}

#[test]
#[ignore = "needs root"]
fn a_flood_of_changes_is_survived_and_the_driver_then_sleeps() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    let _idle = sender.spawn(&["pub", V4, "--stream", "9"]);
    wait_until("the session", || sender.stats().sessions.len() == 1);
    // The notices overflow their socket, so the one that matters is dropped.
    sender.driver().pause();
    let route = |n: u32| format!("route add 10.50.{}.{} dev spare0\n", n / 250, n % 250);
    sender.write("routes", String::from_iter((0..5000).map(route)));
    sender.namespace.run(&format!("ip -batch '{}/routes'\n{RENUMBER}", sender.root().display()));
    let sockets = sender.namespace.run("cat /proc/net/netlink");
    let drops = sockets.lines().filter_map(|line| line.split_whitespace().nth(8)?.parse().ok());
    assert!(drops.max() > Some(0u64), "{sockets}");
    sender.driver().signal(Signal::CONT);
    finish(converse(&sender, &receiver, &[(V4, V4)]), [&sender, &receiver]);
    sender.driver().wait_until_thread_sleeps("termline-driver", 1200);
}

/// Has seccomp refuse netlink sockets to `command`, as systemd's `RestrictAddressFamilies` does.
fn refuse_netlink(command: &mut Command) -> &mut Command {
    let step = |code: u32, k: u32, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let load = |offset| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0);
    let skip_unless = |value, count| step(libc::BPF_JMP | libc::BPF_JEQ, value, count);
    let end = |verdict| step(libc::BPF_RET, verdict, 0);
    // The call's number is at offset 0, and its first argument at 16.
    let mut filter = [
        load(0),
        skip_unless(libc::SYS_socket as u32, 3),
        load(16),
        skip_unless(libc::AF_NETLINK as u32, 1),
        end(libc::SECCOMP_RET_ERRNO | libc::EAFNOSUPPORT as u32),
        end(libc::SECCOMP_RET_ALLOW),
    ];
    let install = move || {
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: `program` describes `filter`, and both outlive the call.
        let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) };
        if result == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) }
    };
    // SAFETY: `install` makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(install) }
}

#[test]
#[ignore = "needs root"]
fn a_driver_that_is_refused_netlink_warns_and_still_follows() {
    let lan = Lan::new();
    let [machine, receiver] = lan.machines();
    let sender = machine.namespace.host();
    let driver = Process::spawn(refuse_netlink(&mut sender.command(&["driver"]))).ready();
    driver.wait_for_note("checked every second");
    let mut talk = Conversation::start((&sender, &[V4]), (&receiver, &[V4, "--until-eos"]));
    machine.namespace.run(RENUMBER);
    talk.say();
    talk.finish();
    assert_eq!(sender.counter("sockets_reopened"), 1);
}

#[test]
#[ignore = "needs root"]
fn both_wildcards_share_a_port_in_either_order() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    let other = receiver.namespace.start_host();
    let (four, six) = ("udp://0.0.0.0:7000", "udp://[::]:7000");
    for pairs in [[(V4, four), (V6, six)], [(V6, six), (V4, four)]] {
        let port = if pairs[0].0 == V4 { "7000" } else { "7001" };
        let pairs = pairs.map(|(to, at)| (to.replace("7000", port), at.replace("7000", port)));
        let talks = converse(&sender, &receiver, &pairs.each_ref().map(|(to, at)| (&**to, &**at)));
        pairs.iter().for_each(|(_, at)| drop(other.run(&["sub", at]).error(1, &["in use"])));
        finish(talks, [&sender, &receiver]);
    }

    let _holder = other.spawn(&["sub", "udp://0.0.0.0:7002"]).ready();
    let talks = converse(&sender, &receiver, &[("udp://[fd07::2]:7002", "udp://[::]:7002")]);
    receiver.driver().wait_for_note("receives only IPv6");
    receiver.run(&["sub", "udp://0.0.0.0:7002"]).error(1, &["in use"]);
    finish(talks, [&sender, &receiver]);
}
