//! `archive import` and `archive export`.

mod bad_files;
mod python;
mod samples;

use mcap::Compression;
use mcap::records::MessageHeader;
use serde_json::Value;
use termline_client::{Encoding, Replay, Schema, TopicOptions};
use termline_log::archive::{Archive, Mark, Timestamp};
use termline_log::{Loss, Position, SessionId};

use crate::support::*;
use samples::{COMPRESSIONS, Contents, bag, series};

/// Runs a command on the host's archive, with no driver. `words` are separated by spaces.
fn run(host: &Host, words: &str) -> Outcome {
    let archive = host.archive();
    let archive = ["--archive", archive.to_str().unwrap()];
    host.run(&words.split(' ').chain(archive).collect::<Vec<_>>())
}

fn import(host: &Host, name: &str, file: &[u8]) -> Outcome {
    host.write("in.mcap", file);
    run(host, &format!("archive import {name} in.mcap --json"))
}

fn export(host: &Host, words: &str) -> Contents {
    let path = host.root().join("out.mcap");
    run(host, &format!("archive export {words} out.mcap")).success();
    let contents = Contents::of(&std::fs::read(&path).unwrap());
    std::fs::remove_file(path).unwrap();
    contents
}

fn files_in(directory: &std::path::Path) -> Vec<String> {
    let entries = std::fs::read_dir(directory).into_iter().flatten();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

/// Records three topic messages, one of them with a schema, as `live`.
fn record_live(host: &Host) {
    host.run(&["record", "start", "live", "topic:**"]).success();
    let schema = Schema::new("Price", "jsonschema", "{}").unwrap();
    let options = TopicOptions::new().encoding(Encoding::new("json").unwrap().with_schema(schema));
    let client = host.client();
    let mut gold = client.publish_topic_with("prices/gold", options).unwrap();
    gold.send(b"2650", DEADLINE).unwrap();
    gold.flush(DEADLINE).unwrap();
    host.feed(&["pub", "topic:news"], "a\nb\n").success();
}

#[test]
fn a_bag_is_the_same_after_import_and_export() {
    let host = Host::without_driver();
    for (name, compression) in COMPRESSIONS {
        let file = bag(compression);
        let notes = import(&host, name, &file).exited(0).stderr;
        assert!(notes.contains(r#""/odd//*/" is no valid topic, so it replays as "odd/__2""#));
        assert!(notes.contains(r#"warning: the attachment "map.png" is not kept"#), "{notes}");
        assert!(!notes.contains("cut off"), "{notes}");
        let mut expected = Contents::of(&file);
        expected.compressions = vec![name.replace("none", "")];
        assert_eq!(export(&host, &format!("{name} --compression {name}")), expected);
    }
    run(&host, "archive verify").success();
}

#[test]
fn an_import_replays_as_topics() {
    let host = Host::without_driver();
    import(&host, "bag", &bag(None)).success();
    let replayed = run(&host, "replay bag --with-topic").exited(0);
    assert_eq!(replayed.stdout, b"tf_static\t0\nmap\t1\nscan\t2\nscan\t3\nodd/__2\t4\nscan\t5\n");
    assert!(!replayed.stderr.contains("warning"), "{}", replayed.stderr);
    let mut replay = Replay::open(host.archive(), "bag").unwrap();
    let mut retained = Vec::new();
    while let Some(message) = replay.try_recv().unwrap() {
        retained.push(message.declaration().unwrap().retained);
    }
    assert_eq!(retained, [true, true, false, false, false, false]);
}

#[test]
fn part_of_a_bag_keeps_its_profile() {
    let host = Host::without_driver();
    import(&host, "bag", &bag(None)).success();
    let times = "--since 1970-01-01T00:00:03Z --until +5s";
    let part = export(&host, &format!("bag --topic scan --topic silent {times}"));
    assert_eq!((part.payloads().as_str(), part.profile.as_str()), ("3", "ros2"));
    assert_eq!(part.names(), ["/scan", "/scan", "/silent"]);
}

#[test]
fn messages_out_of_order_are_sorted_unless_that_is_declined() {
    let host = Host::without_driver();
    let notes = import(&host, "sorted", &series(None, &[5, 1, 9, 1, 3])).exited(0).stderr;
    assert!(notes.contains("3 messages out of time order"), "{notes}");
    assert_eq!(export(&host, "sorted").payloads(), "13402");
    assert_eq!(run(&host, "replay sorted --since 1970-01-01T00:00:04Z").text(), "0\n2\n");
    run(&host, "archive import kept in.mcap --keep-order").success();
    assert_eq!(export(&host, "kept").payloads(), "01234");
    assert_eq!(export(&host, "kept --until 1970-01-01T00:00:04Z").payloads(), "134");
}

#[test]
fn a_seek_by_time_passes_the_retained_values_that_open_a_term() {
    let host = Host::without_driver();
    let file = samples::file(Some(Compression::Lz4), 1 << 20, |writer| {
        let latching = [("latching".into(), "1".into())].into();
        let map = writer.add_channel(0, "map", "", &latching).unwrap();
        let scan = writer.add_channel(0, "scan", "", &[].into()).unwrap();
        let filler = vec![0; termline_log::archive::DEFAULT_TERM_LENGTH];
        let messages = [(map, &b"m"[..]), (scan, &filler), (scan, b"early"), (scan, b"late")];
        for ((channel_id, data), second) in messages.into_iter().zip(0..) {
            let (log_time, publish_time) = (second * 1_000_000_000, 0);
            let header = MessageHeader { channel_id, sequence: 0, log_time, publish_time };
            writer.write_to_known_channel(&header, data).unwrap();
        }
    });
    import(&host, "long", &file).success();
    assert_eq!(run(&host, "replay long --since +3s --with-retained").text(), "m\nlate\n");
}

#[test]
fn both_work_while_the_driver_records() {
    let host = Host::start();
    record_live(&host);
    host.write("in.mcap", bag(Some(Compression::Zstd)));
    host.run(&["archive", "import", "bag", "in.mcap"]).success();
    assert_eq!(host.run(&["replay", "bag"]).text().lines().count(), 6);
    let live = export(&host, "live");
    assert_eq!((live.names(), live.payloads()), (vec!["prices/gold", "news"], "2650ab".into()));
    assert_eq!(live.channels[&1].message_encoding, "json");
    assert_eq!(live.schemas[&live.channels[&1].schema_id].1, b"{}");
}

#[test]
fn a_plain_recording_is_exported_and_its_holes_are_reported() {
    let host = Host::without_driver();
    let lock = Archive::new(host.archive()).lock().unwrap();
    let mut writer = lock.writer(&"tape".parse().unwrap(), 1 << 20).unwrap();
    writer.append(b"first", SessionId(1), Position(0), Timestamp(7)).unwrap();
    writer.mark(Mark::Gap(Loss::new(SessionId(1), 64, Some(1))), Timestamp(8)).unwrap();
    writer.append(b"second", SessionId(1), Position(128), Timestamp(9)).unwrap();
    writer.close().unwrap();
    let outcome = run(&host, "archive export tape tape.mcap --json").exited(0);
    assert!(outcome.stderr.contains("warning: before message 1"), "{}", outcome.stderr);
    assert_eq!(serde_json::from_slice::<Value>(&outcome.stdout).unwrap()["holes"], 1);
    let tape = export(&host, "tape --encoding json");
    assert_eq!((tape.names(), tape.payloads()), (vec!["tape"], "firstsecond".into()));
    assert_eq!(tape.channels[&1].message_encoding, "json");
    assert_eq!(tape.messages[1].0.log_time, 9);

    let term = host.archive().join("tape/000000000000.term");
    std::fs::write(&term, samples::spoil(std::fs::read(&term).unwrap(), b"second")).unwrap();
    let before = files_in(host.root()).len();
    run(&host, "archive export tape bad.mcap").error(1, &["damaged", "--skip-damage"]);
    assert_eq!(files_in(host.root()).len(), before);
    assert_eq!(export(&host, "tape --skip-damage").payloads(), "first");
}

#[test]
fn nothing_is_overwritten() {
    let host = Host::without_driver();
    import(&host, "tape", &series(None, &[1])).success();
    import(&host, "tape", &bag(None)).error(1, &["tape exists", "archive delete tape"]);
    run(&host, "archive export tape in.mcap").error(1, &["in.mcap", "exists"]);
    assert_eq!(std::fs::read(host.root().join("in.mcap")).unwrap(), bag(None));
    assert_eq!(export(&host, "tape").payloads(), "0");
}

#[test]
fn what_a_killed_import_left_is_hidden_and_then_removed() {
    let host = Host::without_driver();
    let leave = |directory: &str| {
        let lock = Archive::new(host.archive().join(directory)).lock().unwrap();
        lock.writer(&"tape".parse().unwrap(), 1 << 20).unwrap()
    };
    drop(leave(".import-killed"));
    let _running = leave(".import-running");
    assert_eq!(run(&host, "archive list --json").text().trim(), "[]");
    import(&host, "tape", &series(None, &[1])).success();
    let mut files = files_in(&host.archive());
    files.sort();
    assert_eq!(files, [".import-running", "tape"]);
}
