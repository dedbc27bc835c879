//! Topics, through the library, on one host and across a mesh of real drivers.

mod connecting;
mod retained;
#[path = "../support/mod.rs"]
mod support;

use support::DEADLINE;
use termline_client::{Client, Publication, Subscription, TopicOptions};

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
