//! A whole run in one recording: several channels, parts of it, and republishing.

use std::collections::BTreeSet;
use std::time::Duration;

use termline_client::{Encoding, Error, Replay, ReplayOptions, Schema, TopicOptions};
use termline_log::archive::{Archive, Description, Label, Retention, Timestamp};
use termline_log::{Position, SessionId};

use crate::support::*;

const LONG: Duration = Duration::from_secs(30);

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

fn run(host: &Host, line: &str) -> String {
    host.run(&words(line)).text()
}

fn feed(host: &Host, line: &str, input: impl AsRef<[u8]>) {
    host.feed(&words(line), input).success();
}

/// The recording's messages as text, and its losses.
fn read(host: &Host, name: &str) -> (Vec<String>, Vec<String>) {
    let mut replay = Replay::open(host.archive(), name).unwrap();
    let (mut messages, mut losses) = (Vec::new(), Vec::new());
    loop {
        match replay.try_recv() {
            Ok(Some(it)) => {
                let channel = it.channel().map(|(channel, stream)| format!("{channel}#{stream}"));
                let from = it.topic().map(String::from).or(channel).unwrap_or_default();
                messages.push(format!("{from} {}", String::from_utf8_lossy(&it)));
            }
            Ok(None) => return (messages, losses),
            Err(Error::Loss(loss)) => losses.push(loss.to_string()),
            Err(error) => panic!("{error}"),
        }
    }
}

fn pose() -> Encoding {
    Encoding::new("json").unwrap().with_schema(Schema::new("Pose", "jsonschema", "{}").unwrap())
}

/// Writes `tape` with a message each second. Names under `state` are retained, and have a schema.
fn write_run(
    host: &Host,
    messages: impl IntoIterator<Item = (String, Vec<u8>)>,
    keep: Option<u64>,
) {
    let lock = Archive::new(host.archive()).lock().unwrap();
    let term_length = if keep.is_some() { 4096 } else { 1 << 20 };
    let mut writer = lock.writer(&"tape".parse().unwrap(), term_length).unwrap();
    let (description, start) = (Description::of(&pose()), Timestamp::now().0 + 3_600_000_000_000);
    for (second, (topic, payload)) in (0..).zip(messages) {
        let is_of_retained_topic = topic.starts_with("state/");
        let description = is_of_retained_topic.then_some(&description);
        let label = Label {
            topic: topic.as_bytes(),
            is_of_retained_topic,
            description,
            ..Label::default()
        };
        let time = Timestamp(start + second * 1_000_000_000);
        writer.append_labelled(&payload, SessionId(1), Position(0), time, &label).unwrap();
    }
    writer.sync().unwrap();
    let mut retention = Retention::default();
    retention.max_bytes = keep;
    writer.retain(retention, Timestamp::now()).unwrap();
    writer.close().unwrap();
}

fn numbered(names: &[&str]) -> Vec<(String, Vec<u8>)> {
    names.iter().enumerate().map(|(at, it)| (it.to_string(), at.to_string().into())).collect()
}

#[test]
fn several_channels_are_recorded_once_and_resume_without_a_hole() {
    let mut host = Host::start();
    run(&host, "record start run topic:a/** topic:*/x ipc ipc --stream 1,2");
    run(&host, "record start run ipc topic:*/x topic:a/** ipc --stream 2,1");
    host.run(&words("record start run ipc")).error(1, &["topic:*/x", "stop it first"]);
    host.run(&words("record start no ipc ipc?tether=false")).error(1, &["same stream"]);
    host.run(&words("record start no ipc --stream 1,2")).error(2, &["--stream"]);
    feed(&host, "pub topic:** --with-topic", "a/x\t1\nb/y\tno\nb/x\t2\na/y\t3\n");
    feed(&host, "pub ipc --stream 2", "4\n");
    host.stop_driver(Signal::TERM).success();
    host.start_driver(&[]);
    feed(&host, "pub ipc", "5\n");
    feed(&host, "pub topic:c/x", "6\n");
    let (messages, losses) = read(&host, "run");
    assert_eq!(messages, ["a/x 1", "b/x 2", "a/y 3", "ipc#2 4", "ipc#1 5", "c/x 6"]);
    assert_eq!(losses, [""; 0]);
    assert_eq!(host.stats().recordings[0].channels.len(), 4);
    assert!(run(&host, "archive list").contains("topic:*/x"));

    // The recording is no receiver of a topic that it does not want.
    assert_eq!(host.client().publish_topic("b/y").unwrap().receivers(), 0);
    host.run(&words("replay run --republish")).error(1, &["is running"]);
    run(&host, "record stop run");
    let mut second = host.client().subscribe("ipc", 2).unwrap();
    let replay = host.spawn(&words("replay run --republish"));
    assert_eq!(second.recv(LONG).unwrap().payload(), b"4");
    drop(second);
    replay.wait_for_note("republished 6 messages; 5 had no subscriber");
    replay.wait().success();
}

#[test]
fn a_backlog_does_not_get_far_ahead_of_another_session() {
    let host = Host::start();
    run(&host, "record start run topic:**");
    let client = host.client();
    let [mut busy, mut quiet] = ["busy", "quiet"].map(|it| client.publish_topic(it).unwrap());
    for publication in [&mut busy, &mut quiet] {
        publication.send(b"first", LONG).unwrap();
        publication.flush(LONG).unwrap();
    }
    host.driver().pause();
    (0..500).for_each(|_| _ = busy.send(&[b'x'; 1000], LONG).unwrap());
    quiet.send(b"now", LONG).unwrap();
    host.driver().signal(Signal::CONT);
    busy.flush(LONG).and(quiet.flush(LONG)).unwrap();
    let place = read(&host, "run").0.iter().position(|it| it == "quiet now").unwrap();
    assert!(place <= 2 + 9, "{place}");
}

#[test]
fn a_part_is_replayed_here_and_on_another_node() {
    let mesh = Mesh::start("ab");
    let names = ["state/a", "cam/l", "state/b", "state/a", "cam/r", "imu", "cam/l", "imu"];
    write_run(&mesh["b"], numbered(&names), None);
    for (host, node) in [(&mesh["b"], ""), (&mesh["a"], " --node b")] {
        let replay =
            |args: &str| run(host, &format!("replay tape{node} {args}")).replace('\n', " ");
        assert_eq!(replay("--topic cam/* --topic cam/l"), "1 4 6 ");
        assert_eq!(replay("--since +2s --until +5s"), "2 3 4 ");
        assert_eq!(replay("--until +2s --follow"), "0 1 ");
        assert_eq!(replay("--from 5 --with-retained"), "2 3 5 6 7 ");
        assert_eq!(replay("--since +3s --with-retained --topic state/a --pace"), "0 3 ");
        assert_eq!(replay("--topic none"), "");
    }
    let options = ReplayOptions::new().node("b").since_offset(Duration::from_secs(1));
    let options = options.until_offset(Duration::from_secs(1)).with_retained(true);
    let mut replay = mesh["a"].client().replay_with("tape", options).unwrap();
    let value = replay.recv(LONG).unwrap();
    assert!(value.is_retained() && value.encoding() == Some(&pose()));
    assert!(matches!(replay.recv(LONG), Err(Error::ReplayEnded)));
    assert!(replay.try_recv().unwrap().is_none());
}

#[test]
fn retained_values_outlive_their_terms_and_their_writer() {
    let host = Host::without_driver();
    let filler = || (0..300).map(|_| ("imu".to_string(), vec![b'x'; 100]));
    write_run(&host, numbered(&["state/a", "state/b"]).into_iter().chain(filler()), Some(9000));
    write_run(&host, filler(), Some(9000));
    assert!(!host.tape_term(0).exists());
    let options = ReplayOptions::new().topic("state/**").with_retained(true);
    let mut replay = Replay::open_with(host.archive(), "tape", options).unwrap();
    for expected in [b"0", b"1"] {
        let value = replay.try_recv().unwrap().unwrap();
        assert_eq!((value.payload(), value.encoding()), (&expected[..], Some(&pose())));
    }
    assert!(replay.try_recv().unwrap().is_none());
    assert!(host.run_on_files(&["archive", "verify"]).text().contains("ok"));
}

#[test]
fn republishing_keeps_the_order_of_many_names_and_long_frames() {
    let mesh = Mesh::start("ab");
    let mut sent = numbered(&["state/a", "cam/l", "imu", "cam/l", "state/a", "imu"]);
    sent.insert(2, ("frames".into(), noise(6 << 20, 1)));
    sent.extend((0..10_000).map(|it| (format!("robot{it}/pose"), vec![1])));
    sent.extend(numbered(&["state/pose", "robot3/pose", "robot9999/pose"]));
    write_run(&mesh["a"], sent.clone(), None);
    let mut all = mesh["b"].client().subscribe_topic("**").unwrap();
    wait_until("the subscriber is known", || run(&mesh["a"], "topics").contains("**"));
    let replay = mesh["a"].spawn(&words("replay tape --republish"));
    let mut sessions = BTreeSet::new();
    for (topic, payload) in &sent {
        let message = all.recv(LONG).unwrap();
        assert_eq!(message.topic(), Some(&**topic));
        assert!(message.payload() == payload);
        assert_eq!(message.encoding().cloned(), topic.starts_with("state/").then(pose));
        sessions.insert(message.session().0);
    }
    assert!(sessions.len() < 40, "{}", sessions.len());
    assert!(all.try_recv().unwrap().is_none());
    replay.wait().success();
    assert_eq!(run(&mesh["a"], "sub topic:state/a --count 1"), "4\n");
}

#[test]
fn a_relayed_feed_is_recorded_on_its_own_node() {
    let mesh = Mesh::start("ac");
    run(&mesh["a"], "record start feed relay://c");
    let lines = numbered_lines(&"x".repeat(200), 0..30_000);
    let subscriber = mesh["c"].spawn(&words("sub relay://c --count 30000"));
    feed(&mesh["a"], "pub relay://c?term-length=64k", &lines);
    assert_same(subscriber.wait().success(), &lines);
    run(&mesh["a"], "record stop feed");
    assert_same(run(&mesh["a"], "replay feed"), &lines);
}

#[test]
fn a_recording_of_part_of_a_remote_topic_resumes_without_repeat_or_gap() {
    for signal in [Signal::TERM, Signal::KILL] {
        let mut mesh = Mesh::start("ab");
        let client = mesh["a"].client();
        let options = TopicOptions::new().retain(true);
        let mut all = client.publish_topic_with("p/**?term-length=64k", options).unwrap();
        all.to("p/x/old").unwrap().send(b"0", LONG).unwrap();
        all.flush(LONG).unwrap();
        run(&mesh["b"], "record start run topic:p/x/*");
        wait_until("the value is recorded", || read(&mesh["b"], "run").0.len() == 1);
        all.to("p/x/new").unwrap().send(b"1", LONG).unwrap();
        all.to("p/other").unwrap();
        (0..1000).for_each(|_| _ = all.send(&[0; 1000], LONG).unwrap());
        all.flush(LONG).unwrap();

        drop(mesh["b"].stop_driver(signal));
        mesh.start_node("b", &[]);
        let has_session = || mesh["b"].stats().sessions.iter().any(|it| it.sequence > 1000);
        wait_until("it has resumed", has_session);
        all.to("p/x/new").unwrap().send(b"2", LONG).unwrap();
        all.send(b"3", LONG).unwrap();
        wait_until("it is live", || read(&mesh["b"], "run").0.contains(&"p/x/new 3".into()));
        let (messages, losses) = read(&mesh["b"], "run");
        assert_eq!(messages, ["p/x/old 0", "p/x/new 1", "p/x/new 2", "p/x/new 3"], "{signal:?}");
        assert!(!losses.iter().any(|it| it.contains("lost")), "{signal:?}: {losses:?}");
    }
}

/// The payloads up to the end that `until` sets, with `hole` for each loss.
fn until_the_end(replay: &mut Replay) -> Vec<String> {
    let next = || match replay.recv(LONG) {
        Ok(message) => Some(String::from_utf8_lossy(&message).into()),
        Err(Error::Loss(_)) => Some("hole".into()),
        Err(Error::ReplayEnded) => None,
        Err(error) => panic!("{error}"),
    };
    std::iter::from_fn(next).collect()
}

#[test]
fn a_hole_that_is_marked_after_the_end_is_reported() {
    let host = Host::without_driver();
    // The second writer marks the recorder's absence with today's time.
    for numbers in [0..2, 5..7] {
        host.write_tape(4096, numbers, |number| Timestamp(number as i64 * 1000));
    }
    let options = ReplayOptions::new().until(Timestamp(4000).into());
    let mut replay = Replay::open_with(host.archive(), "tape", options).unwrap();
    assert_eq!(until_the_end(&mut replay), ["0", "1", "hole"]);
}

#[test]
fn offsets_keep_their_times_across_a_reconnect() {
    let mut mesh = Mesh::start("ab");
    let start = Timestamp::now().0 + 3_600_000_000_000;
    let time = |number| Timestamp(start + number as i64 * 1_000_000_000);
    mesh["b"].write_tape(4096, 0..3, time);
    let options = ReplayOptions::new().node("b").since_offset(Duration::from_secs(5));
    let options = options.until_offset(Duration::from_secs(7));
    let mut replay = mesh["a"].client().replay_with("tape", options).unwrap();
    drop(mesh["b"].stop_driver(Signal::KILL));
    mesh["b"].write_tape(4096, 3..20, time);
    std::fs::remove_file(mesh["b"].tape_term(0)).unwrap();
    mesh.start_node("b", &[]);
    assert_eq!(until_the_end(&mut replay), ["5", "6"]);
}

#[test]
fn a_remote_consumer_passes_what_its_filter_leaves_out() {
    let mut mesh = Mesh::start("ab");
    let filler = (0..300).map(|_| ("imu".to_string(), vec![b'x'; 100]));
    write_run(&mesh["b"], numbered(&["state/a"]).into_iter().chain(filler), Some(1 << 30));
    let options = ReplayOptions::new().node("b").topic("state/*").with_retained(true);
    let mut consumer = mesh["a"].client().consumer_with("tape", "c", options).unwrap();
    assert_eq!(consumer.try_recv().unwrap().unwrap().payload(), b"0");
    assert!(consumer.try_recv().unwrap().is_none());
    consumer.commit(LONG).unwrap();
    assert_eq!(consumer.place().to_u64(), 301);

    // It also passes what is recorded while it is caught up.
    write_run(&mesh["b"], numbered(&["imu"]), None);
    assert!(matches!(consumer.recv(LONG), Err(Error::Loss(_))));
    wait_until("the message is passed", || {
        assert!(consumer.try_recv().unwrap().is_none());
        consumer.commit(LONG).unwrap();
        consumer.place().to_u64() == 302
    });

    // Nothing that it wants expires, and neither the value nor the first hole comes again.
    drop(mesh["b"].stop_driver(Signal::KILL));
    write_run(&mesh["b"], numbered(&["imu", "state/b"]), None);
    for term in 0..2 {
        std::fs::remove_file(mesh["b"].tape_term(term)).unwrap();
    }
    mesh.start_node("b", &[]);
    assert!(matches!(consumer.recv(LONG), Err(Error::Loss(_))));
    assert_eq!(consumer.recv(LONG).unwrap().sequence().0, 303);
}

#[test]
fn a_value_from_before_the_start_has_no_place() {
    let mesh = Mesh::start("ab");
    write_run(&mesh["b"], numbered(&["state/a", "imu", "imu"]), None);
    let options = ReplayOptions::new().start_at(termline_log::Sequence(2)).with_retained(true);
    for (name, options) in [("b", options.clone()), ("a", options.node("b"))] {
        for is_repeat in [false, true] {
            let client = mesh[name].client();
            let mut consumer = client.consumer_with("tape", name, options.clone()).unwrap();
            let value = consumer.recv(LONG).unwrap();
            assert_eq!((value.payload(), value.place()), (&b"0"[..], None));
            assert_eq!(value.may_be_repeat(), is_repeat);
            consumer.commit(LONG).unwrap();
            assert_eq!(consumer.place().to_u64(), 2);
            assert_eq!(consumer.recv(LONG).unwrap().place().unwrap().to_u64(), 3);
        }
    }
    mesh["b"].run(&words("replay tape --consumer b --republish")).error(2, &["--republish"]);
}
