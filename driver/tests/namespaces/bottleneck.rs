//! A link that is far slower than its senders.

use crate::lan::{Filtered, Lan};
use crate::support::{len32, noise, wait_for};
use crate::transfer::{assert_delivered, publish, subscribe};

const CHANNEL: &str = "udp://10.7.0.2:7000";
const MBITS: u32 = 50;
/// The defaults, in bytes.
const WINDOW: u64 = 4 << 20;
const DATAGRAM: u64 = 1408;
/// What datagrams grow to on this link.
const LONGEST: u64 = 1472;

/// 16 MB, in messages that are short enough for a session's position to show its progress.
fn input() -> Vec<u8> {
    len32((0..4000).map(|seed| noise(4000, seed)))
}

fn carry_through_queue(queue: u32) -> Filtered {
    let (lan, input) = (Lan::new(), input());
    let [sender, receiver] = lan.machines();
    lan.throttle(2, MBITS, queue);
    let sub = subscribe(&receiver, CHANNEL);
    let mut publisher = sender.spawn(&["pub", CHANNEL, "--format", "len32"]);
    // The queue is read once the start is over, with a backlog that keeps the link busy meanwhile.
    publisher.write(&input);
    let start = lan.queue(2);
    publisher.write(&input);
    assert_delivered(publisher, [sub], &input.repeat(2));

    let all = lan.queue(2);
    let later = Filtered { seen: all.seen - start.seen, dropped: all.dropped - start.dropped };
    let (later, resent) = (later.share(), sender.counter("bytes_resent") / DATAGRAM);
    println!("queue of {queue} bytes: at first {start:?}, then {later:.3}; {resent} resent");
    // The first window leaves before anything is known of the path.
    assert!(start.dropped < 2 * WINDOW / DATAGRAM);
    assert!(later < 0.1 && resent < 2 * all.dropped + all.seen / 20);
    assert!(all.seen > 2 * input.len() as u64 / LONGEST, "the queue met whole batches");
    all
}

#[test]
#[ignore = "needs root"]
pub fn a_shallow_queue_is_not_drowned() {
    assert!(carry_through_queue(32 << 10).dropped > 0);
}

#[test]
#[ignore = "needs root"]
fn a_deep_queue_is_not_drowned() {
    carry_through_queue(512 << 10);
}

#[test]
#[ignore = "needs root"]
fn two_streams_both_get_through() {
    let (lan, input) = (Lan::new(), input());
    let [first, receiver, second] = lan.machines();
    lan.throttle(2, MBITS, 128 << 10);
    let channels = [CHANNEL, "udp://10.7.0.2:7001"];
    let subs = channels.map(|channel| subscribe(&receiver, channel));
    let publishers = [(&first, channels[0]), (&second, channels[1])]
        .map(|(sender, channel)| publish(sender, &[channel], &input));

    let (least, most) = wait_for("one stream to be most of the way", || {
        let images = receiver.stats().sessions;
        let positions = || images.iter().map(|image| image.position);
        let most = positions().max().filter(|&most| most > input.len() as u64 * 3 / 4)?;
        Some((positions().sum::<u64>() - most, most))
    });
    for (publisher, sub) in publishers.into_iter().zip(subs) {
        assert_delivered(publisher, [sub], &input);
    }
    let dropped = lan.queue(2).share();
    println!("two streams: {least} bytes beside {most}, {dropped:.3} dropped");
    // The two first windows alone can make a fifth of all that is sent.
    assert!(least > most / 5 && dropped < 0.4);
}
