//! Bulk transfers with and without random loss.

use crate::lan::{Lan, Machine};
use crate::rerun::through_xdp;
use crate::transfer::{LARGE, carry, resent_share};

const CHANNEL: &str = "udp://10.7.0.2:7000";

fn carry_with_loss(loss: f64) {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    sender.lose(loss);
    receiver.lose(loss);
    carry(&LARGE, (&sender, CHANNEL), (&receiver, CHANNEL));

    let (datagrams, resent) = (sender.counter("data_datagrams_sent"), resent_share(&sender));
    let (forward, back) = (receiver.filtered(), sender.filtered());
    let ratio = resent / forward.share();
    println!("loss {loss}: forward {forward:?}, back {back:?}, resent {ratio:.2} of what was lost");
    // Had the filter met whole batches, it would have seen far fewer packets.
    assert!(forward.seen >= datagrams * 9 / 10, "{datagrams} datagrams were sent");
    for way in [forward, back] {
        let mean = way.seen as f64 * loss;
        assert!((way.dropped as f64 - mean).abs() <= 5.0 * mean.sqrt() + 3.0, "{way:?}");
    }
    assert!(forward.dropped > 0 && ratio > 0.5 && ratio < 2.0);
    if through_xdp() {
        let [sent, received] = [&sender, &receiver].map(|it| it.stats().xdp.unwrap());
        assert!(sent.sent > datagrams / 2 && received.received > datagrams / 2);
    } else {
        assert!(sender.counter("gso_sends") > 0);
    }
    assert!(receiver.counter("naks_sent") > 0);
    assert_eq!(receiver.counter("bytes_lost") + receiver.counter("invalid_datagrams"), 0);
}

#[test]
#[ignore = "needs root"]
fn a_tenth_of_a_percent_is_repaired() {
    carry_with_loss(0.001);
}

#[test]
#[ignore = "needs root"]
fn one_percent_is_repaired() {
    carry_with_loss(0.01);
}

#[test]
#[ignore = "needs root"]
fn five_percent_is_repaired() {
    carry_with_loss(0.05);
}

#[test]
#[ignore = "needs root"]
pub fn twenty_percent_is_repaired() {
    carry_with_loss(0.2);
}

fn control_share(sender: &Machine, receiver: &Machine) -> f64 {
    let both = |name| (sender.counter(name) + receiver.counter(name)) as f64;
    let control = both("control_datagrams_sent");
    control / (control + both("data_datagrams_sent"))
}

#[test]
#[ignore = "needs root"]
fn without_loss_under_two_percent_of_the_datagrams_are_control() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    sender.namespace.run("ethtool --offload eth0 tx-udp-segmentation on gso on");
    carry(&LARGE, (&sender, CHANNEL), (&receiver, CHANNEL));

    let (control, resent) = (control_share(&sender, &receiver), resent_share(&sender));
    println!("no loss: {control:.4} of the datagrams are control, {resent:.4} resent");
    assert!(control < 0.02 && resent < 0.01);
    assert!(receiver.counter("gro_receives") > 0);
}

#[test]
#[ignore = "needs root"]
fn a_small_receive_buffer_is_not_overrun() {
    let lan = Lan::new();
    let [sender, receiver] = lan.machines();
    carry(&LARGE, (&sender, CHANNEL), (&receiver, &format!("{CHANNEL}?so-rcvbuf=208k")));

    let (overruns, resent) = (receiver.kernel_counter("UdpRcvbufErrors"), resent_share(&sender));
    let control = control_share(&sender, &receiver);
    println!("208 KiB buffer: {overruns} overruns, {resent:.4} resent, {control:.4} control");
    assert!(overruns == 0 && resent < 0.02);
}
