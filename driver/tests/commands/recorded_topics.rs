//! Recordings of topics: what is kept, and how it is replayed and shown.

use serde_json::Value;
use termline_client::{
    Encoding, Error, LossCause, Message, Replay, ReplayOptions, Schema, SessionId, TopicOptions,
};
use termline_log::archive::{Archive, Description, Entry, Label, Seek, Timestamp};
use termline_log::{Position, Sequence};

use crate::support::*;

/// Its schema takes several chunks of a remote replay.
fn encoding() -> Encoding {
    let schema = Schema::new("Price", "jsonschema", noise(100_000, 1)).unwrap();
    Encoding::new("json").unwrap().with_schema(schema)
}

fn long() -> Vec<u8> {
    vec![b'x'; 70_000]
}

/// Writes `tape`: a plain message, a retained value with an encoding, and two live messages.
fn write_topics(host: &Host) {
    host.write_tape(1 << 20, 0..1, |_| Timestamp(0));
    let lock = Archive::new(host.archive()).lock().unwrap();
    let mut writer = lock.writer(&"tape".parse().unwrap(), 1 << 20).unwrap();
    let description = Description::of(&encoding());
    let gold = Label {
        topic: b"prices/gold",
        sent: Some(Timestamp(5)),
        is_of_retained_topic: true,
        description: Some(&description),
        ..Label::default()
    };
    let retained = Label { is_retained_value: true, ..gold };
    let other = Label { topic: "größe".as_bytes(), ..Label::default() };
    for (payload, label) in [(&b"2650"[..], retained), (b"7", other), (&long(), gold)] {
        writer.append_labelled(payload, SessionId(2), Position(0), Timestamp(9), &label).unwrap();
    }
    writer.close().unwrap();
}

fn records() -> [Vec<u8>; 4] {
    let last = [&b"prices/gold\t"[..], &long()].concat();
    [b"\t0".into(), b"prices/gold\t2650".into(), "größe\t7".into(), last]
}

fn check_accessors(mut replay: Replay) {
    let mut seen = Vec::new();
    while seen.len() < 3 {
        // The tape has a hole where its second writer began.
        let message = match replay.try_recv() {
            Err(Error::Loss(_)) => continue,
            other => other.unwrap().unwrap(),
        };
        let (topic, encoding) = (message.topic().unwrap().to_owned(), message.encoding().cloned());
        seen.push((topic, encoding, message.sent_nanos(), message.is_retained(), message.len()));
    }
    let gold =
        |retained, length| ("prices/gold".into(), Some(encoding()), Some(5), retained, length);
    assert!(seen == [gold(true, 4), ("größe".into(), None, None, false, 1), gold(false, 70_000)]);
}

#[test]
fn a_replay_has_the_topics_here_and_on_another_node() {
    let mesh = Mesh::start("ab");
    write_topics(&mesh["b"]);
    let lines = records().map(|record| [&record[..], b"\n"].concat()).concat();
    for (host, node) in [(&mesh["b"], &[][..]), (&mesh["a"], &["--node", "b"])] {
        let replay =
            |args: &[&str]| host.run(&[&["replay", "tape"], node, args].concat()).success();
        assert_same(replay(&["--with-topic"]), &lines);
        assert_same(replay(&["--with-topic", "--format", "len32"]), len32(records()));
        assert_eq!(replay(&["--count", "3"]), b"0\n2650\n7\n");
    }
    let options = ReplayOptions::new().start_at(Sequence(1));
    check_accessors(mesh["b"].client().replay_with("tape", options.clone()).unwrap());
    check_accessors(mesh["a"].client().replay_with("tape", options.node("b")).unwrap());
}

#[test]
fn the_commands_on_files_understand_labels() {
    let host = Host::without_driver();
    write_topics(&host);
    let json = |output: Vec<u8>| serde_json::from_slice::<Value>(&output).unwrap();
    let listed = json(host.run_on_files(&["archive", "list", "--json"]).success());
    assert_eq!([&listed[0]["messages"], &listed[0]["format"]], [4, 2]);
    assert!(host.run_on_files(&["archive", "verify"]).text().contains("ok, 4 intact"));

    let term = host.tape_term(1);
    let text = host.run(&["dump", term.to_str().unwrap()]).text();
    assert!(text.contains(r#"encoding "json", schema "Price" in "jsonschema" of 100000 bytes"#));
    assert!(
        text.contains(r#""2650" topic="prices/gold" sent=1970-01-01T00:00:00.000000005Z"#),
        "{text}"
    );
    let dumped = json(host.run(&["dump", "--json", term.to_str().unwrap()]).success());
    let first = dumped["frames"].as_array().unwrap().iter().find(|it| it["kind"] == "message");
    let (first, version) = (first.unwrap(), &dumped["header"]["version"]);
    assert_eq!([version, &first["length"]], [2, 4]);
    assert_eq!(first["label"]["retained_value"], true);

    host.run(&["replay", "tape", "--with-topic", "--to", "ipc"]).error(2, &["--with-topic"]);
}

#[test]
fn a_recorder_keeps_what_a_subscriber_gets() {
    let host = Host::start();
    let client = host.client();
    let options = TopicOptions::new().retain(true).stamp(true).encoding(encoding());
    let mut prices = client.publish_topic_with("prices/**", options).unwrap();
    for message in [b"1", b"2"] {
        prices.to("prices/metal/gold").unwrap().send(message, DEADLINE).unwrap();
    }
    prices.flush(DEADLINE).unwrap();
    let mut subscription = client.subscribe_topic("prices/metal/*").unwrap();
    host.run(&["record", "start", "tape", "topic:prices/metal/*"]).success();
    prices.to("prices/oil").unwrap().send(b"unwanted", DEADLINE).unwrap();
    prices.to("prices/metal/tin").unwrap().send(b"3", DEADLINE).unwrap();

    let facts = |message: Message<'_>| {
        let (topic, encoding) = (message.topic().map(String::from), message.encoding().cloned());
        let origin = (message.session(), message.sent_at(), message.is_retained());
        (message.to_vec(), topic, encoding, origin)
    };
    let mut replay = client.replay("tape").unwrap();
    assert!(facts(replay.recv(DEADLINE).unwrap()) == facts(subscription.recv(DEADLINE).unwrap()));
    let late = replay.recv(DEADLINE).map(|message| message.to_vec());
    assert!(matches!(late, Err(Error::Loss(it)) if it.cause == LossCause::JoinedLate(Sequence(2))));
    assert!(facts(replay.recv(DEADLINE).unwrap()) == facts(subscription.recv(DEADLINE).unwrap()));
    let printed = host.run(&["replay", "tape", "--with-topic"]).text();
    assert_eq!(printed, "prices/metal/gold\t2\nprices/metal/tin\t3\n");
}

#[test]
fn retained_values_of_another_node_are_recorded_without_a_session_or_a_hole() {
    let mesh = Mesh::start("ab");
    let publish = ["pub", "topic:state/**", "--with-topic"];
    mesh["a"].feed(&[&publish[..], &["--retain"]].concat(), "state/door\topen\n").success();
    mesh["b"].run(&["record", "start", "tape", "topic:state/*"]).success();
    mesh["b"].run(&["replay", "tape", "--follow", "--count", "1"]).success();
    let live = numbered_lines("state/count\t", 0..5000);
    mesh["a"].feed(&publish, &live).success();
    mesh["b"].run(&["record", "stop", "tape"]).success();

    let replayed = mesh["b"].run(&["replay", "tape", "--with-topic"]);
    assert!(!replayed.stderr.contains("warning"), "{}", replayed.stderr);
    assert_same(replayed.success(), format!("state/door\topen\n{live}"));
    let archive = Archive::new(mesh["b"].archive());
    let mut reader = archive.reader(&"tape".parse().unwrap(), Seek::Earliest).unwrap();
    assert!(
        matches!(reader.read(), Ok(Some(Entry::Message { message, .. })) if message.is_retained())
    );
}

#[test]
fn a_replay_publishes_under_one_name_or_keeps_the_names() {
    let host = Host::start();
    write_topics(&host);
    for (to, expected) in
        [("topic:again", "again\t2650\nagain\t7\n"), ("topic:**", "prices/gold\t2650\ngröße\t7\n")]
    {
        let subscriber = host.spawn(&["sub", to, "--with-topic", "--count", "2"]).ready();
        host.run(&["replay", "tape", "--from", "1", "--count", "2", "--to", to]).success();
        assert_eq!(subscriber.finish().text(), expected);
    }
    let replay = ["replay", "tape", "--to", "topic:prices/**", "--subscribers", "0"];
    host.run(&replay).error(1, &["message 0 has no topic"]);
    host.run(&[&replay[..], &["--from", "1"]].concat())
        .error(1, &["message 2", "größe", "outside"]);
}
