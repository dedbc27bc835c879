//! Host names, from a hosts file that only one machine sees.

use crate::lan::{Lan, Machine};
use crate::support::{Conversation, Signal, assert_same, wait_until};

/// Gives a machine an empty hosts file of its own, and no other source of names.
pub fn isolate_resolver(machine: &Machine) {
    machine.write("hosts", "");
    machine.write("nsswitch.conf", "hosts: files\n");
    machine.namespace.run(&format!(
        "cd '{}'
         mount --bind hosts /etc/hosts
         mount --bind nsswitch.conf /etc/nsswitch.conf",
        machine.root().display()
    ));
}

pub fn point_name_at(machine: &Machine, address: &str) {
    machine.write("hosts", format!("{address} peer.test\n"));
}

/// Sends to a name that moves from machine 2 to `address` on machine 3.
fn follow_receiver(publisher: &[&str], address: &str) {
    const LISTEN: [&str; 3] = ["sub", "udp://0.0.0.0:7000", "--until-eos"];
    let lan = Lan::new();
    let [sender, old, new] = lan.machines();
    // Machine 3 is only in the subnet of its address.
    sender.namespace.run("ip address add 10.8.0.1/24 dev eth0");
    new.namespace
        .run(&format!("ip -4 address flush dev eth0; ip address add {address}/24 dev eth0"));
    isolate_resolver(&sender);
    point_name_at(&sender, "10.7.0.2");
    let publisher = [publisher, &["--keep-waiting"]].concat();
    let mut talk = Conversation::start((&sender, &publisher), (&old, &LISTEN[1..]));
    wait_until("the confirmation", || sender.stats().sessions[0].lag == 0);

    talk.sub = new.spawn(&LISTEN).ready();
    lan.plug(2, false);
    point_name_at(&sender, address);
    wait_until("the session to reach the new address", || !new.stats().sessions.is_empty());
    let later = talk.say();
    talk.publisher.finish().success();
    assert_same(talk.sub.finish().success(), later);
}

#[test]
#[ignore = "needs root"]
fn a_receiver_is_followed_to_its_new_address() {
    follow_receiver(&["udp://peer.test:7000"], "10.7.0.3");
}

#[test]
#[ignore = "needs root"]
fn a_receiver_is_followed_into_another_subnet() {
    follow_receiver(&["udp://peer.test:7000"], "10.8.0.3");
}

#[test]
#[ignore = "needs root"]
fn a_manual_destination_is_followed_to_its_new_address() {
    let publisher = ["aeron:udp?control-mode=manual", "--destination", "peer.test:7000"];
    follow_receiver(&publisher, "10.7.0.3");
}

#[test]
#[ignore = "needs root"]
fn a_dynamic_publisher_is_followed_to_its_new_address() {
    let channel = |host| format!("aeron:udp?control={host}:7000|control-mode=dynamic");
    let lan = Lan::new();
    let [receiver, old, new] = lan.machines();
    isolate_resolver(&receiver);
    point_name_at(&receiver, "10.7.0.2");
    let sub = receiver.spawn(&["sub", &channel("peer.test")]).ready();
    old.feed(&["pub", &channel("10.7.0.2")], "old\n").success();
    point_name_at(&receiver, "10.7.0.3");
    new.feed(&["pub", &channel("10.7.0.3")], "new\n").success();
    sub.signal(Signal::TERM);
    assert_eq!(sub.finish().text(), "old\nnew\n");
}

#[test]
#[ignore = "needs root"]
fn an_unknown_name_is_an_error_that_names_it() {
    let lan = Lan::new();
    let [machine] = lan.machines();
    isolate_resolver(&machine);
    for args in [
        &["pub", "udp://nowhere.test:7000"][..],
        &["sub", "udp://nowhere.test:7000"],
        &["pub", "aeron:udp?control-mode=manual", "--destination", "nowhere.test:7000"],
    ] {
        machine.run(args).error(1, &["cannot find the host", "nowhere.test"]);
    }
    let udp = ["UdpOutDatagrams", "Udp6OutDatagrams", "IpOutNoRoutes"];
    assert_eq!(udp.map(|name| machine.kernel_counter(name)), [0; 3], "a query was attempted");
}
