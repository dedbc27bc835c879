//! Knowing that an Aeron subscriber has everything, which Aeron itself never quite says.

use std::time::Duration;

use termline_client::Error;
use termline_peers::aeron::End;

use crate::rig::Product::{Aeron, Termline};
use crate::rig::{
    LONGEST, Network, PATIENCE, Pair, Publisher, RECEIVER, STREAM, Subscriber, UNICAST, mixed,
    until,
};
use crate::support::{LossyProxy, len32};

/// Flushes while the subscribers read, and returns how many receivers have everything.
#[track_caller]
pub fn flush_while_polling<'a>(
    publisher: &mut Publisher,
    subscribers: impl IntoIterator<Item = &'a mut Subscriber>,
) -> usize {
    let (mut subscribers, publication) = (Vec::from_iter(subscribers), publisher.termline());
    std::thread::scope(|scope| {
        let flush = scope.spawn(|| publication.flush(PATIENCE));
        until("the flush", || {
            subscribers.iter_mut().for_each(|subscriber| subscriber.poll());
            flush.is_finished()
        });
        flush.join().unwrap().unwrap()
    })
}

#[test]
fn flush_returns_once_the_subscriber_has_read_and_not_before() {
    for options in ["|term-length=64k", "", "|term-length=16m|rcv-wnd=1m|so-rcvbuf=1m"] {
        let channel = format!("aeron:udp?endpoint={RECEIVER}{options}");
        let mut pair = Pair::connect(Termline, Aeron, &channel);
        let messages = mixed(3, 100, 1);
        pair.publisher.send(&messages);
        // Longer than Aeron's interval between status messages.
        let early = pair.publisher.termline().flush(Duration::from_millis(300));
        assert!(matches!(early, Err(Error::TimedOut(_))), "{early:?}");
        assert_eq!(flush_while_polling(&mut pair.publisher, [&mut pair.subscriber]), 1);
        assert_eq!(pair.subscriber.messages, messages);
        pair.assert_clean();
    }
}

#[test]
fn flush_works_anywhere_in_a_term_and_under_loss() {
    for loss in [0.0, 0.05] {
        let network = Network::isolated();
        let proxy = LossyProxy::start(RECEIVER.parse().unwrap(), loss, 2);
        let channel = format!("aeron:udp?endpoint={}|term-length=64k", proxy.address());
        let mut pair = Pair::on(network, (Termline, &channel), (Aeron, UNICAST));
        for round in 0..100 {
            let messages = mixed(1 + round % 40, LONGEST, round as u64);
            pair.publisher.send(&messages);
            assert_eq!(flush_while_polling(&mut pair.publisher, [&mut pair.subscriber]), 1);
            assert!(std::mem::take(&mut pair.subscriber.messages) == messages, "round {round}");
        }
        pair.assert_clean();
    }
}

#[test]
fn flush_fails_when_the_subscriber_leaves_without_reading() {
    let Pair { mut publisher, subscriber, sender, receiver, .. } =
        Pair::connect(Termline, Aeron, UNICAST);
    publisher.send(&mixed(3, 100, 3));
    drop(subscriber);
    let flushed = publisher.termline().flush(PATIENCE);
    assert!(matches!(flushed, Err(Error::Undelivered)), "{flushed:?}");
    sender.assert_clean();
    receiver.assert_clean();
}

#[test]
fn the_pub_command_succeeds_once_an_aeron_subscriber_has_everything() {
    let network = Network::isolated();
    let (sender, receiver) = (network.start(Termline), network.start(Aeron));
    let (channel, stream) = (format!("aeron:udp?endpoint={RECEIVER}"), STREAM.to_string());
    let (mut subscriber, messages) = (receiver.subscribe(&channel), mixed(2000, 100_000, 4));
    sender.host().write("input", len32(&messages));
    let arguments = ["pub", &channel, "input", "--stream", &stream, "--format", "len32"];
    let mut command = sender.host().spawn(&arguments);
    subscriber.poll_until("the command to end", |_| !command.is_running());
    command.finish().success();
    assert!(subscriber.messages == messages);
    subscriber.expect(&messages);
    subscriber.expect_end(End::Closed);
    sender.assert_clean();
    receiver.assert_clean();
}

#[test]
fn the_sub_command_prints_an_aeron_stream_to_its_end() {
    let network = Network::isolated();
    let (sender, receiver) = (network.start(Aeron), network.start(Termline));
    let stream = STREAM.to_string();
    let arguments = ["sub", UNICAST, "--stream", &stream, "--format", "len32", "--until-eos"];
    let command = receiver.host().spawn(&arguments).ready();
    let messages = mixed(2000, LONGEST, 5);
    sender.publish(UNICAST).send(&messages);
    assert!(command.finish().success() == len32(&messages));
    sender.assert_clean();
    receiver.assert_clean();
}
