//! `termline queue`.

use std::fs::File;

use serde_json::Value;

use crate::support::{Host, Mesh, Process, Signal, wait_until};

fn tour(host: &Host, place: &[&str]) {
    let line =
        |words: &'static str| [&["queue"], &Vec::from_iter(words.split(' '))[..], place].concat();
    let run = |words| host.run(&line(words));
    let stat = || serde_json::from_slice::<Value>(&run("stat jobs --json").success()).unwrap();
    run("recv jobs").error(1, &["no queue \"jobs\"", "queue create"]);
    run("create a*b").error(2, &["cannot name a queue"]);
    run("create jobs --capacity 192k").success();
    run("create jobs").error(1, &["exists"]);

    host.feed(&line("send jobs"), "one\n\nthree\nfour").success();
    host.feed(&line("send jobs --format len32 --count 1"), b"\x02\0\0\0a\n\0\0\0\0").success();
    host.feed(&line("send jobs"), [b'x'; 40_000]).error(1, &["40000", "32728"]);
    assert_eq!(stat()["messages"], 5);
    run("destroy jobs").error(1, &["in use", "5 waiting"]);
    assert_eq!(run("recv jobs --count 2").text(), "one\n\n");
    assert_eq!([&stat()["messages"], &stat()["returned"]], [3, 0]);

    // What could not be written out stays in the queue.
    let full = File::options().write(true).open("/dev/full").unwrap();
    Process::spawn(host.command(&line("recv jobs")).stdout(full))
        .finish()
        .error(1, &["standard output"]);
    assert_eq!(run("recv jobs --count 2").text(), "three\nfour\n");

    let receiver = host.spawn(&line("recv jobs --format len32 --prefetch 8")).ready();
    receiver.wait_for_output(|output| output == b"\x02\0\0\0a\n");
    let stopped = host.spawn(&line("recv jobs")).ready();
    stopped.signal(Signal::INT);
    stopped.finish().success();
    run("flush jobs").success();
    receiver.finish().success();
    host.feed(&line("send jobs"), "late\n").error(1, &["flushed"]);
    wait_until("all to have left", || stat()["senders"] == 0 && stat()["receivers"] == 0);
    run("destroy jobs").success();

    run("create jobs").success();
    let receiver = host.spawn(&line("recv jobs")).ready();
    run("destroy jobs --force").success();
    receiver.finish().error(1, &["destroyed"]);
}

#[test]
fn the_commands_work_on_this_host() {
    tour(&Host::start(), &[]);
}

#[test]
fn the_commands_work_on_another_node() {
    tour(&Mesh::start("ab bc")["a"], &["--node", "c"]);
}

#[test]
fn stat_shows_a_queue_and_its_idle_receiver() {
    let host = Host::start();
    host.run(&["queue", "create", "jobs"]).success();
    host.feed(&["queue", "send", "jobs"], "one\ntwo\n").success();
    let _receiver = host.spawn(&["queue", "recv", "jobs"]).ready();
    wait_until("a waiter", || host.stats().queues[0].waiters == 1);
    let text = host.run(&["stat"]).text();
    assert!(text.contains("jobs  0 (peak 2)  1 (peak 1)"), "{text}");
    let session = host.stats().sessions.remove(0);
    assert!(
        session.readers.iter().all(|it| it.position == session.position && !it.droppable),
        "{text}"
    );
}

#[test]
fn a_sender_with_quiet_input_ends_with_its_queue_or_its_driver() {
    let mut mesh = Mesh::start("ab");
    let start = |mesh: &Mesh, name| {
        mesh["a"].run(&["queue", "create", name]).success();
        ["a", "b"].map(|node| {
            let sender = mesh[node].spawn(&["queue", "send", name, "--node", "a"]);
            sender.wait_until_asleep(500);
            sender
        })
    };
    let senders = start(&mesh, "destroyed");
    mesh["a"].run(&["queue", "destroy", "destroyed", "--force"]).success();
    for sender in senders {
        sender.wait().error(1, &["destroyed"]);
    }

    for (sender, node) in start(&mesh, "orphaned").into_iter().zip(["a", "b"]) {
        drop(mesh[node].stop_driver(Signal::KILL));
        sender.wait().error(1, &["driver"]);
    }
}

#[test]
fn dump_shows_no_position_for_a_receiver_that_holds_nothing() {
    let host = Host::start();
    host.run(&["queue", "create", "jobs"]).success();
    let _receiver = host.spawn(&["queue", "recv", "jobs"]).ready();
    let dump = host.run(&["dump", &host.stats().sessions[0].file, "--json"]).success();
    let slot = &serde_json::from_slice::<Value>(&dump).unwrap()["slots"][1];
    assert_eq!((slot["role"].as_str(), &slot["position"]), (Some("receiver"), &Value::Null));
}

#[test]
fn list_shows_every_queue_that_the_asker_may_use() {
    let mesh = Mesh::start("ab");
    let (client, name) = (mesh["b"].client(), |n| format!("{n:064}"));
    assert_eq!(mesh["b"].run(&["queue", "list", "--json"]).text().trim(), "[]");
    // The first page has only local queues, and the rest need several answers.
    for n in 0..40 {
        let options = termline_client::QueueOptions::new().capacity(0).local_only(n < 20);
        termline_client::Queue::create_with(&client, &name(n), options).unwrap();
    }
    mesh["b"].feed(&["queue", "send", &name(39)], "one\ntwo\n").success();
    for (node, first) in [("b", 0), ("a", 20)] {
        let list = mesh[node].run(&["queue", "list", "--node", "b", "--json"]).success();
        let list: Vec<Value> = serde_json::from_slice(&list).unwrap();
        let names = Vec::from_iter(list.iter().map(|it| it["name"].as_str().unwrap()));
        assert_eq!(names, Vec::from_iter((first..40).map(name)));
        assert_eq!(list.last().unwrap()["messages"], 2);
    }
    assert_eq!(mesh["b"].run(&["queue", "list"]).text().lines().count(), 41);
}
