//! Following recordings in event loops and in Tokio tasks.

use std::fs;
use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use futures_core::Stream;
use termline_client::{
    ArchiveError, AsyncReplay, Error, LossCause, PollableReplay, Replay, ReplayOptions,
};
use termline_log::archive::Timestamp;

use crate::support::*;
use crate::tasks::{idle_polls, in_time, or_cancel};
use crate::{is_readable, settle, when_readable};

fn next(replay: &mut PollableReplay) -> Result<Vec<u8>, Error> {
    when_readable(replay, |it| it.try_recv().map(|it| it.map(|it| it.to_vec())).transpose())
}

fn go_idle(replay: &mut PollableReplay) {
    settle(replay, |it| assert!(it.try_recv().unwrap().is_none()));
}

#[test]
fn many_followers_share_inotify_and_wake_only_at_a_write_or_the_recorders_death() {
    let mut host = Host::start();
    let client = host.client();
    client.start_recording("tape", "ipc", 1).unwrap();
    let open = |_| PollableReplay::new(Replay::open(host.archive(), "tape").unwrap()).unwrap();
    let mut followers = Vec::from_iter((0..20).map(open));
    followers.iter_mut().for_each(go_idle);
    let descriptors = fs::read_dir("/proc/self/fd").unwrap().flatten();
    let targets = descriptors.filter_map(|fd| fs::read_link(fd.path()).ok());
    let instances = targets.filter(|it| it.as_os_str() == "anon_inode:inotify").count();
    // Another test's instance may be closing.
    assert!((1..=3).contains(&instances), "{instances}");

    let mut publication = client.publish("ipc", 1).unwrap();
    publication.send(b"one", DEADLINE).unwrap();
    followers.iter_mut().for_each(|it| assert_eq!(next(it).unwrap(), b"one"));
    client.sync_recording("tape").unwrap();
    followers.iter_mut().for_each(go_idle);
    assert!(!is_readable(&followers[0], Duration::from_millis(1100)));
    assert!(!followers.iter().any(|it| is_readable(it, Duration::ZERO)));

    drop(host.stop_driver(Signal::KILL));
    for follower in &mut followers {
        let error = next(follower).unwrap_err();
        assert!(matches!(error, Error::Loss(it) if it.cause == LossCause::RecorderAway), "{error}");
    }
    followers.iter_mut().for_each(go_idle);
    fs::remove_dir_all(host.archive().join("tape")).unwrap();
    for follower in &mut followers {
        assert!(matches!(next(follower), Err(Error::Archive(ArchiveError::NotFound { .. }))));
    }
    settle(&mut followers[0], |it| assert!(it.try_recv().is_err()));
}

#[test]
fn a_remote_followers_descriptor_outlasts_its_driver() {
    let mut mesh = Mesh::start("ab");
    mesh["b"].client().start_recording("tape", "ipc", 1).unwrap();
    let replay = mesh["a"].client().replay_with("tape", ReplayOptions::new().node("b"));
    let mut follower = PollableReplay::new(replay.unwrap()).unwrap();
    for text in ["one", "two"] {
        go_idle(&mut follower);
        mesh["a"].stop_driver(Signal::TERM).success();
        go_idle(&mut follower);
        mesh.start_node("a", &[]);
        mesh["b"].feed(&["pub", "ipc"], text).success();
        assert_eq!(next(&mut follower).unwrap(), text.as_bytes());
    }
    go_idle(&mut follower);
    follower.interrupter().interrupt();
    assert!(matches!(next(&mut follower), Err(Error::Interrupted)));
}

#[tokio::test]
async fn cancelled_calls_lose_nothing_and_an_outage_blocks_no_task() {
    let mut mesh = Mesh::start("ab");
    mesh["b"].client().start_recording("tape", "ipc", 1).unwrap();
    let remote = mesh["a"].client().replay_with("tape", ReplayOptions::new().node("b"));
    let local = Replay::open(mesh["b"].archive(), "tape");
    let mut followers = [remote, local].map(|it| AsyncReplay::new(it.unwrap()).unwrap());
    for numbers in [0..2000, 2000..4000] {
        mesh["b"].stop_driver(Signal::TERM).success();
        for follower in &mut followers {
            assert!(idle_polls(follower.recv()).await < 10);
        }
        mesh.start_node("b", &[]);
        mesh["b"].feed(&["pub", "ipc"], numbered_lines("", numbers.clone())).success();
        for follower in &mut followers {
            for number in numbers.clone() {
                let message = match or_cancel(follower.recv()).await {
                    Some(message) => message.unwrap().to_vec(),
                    None => in_time(follower.recv()).await.unwrap().to_vec(),
                };
                assert_eq!(message, number.to_string().as_bytes());
            }
        }
    }
}

#[tokio::test]
async fn a_stream_ends_at_damage_unless_that_is_skipped() {
    let host = Host::without_driver();
    (0..3).for_each(|number| host.write_tape(64 << 10, number..number + 1, |_| Timestamp(0)));
    fs::remove_file(host.tape_term(1)).unwrap();
    let mut stream = AsyncReplay::new(Replay::open(host.archive(), "tape").unwrap()).unwrap();
    let next = async |stream: &mut AsyncReplay| {
        in_time(poll_fn(|cx| Pin::new(&mut *stream).poll_next(cx))).await
    };
    assert_eq!(next(&mut stream).await.unwrap().unwrap().payload(), b"0");
    assert!(matches!(next(&mut stream).await, Some(Err(Error::Archive(_)))));
    assert!(next(&mut stream).await.is_none());
    stream.skip();
    assert!(matches!(next(&mut stream).await, Some(Err(Error::Loss(_)))));
    assert_eq!(next(&mut stream).await.unwrap().unwrap().payload(), b"2");
}
