//! `--format hex` and `json`, `sub --timeout`, and the short flags.

use serde_json::{Value, json};

use crate::support::{Host, Signal, len32};

const MESSAGES: [&[u8]; 3] = [b"a \"b\"\n", b"\xff\x00\x1f", b""];

fn objects(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn hex_and_json_keep_every_byte_live_and_in_a_replay() {
    let host = Host::start();
    host.run(&["record", "start", "tape", "topic:a/*"]).success();
    let [hex, json] =
        ["hex", "json"].map(|it| host.spawn(&["sub", "topic:a/b", "-F", it, "-n", "3"]).ready());
    let publish = ["pub", "topic:a/b", "-F", "len32", "--stamp", "--subscribers", "3"];
    host.feed(&publish, len32(MESSAGES)).success();
    host.run(&["record", "stop", "tape"]).success();

    assert_eq!(hex.wait().text(), "61202262220a\nff001f\n\n");
    let named = host.run(&["replay", "tape", "-F", "hex", "--with-topic"]).text();
    assert_eq!(named, "a/b\t61202262220a\na/b\tff001f\na/b\t\n");

    let live = objects(&json.wait().text());
    let time = |value: &Value| value.as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    assert_eq!((&live[0]["payload"], &live[2]["payload"]), (&json!("a \"b\"\n"), &json!("")));
    let Value::Number(session) = &live[0]["session"] else { panic!("{live:?}") };
    let expected = json!({
        "topic": "a/b", "session": session, "sequence": 1, "sent": live[1]["sent"],
        "payload_hex": "ff001f",
    });
    assert_eq!(live[1], expected);
    let mut replayed = objects(&host.run(&["replay", "tape", "--format", "json"]).text());
    for object in &mut replayed {
        let recorded = object.as_object_mut().unwrap().remove("recorded").unwrap();
        assert!(time(&recorded).duration_since(time(&object["sent"])).abs().as_secs() < 600);
    }
    assert_eq!(replayed, live);
    host.run(&["pub", "ipc", "--format", "json"]).error(2, &["json"]);
}

#[test]
fn a_timeout_fails_only_if_something_was_still_to_come() {
    let mut host = Host::start();
    host.feed(&["pub", "topic:a", "--retain"], "one\n").success();
    assert_eq!(host.run(&["sub", "ipc", "--timeout", "50ms"]).text(), "");
    assert_eq!(host.run(&["sub", "topic:a", "-t", "1h", "-n", "1"]).text(), "one\n");
    host.run(&["sub", "ipc", "-t", "50ms", "-n", "2"])
        .error(1, &["50ms", "2 messages", "--timeout"]);
    host.run(&["sub", "ipc", "-t", "50ms", "--until-eos"]).error(1, &["before the end"]);
    host.run(&["sub", "ipc", "-t", "soon"]).error(2, &["soon"]);

    let orphan = host.spawn(&["sub", "ipc", "-t", "1s", "-n", "1", "--reattach"]).ready();
    host.stop_driver(Signal::TERM).success();
    assert!(orphan.wait().exited(1).stdout.is_empty());
}
