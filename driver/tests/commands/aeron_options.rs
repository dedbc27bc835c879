//! Channel options that exist for Aeron's sake.

use crate::support::{
    DEADLINE, Host, LossyProxy, Signal, assert_same, free_address, len32, noise, wait_until,
};

const LEN32: [&str; 2] = ["--format", "len32"];

#[test]
fn a_session_aligned_to_32_reaches_subscribers_spies_and_recordings_under_loss() {
    let (sender, receiver) = (Host::start(), Host::start());
    let length = |number: usize| if number.is_multiple_of(50) { 3 * number } else { number % 140 };
    let sent = len32((0..6000).map(|number| noise(length(number), number as u64)));
    for (name, kind) in [("exclusive", &[][..]), ("shared", &["--shared"])] {
        let address = free_address();
        let proxy = LossyProxy::start(address, 0.05, 1);
        let options = "align=32|term-length=64k|ssc=true|init-term-id=0|term-id=0|term-offset=32";
        let (to, at) = (format!("udp://{}?{options}", proxy.address()), format!("udp://{address}"));
        receiver.run(&["record", "start", name, &at]).success();
        let subs =
            [(&receiver, at), (&sender, format!("aeron-spy:{to}"))].map(|(host, channel)| {
                host.spawn(&[&["sub", &channel, "--until-eos"][..], &LEN32].concat()).ready()
            });
        let publish = [&["pub", &to, "--subscribers", "3"], kind, &LEN32].concat();
        sender.feed(&publish, &sent).success();
        subs.into_iter().for_each(|sub| assert_same(sub.finish().success(), &sent));
        receiver.run(&["record", "stop", name]).success();
        assert_same(receiver.run(&[&["replay", name][..], &LEN32].concat()).success(), &sent);
    }
    assert_eq!(receiver.counter("invalid_datagrams"), 0);
}

#[test]
fn a_shared_publisher_takes_the_alignment_of_its_session_and_cannot_contradict_it() {
    let (host, channel) = (Host::start(), format!("udp://{}", free_address()));
    let sub = host.spawn(&["sub", &channel, "--until-eos"]).ready();
    let first = host.spawn(&["pub", &format!("{channel}?align=32"), "--shared"]);
    let client = host.client();
    wait_until("a session", || host.stats().sessions.iter().any(|it| !it.publishers.is_empty()));
    let options = termline_client::PublishOptions::new().shared(true);
    let refusal = client.publish_with(format!("{channel}?align=64"), 1, options).unwrap_err();
    assert!(refusal.to_string().contains("shared session has align=32"), "{refusal}");

    let mut second = client.publish_with(&channel, 1, options).unwrap();
    second.send(&[b'x'; 48], DEADLINE).unwrap();
    assert_eq!(second.position().0, 96);
    drop(second);
    first.finish().success();
    assert_eq!(sub.finish().text(), "x".repeat(48) + "\n");
}

#[test]
fn options_without_effect_are_logged_once_for_each_channel_and_are_no_errors() {
    let mut host = Host::start();
    let channel = "aeron:ipc?sparse=true|endpoint=127.0.0.1:1|term-length=64k";
    let sub = host.spawn(&["sub", channel, "--count", "2"]).ready();
    host.feed(&["pub", channel], "one\n").success();
    host.feed(&["pub", "ipc"], "two\n").success();
    assert_eq!(sub.finish().text(), "one\ntwo\n");
    host.run(&["record", "start", "tape", "ipc?cc=cubic"]).success();
    host.driver().wait_for_note("ipc?cc=cubic: cc has no effect");
    let notes = host.driver().notes();
    assert!(notes.contains(&format!("{channel}: sparse, endpoint have no effect")), "{notes}");
    assert_eq!((notes.matches("no effect").count(), host.stats().errors.len()), (2, 0));
    host.stop_driver(Signal::TERM).success();
}
