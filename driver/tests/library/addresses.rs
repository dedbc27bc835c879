//! Host names, ports, interfaces and wildcard binds.

use std::net::UdpSocket;

use termline_client::Reason;
use termline_driver::DriverOptions;

use crate::support::{DEADLINE, free_address, wait_until};
use crate::{Node, assert_flows, assert_refused, connect};

#[test]
fn a_subscription_to_port_zero_gets_a_port_that_a_host_name_reaches() {
    let node = Node::start();
    let mut subscription = node.subscribe("udp://localhost:0", 1).unwrap();
    let address = subscription.local_address().unwrap();
    assert_ne!(node.subscribe("udp://localhost:0", 1).unwrap().local_address(), Some(address));
    let mut publication =
        node.publish(format!("aeron:udp?endpoint=localhost:{}", address.port()), 1).unwrap();
    assert_flows(&mut publication, [&mut subscription]);
}

#[test]
fn a_wildcard_bind_replies_from_the_address_that_was_sent_to() {
    let (from, to) = (Node::start(), Node::start());
    let mut subscription = to.subscribe("udp://0.0.0.0:0", 1).unwrap();
    let port = subscription.local_address().unwrap().port();
    // The route back would choose 127.0.0.1, from which these senders hear nothing.
    for host in ["127.0.0.2", "127.0.0.3"] {
        let mut publication =
            from.publish(format!("udp://{host}:{port}?interface=127.0.0.1"), 1).unwrap();
        assert_flows(&mut publication, [&mut subscription]);
    }
}

#[test]
fn interface_chooses_the_senders_address() {
    let (node, own) = (Node::start(), free_address());
    for (interface, ip, port) in [
        (own.to_string(), own.ip().to_string(), Some(own.port())),
        ("127.9.9.9/8".into(), "127.0.0.1".into(), None),
        ("{lo}".into(), "127.0.0.1".into(), None),
    ] {
        let (publication, _) =
            connect(&node, &node, &format!("udp://{}?interface={interface}", free_address()));
        let address = publication.local_address().unwrap();
        assert_eq!(
            (address.ip().to_string(), address.port()),
            (ip, port.unwrap_or(address.port()))
        );
    }
    assert_refused(
        node.publish("udp://127.0.0.1:9?interface={nosuch0}", 1),
        Reason::Address,
        "no interface",
    );
}

#[test]
fn a_port_is_refused_while_in_use_and_given_back_after_its_last_subscription() {
    let (node, address) = (Node::start(), free_address());
    let channel = format!("udp://{address}");
    let taken = UdpSocket::bind(address).unwrap();
    assert_refused(node.subscribe(&channel, 1), Reason::Address, &address.to_string());
    drop(taken);
    wait_until("the port to be free", || node.subscribe(&channel, 1).is_ok());
    for _ in 0..20 {
        let (mut publication, mut subscription) = connect(&node, &node, &channel);
        assert_flows(&mut publication, [&mut subscription]);
    }
    wait_until("the port to be given back", || UdpSocket::bind(address).is_ok());
}

#[test]
fn addresses_that_cannot_work_are_refused_by_name() {
    let node = Node::start();
    assert_refused(
        node.publish("udp://127.0.0.1:0", 1),
        Reason::Invalid,
        "receiver's own address and port",
    );
    assert_refused(node.subscribe("udp://239.1.1.2:9", 1), Reason::Invalid, "odd last byte");
    assert_refused(
        node.publish("aeron-spy:udp://127.0.0.1:9", 1),
        Reason::Invalid,
        "only a subscription",
    );
}

#[test]
fn a_small_buffer_leaves_the_window_wide_and_a_shortfall_names_the_sysctl() {
    let node = Node::start();
    let _small = connect(&node, &node, &format!("udp://{}?so-rcvbuf=64k", free_address()));
    let sender = node.stats().sessions.into_iter().find(|session| session.sent.is_some()).unwrap();
    wait_until("the window", || {
        node.stats().sessions.iter().all(|session| session.network["window"] == 4 << 20)
    });
    assert!(sender.warning.is_none() && node.stats().errors.is_empty());

    let _large = node.subscribe(format!("udp://{}?so-rcvbuf=2047m", free_address()), 1).unwrap();
    assert!(node.stats().errors[0].message.contains("sysctl -w net.core.rmem_max=2146435072"));
}

#[test]
fn sessions_past_the_image_limit_wait_for_a_place() {
    let (from, to) = (Node::start(), Node::with(DriverOptions::new().max_images(1)));
    let channel = format!("udp://{}?term-length=64k", free_address());
    let (first, mut subscription) = connect(&from, &to, &channel);
    let mut second = from.publish(&channel, 1).unwrap();
    wait_until("the refusal", || {
        to.stats().errors.iter().any(|error| error.message.contains("limit of 1 sessions"))
    });
    assert_eq!(second.receivers(), 0);
    drop(first);
    wait_until("a place", || {
        subscription.try_recv().unwrap().is_none() && second.offer(b"in").is_ok()
    });
    assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"in");
}
