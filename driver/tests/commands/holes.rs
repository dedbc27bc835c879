//! A replay tells of every hole in its place, and a recording holds no message twice.

use std::time::{Duration, SystemTime};

use termline_client::{EndReason, Error, LossCause, Publication, Replay, ReplayOptions, Sequence};
use termline_log::archive::Timestamp;

use crate::record::{publish, recording, status};
use crate::support::*;

/// The cause of each loss in `tape`, with the number of the message after it.
fn holes(host: &Host, options: ReplayOptions) -> Vec<(u64, LossCause)> {
    let mut replay = Replay::open_with(host.archive(), "tape", options).unwrap();
    let mut holes = Vec::new();
    loop {
        match replay.try_recv() {
            Ok(Some(_)) => {}
            Ok(None) => return holes,
            Err(Error::Loss(loss)) => holes.push((replay.resume_at().unwrap().0, loss.cause)),
            Err(error) => panic!("{error}"),
        }
    }
}

fn all_holes(host: &Host) -> Vec<(u64, LossCause)> {
    holes(host, ReplayOptions::new())
}

fn warnings(host: &Host) -> String {
    host.run_on_files(&["replay", "tape"]).exited(0).stderr
}

fn send(publication: &mut Publication, number: u64) {
    publication.send(number.to_string().as_bytes(), DEADLINE).unwrap();
}

#[test]
fn a_session_whose_publisher_died_is_reported() {
    let host = recording("ipc");
    let mut publisher = host.spawn(&["pub", "ipc"]);
    publisher.write("0\n1\n");
    wait_until("the messages", || status(&host).written == 2);
    publisher.signal(Signal::KILL);
    wait_until("the session to end", || host.stats().sessions.is_empty());
    publish(&host, "ipc", 2..4);
    assert_eq!(all_holes(&host), [(2, LossCause::BrokeOff(EndReason::PublisherDied))]);
    let told = warnings(&host);
    assert!(told.contains("broke off: the publisher died") && told.contains("message 2"), "{told}");
    assert_eq!(holes(&host, ReplayOptions::new().start_at(Sequence(3))), []);
}

#[test]
fn a_stop_is_reported_even_if_a_clean_restart_follows_and_that_alone_is_not() {
    let mut host = recording("ipc");
    let restart = |host: &mut Host| {
        wait_until("the session to end", || host.stats().sessions.is_empty());
        for _ in 0..2 {
            host.stop_driver(Signal::TERM).success();
            host.start_driver(&[]);
        }
    };
    publish(&host, "ipc", 0..2);
    restart(&mut host);
    publish(&host, "ipc", 2..4);
    assert_eq!(warnings(&host), "");

    host.run(&["record", "stop", "tape"]).success();
    host.run(&["record", "start", "tape", "ipc"]).success();
    restart(&mut host);
    publish(&host, "ipc", 4..6);
    assert_eq!(all_holes(&host), [(4, LossCause::RecorderAway)]);
    assert!(warnings(&host).contains("the recorder was away"));
}

#[test]
fn a_kill_is_reported_once_both_before_and_after_the_restart() {
    let mut host = recording("ipc");
    let mut publication = host.client().publish("ipc", 1).unwrap();
    send(&mut publication, 0);
    publication.flush(DEADLINE).unwrap();
    assert_eq!(all_holes(&host), []);
    for _ in 0..2 {
        let _ = host.stop_driver(Signal::KILL);
        assert_eq!(all_holes(&host), [(1, LossCause::RecorderAway)]);
        host.start_driver(&[]);
        assert_eq!(all_holes(&host), [(1, LossCause::RecorderAway)]);
    }
}

#[test]
fn a_session_that_outlasts_a_restart_has_not_broken_off() {
    let channel = format!("udp://{}", free_address());
    let (mut host, sender) = (recording(&channel), Host::start());
    let mut publication = sender.client().publish(&channel, 1).unwrap();
    send(&mut publication, 0);
    publication.flush(DEADLINE).unwrap();
    host.stop_driver(Signal::TERM).success();
    assert_eq!(all_holes(&host), [(1, LossCause::BrokeOff(EndReason::DriverStopped))]);
    host.start_driver(&[]);
    publication.wait_for_receivers(1, DEADLINE).unwrap();
    send(&mut publication, 1);
    wait_until("the message", || status(&host).written == 2);
    // Another session may have come and gone meanwhile.
    assert_eq!(all_holes(&host), [(1, LossCause::RecorderAway)]);
}

#[test]
fn a_session_that_was_joined_part_way_is_reported() {
    let host = Host::start();
    let _subscriber = host.spawn(&["sub", "ipc"]).ready();
    let mut publication = host.client().publish("ipc", 1).unwrap();
    (0..3).for_each(|number| send(&mut publication, number));
    host.run(&["record", "start", "tape", "ipc"]).success();
    send(&mut publication, 3);
    wait_until("the message", || status(&host).written == 1);
    assert_eq!(all_holes(&host), [(0, LossCause::JoinedLate(Sequence(3)))]);
}

#[test]
fn a_start_at_a_time_that_has_expired_is_reported() {
    let host = Host::without_driver();
    host.write_tape(4096, 0..1000, |number| Timestamp(number as i64));
    let since =
        |nanos| ReplayOptions::new().since(SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos));
    assert_eq!(holes(&host, since(0)), []);
    std::fs::remove_file(host.tape_term(0)).unwrap();
    let first = Replay::open(host.archive(), "tape").unwrap().resume_at().unwrap().0;
    assert_eq!(holes(&host, since(first - 1)), [(first, LossCause::Expired)]);
    assert_eq!(holes(&host, since(first)), []);
    assert_eq!(all_holes(&host), []);
    let told = host.run_on_files(&["replay", "tape", "--since", "1970-01-01T00:00:00Z"]).exited(0);
    assert!(told.stderr.contains("have expired"), "{}", told.stderr);
}

#[test]
fn hundreds_of_sessions_are_recorded_once_across_kills() {
    const SESSIONS: u64 = 300;
    let mut mesh = Mesh::start("ab");
    let channel = "relay://b?term-length=64k";
    mesh["b"].run(&["record", "start", "tape", channel]).success();
    let client = mesh["a"].client();
    let mut publications =
        Vec::from_iter((0..SESSIONS).map(|_| client.publish(channel, 1).unwrap()));
    for round in 0..3 {
        for (number, publication) in (round * SESSIONS..).zip(&mut publications) {
            send(publication, number);
        }
        if round > 0 {
            let _ = mesh["b"].stop_driver(Signal::KILL);
            mesh.start_node("b", &[]);
        }
        publications.iter_mut().for_each(|publication| _ = publication.flush(DEADLINE).unwrap());
    }
    let replayed = mesh["b"].run(&["replay", "tape"]).exited(0);
    // A session whose place had been forgotten would be joined anew.
    assert!(replayed.stderr.lines().all(|line| line.contains("was away")), "{}", replayed.stderr);
    let mut numbers = Vec::from_iter(replayed.text().lines().map(|it| it.parse::<u64>().unwrap()));
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..3 * SESSIONS));
}
