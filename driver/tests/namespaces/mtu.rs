//! Datagrams that are too long for the path.

use crate::gateway::Gateway;
use crate::lan::{Lan, Machine};
use crate::rerun::through_xdp;
use crate::support::Conversation;
use crate::transfer::{LARGE, SMALL, carry};

const V4: &str = "udp://10.7.0.2:7000";
const V6: &str = "udp://[fd07::2]:7000";

fn fragments(machine: &Machine) -> u64 {
    machine.kernel_counter("IpFragCreates") + machine.kernel_counter("Ip6FragCreates")
}

fn mean_length(sender: &Machine) -> u64 {
    sender.counter("bytes_sent") / sender.counter("data_datagrams_sent")
}

#[test]
#[ignore = "needs root"]
pub fn a_stream_gets_through_a_path_that_drops_long_datagrams() {
    for channel in [V4, V6] {
        let lan = Lan::new();
        let [sender, receiver] = lan.machines();
        receiver.filter("meta length > 1000");
        carry(&SMALL, (&sender, channel), (&receiver, channel));
        assert!(receiver.filtered().dropped > 0 && fragments(&sender) == 0);
    }
}

#[test]
#[ignore = "needs root"]
pub fn datagrams_fit_a_narrow_route_whatever_the_channel_allows() {
    for channel in [V4, V6, &format!("{V4}?mtu=8k")] {
        let lan = Lan::new();
        let [sender, receiver] = lan.machines();
        sender.namespace.run("ip link set eth0 mtu 1420");
        receiver.lose(0.05);
        carry(&SMALL, (&sender, channel), (&receiver, channel));
        assert_eq!((sender.counter("gso_refusals"), fragments(&sender)), (0, 0), "{channel}");
    }
}

#[test]
#[ignore = "needs root"]
pub fn datagrams_grow_to_jumbo_frames_only_if_the_whole_path_has_them() {
    for whole in [true, false] {
        let lan = Lan::new();
        let [sender, receiver] = lan.machines();
        sender.namespace.run("ip link set eth0 mtu 9000");
        receiver.namespace.run("ip link set eth0 mtu 9000");
        lan.set_mtu(1, 9000);
        lan.set_mtu(2, if whole { 9000 } else { 1500 });
        carry(&LARGE, (&sender, V4), (&receiver, V4));
        let length = mean_length(&sender);
        assert!(if whole { length > 3000 } else { length < 1600 }, "{length}");
        assert!(!(through_xdp() && whole) || sender.counter("xdp_fallback_length") > 1000);
    }
}

#[test]
#[ignore = "needs root"]
pub fn nothing_is_fragmented_when_the_mtu_falls_at_the_sender_or_further_on() {
    for (channel, encrypted) in [(V4, false), (V6, true)] {
        let net = Gateway::new(encrypted);
        let (sender, receiver) = (&net.inside, &net.outside);
        let manual = format!("{channel}?control-mode=manual");
        let mut talks = [(channel, "1"), (&manual, "2")].map(|(to, stream)| {
            let at = [channel, "--stream", stream, "--until-eos"];
            Conversation::start((sender, &[to, "--stream", stream]), (receiver, &at))
        });
        for (place, change) in
            [(&net.router, "net7 mtu 1380"), (&sender.namespace, "eth0 mtu 1300")]
        {
            place.run(&format!("ip link set {change}"));
            for talk in &mut talks {
                talk.say();
                talk.wait_until_heard();
            }
        }
        talks.into_iter().for_each(Conversation::finish);
        assert_eq!((fragments(sender), sender.counter("gso_refusals")), (0, 0), "{channel}");
    }
}
