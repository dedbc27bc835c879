//! What is particular to AF_XDP. `rerun` has the other tests go through it.

use std::fs::File;
use std::os::fd::AsFd;
use std::time::Duration;

use termline_client::{Client, Event};
use termline_driver::stats::XdpStats;
use termline_driver::{Driver, DriverOptions, Threading};

use crate::gateway::Gateway;
use crate::lan::{Lan, Machine};
use crate::names::{isolate_resolver, point_name_at};
use crate::namespace::Namespace;
use crate::rerun::use_xdp;
use crate::support::{Conversation, DEADLINE, Host, Signal, assert_same, wait_until};
use crate::transfer::{SMALL, carry};

const V4: &str = "udp://10.7.0.2:7000";
const V6: &str = "udp://[fd07::2]:7000";
/// `SMALL` takes more datagrams than this.
const MANY: u64 = 4000;

fn restart(machine: &mut Machine, args: &[&str]) {
    machine.host.stop_driver(Signal::TERM).success();
    machine.host.start_driver(args);
}

fn xdp(host: &Host) -> XdpStats {
    host.stats().xdp.unwrap()
}

/// Checks by the kernel's own counters that its stack has seen next to none of the datagrams.
#[track_caller]
fn assert_bypassed(machine: &Machine) {
    let names = ["UdpInDatagrams", "UdpOutDatagrams", "Udp6InDatagrams", "Udp6OutDatagrams"];
    let stack: u64 = names.map(|name| machine.kernel_counter(name)).iter().sum();
    let xdp = xdp(machine);
    assert!(xdp.sent + xdp.received > MANY.max(4 * stack), "{stack} in the stack, {xdp:?}");
}

fn has_program(namespace: &Namespace, device: &str) -> bool {
    namespace.run(&format!("ip link show {device}")).contains("prog/xdp")
}

#[test]
#[ignore = "needs root"]
fn encrypted_streams_are_repaired_past_the_kernels_stack() {
    use_xdp();
    let lan = Lan::new();
    let mut machines = lan.machines();
    crate::changes::encrypt(&mut machines);
    let [sender, receiver] = &machines;
    machines.iter().for_each(|machine| machine.lose(0.05));
    for channel in [V4, V6] {
        carry(&SMALL, (sender, channel), (receiver, channel));
    }
    assert!(receiver.filtered().dropped > 100 && sender.counter("bytes_resent") > 0);
    assert!(receiver.stats().encrypted && receiver.counter("unauthentic_datagrams") == 0);
    machines.iter().for_each(assert_bypassed);
    let stat = receiver.run(&["stat"]).text();
    assert!(stat.contains("AF_XDP") && stat.contains("native"), "{stat}");
}

#[test]
#[ignore = "needs root"]
fn the_peer_may_be_a_socket_that_sends_runs() {
    let lan = Lan::new();
    let [plain, mut bypassing] = lan.machines();
    restart(&mut bypassing, &["--xdp", "eth0"]);
    plain.namespace.run("ethtool --offload eth0 tx-udp-segmentation on gso on");
    for (there, back) in [(V4, "udp://10.7.0.1:7000"), (V6, "udp://[fd07::1]:7000")] {
        carry(&SMALL, (&plain, there), (&bypassing, there));
        carry(&SMALL, (&bypassing, back), (&plain, back));
    }
    assert_bypassed(&bypassing);
    assert!(plain.counter("gso_sends") > 0 && plain.stats().xdp.is_none());
    let refused = ["UdpInCsumErrors", "Udp6InCsumErrors", "IpInHdrErrors"];
    assert_eq!(refused.map(|name| plain.kernel_counter(name)), [0; 3]);
    assert_eq!(["invalid_datagrams", "xdp_bad_checksums"].map(|it| bypassing.counter(it)), [0, 0]);
}

#[test]
#[ignore = "needs root"]
fn a_device_without_a_native_mode_leaves_unchecked_runs_to_the_kernel() {
    let lan = Lan::new();
    let [mut sender, mut receiver] = lan.machines();
    receiver.namespace.run(
        "ip address flush dev eth0
         ip link add name eth1 link eth0 up type macvlan
         ip address add 10.7.0.2/24 dev eth1
         ip address add fd07::2/64 dev eth1",
    );
    restart(&mut receiver, &["--xdp", "eth1"]);
    sender.namespace.run("ethtool --offload eth0 tx-udp-segmentation on gso on");
    [V4, V6].into_iter().for_each(|it| carry(&SMALL, (&sender, it), (&receiver, it)));
    let before = xdp(&receiver);
    assert!(before.mode == "generic" && before.received_by_sockets > 2 * MANY, "{before:?}");
    assert!(before.received == 0 && before.sent > 0 && receiver.counter("gro_receives") > 0);

    restart(&mut sender, &["--xdp", "eth0"]);
    [V4, V6].into_iter().for_each(|it| carry(&SMALL, (&sender, it), (&receiver, it)));
    assert!(xdp(&receiver).received > MANY);
    assert_eq!(["invalid_datagrams", "xdp_bad_checksums"].map(|it| receiver.counter(it)), [0, 0]);
}

#[test]
#[ignore = "needs root"]
fn datagrams_that_are_damaged_on_the_way_are_counted_and_sent_again() {
    use_xdp();
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    lan.damage(2);
    for channel in [V4, V6] {
        let before = receiver.counter("xdp_bad_checksums");
        carry(&SMALL, (&sender, channel), (&receiver, channel));
        assert!(receiver.counter("xdp_bad_checksums") > before + 10);
    }
}

#[test]
#[ignore = "needs root"]
fn every_queue_is_received_on() {
    let ends = [Namespace::new(), Namespace::new()];
    let (queues, pid) = ("numtxqueues 4 numrxqueues 4", ends[1].pid());
    ends[0]
        .run(&format!("ip link add eth0 {queues} type veth peer name eth0 {queues} netns {pid}"));
    for (end, host) in ends.iter().zip(1..) {
        end.run(&format!("ip address add 10.7.0.{host}/24 dev eth0; ip link set eth0 up"));
    }
    let [sender, mut receiver] = ends.map(|namespace| Machine::start(namespace, false));
    restart(&mut receiver, &["--xdp", "eth0"]);
    let mut ports = 7000..8000;
    // The sender's kernel chooses a queue by the ports.
    wait_until("traffic on every queue", || {
        let channel = format!("udp://10.7.0.2:{}", ports.next().unwrap());
        Conversation::start((&sender, &[&channel]), (&receiver, &[&channel, "--until-eos"]))
            .finish();
        let counts = receiver.namespace.run("ethtool --statistics eth0 | grep xdp_redirect");
        counts.lines().filter(|it| it.contains("rx_queue") && !it.ends_with(": 0")).count() == 4
    });
    assert_eq!(xdp(&receiver).queues, 4);
}

#[test]
#[ignore = "needs root"]
fn other_ports_fragments_multicast_and_loopback_go_through_the_kernel() {
    let lan = Lan::new();
    let [mut sender, mut receiver] = lan.machines();
    [&mut sender, &mut receiver].into_iter().for_each(|it| restart(it, &["--xdp", "eth0"]));
    let _subs = [V4, V6].map(|channel| receiver.spawn(&["sub", channel]).ready());
    let other = receiver.namespace.start_host();
    for channel in ["udp://10.7.0.2:7001", "udp://[fd07::2]:7001"] {
        carry(&SMALL, (&sender, channel), (&other, channel));
    }
    sender.namespace.run(
        "for host in 10.7.0.2 fd07::2; do bash -c \"head -c 3000 /dev/zero > /dev/udp/$host/7000\"; done",
    );
    wait_until("the reassembled datagrams", || xdp(&receiver).received_by_sockets == 2);

    let group = "udp://239.7.0.1:7002?interface={eth0}&fc=min";
    carry(&SMALL, (&sender, group), (&receiver, group));
    for channel in ["udp://127.0.0.1:7003", "udp://10.7.0.2:7003"] {
        carry(&SMALL, (&receiver, channel), (&receiver, channel));
    }
    let stats = xdp(&receiver);
    assert!((stats.sent, stats.received) == (0, 0) && stats.sent_by_sockets > 0, "{stats:?}");
    assert!(sender.counter("xdp_fallback_route") > MANY);
}

#[test]
#[ignore = "needs root"]
fn a_router_forwards_datagrams_for_its_own_port_at_another_host() {
    let net = Gateway::new(false);
    let mut router = net.router.host();
    router.start_driver(&["--xdp", "net6"]);
    let sub = router.spawn(&["sub", "udp://[::]:7000", "--until-eos"]).ready();
    for channel in [V4, V6] {
        carry(&SMALL, (&net.inside, channel), (&net.outside, channel));
    }
    assert_eq!((xdp(&router).received, router.counter("stranger_datagrams")), (0, 0));
    net.inside.feed(&["pub", "udp://10.7.0.1:7000"], "hello\n").success();
    assert_same(sub.finish().success(), "hello\n");
    assert!(xdp(&router).received > 0);
}

#[test]
#[ignore = "needs root"]
fn the_kernel_gets_to_correct_a_stale_neighbour() {
    use_xdp();
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    let mac = |it: &Machine| it.namespace.run("ip -brief link show eth0 | awk '{printf $3}'");
    for (channel, family, near, far) in
        [(V4, 4, "10.7.0.1", "10.7.0.2"), (V6, 6, "fd07::1", "fd07::2")]
    {
        // The receiver never asks for the sender's address, which would give its own away.
        let (own, right) = (mac(&sender), mac(&receiver));
        receiver.namespace.run(&format!("ip neighbour replace {near} lladdr {own} dev eth0"));
        let mut talk =
            Conversation::start((&sender, &[channel]), (&receiver, &[channel, "--until-eos"]));
        sender.wait_for_rise("xdp_datagrams_sent", 2);
        sender.namespace.run(&format!(
            "echo 0 > /proc/sys/net/ipv{family}/neigh/eth0/delay_first_probe_time
             echo 50 > /proc/sys/net/ipv{family}/neigh/eth0/retrans_time_ms
             ip neighbour replace {far} lladdr 02:00:00:00:00:99 nud stale dev eth0"
        ));
        let entry = format!("ip neighbour show {far}");
        wait_until("the right address", || sender.namespace.run(&entry).contains(&right));
        sender.wait_for_rise("xdp_datagrams_sent", 2);
        talk.say();
        talk.finish();
    }
}

#[test]
#[ignore = "needs root"]
fn a_driver_sleeps_follows_its_device_and_leaves_nothing_when_killed() {
    let lan = Lan::new();
    let [sender, mut receiver] = lan.machines();
    receiver.namespace.run("ip link set eth0 down");
    restart(&mut receiver, &["--xdp", "eth0"]);
    assert_eq!(xdp(&receiver).problem.as_deref(), Some("the device is down"));
    receiver.namespace.run("ip link set eth0 up");
    wait_until("the attachment", || xdp(&receiver).mode == "native");
    receiver.namespace.run("ip link delete eth0");
    wait_until("the loss of the device", || xdp(&receiver).mode == "waiting");
    lan.cable(2, &receiver.namespace);
    wait_until("the new attachment", || xdp(&receiver).mode == "native");
    carry(&SMALL, (&sender, V4), (&receiver, V4));
    assert_bypassed(&receiver);

    let sub = receiver.spawn(&["sub", V6, "--until-eos"]).ready();
    for thread in ["termline-net", "termline-driver"] {
        receiver.driver().wait_until_thread_sleeps(thread, 700);
    }
    sender.feed(&["pub", V6], "wake up\n").success();
    assert_same(sub.finish().success(), "wake up\n");

    receiver.namespace.host().run(&["driver", "--xdp", "eth0"]).error(1, &["another driver"]);
    assert!(has_program(&receiver.namespace, "eth0"));
    drop(receiver.host.stop_driver(Signal::KILL));
    wait_until("the program to go", || !has_program(&receiver.namespace, "eth0"));
    receiver.host.start_driver(&["--xdp", "eth0"]);
    carry(&SMALL, (&sender, V4), (&receiver, V4));
    assert!(xdp(&receiver).received > MANY);
}

#[test]
#[ignore = "needs root"]
fn what_is_missing_is_named_at_the_start() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    let limited = |capabilities: &str| {
        let limits = format!("prlimit --memlock=65536 setpriv --bounding-set=-all{capabilities}");
        let limits = limits.split(' ').map(String::from);
        Host::through(|root| receiver.namespace.launcher(root).into_iter().chain(limits).collect())
    };
    let start = |host: &Host, device| host.run(&["driver", "--xdp", device]);
    let all = "lacks CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW, CAP_IPC_LOCK";
    start(&limited(""), "eth0").error(1, &["AF_XDP on \"eth0\"", all]);
    start(&limited(",+bpf,+net_admin,+ipc_lock"), "eth0").error(1, &["lacks CAP_NET_RAW;"]);
    let mut host = limited(",+bpf,+net_admin,+net_raw,+ipc_lock");
    start(&host, "eth9").error(1, &["\"eth9\"", "no such device"]);
    start(&host, "lo").error(1, &["not an Ethernet device"]);
    let dedicated = ["driver", "--xdp", "eth0", "--threading", "dedicated"];
    host.run(&dedicated).error(2, &["--xdp", "--threading dedicated"]);
    let options = DriverOptions::new().xdp("eth9").threading(Threading::Dedicated);
    assert!(Driver::check(&options).unwrap_err().to_string().contains("Threading::Single"));

    host.start_driver(&["--xdp", "eth0"]);
    carry(&SMALL, (&sender, V4), (&host, V4));
    assert!(xdp(&host).received > MANY);
}

#[test]
#[ignore = "needs root"]
fn a_stepped_driver_receives_and_detaches_when_dropped() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    let dir = tempfile::tempdir().unwrap();
    let network = File::open(format!("/proc/{}/ns/net", receiver.namespace.pid())).unwrap();
    let start = || {
        rustix::thread::move_into_link_name_space(network.as_fd(), None).unwrap();
        Driver::stepped(DriverOptions::new().dir(dir.path()).xdp("eth0")).unwrap()
    };
    let (driver, mut stepper) = std::thread::scope(|scope| scope.spawn(start).join().unwrap());
    let client = Client::connect_to(driver.dir()).unwrap();
    let mut subscription = client.subscribe(V4, 1).unwrap();
    let mut publisher = sender.spawn(&["pub", V4, "--stream", "1"]);
    publisher.write("hello\n");
    let (mut heard, started) = (Vec::new(), std::time::Instant::now());
    while heard.is_empty() {
        assert!(started.elapsed() < DEADLINE);
        if stepper.step() == 0 {
            stepper.wait(Duration::from_millis(100));
        }
        let on_event = |event: Event<'_>| {
            if let Event::Message(message) = event {
                heard.extend(message.payload());
            }
        };
        subscription.poll(1, on_event).unwrap();
    }
    assert_same(heard, "hello");
    assert!(driver.stats().unwrap().xdp.unwrap().received > 0);
    drop((stepper, driver));
    wait_until("the program to go", || !has_program(&receiver.namespace, "eth0"));
}

#[test]
#[ignore = "needs root"]
fn a_name_is_followed_although_its_old_address_still_answers() {
    let lan = Lan::new();
    let [mut sender, mut old, new] = lan.machines();
    isolate_resolver(&sender);
    point_name_at(&sender, "10.7.0.2");
    restart(&mut sender, &["--xdp", "eth0"]);
    // The kernel's entry never needs confirming, which would send through the socket.
    let mac = old.namespace.run("ip -brief link show eth0");
    let mac = mac.split_whitespace().nth(2).unwrap();
    sender.namespace.run(&format!("ip neighbour replace 10.7.0.2 lladdr {mac} dev eth0"));
    let (publisher, listen) = (["udp://peer.test:7000", "--keep-waiting"], "udp://0.0.0.0:7000");
    let mut talk = Conversation::start((&sender, &publisher), (&old, &[listen]));
    wait_until("the rings to be used", || xdp(&sender).sent > 0);
    old.host.stop_driver(Signal::TERM).success();

    talk.sub = new.spawn(&["sub", listen]).ready();
    point_name_at(&sender, "10.7.0.3");
    wait_until("the session to reach the new address", || !new.stats().sessions.is_empty());
    let before = (xdp(&sender).sent, new.counter("datagrams_received"));
    wait_until("the rings to carry it there", || {
        talk.say();
        let sent = xdp(&sender).sent - before.0;
        sent > 50 && new.counter("datagrams_received") - before.1 > 50
    });
}

#[test]
#[ignore = "needs root"]
fn an_unreliable_stream_is_received_by_its_socket_alone() {
    let lan = Lan::new();
    let [sender, mut receiver] = lan.machines();
    restart(&mut receiver, &["--xdp", "eth0"]);
    let unreliable = format!("{V4}?reliable=false");
    Conversation::start((&sender, &[V4]), (&receiver, &[&unreliable, "--until-eos"])).finish();
    let xdp = xdp(&receiver);
    assert!(xdp.received == 0 && xdp.received_by_sockets > 0, "{xdp:?}");
}
