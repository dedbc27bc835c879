//! `termline stat`.

use serde_json::Value;

use crate::support::{Host, Process, free_address, numbered_lines, wait_until};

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
