//! `termline perf`. Speed is never judged.

use std::net::SocketAddr;

use serde_json::Value;
use termline_client::Event;

use crate::support::{
    DEADLINE, Host, LossyProxy, Mesh, Outcome, Process, Signal, free_address, wait_until,
};

/// The stream on which a server is called.
const STREAM: i32 = 0x7065_7266;
const BRIEF: &str = "--duration 20ms --size 8,3000 --timeout 2m --json";
/// Light traffic that lasts until the test ends it.
const LONG: &str = "--duration 2m --rate 100 --size 8 --timeout 2m";

fn serve(host: &Host, channel: &str) -> Process {
    host.spawn(&["perf", "serve", channel]).ready()
}

fn start(host: &Host, channel: &str, flags: &str) -> Process {
    host.spawn(&Vec::from_iter(["perf", "run", channel].into_iter().chain(flags.split(' '))))
}

/// Starts a long run, and waits until its messages flow.
fn start_long(host: &Host, channel: &str) -> Process {
    let (old, run) = (host.stats().sessions, start(host, channel, LONG));
    wait_until("the run's messages", || {
        let mut sessions = host.stats().sessions.into_iter();
        let is_new = |id| old.iter().all(|other| other.session != id);
        sessions.any(|it| {
            is_new(it.session) && it.stream % 2 == 0 && it.stream != STREAM && it.sequence > 2
        })
    });
    run
}

/// Checks the report of a [`BRIEF`] run.
#[track_caller]
fn check(outcome: Outcome) -> Value {
    let report: Value = serde_json::from_slice(&outcome.success()).unwrap();
    for (index, size) in [8.0, 3000.0].into_iter().enumerate() {
        let figure = |test: &str, name: &str| report[test][index][name].as_f64().expect(name);
        let times = ["min_ns", "p50_ns", "p90_ns", "p99_ns", "p999_ns", "max_ns"];
        let times = times.map(|name| figure("round_trip", name));
        assert!(times[0] > 0.0 && times.is_sorted(), "{report}");
        let [messages, seconds, rate] =
            ["messages", "seconds", "bytes_per_second"].map(|name| figure("throughput", name));
        assert!((messages * size / seconds / rate - 1.0).abs() < 1e-9, "{report}");
    }
    report
}

#[test]
fn a_server_takes_run_after_run_and_sleeps_between_them() {
    let host = Host::start();
    let bystander = host.spawn(&["sub", "ipc"]).ready();
    let first = start(&host, "ipc", BRIEF);
    first.wait_for_note("waiting for a server on ipc");
    let server = serve(&host, "ipc");
    assert!(check(first.finish())["throughput"][0]["naks"].is_null());

    let outcome = start(&host, "ipc", "--duration 10ms --size 5m --spin 0").finish();
    assert_eq!(outcome.stderr.lines().filter(|line| !line.starts_with("waiting")).count(), 0);
    let text = outcome.text();
    assert!(text.contains("P99.9") && text.matches("5.0 MiB").count() == 2, "{text}");
    wait_until("both runs to be noted", || server.notes().matches("served a run").count() == 2);
    server.wait_until_asleep(500);

    host.run(&["perf", "serve", "aeron:ipc"]).error(1, &["another", "--stream"]);
    for process in [server, bystander] {
        process.signal(Signal::TERM);
        assert_eq!(process.finish().success(), b"");
    }
}

#[test]
fn a_fixed_rate_is_timed_from_when_each_message_was_due() {
    let host = Host::start();
    let _server = serve(&host, "ipc?term-length=64k");
    let run = |flags: &str| {
        let flags = format!("--only round-trip --duration 50ms --timeout 2m --json {flags}");
        let outcome = start(&host, "ipc?term-length=64k", &flags).finish().exited(0);
        let report: Value = serde_json::from_slice(&outcome.stdout).unwrap();
        assert_eq!(report["throughput"], Value::Array(Vec::new()));
        (report["round_trip"][0].clone(), outcome.stderr.contains("lower --rate"))
    };
    // These messages are longer than the log.
    let (trips, fell_short) = run("--rate 200 --size 300k");
    assert_eq!(trips["messages"] != 10, fell_short, "{trips}");
    // No machine keeps up with this, so messages that were due at once leave a second late.
    let (trips, fell_short) = run("--rate 100000000 --size 20k");
    assert!(fell_short && trips["p50_ns"].as_u64() > Some(900_000_000), "{trips}");
}

#[test]
fn udp_works_on_one_driver_and_on_two_in_both_families() {
    let (here, there) = (Host::start(), Host::start());
    let channel = format!("udp://{}?term-length=64k", free_address());
    let first = start(&here, &channel, BRIEF);
    let _server = serve(&there, &channel);
    assert!(check(first.finish())["throughput"][0]["naks"].is_u64());
    check(start(&there, &channel, BRIEF).finish());
    here.run(&["perf", "serve", &channel]).error(1, &[&channel, "in use"]);

    let server = serve(&there, "aeron:udp?endpoint=[::1]:0");
    let line = server.wait_for_note("ready");
    let address = line.split(' ').find(|word| word.starts_with("[::1]")).unwrap();
    let before = there.counter("bytes_received");
    let report = check(start(&here, &format!("aeron:udp?endpoint={address}"), BRIEF).finish());
    let counted = report["throughput"][1]["messages"].as_u64().unwrap() * 3000;
    assert!(there.counter("bytes_received") - before > counted);
}

#[test]
fn a_run_crosses_a_relay_between_encrypted_drivers() {
    let mut mesh = Mesh::without_drivers("abc", &crate::support::links("ab bc"));
    for name in ["a", "b", "c"] {
        mesh[name].write("key", format!("termline-key-1 {:064x}", 1));
        mesh.start_node(name, &["--key-file", "key"]);
    }
    mesh.wait_for_routes();
    let channel = format!("udp://{}", free_address());
    let _servers = ["relay://c", &channel].map(|channel| serve(&mesh["c"], channel));
    for (node, channel) in [("a", "relay://c"), ("c", "relay://c"), ("a", &channel)] {
        check(start(&mesh[node], channel, BRIEF).finish());
    }
    start(&Host::start(), &channel, "--timeout 1s").finish().error(1, &["no server answered"]);
}

/// A server behind two proxies, which give the caller another address as a NAT does. Those of its
/// datagrams that `drops` picks do not reach the data port.
struct Hidden {
    channel: String,
    _parts: ([LossyProxy; 2], Process, Host),
}

impl Hidden {
    fn start(options: &str, drops: impl Fn(&[u8]) -> bool + Clone + Send + 'static) -> Self {
        let (host, beacon, front) = (Host::start(), free_address(), free_address());
        let server = serve(&host, &format!("udp://{beacon}?{options}"));
        let port = server.wait_for_note("ready").rsplit(' ').next().unwrap().parse().unwrap();
        // The server has this port at its own address, so the proxies take a neighbouring one.
        let SocketAddr::V4(own) = front else { unreachable!() };
        let front = SocketAddr::new(
            std::net::Ipv4Addr::from_bits(own.ip().to_bits() + (64 << 16)).into(),
            own.port(),
        );
        let rules = |lossy: bool| {
            [lossy, false].map(|on| {
                let drops = drops.clone();
                move |it: &[u8]| on && drops(it)
            })
        };
        let [outer, inner] = [front, beacon].map(|it| SocketAddr::new(it.ip(), port));
        let proxies = [
            LossyProxy::at(front, beacon, rules(false)),
            LossyProxy::at(outer, inner, rules(true)),
        ];
        Self { channel: format!("udp://{front}?{options}"), _parts: (proxies, server, host) }
    }
}

#[test]
fn repairs_are_reported_and_a_loss_fails_the_run() {
    let here = Host::start();
    let some = |datagram: &[u8]| datagram.len() > 1000 && fastrand::u8(..10) == 0;
    let server = Hidden::start("term-length=64k&mtu=1408", some);
    let report = check(start(&here, &server.channel, BRIEF).finish());
    let flood = &report["throughput"][1];
    assert!(
        flood["naks"].as_u64() > Some(0) && flood["bytes_resent"].as_u64() > Some(0),
        "{report}"
    );

    let server = Hidden::start("term-length=64k&mtu=1408&reliable=false", some);
    let run = start(&here, &server.channel, "--only throughput --duration 1m --timeout 2m --json");
    assert_eq!(run.finish().error(1, &["were lost"]), b"");

    let server = Hidden::start("", |_| true);
    start(&here, &server.channel, "--timeout 3s").finish().error(1, &["--data-port"]);
}

#[test]
fn callers_take_turns_and_a_server_outlives_bad_ones() {
    let host = Host::start();
    let server = serve(&host, "ipc");
    host.feed(&["pub", "ipc", "--stream", &STREAM.to_string()], "nonsense\n").success();
    server.wait_for_note("ignoring ipc");

    // A caller that begins without showing that it hears the server.
    let (client, run) = (host.client(), 1i32 << 30);
    let mut replies = client.subscribe("ipc", run + 1).unwrap();
    let hello = [&b"TLPERF\x01"[..], &run.to_le_bytes(), &[0], &u64::MAX.to_le_bytes()].concat();
    client.publish("ipc", STREAM).unwrap().send(&hello, DEADLINE).unwrap();
    let begin = [&[0xff; 8][..], &[2], &[0; 8], &[0], &8u32.to_le_bytes()].concat();
    let mut requests = client.publish("ipc", run).unwrap();
    requests.send(&begin, DEADLINE).unwrap();
    server.wait_for_note("sent something unexpected");
    while !matches!(replies.next_event(DEADLINE).unwrap(), Event::SessionEnded(_)) {}

    let first = start_long(&host, "ipc");
    let second = start(&host, "ipc", BRIEF);
    second.wait_for_note("waiting for another run");
    first.signal(Signal::KILL);
    check(second.finish());
    server.wait_for_note("the caller went away");

    // Somebody joins the replies of another's run.
    let third = start_long(&host, "ipc");
    let streams =
        host.stats().sessions.into_iter().filter(|it| it.ended.is_none() && it.stream % 2 == 1);
    let _joined = Vec::from_iter(streams.map(|it| client.subscribe("ipc", it.stream).unwrap()));
    third.finish().error(1, &["other than the caller"]);
}

#[test]
fn a_run_says_what_became_of_its_server() {
    let (here, there) = (Host::start(), Host::start());
    let channel = &format!("udp://{}", free_address());
    start(&here, channel, "--timeout 1s").finish().error(1, &["no server answered", "perf serve"]);
    for (signal, cause) in [(Signal::INT, "it was stopped"), (Signal::KILL, "went away")] {
        let channel = &format!("udp://{}", free_address());
        let (server, run) = (serve(&there, channel), start_long(&here, channel));
        server.signal(signal);
        run.finish().error(1, &[cause]);
        assert_eq!(server.finish().status.success(), signal == Signal::INT);
    }

    let server = serve(&here, "ipc");
    let run = start_long(&here, "ipc");
    run.signal(Signal::INT);
    run.finish().error(1, &["interrupted"]);
    server.pause();
    start(&here, "ipc", "--timeout 1s").finish().error(1, &["did not take the call"]);
}

#[test]
fn what_cannot_work_is_refused_with_the_reason() {
    let host = Host::without_driver();
    for (words, reason) in [
        ("serve udp://239.1.1.1:7000", "multicast"),
        ("serve aeron-spy:udp://127.0.0.1:7000", "spy"),
        ("serve aeron:udp?control=127.0.0.1:7000|control-mode=dynamic", "control-mode"),
        ("serve ipc --data-port 7001", "needs a UDP channel"),
        ("run relay://b,c", "one server"),
        ("run udp://0.0.0.0:7000", "the server's own address"),
        ("run ipc --size 7", "from 8"),
        ("run ipc --size 65m", "max-message"),
        ("run ipc --rate 10 --only throughput", "--rate"),
    ] {
        let words = Vec::from_iter(["perf"].into_iter().chain(words.split(' ')));
        host.run(&words).error(2, &[reason]);
    }
}
