//! Many processes on one queue.

use crate::crowd::{pass, script};
use crate::role::play;
use crate::support::{Host, Mesh};

#[test]
fn a_million_messages_are_each_taken_once() {
    play(script);
    pass(1_000_000, [&Host::start(); 3], 0);
}

#[test]
fn none_is_lost_when_receivers_are_killed() {
    play(script);
    pass(400_000, [&Host::start(); 3], 8);
}

#[test]
fn none_is_lost_when_receivers_on_another_node_are_killed() {
    play(script);
    let mesh = Mesh::start("ab bc");
    pass(40_000, [&mesh["a"], &mesh["b"], &mesh["c"]], 2);
}
