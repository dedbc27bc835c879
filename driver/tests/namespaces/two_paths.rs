//! One session over two networks.

use crate::lan::Machine;
use crate::namespace::Namespace;
use crate::support::{Conversation, wait_until};

const MANUAL: &str = "aeron:udp?control-mode=manual";

/// A sender and a receiver with two cables. On `ethN` they are `10.N.0.1` and `10.N.0.2`, and also
/// `fd0N::1` and `fd0N::2`.
fn two_cables(encrypted: bool) -> [Machine; 2] {
    let ends = [Namespace::new(), Namespace::new()];
    for net in 1..=2 {
        ends[0].run(&format!(
            "ip link add eth{net} type veth peer name eth{net} netns {}",
            ends[1].pid()
        ));
        for (end, host) in ends.iter().zip(1..) {
            end.run(&format!(
                "echo 0 > /proc/sys/net/ipv6/conf/eth{net}/accept_dad
                 echo 1 > /proc/sys/net/ipv6/conf/eth{net}/keep_addr_on_down
                 ip link set eth{net} up
                 ip address add 10.{net}.0.{host}/24 dev eth{net}
                 ip address add fd0{net}::{host}/64 dev eth{net}"
            ));
        }
    }
    ends.map(|namespace| Machine::start(namespace, encrypted))
}

#[track_caller]
fn await_paths(receiver: &Machine, silent: [bool; 2]) {
    wait_until(&format!("the paths' silence to be {silent:?}"), || {
        let mut paths = receiver.stats().sessions.remove(0).paths;
        paths.sort_by(|a, b| a.destination.cmp(&b.destination));
        paths.iter().map(|path| path.silent).eq(silent)
    });
}

fn cut_each_in_turn(encrypted: bool, publisher: &[&str], [first, second]: [&str; 2]) {
    let [sender, receiver] = two_cables(encrypted);
    let at = [MANUAL, "--destination", first, "--destination", second, "--until-eos"];
    let mut talk = Conversation::start((&sender, publisher), (&receiver, &at));
    for (device, silent) in [("eth1", [true, false]), ("eth2", [false, true])] {
        await_paths(&receiver, [false; 2]);
        receiver.namespace.run(&format!("ip link set {device} down"));
        talk.say();
        talk.wait_until_heard();
        await_paths(&receiver, silent);
        assert!(receiver.run(&["stat"]).text().contains("silent"));
        talk.say();
        talk.wait_until_heard();
        receiver.namespace.run(&format!("ip link set {device} up"));
    }
    assert_eq!(sender.stats().sessions[0].receivers, 1);
    talk.finish();
    assert_eq!(sender.counter("receivers_timed_out"), 0);
}

#[test]
#[ignore = "needs root"]
fn a_session_to_two_destinations_survives_the_loss_of_either() {
    for (encrypted, options, both @ [first, second]) in [
        (false, "", ["10.1.0.2:7000", "10.2.0.2:7000"]),
        (true, "|interface=[::]", ["[fd01::2]:7000", "[fd02::2]:7001"]),
    ] {
        let channel = format!("{MANUAL}|fc=min|so-sndbuf=208k{options}");
        cut_each_in_turn(
            encrypted,
            &[&channel, "--destination", first, "--destination", second],
            both,
        );
    }
}

#[test]
#[ignore = "needs root"]
fn a_dynamic_publisher_can_be_reached_over_both_networks() {
    let channel = |host| format!("aeron:udp?control={host}:7000|control-mode=dynamic");
    let at = |net| format!("{}|endpoint=10.{net}.0.2:7001", channel(format!("10.{net}.0.1")));
    cut_each_in_turn(false, &[&channel("0.0.0.0".into())], [&at(1), &at(2)]);
}
