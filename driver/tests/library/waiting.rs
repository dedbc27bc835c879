//! Blocking calls sleep, and are woken by what they wait for.

use std::fs;
use std::thread;
use std::time::Duration;

use termline_client::{Awaited, Client, Error, OfferError, Publication, Subscription};
use termline_driver::{Driver, DriverOptions};

use crate::support::{DEADLINE, Host, Signal, free_address, wait_until};
use crate::{Node, connect, on_both_media};

/// How often the thread or process whose `status` file this is has gone to sleep.
fn sleeps(status: impl AsRef<std::path::Path>) -> u64 {
    let status = fs::read_to_string(status).unwrap();
    let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    count.unwrap().trim().parse().unwrap()
}

/// Checks that `call`, which times out, neither polled nor spun meanwhile.
#[track_caller]
fn assert_parks(awaited: Awaited, call: impl FnOnce(Duration) -> Error) {
    let busy = || {
        let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
        Duration::try_from(time).unwrap()
    };
    let (slept, worked) = (sleeps("/proc/thread-self/status"), busy());
    assert!(matches!(call(Duration::from_millis(400)), Error::TimedOut(what) if what == awaited));
    let (slept, worked) = (sleeps("/proc/thread-self/status") - slept, busy() - worked);
    assert!(
        (1..20).contains(&slept) && worked < Duration::from_millis(100),
        "{slept} sleeps, {worked:?} busy"
    );
}

#[test]
fn blocked_calls_sleep_through_their_timeout() {
    let node = Node::start();
    let mut publication = node.publish("ipc?term-length=64k", 1).unwrap();
    assert_parks(Awaited::Receiver, |time| publication.send(b"x", time).unwrap_err());
    let mut subscription = node.subscribe("ipc", 1).unwrap();
    assert_parks(Awaited::Message, |time| subscription.recv(time).unwrap_err());
    while publication.offer(b"x").is_ok() {}
    assert_parks(Awaited::Room, |time| publication.send(b"x", time).unwrap_err());
    assert_parks(Awaited::Delivery, |time| publication.flush(time).unwrap_err());
}

#[test]
fn a_driver_with_quiet_ipc_streams_never_wakes() {
    let host = Host::start();
    let client = host.client();
    let (mut publication, mut subscription) = connect(&client, &client, "ipc");
    let wakings = || {
        let tasks = fs::read_dir(format!("/proc/{}/task", host.driver().id())).unwrap();
        tasks.map(|task| sleeps(task.unwrap().path().join("status"))).sum::<u64>()
    };
    // The threads may still be on their way to sleep when first counted.
    wait_until("a stretch without wakings", || {
        let before = wakings();
        crate::assert_flows(&mut publication, [&mut subscription]);
        assert!(subscription.recv(Duration::from_millis(1200)).is_err());
        wakings() == before
    });
}

#[test]
fn sleepers_on_both_sides_are_never_left_asleep() {
    on_both_media("term-length=64k", |from, to, channel| {
        let sleepy = |node: &Node| {
            let options =
                termline_client::ClientOptions::new().dir(node.dir()).spin(Duration::ZERO);
            Client::connect_with(options).unwrap()
        };
        let (mut publication, mut subscription) = connect(&sleepy(from), &sleepy(to), channel);
        thread::scope(|scope| {
            scope.spawn(|| {
                for round in 0..2000 {
                    (0..round % 300)
                        .for_each(|_| _ = publication.send(&[0; 1000], DEADLINE).unwrap());
                    publication.flush(DEADLINE).unwrap();
                }
            });
            (0..(0..2000).map(|round| round % 300).sum())
                .for_each(|_: i32| _ = subscription.recv(DEADLINE).unwrap());
        });
    });
}

#[test]
fn a_killed_driver_ends_blocked_calls_after_what_was_published() {
    let mut host = Host::start();
    let client = host.client();
    let (mut publication, mut subscription) = connect(&client, &client, "ipc");
    let (mut lonely, mut idle) =
        (client.publish("ipc", 2).unwrap(), client.subscribe("ipc", 3).unwrap());
    publication.offer(b"before").unwrap();
    thread::scope(|scope| {
        scope.spawn(|| assert!(matches!(lonely.send(b"x", DEADLINE), Err(Error::DriverGone))));
        scope.spawn(|| assert!(matches!(idle.recv(DEADLINE), Err(Error::DriverGone))));
        let _ = host.stop_driver(Signal::KILL);
    });
    wait_until("the client to know", || !client.is_connected());
    assert!(matches!(publication.offer(b"after"), Err(OfferError::Ended(_))));
    assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"before");
    assert!(matches!(subscription.recv(DEADLINE), Err(Error::SessionBroken { .. })));
    assert!(matches!(subscription.recv(DEADLINE), Err(Error::DriverGone)));
    assert!(matches!(client.publish("ipc", 1), Err(Error::DriverGone)));
}

/// Both ends of a UDP stream on one driver.
fn udp_loop(driver: &Driver) -> (Client, Subscription, Publication) {
    let (client, channel) =
        (Client::connect_to(driver.dir()).unwrap(), format!("udp://{}", free_address()));
    let (subscription, publication) =
        (client.subscribe(&channel, 1).unwrap(), client.publish(&channel, 1).unwrap());
    (client, subscription, publication)
}

#[test]
fn a_stepped_driver_moves_data_only_when_stepped() {
    let dir = tempfile::tempdir().unwrap();
    let (driver, mut stepper) = Driver::stepped(DriverOptions::new().dir(dir.path())).unwrap();
    let (client, mut subscription, mut publication) = udp_loop(&driver);
    let mut step_until = |what, done: &mut dyn FnMut() -> bool| {
        wait_until(what, || {
            stepper.wait(Duration::from_millis(100));
            stepper.step();
            done()
        });
    };
    step_until("a receiver", &mut || publication.offer(b"stepped").is_ok());
    assert!(matches!(subscription.recv(Duration::from_millis(50)), Err(Error::TimedOut(_))));
    step_until("the message", &mut || {
        subscription.try_recv().unwrap().is_some_and(|message| *message == *b"stepped")
    });
    drop(stepper);
    wait_until("the driver to stop", || !client.is_connected());
}

#[test]
fn a_socket_that_has_had_lone_datagrams_coalesces_again_when_bulk_data_comes() {
    let dir = tempfile::tempdir().unwrap();
    let (driver, mut stepper) = Driver::stepped(DriverOptions::new().dir(dir.path())).unwrap();
    let (client, mut subscription, mut publication) = udp_loop(&driver);
    let deadline = std::time::Instant::now() + DEADLINE;
    let mut pass = |message: &[u8]| {
        let mut sent = false;
        while subscription.try_recv().unwrap().inspect(|got| assert!(**got == *message)).is_none() {
            assert!(std::time::Instant::now() < deadline);
            sent = sent || publication.offer(message).is_ok();
            // The further steps find the socket empty, as those of a spinning application do.
            (0..3).for_each(|_| _ = stepper.step());
        }
    };
    (0..2000).for_each(|_| pass(b"lone"));
    (0..20).for_each(|_| pass(&[7; 100_000]));
    let counters = termline_driver::stats::Stats::fetch(&client).unwrap().counters;
    assert!(counters["gro_receives"] > 0 && counters["invalid_datagrams"] == 0, "{counters:?}");
}
