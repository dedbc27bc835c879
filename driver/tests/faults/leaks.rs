//! Clients and streams that come and go in their thousands leave nothing behind.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use termline_client::control::{self, Command, Request};

use crate::role::{cast, hold, play};
use crate::support::*;

/// A process's descriptors, threads and mappings of logs.
fn holdings(pid: u32) -> [usize; 3] {
    let count = |folder| fs::read_dir(format!("/proc/{pid}/{folder}")).unwrap().count();
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    [count("fd"), count("task"), maps.lines().filter(|line| line.contains(".log")).count()]
}

fn heap_kib(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("RssAnon:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// What a process held at the start, and how large its heap was once it was warm.
struct Baseline(u32, [usize; 3], u64);

impl Baseline {
    fn of(process: &Process) -> Self {
        Self(process.id(), holdings(process.id()), 0)
    }

    fn warm(&mut self) {
        self.2 = heap_kib(self.0);
    }

    #[track_caller]
    fn check(&self, host: &Host) {
        wait_until("the logs to go", || host.dir().join("logs").read_dir().unwrap().count() == 0);
        wait_until("descriptors, threads and mappings to go", || holdings(self.0) == self.1);
        let heap = heap_kib(self.0);
        assert!(heap < self.2 + 512, "the heap grew from {} to {heap} KiB", self.2);
    }
}

#[test]
fn a_thousand_clients_crash_some_during_set_up() {
    let host = Host::start();
    let mut driver = Baseline::of(host.driver());
    let udp = format!("udp://{}?term-length=64k&linger=0", free_address());
    for round in 0..1000 {
        let channel = if round % 3 == 0 { &udp } else { "ipc?term-length=64k" };
        // A connection that ends is all that the driver sees of a crash, so these reach each byte
        // of the set-up, which a signal would hit only by chance.
        let command =
            Command::Publish { channel: channel.into(), stream: 1, shared: true, unattended: true };
        let set_up = [&control::greeting()[..], &control::encode(&Request { id: 1, command })];
        let set_up = set_up.concat();
        let mut socket = UnixStream::connect(host.dir().join(control::SOCKET_NAME)).unwrap();
        socket.write_all(&set_up[..round % (set_up.len() + 1)]).unwrap();
        drop(socket);

        let (name, sign) = [("sub", "ready"), ("pub", "waiting")][round % 2];
        let client = host.spawn(&[name, channel, "--stream", ["2", "3"][round % 2]]);
        match round % 5 {
            0 | 1 => std::thread::sleep(Duration::from_micros(round as u64 * 4)),
            _ => _ = client.wait_for_note(sign),
        }
        // This kills it.
        drop(client);
        if round == 200 {
            driver.warm();
        }
    }
    driver.check(&host);
    assert!(host.counter("publishers_died") >= 300);
}

#[test]
fn one_client_opens_and_closes_a_thousand_streams() {
    play(|client, words| {
        hold("connected");
        for round in 0..1000 {
            let channel = if round % 10 == 0 { words[0] } else { "ipc?term-length=64k" };
            let mut subscription = client.subscribe(channel, round).unwrap();
            let mut publication = client.publish(channel, round).unwrap();
            publication.send(b"hello", DEADLINE).unwrap();
            assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"hello");
            assert!(subscription.recv(Duration::from_micros(100)).is_err());
            if round == 200 {
                hold("warm");
            }
        }
        hold("done");
    });
    let host = Host::start();
    let udp = format!("udp://{}?term-length=64k&linger=0", free_address());
    let mut client = cast(&host, &[&udp]);
    client.wait_for_note("connected");
    let mut both = [Baseline::of(host.driver()), Baseline::of(&client)];
    client.write("\n");
    client.wait_for_note("warm");
    both.iter_mut().for_each(Baseline::warm);
    client.write("\n");
    client.wait_for_note("done");
    both.iter().for_each(|baseline| baseline.check(&host));
}
