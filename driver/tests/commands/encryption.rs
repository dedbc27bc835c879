//! Links between drivers that have keys.

use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, Mutex};

use crate::support::{
    Conversation, Host, LossyProxy, Mesh, Signal, assert_same, free_address, links, numbered_lines,
    wait_until,
};

const KEYED: [&str; 2] = ["--key-file", "key"];

/// The text of a new key file.
fn new_key() -> Vec<u8> {
    let host = Host::without_driver();
    host.run(&["keygen", "key"]).success();
    std::fs::read(host.root().join("key")).unwrap()
}

fn keyed(key: &[u8]) -> Host {
    let mut host = Host::without_driver();
    host.write("key", key);
    host.start_driver(&KEYED);
    host
}

#[track_caller]
fn wait_for_error(host: &Host, text: &str) {
    wait_until(text, || String::from_utf8(host.run(&["stat"]).success()).unwrap().contains(text));
}

#[test]
fn keygen_makes_a_private_file_and_never_replaces_one() {
    let host = Host::without_driver();
    host.run(&["keygen", "key"]).success();
    let path = host.root().join("key");
    let key = std::fs::read(&path).unwrap();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_ne!(key, new_key());
    host.run(&["keygen", "key"]).error(1, &["exists", "--add"]);
    assert_eq!(std::fs::read(&path).unwrap(), key);
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o644)).unwrap();
    assert!(host.run(&["keygen", "--add", "key"]).exited(0).stderr.contains("every user can read"));

    host.write("bad", "# a comment\nhunter2\n");
    let outcome = host.run(&["driver", "--key-file", "bad"]);
    assert!(!outcome.stderr.contains("hunter2"));
    outcome.error(1, &["line 2", "keygen"]);
    host.run(&["driver", "--key-file", "absent"]).error(1, &["absent"]);
}

#[test]
fn a_stream_crosses_a_lossy_link_unreadable_segmented_and_within_its_mtu() {
    let (key, lines) = (new_key(), numbered_lines("top secret ", 0..100_000));
    for (option, longest) in [("?mtu=4096", 4092), ("?mtu=1024", 1020)] {
        let (sender, receiver, address) = (keyed(&key), keyed(&key), free_address());
        let seen = Arc::new(Mutex::new(Vec::new()));
        let watch = |seen: Arc<Mutex<Vec<Vec<u8>>>>| {
            move |datagram: &[u8]| {
                let mut seen = seen.lock().unwrap();
                seen.push(datagram.to_vec());
                seen.len() % 37 == 1
            }
        };
        let proxy = LossyProxy::with_rules(address, [seen.clone(), seen.clone()].map(watch));
        let sub = receiver.spawn(&["sub", &format!("udp://{address}"), "--until-eos"]).ready();
        sender.feed(&["pub", &format!("udp://{}{option}", proxy.address())], &lines).success();
        assert_same(sub.finish().success(), &lines);

        let seen = seen.lock().unwrap();
        assert_eq!(seen.iter().map(Vec::len).max(), Some(longest));
        assert!(seen.iter().all(|bytes| memchr::memmem::find(bytes, b"secret").is_none()));
        assert!(sender.counter("gso_sends") > 0 && sender.stats().encrypted);
    }
}

#[test]
fn copies_and_alterations_of_real_datagrams_are_counted_and_make_no_stream() {
    let key = new_key();
    let (sender, receiver, address) = (keyed(&key), keyed(&key), free_address());
    let seen = Arc::new(Mutex::new(Vec::<Vec<u8>>::new()));
    let watch = |seen: Option<Arc<Mutex<Vec<Vec<u8>>>>>| {
        move |datagram: &[u8]| {
            seen.iter().for_each(|seen| seen.lock().unwrap().push(datagram.to_vec()));
            false
        }
    };
    let proxy = LossyProxy::with_rules(address, [Some(seen.clone()), None].map(watch));
    let sub = receiver.spawn(&["sub", &format!("udp://{address}")]).ready();
    sender.feed(&["pub", &format!("udp://{}", proxy.address())], "once\n").success();
    wait_until("the session's end", || receiver.stats().sessions.is_empty());

    let (socket, seen) = (UdpSocket::bind("127.0.0.1:0").unwrap(), seen.lock().unwrap().clone());
    for mut datagram in seen.iter().filter(|it| !it.starts_with(b"TLK")).cloned() {
        socket.send_to(&datagram, address).unwrap();
        datagram[11] ^= 1;
        socket.send_to(&datagram, address).unwrap();
    }
    wait_until("both kinds to be counted", || {
        receiver.counter("replayed_datagrams") >= 2
            && receiver.counter("unauthentic_datagrams") >= 2
    });
    assert!(receiver.stats().sessions.is_empty());
    sub.signal(Signal::TERM);
    assert_eq!(sub.finish().stdout, b"once\n");
}

#[test]
fn a_wrong_key_and_plain_text_get_nowhere_and_show_in_stat() {
    let (receiver, channel) = (keyed(&new_key()), format!("udp://{}", free_address()));
    let _sub = receiver.spawn(&["sub", &channel]).ready();
    let (stranger, plain) = (keyed(&new_key()), Host::start());
    let publication = stranger.client().publish(&channel, 1).unwrap();
    [&stranger, &receiver].iter().for_each(|host| wait_for_error(host, "wrong key"));
    assert_eq!(publication.receivers(), 0);
    drop(stranger);

    let publication = plain.client().publish(&channel, 1).unwrap();
    wait_for_error(&receiver, "plain text");
    assert!(receiver.stats().sessions.is_empty() && publication.receivers() == 0);
    assert_eq!(plain.counter("datagrams_received"), 0);
}

#[test]
fn a_driver_with_a_key_never_falls_back_to_plain_text() {
    let (sender, plain, channel) =
        (keyed(&new_key()), Host::start(), format!("udp://{}", free_address()));
    let _sub = plain.spawn(&["sub", &channel]).ready();
    let _publication = sender.client().publish(&channel, 1).unwrap();
    plain.wait_for_rise("invalid_datagrams", 5);
    assert!(plain.stats().sessions.is_empty());
    for command in ["pub", "sub"] {
        sender.run(&[command, "udp://239.255.0.1:40000"]).error(1, &["multicast", "encrypted"]);
    }
    let manual = format!("aeron:udp?control={}|control-mode=manual", free_address());
    let manual = ["pub", &manual, "--destination", "239.255.0.1:40000"];
    sender.run(&manual).error(1, &["multicast", "encrypted"]);
}

#[test]
fn both_kinds_of_multi_destination_cast_are_encrypted() {
    let (key, lines) = (new_key(), numbered_lines("line ", 0..10_000));
    let [sender, one, other] = [(); 3].map(|()| keyed(&key));
    let [control, first, second] = [(); 3].map(|()| free_address().to_string());
    let dynamic = format!("aeron:udp?control={control}|control-mode=dynamic|fc=min");
    let manual =
        ["aeron:udp?control-mode=manual|fc=min", "--destination", &first, "--destination", &second];
    for (to, at) in [
        (&[&dynamic[..]][..], [dynamic.clone(), dynamic.clone()]),
        (&manual, [&first, &second].map(|address| format!("udp://{address}"))),
    ] {
        let subs = [(&one, &at[0]), (&other, &at[1])];
        let subs = subs.map(|(host, at)| host.spawn(&["sub", at, "--until-eos"]).ready());
        sender.feed(&[&["pub", "--subscribers", "2"], to].concat(), &lines).success();
        subs.into_iter().for_each(|sub| assert_same(sub.finish().success(), &lines));
    }
    assert!(sender.counter("handshakes") >= 4);
}

#[test]
fn a_mesh_changes_its_key_and_loses_a_relay_without_losing_a_message() {
    let (old, mut mesh) = (new_key(), Mesh::without_drivers("abc", &links("ab bc")));
    mesh.hosts().for_each(|host| host.write("key", &old));
    ["a", "b", "c"].iter().for_each(|node| mesh.start_node(node, &KEYED));
    let middle = mesh["b"].spawn(&["sub", "relay://b", "--count", "1000"]).ready();
    let to = ["relay://b,c", "--subscribers", "2"];
    let mut talk =
        Conversation::start((&mesh["a"], &to), (&mesh["c"], &["relay://c", "--until-eos"]));
    assert_same(middle.finish().success(), talk.said());

    mesh["a"].run(&["keygen", "--add", "key"]).success();
    let both = std::fs::read(mesh["a"].root().join("key")).unwrap();
    let new = both.strip_prefix(&old[..]).unwrap();
    let before = mesh["a"].counter("handshakes");
    for (step, file) in [&both[..], new].into_iter().enumerate() {
        for host in mesh.hosts() {
            host.write("key", file);
            host.driver().signal(Signal::HUP);
            wait_until("the reload", || {
                host.driver().notes().matches("reloaded the key").count() > step
            });
            talk.say();
            talk.wait_until_heard();
        }
    }
    wait_until("a session with the new key", || mesh["a"].counter("handshakes") > before);

    drop(mesh["b"].stop_driver(Signal::KILL));
    talk.say();
    mesh.start_node("b", &KEYED);
    talk.wait_until_heard();
}
