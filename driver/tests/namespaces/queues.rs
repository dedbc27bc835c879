//! A queue that its senders and receivers reach through a relay.

use crate::crowd::{pass, script};
use crate::role::play;
use crate::wiring::wire;

fn pass_with_loss(total: u32, rounds: u32) {
    let nodes @ [a, _, c] = &wire::<3>("ab bc");
    assert!(!a.reaches("c"));
    nodes.iter().for_each(|node| node.lose(0.02));
    pass(total, [a, c, a], rounds);
    assert!(nodes.iter().all(|node| node.filtered().dropped > 0));
}

#[test]
#[ignore = "needs root"]
fn a_million_messages_cross_two_lossy_hops_and_are_each_taken_once() {
    play(script);
    pass_with_loss(1_000_000, 0);
}

#[test]
#[ignore = "needs root"]
fn none_is_lost_when_receivers_two_lossy_hops_away_are_killed() {
    play(script);
    pass_with_loss(100_000, 2);
}
