//! Following another node's recording across restarts and outages.

use std::fs;
use std::time::Duration;

use termline_client::{ArchiveError, Error, Replay, ReplayOptions, Sequence};
use termline_log::archive::{Archive, Timestamp};

use crate::support::*;

const FOLLOW: [&str; 5] = ["replay", "tape", "--node", "b", "--follow"];
const BRIEFLY: Duration = Duration::from_millis(20);

fn write(mesh: &Mesh, numbers: std::ops::Range<u64>) {
    mesh["b"].write_tape(64 << 10, numbers, |_| Timestamp::now());
}

fn open(mesh: &Mesh, options: ReplayOptions) -> Replay {
    mesh["a"].client().replay_with("tape", options.node("b")).unwrap()
}

fn caught_up(mesh: &Mesh, options: ReplayOptions) -> Replay {
    let mut replay = open(mesh, options);
    while !matches!(replay.try_recv(), Ok(None)) {}
    replay
}

fn warnings(notes: &str) -> Vec<&str> {
    notes.lines().filter(|line| line.contains("warning: ")).collect()
}

#[test]
fn a_follower_has_each_message_and_hole_once_across_restarts_of_either_driver() {
    let mut mesh = Mesh::start("ab");
    mesh["b"].client().start_recording("tape", "ipc", 1).unwrap();
    mesh["b"].feed(&["pub", "ipc"], "first\n").success();
    let follower = mesh["a"].spawn(&FOLLOW);
    follower.wait_for_output(|output| !output.is_empty());
    let faults = [Signal::TERM, Signal::KILL].map(|signal| [("a", signal), ("b", signal)]);
    for (round, (node, signal)) in faults.into_iter().flatten().enumerate() {
        // This leaves a hole after the last message, which a new circuit sends again.
        let (mut publisher, lines) = (mesh["b"].spawn(&["pub", "ipc"]), format!("round {round}\n"));
        publisher.write(&lines);
        follower.wait_for_output(|output| output.ends_with(lines.as_bytes()));
        publisher.signal(Signal::KILL);
        follower.wait_for_note(&format!("(before message {})", 2 + round));
        drop(mesh[node].stop_driver(signal));
        mesh.start_node(node, &[]);
        wait_until("its return", || follower.notes().matches("node b is back").count() > round);
    }
    mesh["b"].feed(&["pub", "ipc"], "last\n").success();
    follower.wait_for_output(|output| output.ends_with(b"last\n"));
    follower.signal(Signal::INT);
    let (remote, local) = (follower.finish().exited(0), mesh["b"].run(&["replay", "tape"]));
    assert_same(&remote.stdout, &local.stdout);
    assert_eq!(warnings(&remote.stderr), warnings(&local.stderr));
    assert_eq!(remote.stderr.matches("lost node b").count(), 4, "{}", remote.stderr);
}

#[test]
fn a_follower_that_is_cut_off_in_mid_flow_goes_on_and_a_plain_replay_fails() {
    let mut mesh = Mesh::start("ab");
    write(&mesh, 0..100_000);
    let [mut follower, mut plain] = [(); 2].map(|()| open(&mesh, ReplayOptions::new()));
    for number in 0..100_000 {
        assert_eq!(follower.recv(DEADLINE).unwrap().payload(), number.to_string().as_bytes());
        if number == 100 {
            mesh["b"].stop_driver(Signal::TERM).success();
            mesh.start_node("b", &[]);
        }
    }
    let error = std::iter::repeat_with(|| plain.try_recv().map(|it| assert!(it.is_some())))
        .find_map(Result::err);
    assert!(matches!(error, Some(Error::RemoteReplay { .. })), "{error:?}");
}

#[test]
fn a_follower_refuses_another_history() {
    let mut mesh = Mesh::start("ab");
    let (archive, name) = (Archive::new(mesh["b"].archive()), "tape".parse().unwrap());
    write(&mesh, 0..10);
    for (length, evidence) in [(20, "message 9 is not"), (15, "had 20 messages, and now has 15")] {
        let has_read = caught_up(&mesh, ReplayOptions::new());
        let has_waited = caught_up(&mesh, ReplayOptions::new().start_at(has_read.end().unwrap()));
        mesh["b"].stop_driver(Signal::TERM).success();
        archive.delete(&name).unwrap();
        write(&mesh, 0..length);
        mesh.start_node("b", &[]);
        mesh.wait_for_routes();
        for mut follower in [has_read, has_waited] {
            for _ in 0..2 {
                let error = follower.recv(DEADLINE).unwrap_err().to_string();
                assert!(error.contains("made anew") && error.contains(evidence), "{error}");
                follower.skip();
            }
        }
    }
    let mut follower = caught_up(&mesh, ReplayOptions::new());
    mesh["b"].stop_driver(Signal::TERM).success();
    archive.delete(&name).unwrap();
    mesh.start_node("b", &[]);
    let error = follower.recv(DEADLINE).unwrap_err();
    assert!(matches!(error, Error::Archive(ArchiveError::NotFound { .. })), "{error}");
}

#[test]
fn only_what_a_follower_has_not_had_is_reported_as_expired() {
    let mut mesh = Mesh::start("ab");
    write(&mesh, 0..10);
    let mut follower = caught_up(&mesh, ReplayOptions::new());
    mesh["b"].stop_driver(Signal::TERM).success();
    write(&mesh, 10..20);
    write(&mesh, 20..30);
    (0..2).for_each(|term| fs::remove_file(mesh["b"].tape_term(term)).unwrap());
    mesh.start_node("b", &[]);
    let error = follower.recv(DEADLINE).unwrap_err();
    let Error::Archive(ArchiveError::Expired { messages, .. }) = error else { panic!("{error}") };
    assert_eq!(messages, Sequence(10)..Sequence(20));
    follower.skip();
    assert!(matches!(follower.recv(DEADLINE), Err(Error::Loss(_))));
    assert_eq!(follower.recv(DEADLINE).unwrap().payload(), b"20");
}

#[test]
fn an_outage_keeps_to_timeouts_interrupts_and_its_limit() {
    let mut mesh = Mesh::start("ab");
    write(&mesh, 0..1);
    let mut patient = caught_up(&mesh, ReplayOptions::new());
    let limited = mesh["a"].spawn(&[&FOLLOW[..], &["--max-outage", "1s"]].concat());
    let signalled = mesh["a"].spawn(&FOLLOW);
    [&limited, &signalled].iter().for_each(|it| it.wait_for_output(|output| output == b"0\n"));
    mesh["b"].stop_driver(Signal::TERM).success();
    assert!(matches!(patient.recv(BRIEFLY), Err(Error::TimedOut(_))));
    let told = limited.finish().exited(1).stderr;
    assert!(told.contains("limit of 1s") && told.contains("resume at message 1"), "{told}");
    signalled.wait_for_note("lost node b");
    signalled.signal(Signal::TERM);
    signalled.finish().success();

    assert!(matches!(patient.recv(BRIEFLY), Err(Error::TimedOut(_))));
    assert!(patient.try_recv().unwrap().is_none());
    let interrupter = patient.interrupter();
    let waiting = std::thread::spawn(move || patient.recv(Duration::MAX).map(drop));
    interrupter.interrupt();
    assert!(matches!(waiting.join().unwrap(), Err(Error::Interrupted)));
}

#[test]
fn both_ends_of_an_idle_replay_sleep_and_a_cut_file_is_an_error() {
    let mesh = Mesh::start("ab");
    write(&mesh, 0..100_000);
    let follower = mesh["a"].spawn(&FOLLOW);
    follower.wait_for_output(|output| output.ends_with(b"\n99999\n"));
    mesh["b"].driver().wait_until_thread_sleeps("termline-replay", 1100);
    follower.wait_until_asleep(300);

    let mut slow = open(&mesh, ReplayOptions::new());
    for term in (0..).map(|term| mesh["b"].tape_term(term)).take_while(|term| term.exists()) {
        fs::File::options().write(true).open(term).unwrap().set_len(1000).unwrap();
    }
    let mut next = || {
        let message = slow.try_recv().map(|message| message.expect("an error before the end"))?;
        assert_eq!(message.payload(), message.sequence().to_string().as_bytes());
        Ok::<_, Error>(())
    };
    while next().is_ok() {}
    mesh["b"].stats();
}
