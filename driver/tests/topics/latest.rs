//! Subscriptions to the newest message.

use termline_client::{Publication, SubscribeOptions, Subscription};

use crate::support::{DEADLINE, Host, Mesh, free_address};
use crate::{next, number, send, viewing, wait_for_subscribers, wait_until_empty};

/// Sends `count` numbered messages while nobody reads, and closes at once.
fn flood(mut publication: Publication, count: u64, length: usize) {
    for n in 0..count {
        let mut message = vec![n as u8; length];
        message[..8].copy_from_slice(&n.to_le_bytes());
        publication.send(&message, DEADLINE).unwrap();
    }
}

/// Reads up to the last of `count` messages. Each must be whole and newer, and the rest be counted.
#[track_caller]
fn view_to_the_end(viewer: &mut Subscription, count: u64, length: usize) {
    let mut seen = Vec::new();
    while seen.last() != Some(&(count - 1)) {
        let message = viewer.recv(DEADLINE).unwrap();
        let n = number(&message);
        assert!(message[8..] == vec![n as u8; length - 8], "message {n} is torn");
        assert!(seen.last() < Some(&n), "{n} came after {seen:?}");
        seen.push(n);
    }
    assert!(viewer.skipped() > 0);
    assert_eq!(seen.len() as u64 + viewer.skipped(), count);
}

#[test]
fn a_stopped_viewer_holds_no_channel_back_and_gets_the_last_message() {
    let mesh = Mesh::start("ab");
    let udp = format!("udp://{}", free_address());
    for (channel, node) in [("ipc", "a"), (&udp, "b"), ("relay://b", "b")] {
        let latest = SubscribeOptions::new().latest(true);
        let mut viewer = mesh[node].client().subscribe_with(channel, 1, latest).unwrap();
        let publication = mesh["a"].client().publish(format!("{channel}?term-length=64k"), 1);
        flood(publication.unwrap(), 2000, 1000);
        view_to_the_end(&mut viewer, 2000, 1000);
    }
}

#[test]
fn stopped_viewers_of_a_topic_get_the_last_of_short_messages_and_of_large_frames() {
    let mesh = Mesh::start("ab");
    for (count, length) in [(20_000, 1000), (12, 6_000_000)] {
        let mut viewers = ["a", "b"].map(|node| viewing(&mesh[node].client(), "camera"));
        wait_for_subscribers(&mesh["a"], 2);
        flood(mesh["a"].client().publish_topic("camera").unwrap(), count, length);
        viewers.iter_mut().for_each(|viewer| view_to_the_end(viewer, count, length));
        drop(viewers);
        mesh.hosts().for_each(wait_until_empty);
    }
}

#[test]
fn a_viewer_gets_the_newest_of_each_name() {
    let host = Host::start();
    let mut viewer = viewing(&host.client(), "prices/*");
    let mut publication = host.client().publish_topic("prices/**").unwrap();
    for (name, text) in [("prices/x", "1"), ("prices/y", "2"), ("prices/x", "3")] {
        send(&mut publication, name, text);
    }
    assert_eq!([next(&mut viewer), next(&mut viewer)], ["prices/y 2", "prices/x 3"]);
    assert_eq!(viewer.skipped(), 1);
}
