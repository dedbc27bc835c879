//! The release's commands, as clients of today's driver.

use crate::patterns::{ORDERS, assert_agreement, join, use_queue};
use crate::support::{Host, Signal, assert_same, free_address, numbered_lines};
use crate::{LEN32, New, Old, json, messages};

/// A host with today's driver and the release's commands.
fn upgraded() -> Host {
    let mut host = Host::start();
    host.switch_to(Old);
    host
}

#[test]
#[ignore = "needs the release"]
fn old_pub_and_sub_work_with_each_other_and_with_new_ones() {
    let (mut host, sent) = (upgraded(), messages(1));
    for [publisher, subscriber] in [[Old, Old], [Old, New], [New, Old]] {
        for channel in ["ipc".into(), format!("udp://{}", free_address())] {
            println!("{publisher:?} to {subscriber:?} on {channel}");
            let sub = [&["sub", &channel, "--until-eos"][..], &LEN32].concat();
            let sub = host.switch_to(subscriber).spawn(&sub).ready();
            let publish = [&["pub", &channel][..], &LEN32].concat();
            host.switch_to(publisher).feed(&publish, &sent).success();
            assert_same(sub.finish().success(), &sent);
        }
    }
}

#[test]
#[ignore = "needs the release"]
fn old_and_new_publishers_share_a_session() {
    let mut host = upgraded();
    let sub = host.spawn(&["sub", "ipc", "--until-eos"]).ready();
    let mut said = String::new();
    let publishers = [Old, New].map(|version| {
        let mut publisher = host.switch_to(version).spawn(&["pub", "ipc", "--shared"]);
        let lines = numbered_lines(&format!("{version:?} "), 0..1000);
        publisher.write(&lines);
        said += &lines;
        sub.wait_for_output(|output| output.len() == said.len());
        publisher
    });
    publishers.into_iter().for_each(|publisher| drop(publisher.finish().success()));
    assert_same(sub.finish().success(), said);
}

#[test]
#[ignore = "needs the release"]
fn old_clients_use_a_queue_among_guests() {
    let host = upgraded();
    let queue = termline_client::Queue::create(&host.client(), "jobs").unwrap();
    let mut senders = Vec::from_iter((0..200).map(|_| queue.sender().unwrap()));
    let receiver = host.spawn(&["queue", "recv", "jobs", "--count", "6000"]);
    let mut said = String::new();
    for round in 0..5 {
        let lines = numbered_lines(&format!("{round:01000} "), 0..1200);
        let (new, old) = lines.split_at(lines.match_indices('\n').nth(999).unwrap().0 + 1);
        for (index, line) in new.lines().enumerate() {
            senders[index % 200].send(line.as_bytes(), crate::support::DEADLINE).unwrap();
        }
        host.feed(&["queue", "send", "jobs"], old).success();
        said += &lines;
    }
    assert_same(receiver.finish().success(), said);
}

#[test]
#[ignore = "needs the release"]
fn old_clients_receive_a_session_aligned_to_32_and_are_refused_its_senders_log() {
    let (mut host, channel) = (upgraded(), format!("udp://{}", free_address()));
    let sub = host.spawn(&["sub", &channel, "--until-eos"]).ready();
    let aligned = format!("{channel}?align=32");
    let mut publisher = host.switch_to(New).spawn(&["pub", &aligned, "--shared"]);
    let lines = numbered_lines(&"x".repeat(30), 0..1000);
    publisher.write(&lines);
    sub.wait_for_output(|output| output.len() == lines.len());

    host.switch_to(Old);
    host.feed(&["pub", &channel, "--shared"], "old\n").error(1, &["log format version 2"]);
    host.run(&["sub", &format!("aeron-spy:{channel}")]).error(1, &["log format version 2"]);
    publisher.finish().success();
    assert_same(sub.finish().success(), lines);
}

#[test]
#[ignore = "needs the release"]
fn an_old_sub_reattaches_when_its_driver_is_upgraded() {
    let mut host = Host::of(Old);
    host.start_driver(&[]);
    let sub = host.spawn(&["sub", "ipc", "--reattach", "--count", "2"]).ready();
    host.feed(&["pub", "ipc"], "before\n").success();
    host.stop_driver(Signal::TERM).success();
    host.switch_to(New).start_driver(&[]);
    host.feed(&["pub", "ipc"], "after\n").success();
    assert_eq!(sub.finish().stdout, b"before\nafter\n");
}

#[test]
#[ignore = "needs the release"]
fn old_record_replay_and_stat_work() {
    let (host, lines) = (upgraded(), numbered_lines("", 0..5000));
    host.run(&["record", "start", "tape", "ipc", "--sync", "250ms", "--max-size", "3g"]).success();
    let follower = host.spawn(&["replay", "tape", "--follow", "--count", "5000"]);
    host.feed(&["pub", "ipc"], &lines).success();
    assert_same(follower.finish().success(), &lines);
    host.run(&["record", "sync", "tape"]).success();

    let recording = &json(&host, &["stat"])["recordings"][0];
    assert_eq!([&recording["durable"], &recording["max_bytes"]], [5000, 3u64 << 30]);
    assert!(host.run(&["stat"]).text().contains("tape"));

    host.run(&["record", "stop", "tape"]).success();
    assert_same(host.run(&["replay", "tape"]).success(), &lines);
    assert_eq!(host.run(&["replay", "tape", "--from", "4999"]).text(), "4999\n");
}

#[test]
#[ignore = "needs the release"]
fn old_queue_commands_work() {
    let mut host = upgraded();
    use_queue(&host, &host, &[]);

    host.run(&["queue", "create", "mixed"]).success();
    for [sender, receiver] in crate::BOTH_WAYS {
        let jobs = numbered_lines("", 0..100);
        host.switch_to(sender).feed(&["queue", "send", "mixed"], &jobs).success();
        let taken = host.switch_to(receiver).run(&["queue", "recv", "mixed", "--count", "100"]);
        assert_same(taken.success(), jobs);
    }
}

#[test]
#[ignore = "needs the release"]
fn old_and_new_members_share_a_group() {
    let mut host = upgraded();
    for order in ORDERS {
        let member = |(version, number)| join(host.switch_to(version), order, (number, 4), &[]);
        assert_agreement(order, [Old, New, Old, New].into_iter().zip(0..).map(member).collect());
    }
}
