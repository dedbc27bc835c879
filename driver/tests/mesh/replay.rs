//! Replaying another node's recording.

use std::fs;
use std::time::Duration;

use termline_client::service::replay::PORT;
use termline_client::{
    ArchiveError, Circuit, CircuitError, CircuitOptions, Error, Loss, ReplayOptions, Sequence,
    SessionId,
};
use termline_log::archive::{Archive, Mark, Timestamp};

use crate::calls::wait_until_nothing_is_left;
use crate::support::*;

fn replay_threads(host: &Host) -> usize {
    let tasks = fs::read_dir(format!("/proc/{}/task", host.driver().id())).unwrap();
    let names = tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("comm")).ok());
    names.filter(|name| name == "termline-replay\n").count()
}

#[test]
fn output_errors_and_statuses_are_those_of_a_local_replay() {
    let mesh = Mesh::start("ab bc");
    mesh["c"].write_tape(64 << 10, 0..6000, |number| Timestamp(number as i64 * 1000));
    let compare = |args: &[&str], code| {
        let local = mesh["c"].run(&[&["replay"], args].concat()).exited(code);
        for node in ["a", "c"] {
            let remote = mesh[node].run(&[&["replay", "--node", "c"], args].concat()).exited(code);
            assert_same(&remote.stdout, &local.stdout);
            assert_eq!(remote.stderr, local.stderr);
        }
        local
    };
    assert!(compare(&["tape"], 0).text().ends_with("\n5999\n"));
    assert_eq!(compare(&["tape", "--from", "4000", "--count", "2"], 0).text(), "4000\n4001\n");
    let since = ["tape", "--since", "1970-01-01T00:00:00.005998Z", "--pace"];
    assert_eq!(compare(&since, 0).text(), "5998\n5999\n");
    assert_eq!(compare(&["tape", "--from", "6000"], 0).text(), "");
    compare(&["tape", "--from", "6001"], 1).error(1, &["lower --from"]);
    compare(&["nothing"], 1).error(1, &["no recording named nothing"]);

    let archive = Archive::new(mesh["c"].archive()).lock().unwrap();
    let mut writer = archive.writer(&"tape".parse().unwrap(), 64 << 10).unwrap();
    writer.mark(Mark::Gap(Loss::new(SessionId(1), 640, Some(10))), Timestamp(0)).unwrap();
    writer.close().unwrap();
    drop(archive);
    fs::remove_file(mesh["c"].tape_term(1)).unwrap();
    compare(&["tape"], 1).error(1, &["--skip-damage"]);
    assert!(compare(&["tape", "--skip-damage"], 0).stderr.contains("lost 10 messages"));

    let mut replay =
        mesh["a"].client().replay_with("tape", ReplayOptions::new().node("c")).unwrap();
    while replay.try_recv().is_ok() {}
    assert!(matches!(replay.try_recv(), Err(Error::Archive(ArchiveError::Damaged(_)))));
    replay.skip();
    assert!(replay.try_recv().unwrap().is_some());
    drop(replay);

    mesh["a"].run(&["replay", "tape", "--node", "c", "--archive", "."]).error(2, &["--archive"]);
    mesh["a"].run(&["replay", "tape", "--node", "z"]).error(1, &["z"]);
    wait_until_nothing_is_left(&mesh);
}

#[test]
fn messages_of_any_size_are_republished() {
    let mesh = Mesh::start("ab bc");
    let input = len32([0, 1, 32 << 10, (32 << 10) + 1, 9 << 20, 0].map(|size| noise(size, 3)));
    mesh["c"].client().start_recording("sizes", "ipc", 1).unwrap();
    mesh["c"].feed(&["pub", "ipc", "--format", "len32"], &input).success();
    mesh["c"].client().stop_recording("sizes").unwrap();
    let subscriber = mesh["a"].spawn(&["sub", "ipc", "--format", "len32", "--until-eos"]).ready();
    mesh["a"].run(&["replay", "sizes", "--node", "c", "--to", "ipc"]).success();
    assert_same(subscriber.finish().success(), input);
}

#[test]
fn a_follower_outlasts_the_relay_in_use() {
    let mut mesh = Mesh::start("ab ac bd cd");
    let lines = [0..1000, 1000..50_000].map(|numbers| numbered_lines("line", numbers));
    mesh["d"].client().start_recording("live", "ipc", 1).unwrap();
    let follower = mesh["a"].spawn(&["replay", "live", "--node", "d", "--follow"]);
    mesh["d"].feed(&["pub", "ipc"], &lines[0]).success();
    follower.wait_for_output(|output| output.len() == lines[0].len());

    let circuits = mesh["d"].stats().mesh.unwrap().circuits;
    let relay = circuits.into_iter().find_map(|mut circuit| circuit.downstream.pop()).unwrap();
    drop(mesh[&relay].stop_driver(Signal::KILL));
    mesh["d"].feed(&["pub", "ipc"], &lines[1]).success();
    let all = lines.concat();
    follower.wait_for_output(|output| output.len() >= all.len());
    follower.signal(Signal::INT);
    assert_same(follower.finish().success(), all);
}

#[test]
fn a_follower_says_when_its_route_breaks_and_when_it_is_back() {
    let mut mesh = Mesh::start("ab bc");
    mesh["c"].client().start_recording("live", "ipc", 1).unwrap();
    mesh["c"].feed(&["pub", "ipc"], "first\n").success();
    let follower = mesh["a"].spawn(&["replay", "live", "--node", "c", "--follow"]);
    follower.wait_for_output(|output| output == b"first\n");
    mesh["b"].stop_driver(Signal::TERM).success();
    follower.wait_for_note("no route from a to c");
    mesh.start_node("b", &[]);
    follower.wait_for_note("connected to c");
}

#[test]
fn a_stalled_reader_holds_nobody_back_and_dead_ones_free_their_threads() {
    let mesh = Mesh::start("ab bc");
    let lines = numbered_lines("line", 0..150_000);
    mesh["c"].client().start_recording("live", "ipc", 1).unwrap();
    mesh["c"].feed(&["pub", "ipc"], "first\n").success();
    let [stalled, idle] =
        [(); 2].map(|()| mesh["a"].spawn(&["replay", "live", "--node", "c", "--follow"]));
    stalled.wait_for_output(|output| !output.is_empty());
    stalled.pause();
    mesh["c"].feed(&["pub", "ipc"], &lines).success();
    idle.wait_for_output(|output| output.len() == lines.len() + 6);
    assert_eq!(replay_threads(&mesh["c"]), 2);
    wait_until("only this client to count", || mesh["c"].stats().clients == 1);

    [stalled, idle].iter().for_each(|reader| reader.signal(Signal::KILL));
    wait_until("the threads to end", || replay_threads(&mesh["c"]) == 0);
    wait_until_nothing_is_left(&mesh);
}

#[test]
fn replays_beyond_the_limit_are_refused_until_one_ends() {
    let mesh = Mesh::start("ab");
    mesh["b"].write_tape(64 << 10, 0..1, |_| Timestamp(0));
    let client = mesh["a"].client();
    let open = || client.replay_with("tape", ReplayOptions::new().node("b"));
    let mut replays = Vec::from_iter((0..32).map(|_| open().unwrap()));
    let error = open().unwrap_err();
    assert!(error.to_string().contains("limit of 32 replays"), "{error}");
    assert!(matches!(error, Error::Circuit(CircuitError::Rejected { .. })));

    replays.pop();
    let mut replay = wait_for("a free place", || open().ok());
    assert_eq!(replay.try_recv().unwrap().unwrap().payload(), b"0");
    assert!(replay.try_recv().unwrap().is_none());
    assert!(matches!(replay.recv(Duration::from_millis(10)), Err(Error::TimedOut(_))));
}

#[test]
fn a_remote_reader_hears_of_holes_and_where_to_resume() {
    let mut mesh = Mesh::start("ab");
    mesh["b"].write_tape(64 << 10, 0..5, |number| Timestamp(number as i64));
    mesh["b"].write_tape(64 << 10, 5..9, |number| Timestamp(number as i64));
    let since = "1970-01-01T00:00:00.000000003Z";
    let follower = mesh["a"].spawn(&[
        "replay",
        "tape",
        "--node",
        "b",
        "--since",
        since,
        "--follow",
        "--max-outage",
        "1ms",
    ]);
    follower.wait_for_output(|output| output.ends_with(b"8\n"));
    follower.wait_for_note("the recorder was away, so messages may be missing (before message 5)");

    // A reader of the first release greets without the extension, and gets only the records it knows.
    let client = mesh["a"].client();
    let greeting = b"\x04\0\0\0tape\x01\x05\0\0\0\0\0\0\0\0";
    let options = CircuitOptions::new();
    let mut old = Circuit::connect_with(&client, "b", PORT, greeting, options, DEADLINE).unwrap();
    assert_eq!([(); 3].map(|()| old.recv(DEADLINE).unwrap()[0]), [0, 3, 2]);

    let options = ReplayOptions::new().node("b").start_at(Sequence(8)).max_outage(Duration::ZERO);
    let mut replay = client.replay_with("tape", options).unwrap();
    replay.recv(DEADLINE).unwrap();
    mesh["b"].stop_driver(Signal::TERM).success();
    let error = replay.recv(DEADLINE).unwrap_err();
    assert!(matches!(error, Error::RemoteReplay { resume_at: Some(Sequence(9)), .. }), "{error}");
    let told = follower.finish().exited(1).stderr;
    assert!(told.contains("3 to 8 are certain; none is in doubt; resume at message 9"), "{told}");
}
