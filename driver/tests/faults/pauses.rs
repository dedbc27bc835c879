//! A paused driver, and commands with nothing to do.

use std::net::SocketAddr;
use std::time::Duration;

use termline_client::{Client, ClientOptions, Error};

use crate::support::*;

#[test]
fn a_paused_driver_with_a_full_socket_blocks_no_call_and_gets_every_close() {
    let host = Host::start();
    let options = ClientOptions::new().dir(host.dir()).timeout(Duration::from_secs(2));
    let client = Client::connect_with(options).unwrap();
    // A socket takes a few hundred small writes.
    let subscribe = |stream| wait_for("an answer", || client.subscribe("ipc", stream).ok());
    let open = Vec::from_iter((0..2000).map(subscribe));
    host.driver().pause();
    let dropping = std::thread::spawn(move || drop(open));
    wait_until("the drops to return", || dropping.is_finished());
    assert!(matches!(client.publish("ipc", 1), Err(Error::DriverUnresponsive)));

    host.driver().signal(Signal::CONT);
    wait_until("every close to arrive", || host.stats().subscriptions.is_empty());
    subscribe(1);
}

#[test]
fn a_flush_waits_for_what_is_unread_from_before_a_session_timed_out() {
    let (sender, receiver) = (Host::start(), Host::start());
    let channel = format!("udp://{}", free_address());
    let mut subscription = receiver.client().subscribe(&channel, 1).unwrap();
    let mut publication = sender.client().publish(&channel, 1).unwrap();
    publication.send(b"unread", DEADLINE).unwrap();
    wait_until("it to arrive", || receiver.stats().sessions.iter().any(|it| it.sequence == 1));
    sender.driver().pause();
    wait_until("the timeout", || receiver.counter("senders_timed_out") == 1);
    sender.driver().signal(Signal::CONT);
    wait_until("the session to resume", || receiver.stats().sessions.len() == 2);
    receiver.wait_for_rise("control_datagrams_sent", 3);
    publication.wait_for_receivers(1, DEADLINE).unwrap();

    let early = publication.flush(Duration::from_millis(500));
    assert!(matches!(early, Err(Error::TimedOut(_))), "{early:?}");
    assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"unread");
    assert_eq!(publication.flush(DEADLINE).unwrap(), 1);
}

/// How many datagrams the kernel has dropped at the socket on `address`.
fn kernel_drops(address: SocketAddr) -> u64 {
    let sockets = std::fs::read_to_string("/proc/net/udp").unwrap();
    let SocketAddr::V4(address) = address else { panic!("{address} is not IPv4") };
    let local = format!("{:08X}:{:04X}", u32::from_ne_bytes(address.ip().octets()), address.port());
    let line = sockets.lines().find(|line| line.split_whitespace().nth(1) == Some(&local)).unwrap();
    line.split_whitespace().last().unwrap().parse().unwrap()
}

#[test]
fn a_paused_receiver_with_a_stock_buffer_is_sent_no_more_than_its_kernel_holds() {
    let (sender, receiver) = (Host::start(), Host::start());
    for (length, group) in [(8, false), (1376, false), (8, true)] {
        let address = free_address();
        let at = format!("udp://{address}?so-rcvbuf=208k");
        let to = if group {
            format!("aeron:udp?endpoint={address}|control-mode=manual")
        } else {
            at.clone()
        };
        let mut subscription = receiver.client().subscribe(&at, 1).unwrap();
        let mut publication = sender.client().publish(&to, 1).unwrap();
        publication.wait_for_receivers(1, DEADLINE).unwrap();

        receiver.driver().pause();
        for _ in 0..1500 {
            publication.send(&vec![7; length], DEADLINE).unwrap();
            // Each message has a datagram to itself, for as long as the sender may send.
            std::thread::sleep(Duration::from_micros(200));
        }
        receiver.driver().signal(Signal::CONT);
        for _ in 0..1500 {
            assert_eq!(subscription.recv(DEADLINE).unwrap().payload().len(), length);
        }
        assert_eq!(kernel_drops(address), 0, "{to}, {length} bytes");
    }
}

#[test]
fn idle_commands_never_wake() {
    let host = Host::start();
    let talk = Conversation::start((&host, &["ipc"]), (&host, &["ipc"]));
    let lonely = host.spawn(&["pub", "ipc", "--stream", "2"]);
    lonely.wait_for_note("waiting for 1 receiver");
    let switches = || {
        [&talk.publisher, &talk.sub, &lonely].map(|command| {
            let status = std::fs::read_to_string(format!("/proc/{}/status", command.id())).unwrap();
            String::from_iter(status.lines().filter(|line| line.contains("ctxt_switches")))
        })
    };
    wait_until("a second without a wake-up", || {
        let before = switches();
        std::thread::sleep(Duration::from_secs(1));
        switches() == before
    });
    talk.publisher.signal(Signal::INT);
    talk.publisher.wait().error(1, &["interrupted after publishing 1000"]);
}

#[test]
fn a_signal_ends_a_publisher_that_is_held_back_inside_a_long_message() {
    let host = Host::start();
    let _unread = host.client().subscribe("ipc", 1).unwrap();
    host.write("long", vec![b'x'; 1 << 20]);
    let publisher = host.spawn(&["pub", "ipc?term-length=64k", "long"]);
    wait_until("the message to start", || host.stats().sessions.iter().any(|it| it.position > 0));
    publisher.signal(Signal::TERM);
    publisher.finish().error(1, &["interrupted after publishing 0"]);
}
