//! An old and a new driver at the two ends of a UDP link.

use crate::support::{Host, LossyProxy, assert_same, free_address, numbered_lines};
use crate::{BOTH_WAYS, Version, carry};

/// Hosts with running drivers, which share a key if `encrypted`.
fn hosts<const N: usize>(versions: [Version; N], encrypted: bool) -> [Host; N] {
    println!("{versions:?}, encrypted: {encrypted}");
    let mut hosts = versions.map(Host::of);
    hosts[0].run(&["keygen", "key"]).success();
    let key = std::fs::read(hosts[0].root().join("key")).unwrap();
    for host in &mut hosts {
        host.write("key", &key);
        host.start_driver(if encrypted { &["--key-file", "key"] } else { &[] });
        assert_eq!(crate::json(host, &["stat"])["encrypted"], encrypted);
    }
    hosts
}

fn cross(encrypted: bool) {
    for versions in BOTH_WAYS {
        let [sender, receiver] = hosts(versions, encrypted);
        let channel = format!("udp://{}", free_address());
        carry((&sender, &channel), (&receiver, &channel));

        let address = free_address();
        let proxy = LossyProxy::start(address, 0.02, 7);
        let [to, at] = [proxy.address(), address].map(|address| format!("udp://{address}"));
        carry((&sender, &to), (&receiver, &at));
    }
}

#[test]
#[ignore = "needs the release"]
fn a_stream_crosses_udp_both_ways_with_and_without_loss() {
    cross(false);
}

#[test]
#[ignore = "needs the release"]
fn a_stream_crosses_an_encrypted_link_both_ways_with_and_without_loss() {
    cross(true);
}

#[test]
#[ignore = "needs the release"]
fn one_sender_serves_an_old_and_a_new_receiver() {
    let lines = numbered_lines("line ", 0..20_000);
    for [ours, theirs] in BOTH_WAYS {
        let [sender, receivers @ ..] = hosts([ours, ours, theirs], false);
        let channel = format!("aeron:udp?control={}|control-mode=dynamic|fc=min", free_address());
        let subs =
            receivers.each_ref().map(|it| it.spawn(&["sub", &channel, "--until-eos"]).ready());
        sender.feed(&["pub", &channel, "--subscribers", "2"], &lines).success();
        subs.into_iter().for_each(|sub| assert_same(sub.finish().success(), &lines));
        let [first, second] = receivers.each_ref().map(|it| it.counter("bytes_received"));
        // Only a new receiver of a new sender gets slices, which are a fraction as long as frames.
        assert_eq!(first * 2 < second, matches!(ours, Version::New), "{first} and {second} bytes");
        assert!(receivers.iter().all(|it| it.counter("invalid_datagrams") == 0));
    }
}
