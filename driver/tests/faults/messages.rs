//! Messages that show whether they are whole, and the ways that they can travel.

use termline_client::{Client, Publication, PublishOptions};

use crate::support::{DEADLINE, Host, free_address};

/// A message of `length` bytes, at least 16, that no part or mixture of others can pass for.
pub fn message(number: u64, length: usize) -> Vec<u8> {
    let unit = [number.to_le_bytes(), (length as u64).to_le_bytes()].concat();
    let mut message = unit.repeat(length.div_ceil(unit.len()));
    message.truncate(length);
    message
}

/// The number of a [`message`], which must be whole.
#[track_caller]
pub fn number_of(payload: &[u8]) -> u64 {
    let number = u64::from_le_bytes(*payload.first_chunk().unwrap());
    assert!(payload == message(number, payload.len()), "message {number} is not whole");
    number
}

/// A publication that has a receiver.
pub fn publish(client: &Client, channel: &str, stream: i32, shared: bool) -> Publication {
    let options = PublishOptions::new().shared(shared);
    let mut publication = client.publish_with(channel, stream, options).unwrap();
    publication.wait_for_receivers(1, DEADLINE).unwrap();
    publication
}

/// Runs `test` with a publishing host, a subscribing host and a channel with `options`: once on
/// one host over IPC, and once on two over UDP.
pub fn on_both_media(options: &str, test: impl Fn(&Host, &Host, &str)) {
    let here = Host::start();
    test(&here, &here, &format!("ipc?{options}"));
    test(&Host::start(), &Host::start(), &format!("udp://{}?{options}", free_address()));
}
