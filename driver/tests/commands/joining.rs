//! `termline sub --from`: joining a session that is running.

use crate::support::{Host, Mesh, Process, assert_same, free_address, numbered_lines, wait_until};

/// A publisher that has published the numbers below `count` to nobody, and goes on running.
fn publisher_at(host: &Host, channel: &str, count: u64) -> Process {
    let mut publisher = host.spawn(&["pub", channel, "--subscribers", "0"]);
    publisher.write(numbered_lines("", 0..count));
    wait_until("the messages", || host.stats().sessions.iter().any(|log| log.sequence == count));
    publisher
}

#[test]
fn each_start_gets_its_part_of_the_session() {
    let host = Host::start();
    let mut publisher = publisher_at(&host, "ipc", 1000);
    let starts: [(&[&str], u64); 4] = [
        (&["--from", "earliest"], 0),
        (&["--from", "777"], 777),
        (&[], 1000),
        (&["--from", "1005"], 1005),
    ];
    let subs = starts.map(|(flags, first)| {
        (host.spawn(&[&["sub", "ipc", "--until-eos"], flags].concat()).ready(), first)
    });
    publisher.write(numbered_lines("", 1000..1010));
    publisher.finish().success();
    for (sub, first) in subs {
        assert_eq!(sub.finish().text(), numbered_lines("", first..1010));
    }
}

#[test]
fn a_sequence_that_is_gone_is_an_error_that_names_the_earliest() {
    let host = Host::start();
    let publisher = publisher_at(&host, "ipc?term-length=64k", 50_000);
    let first = host.run(&["sub", "ipc", "--from", "earliest", "--count", "1"]).text();
    let earliest: u64 = first.trim().parse().unwrap();
    assert!(earliest > 40_000);
    let gone = host.run(&["sub", "ipc", "--from", &(earliest - 1).to_string()]);
    assert!(!gone.stderr.contains("ready"), "{}", gone.stderr);
    gone.error(1, &["is gone", &format!("the earliest is {earliest}")]);

    let sub = host.spawn(&["sub", "ipc", "--from", first.trim(), "--until-eos"]).ready();
    publisher.finish().success();
    assert_same(sub.finish().success(), numbered_lines("", earliest..50_000));
}

#[test]
fn over_udp_a_late_joiner_gets_what_the_sender_still_holds() {
    for (from, expected) in [("earliest", 0..1000), ("777", 777..1000)] {
        let (sender, receiver) = (Host::start(), Host::start());
        let channel = format!("udp://{}", free_address());
        let _publisher = publisher_at(&sender, &channel, 1000);
        let count = (expected.end - expected.start).to_string();
        let sub = receiver.run(&["sub", &channel, "--from", from, "--count", &count]);
        assert_eq!(sub.text(), numbered_lines("", expected));
    }
}

#[test]
fn over_udp_a_sequence_that_is_gone_is_a_loss() {
    let (sender, receiver) = (Host::start(), Host::start());
    let channel = format!("udp://{}?term-length=64k", free_address());
    let _publisher = publisher_at(&sender, &channel, 50_000);
    let sub = receiver.run(&["sub", &channel, "--from", "5", "--count", "1"]);
    let first: u64 = String::from_utf8_lossy(&sub.stdout).trim().parse().unwrap();
    sub.error(1, &[&format!("lost {} messages", first - 5)]);
}

#[test]
fn history_is_fetched_beside_a_subscriber_that_did_not_want_it() {
    let mesh = Mesh::start("ab bc");
    let (sender, receiver) = (&mesh["a"], &mesh["c"]);
    let dynamic = format!("aeron:udp?control={}|endpoint={}", free_address(), free_address());
    let dynamic = (format!("{dynamic}|control-mode=dynamic"), dynamic);
    let same = |channel: String| (channel.clone(), channel);
    let channels = [same(format!("udp://{}", free_address())), same("relay://c".into()), dynamic];
    for (publish, subscribe) in channels {
        let mut publisher = publisher_at(sender, &publish, 1000);
        // A relay's source passes over what nobody receives only once it has looked.
        wait_until("the sender", || {
            sender.stats().sessions.iter().all(|it| it.sent == Some(it.position))
        });
        let live = receiver.spawn(&["sub", &subscribe, "--count", "20"]).ready();
        wait_until("the session", || sender.stats().sessions.iter().any(|it| it.receivers == 1));
        publisher.write(numbered_lines("", 1000..1010));
        live.wait_for_output(|output| output.ends_with(b"1009\n"));

        let late = ["earliest", "777"].map(|from| {
            receiver.spawn(&["sub", &subscribe, "--until-eos", "--from", from]).ready()
        });
        late.iter().for_each(|sub| sub.wait_for_output(|output| output.ends_with(b"1009\n")));
        publisher.write(numbered_lines("", 1010..1020));
        assert_eq!(live.finish().text(), numbered_lines("", 1000..1020));
        // The first image goes with its subscriber, and the second carries on alone.
        publisher.write(numbered_lines("", 1020..200_000));
        publisher.finish().success();
        for (sub, first) in late.into_iter().zip([0, 777]) {
            assert_same(sub.finish().success(), numbered_lines("", first..200_000));
        }
        let idle = |host: &Host| host.stats().sessions.is_empty();
        wait_until("the logs to go", || idle(sender) && idle(receiver));
    }
}

#[test]
fn history_that_is_no_longer_held_is_announced() {
    let host = Host::start();
    let _publisher = publisher_at(&host, "ipc?term-length=64k", 50_000);
    let sub = host.run(&["sub", "ipc", "--from", "earliest", "--count", "1"]).exited(0);
    let first = String::from_utf8_lossy(&sub.stdout);
    let warning = format!("starts at sequence {}; its earlier messages are no", first.trim());
    assert!(sub.stderr.contains(&warning), "{}", sub.stderr);
}
