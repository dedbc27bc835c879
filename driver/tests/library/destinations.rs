//! Subscriptions with several destinations.

use termline_client::{Error, Publication, Reason, Subscription};
use termline_driver::{Driver, DriverOptions};

use crate::support::{DEADLINE, free_address, wait_until};
use crate::{Node, assert_flows, assert_refused};

const MANUAL: &str = "aeron:udp?control-mode=manual";

fn subscribe(node: &Node, stream: i32, addresses: &[String]) -> Subscription {
    let mut subscription = node.subscribe(MANUAL, stream).unwrap();
    addresses.iter().for_each(|address| subscription.add_destination(address).unwrap());
    subscription
}

fn publish(node: &Node, stream: i32, addresses: &[String]) -> Publication {
    let publication = node.publish(format!("{MANUAL}|interface=127.0.0.1"), stream).unwrap();
    addresses.iter().for_each(|address| publication.add_destination(address).unwrap());
    publication
}

#[track_caller]
fn await_paths(node: &Node, count: usize) {
    wait_until("the paths", || node.stats().sessions.iter().map(|it| it.paths.len()).eq([count]));
}

#[test]
fn destinations_come_and_go_under_one_session() {
    let (from, to) = (Node::start(), Node::start());
    let addresses = [free_address(), free_address()].map(|address| address.to_string());
    let mut subscription = subscribe(&to, 1, &addresses[..1]);
    let mut publication = publish(&from, 1, &addresses);
    assert_flows(&mut publication, [&mut subscription]);
    for (added, removed) in [(1, 0), (0, 1)] {
        subscription.add_destination(&addresses[added]).unwrap();
        await_paths(&to, 2);
        assert_flows(&mut publication, [&mut subscription]);
        subscription.remove_destination(&addresses[removed]).unwrap();
        await_paths(&to, 1);
        assert_flows(&mut publication, [&mut subscription]);
    }
    assert_eq!((publication.flush(DEADLINE).unwrap(), subscription.sessions()), (1, 1));
    assert_eq!(from.count("receivers_timed_out"), 0);
}

#[test]
fn subscriptions_share_destinations_and_keep_them_under_a_new_driver() {
    let (from, mut to) = (Node::start(), Node::start());
    let addresses = [free_address(), free_address()].map(|address| address.to_string());
    let [mut first, mut second, mut other] = [1, 1, 2].map(|it| subscribe(&to, it, &addresses));
    let mut publication = publish(&from, 1, &addresses);
    assert_flows(&mut publication, [&mut first, &mut second]);
    assert_flows(&mut publish(&from, 2, &addresses[1..]), [&mut other]);
    drop((first, other));
    assert_flows(&mut publication, [&mut second]);

    to.driver = None;
    wait_until("the driver's end", || matches!(second.poll(9, |_| {}), Err(Error::DriverGone)));
    to.driver = Some(Driver::start(DriverOptions::new().dir(to.dir.path())).unwrap());
    drop(second.reattach(DEADLINE).unwrap());
    assert_flows(&mut publish(&from, 1, &addresses[1..]), [&mut second]);
}

#[test]
fn destinations_that_cannot_work_are_refused_by_name() {
    let node = Node::start();
    let [plain, merged] = [free_address(), free_address()].map(|address| address.to_string());
    let mut ordinary = node.subscribe(format!("udp://{plain}"), 1).unwrap();
    assert_refused(ordinary.add_destination(&merged), Reason::Invalid, "control-mode=manual");
    let mut manual = subscribe(&node, 1, std::slice::from_ref(&merged));
    assert_refused(node.subscribe(format!("udp://{merged}"), 1), Reason::Conflict, MANUAL);
    assert_refused(manual.add_destination(&plain), Reason::Conflict, "stream 1");
    assert_refused(manual.add_destination("relay://a"), Reason::Invalid, "HOST:PORT");
    assert_refused(manual.add_destination("7000"), Reason::Invalid, "7000");
    assert_refused(manual.remove_destination(&plain), Reason::NotFound, &plain);
    (1..8).for_each(|_| manual.add_destination(&free_address().to_string()).unwrap());
    assert_refused(manual.add_destination("127.0.0.1:0"), Reason::Limit, "8 destinations");
}
