//! Either end of a UDP stream starting first, pausing, dying and coming back.

use crate::support::{
    Conversation, Host, Signal, assert_same, free_address, numbered_lines, wait_until,
};

fn two_hosts() -> (Host, Host, String) {
    (Host::start(), Host::start(), format!("udp://{}", free_address()))
}

fn wait_for_confirmation(sender: &Host) {
    wait_until("the receiver to confirm everything", || {
        sender.stats().sessions.iter().all(|session| session.lag == 0)
    });
}

#[test]
fn a_publisher_may_start_before_the_receiving_driver() {
    let (sender, channel) = (Host::start(), format!("udp://{}", free_address()));
    let lines = numbered_lines("line ", 0..1000);
    sender.write("input", &lines);
    let publisher = sender.spawn(&["pub", &channel, "input"]);
    publisher.wait_for_note("waiting for 1 receiver");
    sender.wait_for_rise("control_datagrams_sent", 5);

    let receiver = Host::start();
    assert_same(receiver.run(&["sub", &channel, "--until-eos"]).success(), lines);
    publisher.finish().success();
    assert!(sender.stats().errors.is_empty());
}

#[test]
fn a_subscriber_may_start_before_the_sending_driver() {
    let channel = format!("aeron:udp?control={}|control-mode=dynamic", free_address());
    let receiver = Host::start();
    let sub = receiver.spawn(&["sub", &channel, "--until-eos"]).ready();
    receiver.wait_for_rise("control_datagrams_sent", 3);

    let (sender, lines) = (Host::start(), numbered_lines("line ", 0..1000));
    sender.feed(&["pub", &channel], &lines).success();
    assert_same(sub.finish().success(), lines);
}

#[test]
fn a_short_pause_of_either_driver_goes_unnoticed() {
    let (sender, receiver, channel) = two_hosts();
    let mut talk =
        Conversation::start((&sender, &[&channel]), (&receiver, &[&channel, "--until-eos"]));
    // Each pause lasts a second or two, by the other side's probes and status messages.
    for (paused, other, datagrams) in [(&receiver, &sender, 40), (&sender, &receiver, 2)] {
        paused.driver().pause();
        talk.say();
        other.wait_for_rise("control_datagrams_sent", datagrams);
        paused.driver().signal(Signal::CONT);
        talk.wait_until_heard();
    }
    talk.finish();
    assert_eq!(sender.counter("receivers_timed_out") + receiver.counter("senders_timed_out"), 0);
}

#[test]
fn a_long_pause_of_the_receiver_fails_a_publisher_unless_it_keeps_waiting() {
    let (sender, receiver, channel) = two_hosts();
    let mut patient = Conversation::start(
        (&sender, &[&channel, "--keep-waiting"]),
        (&receiver, &[&channel, "--until-eos"]),
    );
    let second = [channel.as_str(), "--stream", "2"];
    let mut hasty = Conversation::start((&sender, &second), (&receiver, &second));

    receiver.driver().pause();
    patient.say();
    wait_until("both timeouts", || sender.counter("receivers_timed_out") == 2);
    hasty.say();
    hasty.publisher.wait().error(1, &["every receiver left", "message 1001"]);
    patient.say();
    patient.publisher.wait_for_note("waiting for 1 receiver");

    receiver.driver().signal(Signal::CONT);
    patient.wait_until_heard();
    patient.finish();
}

#[test]
fn a_long_pause_of_the_sender_is_reported_and_the_stream_then_goes_on() {
    let (sender, receiver, channel) = two_hosts();
    let mut talk = Conversation::start((&sender, &[&channel]), (&receiver, &[&channel]));
    sender.driver().pause();
    talk.say();
    talk.sub.wait_for_note("the sender went silent");

    sender.driver().signal(Signal::CONT);
    talk.wait_until_heard();
    talk.say();
    talk.wait_until_heard();
    talk.publisher.finish().success();
    talk.sub.signal(Signal::TERM);
    talk.sub.finish().error(1, &["broke off", "the sender went silent"]);
}

#[test]
fn a_killed_sender_is_reported_at_both_ends_and_its_successor_is_heard() {
    let (mut sender, receiver, channel) = two_hosts();
    let talk = Conversation::start((&sender, &[&channel]), (&receiver, &[&channel, "--until-eos"]));
    let said = talk.said();
    let _ = sender.stop_driver(Signal::KILL);
    talk.publisher.wait().error(1, &["the driver has stopped"]);

    sender.start_driver(&[]);
    sender.feed(&["pub", &channel], "again\n").success();
    let output = talk.sub.finish().error(1, &["broke off", "the sender went silent"]);
    assert_same(output, said + "again\n");
}

#[test]
fn a_restarted_receiver_joins_where_the_sender_is_and_what_fell_between_is_reported() {
    let (sender, mut receiver, channel) = two_hosts();
    let mut talk = Conversation::start((&sender, &[&channel]), (&receiver, &[&channel]));
    wait_for_confirmation(&sender);
    let _ = receiver.stop_driver(Signal::KILL);
    talk.say();
    wait_until("the lines to be sent into the void", || {
        let session = &sender.stats().sessions[0];
        session.sequence == 2000 && session.sent == Some(session.position)
    });

    receiver.start_driver(&[]);
    let sub = receiver.spawn(&["sub", &channel, "--until-eos"]).ready();
    let first = std::mem::replace(&mut talk.sub, sub).finish().exited(1);
    assert!(first.stderr.contains("broke off: the driver stopped"), "{}", first.stderr);
    assert_same(first.stdout, numbered_lines("line ", 0..1000));
    wait_for_confirmation(&sender);
    let later = talk.say();
    talk.publisher.finish().error(1, &["some messages may have reached nobody"]);
    assert_same(talk.sub.finish().success(), later);
}

#[test]
fn a_receiver_that_is_killed_for_good_fails_a_publisher_with_a_full_log() {
    let (sender, mut receiver, channel) = two_hosts();
    let channel = format!("{channel}?term-length=64k");
    let mut talk = Conversation::start((&sender, &[&channel]), (&receiver, &[&channel]));
    let _ = receiver.stop_driver(Signal::KILL);
    // Each line takes 64 bytes of the log, so these are more than its four terms.
    for _ in 0..5 {
        talk.say();
    }
    talk.publisher.wait().error(1, &["every receiver left"]);
    assert_eq!(sender.counter("receivers_timed_out"), 1);
}
