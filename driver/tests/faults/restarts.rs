//! The driver is killed and started again at once.

use std::time::Duration;

use termline_client::{Awaited, Error, Publication, Sequence, Subscription};

use crate::support::*;

fn restart(host: &mut Host) {
    let _ = host.stop_driver(Signal::KILL);
    host.start_driver(&[]);
}

fn send(publication: &mut Publication, numbers: std::ops::Range<u64>) {
    numbers.for_each(|number| _ = publication.send(&number.to_le_bytes(), DEADLINE).unwrap());
}

#[track_caller]
fn expect(subscription: &mut Subscription, numbers: std::ops::Range<u64>) {
    for number in numbers {
        assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), number.to_le_bytes());
    }
}

#[track_caller]
fn expect_break(subscription: &mut Subscription) {
    assert!(matches!(subscription.recv(DEADLINE), Err(Error::SessionBroken { .. })));
}

#[test]
fn handles_reattach_over_one_connection_and_say_what_is_in_doubt() {
    let mut host = Host::start();
    let client = host.client();
    let mut subscription = client.subscribe("ipc", 1).unwrap();
    let mut publication = client.publish("ipc", 1).unwrap();
    let first = publication.session();
    send(&mut publication, 0..10);
    expect(&mut subscription, 0..4);
    assert!(publication.reattach(DEADLINE).unwrap().sequences.is_empty());
    assert_eq!(publication.session(), first);

    let _ = host.stop_driver(Signal::KILL);
    let early = publication.reattach(Duration::from_millis(20));
    assert!(matches!(early, Err(Error::TimedOut(Awaited::Driver))), "{early:?}");
    let gap = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| publication.reattach(DEADLINE).unwrap());
        host.start_driver(&[]);
        waiting.join().unwrap()
    });
    assert_eq!((gap.session, gap.sequences), (first, Sequence(4)..Sequence(10)));
    assert_eq!(subscription.reattach(DEADLINE).unwrap().sessions, [first]);
    assert_eq!(termline_driver::stats::Stats::fetch(&client).unwrap().clients, 1);

    send(&mut publication, 10..20);
    expect(&mut subscription, 4..10);
    expect_break(&mut subscription);
    expect(&mut subscription, 10..20);

    // A driver that stops in order is followed in the same way.
    let second = publication.session();
    host.stop_driver(Signal::TERM).success();
    expect_break(&mut subscription);
    assert!(matches!(subscription.recv(DEADLINE), Err(Error::DriverGone)));
    host.start_driver(&[]);
    client.reconnect(DEADLINE).unwrap();
    assert!(publication.reattach(DEADLINE).unwrap().sequences.is_empty());
    assert_eq!(subscription.reattach(DEADLINE).unwrap().sessions, [second]);
    send(&mut publication, 20..21);
    expect(&mut subscription, 20..21);
}

#[test]
fn a_subscription_that_comes_back_late_is_told_how_many_messages_it_missed() {
    let mut host = Host::start();
    let mut late = host.client().subscribe("ipc", 1).unwrap();
    restart(&mut host);
    let client = host.client();
    let _other = client.subscribe("ipc?tether=false", 1).unwrap();
    let mut publication = client.publish("ipc?term-length=64k", 1).unwrap();
    send(&mut publication, 0..10_000);

    assert!(late.reattach(DEADLINE).unwrap().sessions.is_empty());
    let Err(Error::Loss(loss)) = late.recv(DEADLINE) else { panic!("no loss was reported") };
    expect(&mut late, loss.messages.unwrap()..10_000);
}

#[test]
fn a_udp_session_goes_on_at_the_same_port_without_a_gap_or_a_repeat() {
    let (sender, mut receiver) = (Host::start(), Host::start());
    let any_port = format!("udp://{}:0", free_address().ip());
    let mut subscription = receiver.client().subscribe(any_port, 1).unwrap();
    let address = subscription.local_address().unwrap();
    let mut publication = sender.client().publish(format!("udp://{address}"), 1).unwrap();
    send(&mut publication, 0..100);
    expect(&mut subscription, 0..100);

    restart(&mut receiver);
    send(&mut publication, 100..200);
    assert_eq!(subscription.reattach(DEADLINE).unwrap().sessions, [publication.session()]);
    assert_eq!(subscription.local_address(), Some(address));
    expect_break(&mut subscription);
    expect(&mut subscription, 100..200);
    assert_eq!(publication.flush(DEADLINE).unwrap(), 1);
}

#[test]
fn a_udp_session_that_ran_on_has_its_loss_counted() {
    use termline_client::{PublishOptions, Unattended};
    let (sender, mut receiver) = (Host::start(), Host::start());
    let channel = format!("udp://{}?term-length=64k", free_address());
    let mut subscription = receiver.client().subscribe(&channel, 1).unwrap();
    let options = PublishOptions::new().unattended(Unattended::Publish);
    let mut publication = sender.client().publish_with(&channel, 1, options).unwrap();
    publication.wait_for_receivers(1, DEADLINE).unwrap();
    send(&mut publication, 0..100);
    expect(&mut subscription, 0..100);

    receiver.stop_driver(Signal::TERM).success();
    send(&mut publication, 100..10_000);
    receiver.start_driver(&[]);
    let _ = subscription.reattach(DEADLINE).unwrap();
    expect_break(&mut subscription);
    let Err(Error::Loss(loss)) = subscription.recv(DEADLINE) else { panic!("no loss") };
    expect(&mut subscription, 100 + loss.messages.unwrap()..10_000);
}

#[test]
fn a_publication_keeps_the_destinations_that_were_added() {
    let (mut sender, receiver, address) = (Host::start(), Host::start(), free_address());
    let mut subscription = receiver.client().subscribe(format!("udp://{address}"), 1).unwrap();
    let mut publication = sender.client().publish("aeron:udp?control-mode=manual", 1).unwrap();
    publication.add_destination(&address.to_string()).unwrap();
    send(&mut publication, 0..5);
    expect(&mut subscription, 0..5);
    publication.flush(DEADLINE).unwrap();
    restart(&mut sender);
    assert!(publication.reattach(DEADLINE).unwrap().sequences.is_empty());
    publication.wait_for_receivers(1, DEADLINE).unwrap();
}

#[test]
fn pub_and_sub_reattach_and_report_their_gaps() {
    let mut host = Host::start();
    let both = ["ipc", "--reattach"];
    let mut talk =
        Conversation::start((&host, &both), (&host, &["ipc", "--reattach", "--until-eos"]));
    wait_until("the lines to be confirmed", || host.stats().sessions[0].lag == 0);
    talk.sub.pause();
    talk.say();
    wait_until("the lines to be published", || host.stats().sessions[0].sequence == 2000);
    restart(&mut host);
    talk.publisher.wait_for_note("no receiver had confirmed");
    talk.sub.signal(Signal::CONT);
    talk.say();
    talk.wait_until_heard();
    let said = talk.said();
    talk.publisher.finish().error(1, &["messages 1001 to 2000"]);
    assert_same(talk.sub.finish().error(1, &["broke off: the driver stopped"]), said);
}

#[test]
fn sub_succeeds_if_a_relayed_session_resumes_whole() {
    let mut mesh = Mesh::start("ab bc");
    let mut talk = Conversation::start(
        (&mesh["a"], &["relay://c", "--keep-waiting"]),
        (&mesh["c"], &["relay://c", "--reattach", "--until-eos"]),
    );
    let _ = mesh["c"].stop_driver(Signal::KILL);
    talk.say();
    mesh.start_node("c", &[]);
    talk.wait_until_heard();
    talk.finish();
}

#[test]
fn a_signal_ends_the_wait_for_a_driver() {
    let mut host = Host::start();
    let sub = host.spawn(&["sub", "ipc", "--reattach"]).ready();
    let publisher = host.spawn(&["pub", "ipc", "--stream", "2", "--reattach"]);
    publisher.wait_for_note("waiting for 1 receiver");
    let _ = host.stop_driver(Signal::KILL);
    for command in [&sub, &publisher] {
        command.wait_for_note("waiting for another");
        command.signal(Signal::TERM);
    }
    sub.finish().success();
    publisher.wait().error(1, &["interrupted after publishing 0"]);
}
