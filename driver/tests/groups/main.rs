//! Groups, on drivers that are processes of their own.

#[path = "../support/mod.rs"]
mod support;

mod chat;
mod delivery;
mod inboxes;
mod membership;
mod overtaking;
mod reports;

use support::{DEADLINE, Host};
use termline_client::group::{Group, GroupEvent, GroupOptions, MemberId, Order};

const ORDERS: [Order; 3] = [Order::Fifo, Order::Causal, Order::Total];

/// Has each host join the group `g`, and takes the events that tell of the later ones.
fn gather<const N: usize>(hosts: [&Host; N], options: &GroupOptions) -> [Group; N] {
    let groups =
        hosts.map(|host| Group::join_with(&host.client(), "g", options.clone(), DEADLINE).unwrap());
    for group in &groups {
        while group.members().len() < N {
            assert!(matches!(next(group), GroupEvent::Joined(_)));
        }
    }
    groups
}

#[track_caller]
fn next(group: &Group) -> GroupEvent {
    group.recv(DEADLINE).unwrap()
}

#[track_caller]
fn message(group: &Group) -> (MemberId, Vec<u8>) {
    match next(group) {
        GroupEvent::Message(message) => (message.from, message.payload),
        other => panic!("{other:?} in place of a message"),
    }
}
