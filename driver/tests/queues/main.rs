//! Work queues, with real drivers.

#[path = "../faults/role.rs"]
mod role;
#[path = "../support/mod.rs"]
mod support;

mod crowd;

mod commands;
mod ends;
mod life_cycle;
mod load;
mod many;
mod poison;
mod remote;
mod reports;

use termline_client::{Client, Error, Queue, QueueError, QueueOptions, QueueStats, Reason};

use support::{Host, Mesh, wait_until};

/// The smallest capacity.
const SMALL: usize = 192 << 10;

/// Runs `test` with a small queue `jobs` and its client: on the queue's host, and two hops away.
fn here_and_afar(test: impl Fn(&Client, Queue)) {
    let options = || QueueOptions::new().capacity(SMALL);
    let host = Host::start();
    let client = host.client();
    test(&client, Queue::create_with(&client, "jobs", options()).unwrap());

    eprintln!("from another node");
    let mesh = Mesh::start("ab bc");
    let client = mesh["a"].client();
    test(&client, Queue::create_with(&client, "jobs", options().node("c")).unwrap());
}

#[track_caller]
fn wait_for_stats(queue: &Queue, condition: impl Fn(QueueStats) -> bool) {
    wait_until("the queue's statistics", || condition(queue.stats().unwrap()));
}

#[track_caller]
fn queue_error<T: std::fmt::Debug>(outcome: Result<T, Error>) -> QueueError {
    match outcome {
        Err(Error::Queue(error)) => error,
        other => panic!("{other:?}"),
    }
}

#[track_caller]
fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> Reason {
    match outcome {
        Err(Error::Refused { reason, .. }) => reason,
        other => panic!("{other:?}"),
    }
}
