//! Topics, through the library, on one host and across a mesh of real drivers.

mod connecting;
mod declaring;
mod late;
mod latest;
mod leaving;
mod listing;
mod retained;
#[path = "../support/mod.rs"]
mod support;

use support::{DEADLINE, Host, wait_until};
use termline_client::{Client, Publication, SubscribeOptions, Subscription, TopicOptions};

/// The next message's topic and text, with a space between them.
#[track_caller]
fn next(subscription: &mut Subscription) -> String {
    let message = subscription.recv(DEADLINE).unwrap();
    format!("{} {}", message.topic().unwrap(), String::from_utf8_lossy(&message))
}

#[track_caller]
fn send(publication: &mut Publication, name: &str, text: &str) {
    publication.to(name).unwrap().send(text.as_bytes(), DEADLINE).unwrap();
}

#[track_caller]
fn retaining(client: &Client, topic: &str) -> Publication {
    client.publish_topic_with(topic, TopicOptions::new().retain(true)).unwrap()
}

#[track_caller]
fn viewing(client: &Client, pattern: &str) -> Subscription {
    client.subscribe_topic_with(pattern, SubscribeOptions::new().latest(true)).unwrap()
}

/// The number that a message begins with.
fn number(message: &[u8]) -> u64 {
    u64::from_le_bytes(message[..8].try_into().unwrap())
}

/// Waits until `host` knows of `count` subscribers, over all the rows of its list.
#[track_caller]
fn wait_for_subscribers(host: &Host, count: usize) {
    let client = host.client();
    wait_until("the subscribers to be known", || {
        let topics = client.topics("**", std::time::Duration::ZERO).unwrap();
        topics.iter().map(|topic| topic.subscribers.len()).sum::<usize>() == count
    });
}

/// Waits until `host` has no log and no circuit, and knows of no topic.
#[track_caller]
fn wait_until_empty(host: &Host) {
    wait_until("the logs to go", || host.stats().sessions.is_empty());
    wait_until("the circuits to go", || host.stats().mesh.is_none_or(|it| it.circuits.is_empty()));
    wait_until("the topics to go", || {
        host.client().topics("**", std::time::Duration::ZERO).unwrap().is_empty()
    });
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, termline_client::Error>, parts: &[&str]) {
    let text = outcome.err().expect("an error").to_string();
    assert!(parts.iter().all(|part| text.contains(part)), "{text:?} lacks one of {parts:?}");
}
