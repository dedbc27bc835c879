//! Shared memory and descriptors run out.

use std::fs::{self, File};

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use termline_client::{Client, Error, Reason};

use crate::private_shm::with_private_shm;
use crate::role::{cast, play};
use crate::support::*;

#[track_caller]
fn assert_short<T: std::fmt::Debug>(result: Result<T, Error>, parts: &[&str]) {
    let Err(Error::Refused { reason: Reason::Resources, message, .. }) = result else {
        panic!("{result:?}");
    };
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

fn limit_descriptors(process: Option<Pid>, most: u64) {
    prlimit(process, Resource::Nofile, Rlimit { current: Some(most), maximum: Some(most) })
        .unwrap();
}

#[test]
#[ignore = "needs root, to mount a file system"]
fn a_full_dev_shm_fails_one_request_and_other_streams_go_on() {
    with_private_shm(|| {
        let (mut host, sender) = (Host::without_driver(), Host::start());
        std::os::unix::fs::symlink("/dev/shm/driver", host.dir()).unwrap();
        fs::create_dir("/dev/shm/driver").unwrap();
        host.start_driver(&[]);
        let mut talk = Conversation::start((&host, &["ipc"]), (&host, &["ipc", "--until-eos"]));
        let client = host.client();
        let open = Vec::from_iter((2..100).map_while(|stream| client.publish("ipc", stream).ok()));
        assert!((10..16).contains(&open.len()), "{} logs fitted", open.len());
        assert!(fs::write("/dev/shm/ballast", vec![1; 8 << 20]).is_err());

        let shortage = ["/driver", "it needs 4", "bytes and 0 are free", "term-length"];
        assert_short(client.publish("ipc", 100), &shortage);
        host.feed(&["pub", "ipc", "--stream", "100"], "x\n").error(1, &shortage);
        let channel = format!("udp://{}?term-length=1m", free_address());
        let mut subscription = client.subscribe(&channel, 1).unwrap();
        let mut publication = sender.client().publish(&channel, 1).unwrap();
        assert_short(subscription.recv(DEADLINE), &shortage);
        assert_eq!(publication.receivers(), 0);
        // These touch every page of the log, which would raise SIGBUS if one were not reserved.
        (0..80).for_each(|_| _ = talk.say());
        talk.wait_until_heard();

        drop(open);
        publication.send(b"room", DEADLINE).unwrap();
        // Each offer of the session that was refused meanwhile is an error.
        wait_until("the message", || subscription.recv(DEADLINE).is_ok_and(|it| *it == *b"room"));
        talk.finish();
    });
}

#[test]
fn a_driver_without_descriptors_refuses_each_request_and_recovers() {
    let (host, sender) = (Host::start(), Host::start());
    let mut talk = Conversation::start((&host, &["ipc"]), (&host, &["ipc", "--until-eos"]));
    let (client, channel) = (host.client(), format!("udp://{}", free_address()));
    let mut subscription = client.subscribe(&channel, 1).unwrap();
    limit_descriptors(Pid::from_raw(host.driver().id() as i32), 48);
    let publish = |stream| client.publish("ipc?term-length=64k", stream);
    let open = Vec::from_iter((2..100).map_while(|stream| publish(stream).ok()));

    let shortage = ["the driver cannot", "none of the process's 48 is free", "ulimit -n"];
    assert_short(publish(100), &shortage);
    // A log takes two while it is made, so one is left.
    let last = client.subscribe(format!("udp://{}", free_address()), 1).unwrap();
    assert_short(client.subscribe(format!("udp://{}", free_address()), 1), &shortage);
    (0..20).for_each(|_| _ = host.run(&["stat"]).error(1, &shortage));
    let mut publication = sender.client().publish(&channel, 1).unwrap();
    assert_short(subscription.recv(DEADLINE), &shortage);
    talk.say();
    talk.wait_until_heard();

    drop((open, last));
    publication.send(b"room", DEADLINE).unwrap();
    wait_until("the message", || subscription.recv(DEADLINE).is_ok_and(|it| *it == *b"room"));
    talk.finish();
}

#[test]
fn a_client_without_descriptors_fails_one_call_and_holds_nothing_back() {
    play(|client, _| {
        let mut subscription = client.subscribe("ipc", 1).unwrap();
        let mut publication = client.publish("ipc", 1).unwrap();
        limit_descriptors(None, 32);
        let mut ballast = Vec::from_iter(std::iter::from_fn(|| File::open("/").ok()));
        let assert_named = |error: Error| {
            assert!(error.to_string().contains("none of the process's 32 is free"), "{error}");
        };
        // With none free the log's bell is lost, and with one its file cannot be opened.
        for _ in 0..2 {
            assert_named(Client::connect().unwrap_err());
            assert_named(client.publish("ipc", 2).unwrap_err());
            assert_named(client.subscribe("ipc", 1).unwrap_err());
            publication.send(b"on", DEADLINE).unwrap();
            assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"on");
            wait_until("the failed subscription to go", || publication.receivers() == 1);
            ballast.pop();
        }
        drop(ballast);
        client.publish("ipc", 2).unwrap();
    });
    cast(&Host::start(), &["short"]).finish().success();
}
