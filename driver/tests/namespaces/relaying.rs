//! Streams between hosts that can reach each other only through relays.

use crate::lan::Machine;
use crate::support::{Signal, wait_for};
use crate::transfer::{LARGE, SMALL, assert_delivered, carry, publish, subscribe};
use crate::wiring::wire;

#[test]
#[ignore = "needs root"]
fn a_file_crosses_four_hops_with_five_percent_loss_on_each() {
    let nodes @ [a, .., e] = &wire::<5>("ab bc cd de");
    assert!(a.reaches("b") && e.reaches("d"));
    assert!(!["c", "d", "e"].iter().any(|node| a.reaches(node)) && !e.reaches("a"));
    nodes.iter().for_each(|node| node.lose(0.05));
    carry(&LARGE, (a, "relay://e"), (e, "relay://e"));

    for node in nodes {
        let filtered = node.filtered();
        let mean = filtered.seen as f64 * 0.05;
        assert!((filtered.dropped as f64 - mean).abs() <= 5.0 * mean.sqrt() + 3.0, "{filtered:?}");
        assert_eq!(node.counter("bytes_lost") + node.counter("invalid_datagrams"), 0);
    }
    for hop in nodes.windows(2) {
        // Had the filter met whole batches, it would have seen far fewer packets.
        assert!(hop[1].filtered().seen >= LARGE.len() as u64 / 1500);
        // Repairs from end to end would cost the first hop the 19% that four hops lose.
        let resent = hop[0].counter("bytes_resent") as f64 / hop[0].counter("bytes_sent") as f64;
        println!("resent {resent:.3}");
        assert!(resent > 0.025 && resent < 0.15);
    }
}

/// Has `fault` strike the relay in use while a file flows through a diamond.
fn survive(fault: impl FnOnce(&Machine)) {
    let [a, b, c, d] = wire("ab ac bd cd");
    assert!(!a.reaches("d") && !d.reaches("a"));
    // At this rate the file takes seconds, so there is data on every hop when the fault comes.
    let shape = |verb: &str, how: &str| {
        for relay in [&b, &c] {
            relay.namespace.run(&format!("tc qdisc {verb} dev eth-d root {how}"));
        }
    };
    shape("add", "tbf rate 20mbit burst 32k limit 256k");
    let sub = subscribe(&d, "relay://d");
    let publisher = publish(&a, &["relay://d"], &LARGE);
    sub.wait_for_output(|output| !output.is_empty());
    let name = wait_for("a circuit", || a.next_hop());
    let (relay, (spare, spare_name)) = if name == "b" { (&b, (&c, "c")) } else { (&c, (&b, "b")) };

    fault(relay);
    shape("del", "");
    assert_delivered(publisher, [sub], &LARGE);
    assert!(a.counter("circuits_rebuilt") > 0);
    assert!(a.bytes_to(spare_name) > 1 << 20 && spare.bytes_to("d") > 1 << 20);
}

#[test]
#[ignore = "needs root"]
fn killing_the_relay_in_use_loses_and_repeats_nothing() {
    survive(|relay| relay.driver().signal(Signal::KILL));
}

#[test]
#[ignore = "needs root"]
fn cutting_the_link_in_use_loses_and_repeats_nothing() {
    survive(|relay| drop(relay.namespace.run("ip link set eth-d down")));
}

#[test]
#[ignore = "needs root"]
fn a_shared_link_carries_a_stream_once() {
    let [a, b, c, d] = wire("ab bc bd");
    let subs = [subscribe(&c, "relay://c"), subscribe(&d, "relay://d")];
    assert_delivered(publish(&a, &["relay://c,d", "--subscribers", "2"], &SMALL), subs, &SMALL);

    let (shared, branches) = (a.bytes_to("b"), [b.bytes_to("c"), b.bytes_to("d")]);
    println!("{} bytes: {shared} on the shared link, {branches:?} after it", SMALL.len());
    assert!(branches.iter().all(|&bytes| bytes > SMALL.len() as u64));
    assert!(shared < SMALL.len() as u64 * 3 / 2);
}
