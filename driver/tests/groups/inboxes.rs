//! The logs that senders share: how much memory a group takes, and what sharing must not change.

use std::collections::BTreeMap;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use termline_client::PublishOptions;
use termline_client::group::{Group, GroupEvent, GroupOptions, Order, To};

use crate::overtaking::answer_early;
use crate::support::{DEADLINE, Host, Mesh, noise, wait_until};
use crate::{ORDERS, gather, message, next};

/// Has every member send to all, and then to each by itself.
fn converse(groups: &[Group]) {
    for group in groups {
        group.send(To::All, b"all", DEADLINE).unwrap();
        for id in groups.iter().map(Group::id) {
            group.send(To::Member(id), &id.0.to_le_bytes(), DEADLINE).unwrap();
        }
    }
    for group in groups {
        let mut heard = BTreeMap::<_, Vec<_>>::new();
        for (from, payload) in (0..2 * groups.len()).map(|_| message(group)) {
            heard.entry(from).or_default().push(payload);
        }
        assert!(heard.values().all(|it| *it == [&b"all"[..], &group.id().0.to_le_bytes()]));
    }
}

fn log_bytes(host: &Host) -> u64 {
    let files = std::fs::read_dir(host.dir().join("logs")).unwrap();
    files.map(|file| file.unwrap().metadata().unwrap().len()).sum()
}

/// The bytes of all logs on the nodes, while `N` members that are dealt out to them converse.
fn bytes_for<const N: usize>(nodes: &[&Host], options: &GroupOptions) -> u64 {
    let groups = gather::<N>(std::array::from_fn(|at| nodes[at % nodes.len()]), options);
    converse(&groups);
    let bytes = nodes.iter().copied().map(log_bytes).sum();
    drop(groups);
    wait_until("the logs to go", || nodes.iter().all(|host| host.stats().sessions.is_empty()));
    bytes
}

#[test]
fn the_largest_group_fits_in_64_mb() {
    // Each member has a descriptor for each other member.
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let host = Host::start();
    for options in ORDERS.map(GroupOptions::new) {
        let bytes = bytes_for::<12>(&[&host], &options);
        assert!(bytes < 12_000_000, "{bytes} bytes for twelve with {options:?}");
    }
    for options in [Order::Causal, Order::Total].map(GroupOptions::new) {
        let bytes = bytes_for::<{ Group::MAX_MEMBERS }>(&[&host], &options);
        assert!(bytes < 60_000_000, "{bytes} bytes with {options:?}");
    }
}

#[test]
fn memory_across_a_mesh_grows_no_faster_than_the_group() {
    let mesh = Mesh::start("ab bc");
    let (nodes, options) = (Vec::from_iter(mesh.hosts()), GroupOptions::new(Order::Fifo).home("b"));
    let (six, twelve) = (bytes_for::<6>(&nodes, &options), bytes_for::<12>(&nodes, &options));
    assert!(twelve <= 2 * six, "{six} bytes for six members, and {twelve} for twelve");
}

#[test]
fn long_messages_of_several_senders_stay_apart() {
    let mesh = Mesh::start("ab");
    let options = GroupOptions::new(Order::Fifo).home("a");
    let [receiver, senders @ ..] = gather(["a", "a", "a", "b", "b"].map(|at| &mesh[at]), &options);
    let long = |from: u32| noise(1_500_000, from.into());
    for sender in &senders {
        sender.send(To::Member(receiver.id()), &long(sender.id().0), DEADLINE).unwrap();
    }
    let heard = BTreeMap::from_iter(senders.iter().map(|_| message(&receiver)));
    assert!(senders.iter().all(|it| heard[&it.id()] == long(it.id().0)));
}

#[test]
fn a_paused_member_holds_up_no_fifo_messages_between_others() {
    let host = Host::start();
    let [sender, receiver] = gather([&host; 2], &GroupOptions::new(Order::Fifo));
    let paused = host.spawn(&["group", "chat", "g", "--order", "fifo"]).ready();
    assert!([&sender, &receiver].iter().all(|it| matches!(next(it), GroupEvent::Joined(_))));
    sender.send(To::All, b"", DEADLINE).unwrap();
    sender.flush(DEADLINE).unwrap();
    message(&receiver);
    paused.pause();
    for number in 0..20 {
        sender.send(To::Member(receiver.id()), &[number; 100_000], DEADLINE).unwrap();
        assert!(message(&receiver).1 == [number; 100_000]);
    }
    sender.flush(DEADLINE).unwrap();
}

#[test]
fn answers_that_overtake_their_question_in_one_log_wait_for_it() {
    let host = Host::start();
    answer_early(&host, &host, None);
}

#[test]
fn a_sender_gets_a_log_of_its_own_if_the_inbox_has_no_slot_left() {
    let host = Host::start();
    let [first, second, receiver] = gather([&host; 3], &GroupOptions::new(Order::Fifo));
    first.send(To::Member(receiver.id()), b"first", DEADLINE).unwrap();
    assert_eq!(message(&receiver).1, b"first");
    let inbox = host.stats().sessions.into_iter().find(|it| it.kind == "shared").unwrap().stream;
    let client = host.client();
    let take_slot = |_| client.publish_with("ipc", inbox, PublishOptions::new().shared(true));
    let _former_members = (1..64).map(take_slot).collect::<Result<Vec<_>, _>>().unwrap();
    second.send(To::Member(receiver.id()), b"second", DEADLINE).unwrap();
    assert_eq!(message(&receiver), (second.id(), b"second".into()));
}

/// A sender that dies in the middle of a write leaves the same: padding, and an unused number.
#[test]
fn an_unfinished_write_to_an_inbox_harms_no_member() {
    let mesh = Mesh::start("ab");
    let options = GroupOptions::new(Order::Fifo).home("a");
    let [receiver, senders @ ..] = gather(["a", "a", "b"].map(|at| &mesh[at]), &options);
    for (sender, (node, channel)) in senders.iter().zip([("a", "ipc"), ("b", "relay://a")]) {
        sender.send(To::Member(receiver.id()), b"before", DEADLINE).unwrap();
        assert_eq!(message(&receiver).1, b"before");
        let inbox = mesh[node].stats().sessions.into_iter().find(|it| it.kind == "shared").unwrap();
        let shared = PublishOptions::new().shared(true);
        let mut dying = mesh[node].client().publish_with(channel, inbox.stream, shared).unwrap();
        let claim = dying.claim(100, DEADLINE).unwrap();
        sender.send(To::Member(receiver.id()), b"after", DEADLINE).unwrap();
        drop(claim);
        assert_eq!(message(&receiver).1, b"after");
        sender.flush(DEADLINE).unwrap();
    }
}
