//! Datagrams that no sound driver would send, from sockets of the test's own.

use std::net::{SocketAddr, UdpSocket};

use termline_driver::stats::SessionStats;

use crate::support::{Conversation, DEADLINE, Host, Signal, free_address, wait_until};

const STREAM: u32 = 1;
const MTU: u32 = 1408;

fn socket_to(driver: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(driver).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// An Aeron SETUP for a session that starts at term 0.
fn setup(session: u32, term_length: u32) -> Vec<u8> {
    words(&[40, 5 << 16, 0, session, STREAM, 0, 0, term_length, MTU, 0])
}

/// An Aeron DATA frame that holds a whole message.
fn data(session: u32, (term, offset): (u32, u32), message: &[u8]) -> Vec<u8> {
    let (length, flags_and_type) = (32 + message.len() as u32, 0xC0 << 8 | 1 << 16);
    let mut frame = words(&[length, flags_and_type, offset, session, STREAM, term, 0, 0]);
    frame.extend(message);
    frame.resize(frame.len().next_multiple_of(32), 0);
    frame
}

#[test]
fn bad_datagrams_are_dropped_and_counted_and_the_session_goes_on() {
    const TERM: u32 = 64 << 10;
    const COUNTERS: [&str; 3] =
        ["invalid_datagrams", "out_of_window_datagrams", "stranger_datagrams"];
    let [invalid, out_of_window, stranger] = [0, 1, 2];
    let (host, address) = (Host::start(), free_address());
    let sub = host.spawn(&["sub", &format!("udp://{address}"), "--count", "2"]).ready();
    let (peer, other) = (socket_to(address), socket_to(address));
    peer.send(&setup(7, TERM)).unwrap();
    peer.recv(&mut [0; 256]).expect("a status message");
    peer.send(&data(7, (0, 0), b"first")).unwrap();

    // Most of them claim the place of the second message.
    let next = |length| data(7, (0, 64), &vec![b'x'; length]);
    let mut expected = [0; 3];
    for (what, socket, datagram, counter) in [
        ("an empty datagram", &peer, Vec::new(), invalid),
        ("half a header", &peer, next(100)[..16].to_vec(), invalid),
        ("a truncated frame", &peer, next(100)[..64].to_vec(), invalid),
        ("a truncated SETUP", &peer, setup(8, TERM)[..24].to_vec(), invalid),
        ("a frame over the MTU", &peer, next(MTU as usize), invalid),
        ("a frame of nearly 64 KiB", &peer, next(65_000), invalid),
        ("a misaligned length", &peer, next(100)[..132].to_vec(), invalid),
        ("a misaligned offset", &peer, data(7, (0, 72), b"x"), invalid),
        ("a frame over the term's end", &peer, data(7, (0, TERM - 32), b"x"), invalid),
        ("a term before the first", &peer, data(7, (u32::MAX, 64), b"x"), invalid),
        ("a term length that is no power of two", &peer, setup(8, TERM + 32), invalid),
        ("a term that shares the first one's memory", &peer, data(7, (4, 64), b"x"), out_of_window),
        ("a term far ahead", &peer, data(7, (1 << 30, 64), b"x"), out_of_window),
        ("a sound frame from elsewhere", &other, next(5), stranger),
    ] {
        socket.send(&datagram).unwrap();
        expected[counter] += 1;
        let counted = || COUNTERS.map(|name| host.counter(name));
        wait_until(what, || counted().iter().sum::<u64>() >= expected.iter().sum());
        assert_eq!(counted(), expected, "{what}");
    }
    peer.send(&data(7, (0, 64), b"second")).unwrap();
    assert_eq!(sub.finish().text(), "first\nsecond\n");
}

#[test]
fn a_flood_of_setups_stays_within_its_limits_while_a_real_stream_goes_on() {
    const MIB: usize = 1 << 20;
    const ROUNDS: u32 = 40;
    const BURST: u32 = 50;
    let (sender, receiver, address) = (Host::start(), Host::start(), free_address());
    let (to, channel) = (format!("udp://{address}?session-id=-1"), format!("udp://{address}"));
    let mut talk = Conversation::start((&sender, &[&to]), (&receiver, &[&channel]));
    let sockets: Vec<_> = (0..8).map(|_| socket_to(address)).collect();

    let mut most = 0;
    for round in 0..ROUNDS {
        let socket = &sockets[round as usize % sockets.len()];
        for session in round * BURST..(round + 1) * BURST {
            socket.send(&setup(session, MIB as u32)).unwrap();
        }
        talk.say();
        talk.wait_until_heard();

        let mut images = receiver.stats().sessions;
        images.retain(|image| image.session != -1 && image.ended.is_none());
        let bytes = |image: &SessionStats| 4 * image.term_length;
        let source = socket.local_addr().unwrap().to_string();
        let theirs: usize = images.iter().filter(|image| image.source == source).map(bytes).sum();
        let all: usize = images.iter().map(bytes).sum();
        assert!(theirs <= 64 * MIB && all <= 256 * MIB, "{theirs} bytes for one, {all} for all");
        most = most.max(all);
    }
    assert!(most > 64 * MIB, "the flood took only {most} bytes");
    assert!(receiver.counter("setups_refused") > u64::from(ROUNDS * BURST / 2));

    wait_until("the flood's images to go", || receiver.stats().sessions.len() == 1);
    talk.say();
    talk.wait_until_heard();
    talk.publisher.finish().success();
    talk.sub.signal(Signal::TERM);
    let notes = talk.sub.finish().stderr;
    assert!(!notes.contains("session -1"), "{notes}");
}
