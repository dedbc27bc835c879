//! Waiting in event loops, in sets and in Tokio tasks, against driver processes.

#[path = "../support/mod.rs"]
mod support;

mod descriptors;
mod replays;
mod sets;
mod tasks;

use std::os::fd::AsFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use support::DEADLINE;
use termline_client::{Client, Publication, Subscription};

/// A channel whose log fills quickly.
const SMALL: &str = "ipc?term-length=64k";

fn connect(client: &Client, stream: i32) -> (Publication, Subscription) {
    let subscription = client.subscribe(SMALL, stream).unwrap();
    let mut publication = client.publish(SMALL, stream).unwrap();
    publication.wait_for_receivers(1, DEADLINE).unwrap();
    (publication, subscription)
}

fn is_readable(fd: &impl AsFd, within: Duration) -> bool {
    let limit = Timespec::try_from(within).unwrap();
    let once = || poll(&mut [PollFd::new(fd, PollFlags::IN)], Some(&limit));
    rustix::io::retry_on_intr(once).unwrap() == 1
}

/// Makes `attempt` each time that `source` is readable, and only then, until it finds something.
#[track_caller]
fn when_readable<S: AsFd, T>(source: &mut S, mut attempt: impl FnMut(&mut S) -> Option<T>) -> T {
    for _ in 0..10_000 {
        assert!(is_readable(source, DEADLINE), "a wake-up was lost");
        if let Some(found) = attempt(source) {
            return found;
        }
    }
    panic!("the descriptor stays readable for nothing");
}

/// Makes `attempt`, which is to find nothing, until `source` is no longer readable.
#[track_caller]
fn settle<S: AsFd>(source: &mut S, mut attempt: impl FnMut(&mut S)) {
    let quiet = (0..20).any(|_| {
        attempt(source);
        !is_readable(source, Duration::from_millis(20))
    });
    assert!(quiet, "the descriptor stays readable for nothing");
}
