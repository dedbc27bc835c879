//! Other versions, and floods from clients and from the network.

use std::io::{Read, Write};
use std::net::UdpSocket;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use termline_client::control::{self, Command, Request, StartAt};

use crate::support::*;

fn connect(host: &Host) -> UnixStream {
    let socket = UnixStream::connect(host.dir().join(control::SOCKET_NAME)).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket
}

#[test]
fn another_format_version_is_refused_by_either_side_naming_both() {
    let (control, log) = (control::CONTROL_VERSION, termline_log::FORMAT_VERSION);
    let ours = format!("{control}.{log}");
    for (at, theirs) in [(8, format!("99.{log}")), (12, format!("{control}.99"))] {
        let mut greeting = control::greeting();
        greeting[at] = 99;

        let host = Host::without_driver();
        std::fs::create_dir(host.dir()).unwrap();
        let listener = UnixListener::bind(host.dir().join(control::SOCKET_NAME)).unwrap();
        let sub = host.spawn(&["sub", "ipc"]);
        let (mut socket, mut said) = (listener.accept().unwrap().0, Vec::new());
        socket.write_all(&greeting).unwrap();
        sub.finish().error(1, &[&ours, &theirs, "same release"]);
        socket.read_to_end(&mut said).unwrap();
        assert_eq!(said, control::greeting(), "it asked for a log");

        let host = Host::start();
        let (mut socket, mut said) = (connect(&host), Vec::new());
        socket.write_all(&greeting).unwrap();
        socket.read_to_end(&mut said).unwrap();
        assert_eq!(said, control::greeting());
        assert!(host.driver().wait_for_note(&theirs).contains(&ours));
    }
}

#[test]
fn floods_of_mangled_commands_that_are_never_read_disturb_no_stream() {
    let host = Host::start();
    let mut talk = Conversation::start((&host, &["ipc"]), (&host, &["ipc", "--until-eos"]));
    let channel = || "ipc?term-length=64k".to_owned();
    let mut random = fastrand::Rng::with_seed(7);
    let mut deaf = Vec::new();
    for round in 0..6 {
        let mut flood = control::greeting().to_vec();
        for _ in 0..200 {
            let (id, other) = (random.u64(..8), random.u64(..8));
            let command = match random.u8(..8) {
                0 => Command::Publish {
                    channel: channel(),
                    stream: 2,
                    shared: random.bool(),
                    unattended: true,
                },
                1 => Command::Subscribe {
                    channel: channel(),
                    stream: 2,
                    start: StartAt::Sequence(other),
                },
                2 => Command::Close,
                3 => Command::Release { log: other },
                4 => Command::Destinations { publication: other },
                5 => Command::DatagramsTaken { count: u32::MAX },
                6 => Command::Serve { key: other },
                _ => Command::Stats,
            };
            flood.extend(control::encode(&Request { id, command }));
        }
        match round % 3 {
            0 => flood.extend(noise(100, round)),
            1 => flood.truncate(flood.len() - 3),
            _ => {}
        }
        let mut socket = connect(&host);
        socket.write_all(&flood).unwrap();
        deaf.push(socket);
        deaf.drain(..deaf.len().saturating_sub(2));
        talk.say();
        talk.wait_until_heard();
    }
    drop(deaf);
    wait_until("their streams to go", || host.stats().sessions.len() == 1);
    talk.finish();
}

#[test]
fn a_flood_of_setups_from_many_ports_does_not_keep_a_real_sender_out() {
    let (sender, receiver, address) = (Host::start(), Host::start(), free_address());
    let mut subscription = receiver.client().subscribe(format!("udp://{address}"), 1).unwrap();
    let sockets = Vec::from_iter((0..64).map(|_| UdpSocket::bind("127.0.0.1:0").unwrap()));
    let mut session = 0u32;
    let mut flood = || {
        for socket in &sockets {
            session += 1;
            let setup = [40, 5 << 16, 0, session, 1, 0, 0, 64 << 10, 1408, 0];
            socket.send_to(setup.map(u32::to_le_bytes).as_flattened(), address).unwrap();
        }
    };
    wait_until("the flood to take all room", || {
        flood();
        receiver.counter("setups_refused") > 0
    });
    let mut publication = sender.client().publish(format!("udp://{address}"), 1).unwrap();
    wait_until("the real sender to get in", || {
        flood();
        publication.send(b"real", Duration::ZERO).is_ok()
    });
    assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"real");
    assert!(receiver.stats().sessions.len() < 300);
}
