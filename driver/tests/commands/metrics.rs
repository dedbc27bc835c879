//! `termline driver --metrics`.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::{DEADLINE, Host, Process, free_address, wait_for};

fn address(host: &Host) -> String {
    let note = host.driver().wait_for_note("metrics are at");
    note.split('/').nth(2).unwrap().into()
}

fn connect(host: &Host) -> TcpStream {
    let stream = TcpStream::connect(address(host)).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream
}

fn ask(host: &Host, request: &str) -> String {
    let (mut stream, mut response) = (connect(host), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

/// The page, once it has all of `parts`.
fn scrape(host: &Host, parts: &[&str]) -> String {
    wait_for(&format!("{parts:?} in the metrics"), || {
        let response = ask(host, "GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n");
        let (_, page) = response.split_once("\r\n\r\n").unwrap();
        parts.iter().all(|part| page.contains(part)).then(|| page.into())
    })
}

#[test]
fn it_is_on_loopback_counts_messages_and_is_no_client() {
    let host = Host::start_with(&["--metrics", "0"]);
    assert!(address(&host).starts_with("127.0.0.1:"));
    scrape(&host, &["\ntermline_clients 0\n", "\ntermline_sent_bytes_total 0\n"]);
    let _sub = host.spawn(&["sub", "ipc"]).ready();
    let mut publisher = host.spawn(&["pub", "ipc"]);
    publisher.write("a\nb\nc\n");
    scrape(&host, &["termline_session_messages_total{channel=\"ipc\"", "source=\"ipc\"} 3\n"]);
}

#[test]
fn a_topic_has_its_name_its_age_and_its_retained_value() {
    let host = Host::start_with(&["--metrics", "0"]);
    let channel = r#"topic:a "b"/c\d"#;
    let _sub = host.spawn(&["sub", channel]).ready();
    let mut publisher = host.spawn(&["pub", channel, "--stamp", "--retain"]);
    publisher.write("one\n");
    let parts = [r#",topic="a \"b\"/c\\d"} 1"#, "\ntermline_session_age_seconds{"];
    scrape(&host, &[parts[0], parts[1], "\ntermline_retained_values 1\n"]);
}

#[test]
fn bad_requests_and_idle_connections_keep_no_scraper_out() {
    let host = Host::start_with(&["--metrics", "0"]);
    let long = format!("GET /metrics HTTP/1.1\r\nX: {}", "x".repeat(20_000));
    for (request, status) in [
        ("GET / HTTP/1.1\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("hello\n\n", "400"),
        (&long, "431"),
    ] {
        assert!(ask(&host, request).starts_with(&format!("HTTP/1.1 {status} ")), "{status}");
    }
    assert!(ask(&host, "HEAD /metrics HTTP/1.0\r\n\r\n").ends_with("\r\n\r\n"));

    let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", host.driver().id())).unwrap();
    let before = descriptors().count();
    let mut idle = Vec::from_iter((0..60).map(|_| connect(&host)));
    scrape(&host, &["termline_uptime_seconds"]);
    assert!(descriptors().count() <= before + 16);
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_bad_or_taken_address_is_an_error() {
    let (host, other) = (Host::start_with(&["--metrics", "0"]), Host::without_driver());
    other.run(&["driver", "--metrics", &address(&host)]).error(1, &[&address(&host), "in use"]);
    other.run(&["driver", "--metrics", "70000"]).error(2, &["70000", "write a port"]);
}

#[test]
#[ignore = "needs promtool, in PROMTOOL or on the path"]
fn promtool_accepts_every_metric() {
    let mut host = Host::without_driver();
    let (a, b) = (free_address(), free_address());
    let nodes = format!("[nodes]\na = {{ address = \"{a}\" }}\nb = {{ address = \"{b}\" }}\n");
    host.write("mesh.toml", format!("links = [[\"a\", \"b\"]]\n{nodes}"));
    host.start_driver(&["--metrics", "0", "--node", "a", "--topology", "mesh.toml"]);
    let channel = format!("udp://{}?alias=a\"b\\c", free_address());
    host.run(&["record", "start", "tape", &channel]).success();
    host.run(&["queue", "create", "jobs"]).success();
    let mut publisher = host.spawn(&["pub", &channel]);
    publisher.write("one\n");
    let parts = [r#"a\"b\\c"#, "kind=\"image\"", "recording_up", "queue_messages", "link_up"];
    let page = scrape(&host, &parts);

    let mut series = HashSet::new();
    let mut samples = page.lines().filter(|line| !line.starts_with('#'));
    assert!(samples.all(|line| series.insert(line.rsplit_once(' ').unwrap().0)), "{page}");
    let program = std::env::var_os("PROMTOOL").unwrap_or("promtool".into());
    let mut promtool = Process::spawn(Process::command(program).args(["check", "metrics"]));
    promtool.write(page);
    assert_eq!(promtool.finish().exited(0).stderr, "");
}
