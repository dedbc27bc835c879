//! `termline stat`.

use std::io::Write;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;

use serde_json::Value;

use crate::support::{Host, Process, Signal, free_address, numbered_lines, wait_until};

fn json(host: &Host) -> Value {
    serde_json::from_slice(&host.run(&["stat", "--json"]).success()).unwrap()
}

#[test]
fn it_names_who_holds_a_stream_back_and_by_how_much() {
    let host = Host::start();
    let slow = host.spawn(&["sub", "ipc", "--stream", "9"]).ready();
    slow.pause();
    let mut publisher = host.spawn(&["pub", "ipc?alias=\u{202e}prices", "--stream", "9"]);
    publisher.write(numbered_lines("", 0..32));
    wait_until("the messages", || json(&host)["sessions"][0]["sequence"] == 32);

    let (stats, name) = (json(&host), format!("termline[{}]", slow.id()));
    let session = &stats["sessions"][0];
    assert_eq!(stats["pid"], host.driver().id());
    assert_eq!([&session["stream"], &session["position"], &session["lag"]], [9, 2048, 2048]);
    assert_eq!(session["readers"][0]["name"], name);
    assert_eq!(stats["subscriptions"][0]["sessions"], 1);

    let text = host.run(&["stat"]).text();
    assert!(text.contains(&format!("held by {name}, 2.0 KiB behind")), "{text}");
    assert!(text.contains(r"ipc?alias=\u{202e}prices"), "{text}");
    assert!(!text.contains("bytes_sent"), "{text}");
}

#[test]
fn it_shows_the_network_and_the_counters_that_have_moved() {
    let (host, channel) = (Host::start(), format!("udp://{}", free_address()));
    let sub = host.spawn(&["sub", &channel]).ready();
    let mut publisher = host.spawn(&["pub", &channel]);
    publisher.write("one\n");
    sub.wait_for_output(|output| output == b"one\n");
    let text = host.run(&["stat"]).text();
    for part in ["image", "exclusive", "ROUND TRIP", "LOST", "bytes_sent", &channel] {
        assert!(text.contains(part), "no {part:?} in {text}");
    }
    assert_eq!(json(&host)["counters"]["bytes_lost"], 0);
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let host = Host::start();
    for command in [&["stat"][..], &["stat", "--json"], &["--help"]] {
        let (_, writer) = std::io::pipe().unwrap();
        let outcome = Process::spawn(host.command(command).stdout(writer)).finish();
        assert_eq!(outcome.exited(0).stderr, "");
    }
}

#[test]
fn it_says_why_nothing_moves() {
    let host = Host::start();
    let says = |subject: &str, text: &str| {
        wait_until(text, || {
            let stats = json(&host);
            let mut findings = stats["diagnosis"].as_array().unwrap().iter();
            let has = |value: &Value, part| value.as_str().unwrap().contains(part);
            findings.any(|it| has(&it["subject"], subject) && has(&it["text"], text))
        });
        assert!(host.run(&["stat"]).text().contains(text));
    };
    let slow = host.spawn(&["sub", "ipc", "--stream", "2"]).ready();
    let _lonely = host.spawn(&["pub", "ipc"]);
    says("stream 1", "nobody subscribes");
    says("stream 2", "has no publisher");
    slow.pause();
    host.write("many", numbered_lines("", 0..10_000));
    let _held = host.spawn(&["pub", "ipc?term-length=64k", "many", "--stream", "2"]);
    says("stream 2", &format!("full, so publishing waits: held by termline[{}]", slow.id()));
    let _unheard = host.spawn(&["pub", &format!("udp://{}", free_address())]);
    says("udp", "no receiver answers");
    host.run(&["queue", "create", "jobs"]).success();
    host.feed(&["queue", "send", "jobs"], "one\n").success();
    says("queue jobs", "it has no receiver");
    assert!(host.run(&["stat"]).text().lines().next().unwrap().ends_with(", not encrypted"));
}

#[test]
fn a_repeated_error_is_logged_once_and_its_count_at_the_end() {
    let mut host = Host::start();
    let mut files = std::fs::read_dir(host.dir()).unwrap().flatten();
    let socket = files.find(|it| it.file_type().unwrap().is_socket()).unwrap().path();
    for count in 1..=5 {
        let mut stream = UnixStream::connect(&socket).unwrap();
        stream.write_all(&[0xff; 64]).unwrap();
        wait_until("the error", || host.counter("errors") == count);
    }
    let log = host.stop_driver(Signal::TERM).stderr;
    let lines = Vec::from_iter(log.lines().filter(|line| line.contains("cut off")));
    assert!(lines.len() == 2 && lines[1].contains("5 times so far"), "{log}");
}
