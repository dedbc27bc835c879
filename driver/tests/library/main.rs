//! The client library against embedded drivers, over shared memory and loopback.

#[path = "../support/mod.rs"]
mod support;

mod addresses;
mod control;
mod counting;
mod destinations;
mod events;
mod fan_out;
mod messages;
mod soundness;
mod waiting;

use std::ops::Deref;

use support::DEADLINE;
use tempfile::TempDir;
use termline_client::{Client, Error, Publication, Reason, Subscription};
use termline_driver::stats::Stats;
use termline_driver::{Driver, DriverOptions};

/// An embedded driver in a temporary directory. It dereferences to a client of that driver.
struct Node {
    client: Client,
    driver: Option<Driver>,
    dir: TempDir,
}

impl Node {
    fn start() -> Self {
        Self::with(DriverOptions::new())
    }

    fn with(options: DriverOptions) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let driver = Some(Driver::start(options.dir(dir.path())).unwrap());
        Self { client: Client::connect_to(dir.path()).unwrap(), driver, dir }
    }

    fn stats(&self) -> Stats {
        Stats::fetch(&self.client).unwrap()
    }

    fn count(&self, counter: &str) -> u64 {
        self.stats().counters[counter]
    }
}

impl Deref for Node {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// Runs `test` with a publishing client, a subscribing client and a channel with `options`: once
/// on one driver over IPC, and once on two over UDP.
fn on_both_media(options: &str, test: impl Fn(&Node, &Node, &str)) {
    let (here, there) = (Node::start(), Node::start());
    test(&here, &here, &format!("ipc?{options}"));
    test(&here, &there, &format!("udp://{}?{options}", support::free_address()));
}

fn connect(from: &Client, to: &Client, channel: &str) -> (Publication, Subscription) {
    let subscription = to.subscribe(channel, 1).unwrap();
    let mut publication = from.publish(channel, 1).unwrap();
    publication.wait_for_receivers(1, DEADLINE).unwrap();
    (publication, subscription)
}

/// Sends a message, and sees it come to each of `subscriptions`.
#[track_caller]
fn assert_flows<'a>(
    publication: &mut Publication,
    subscriptions: impl IntoIterator<Item = &'a mut Subscription>,
) {
    let message = fastrand::u64(..).to_le_bytes();
    publication.send(&message, DEADLINE).unwrap();
    for subscription in subscriptions {
        assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), message);
    }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, expected: Reason, text: &str) {
    match result {
        Err(Error::Refused { reason, message, .. })
            if reason == expected && message.contains(text) => {}
        other => panic!("expected {expected:?} with {text:?}, got {other:?}"),
    }
}
