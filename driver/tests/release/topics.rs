//! Topics, which the release does not know, beside its nodes, its driver and its commands.

use std::time::Duration;

use termline_client::{Encoding, Schema, SubscribeOptions, Subscription, TopicOptions};

use crate::mesh::line;
use crate::support::{DEADLINE, Host, noise};
use crate::{New, Old, carry, json};

/// Uses every part of topics between two of today's nodes, of which the publisher's is `a`.
fn use_topics(publisher: &Host, subscriber: &Host) {
    let schema = Schema::new("Tick", "text", noise(50_000, 1)).unwrap();
    let encoding = Encoding::new("cdr").unwrap().with_schema(schema);
    let options = TopicOptions::new().encoding(encoding.clone()).retain(true);
    let mut publication = publisher.client().publish_topic_with("prices/**", options).unwrap();
    let mut send = |name, text: &str| {
        publication.to(name).unwrap().send(text.as_bytes(), DEADLINE).unwrap();
        publication.flush(DEADLINE).unwrap();
    };
    let next = |subscription: &mut Subscription| {
        let message = subscription.recv(DEADLINE).unwrap();
        assert_eq!(message.encoding(), Some(&encoding));
        format!("{} {}", message.topic().unwrap(), message.escape_ascii())
    };
    send("prices/gold", "replaced");
    send("prices/gold", "kept");
    send("prices/tin", "other");

    let (client, latest) = (subscriber.client(), SubscribeOptions::new().latest(true));
    let mut gold = client.subscribe_topic("*/gold").unwrap();
    let mut tin = client.subscribe_topic_with("prices/tin", latest).unwrap();
    assert_eq!([next(&mut gold), next(&mut tin)], ["prices/gold kept", "prices/tin other"]);
    drop(tin);

    let listed = client.topics("prices/gold", Duration::from_millis(1)).unwrap();
    let topic = listed.iter().find(|topic| topic.name == "prices/gold").expect("a listed name");
    assert_eq!(topic.publishers, ["a"]);
    assert_eq!((topic.schema.as_deref(), topic.retained), (Some("Tick"), true));

    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in 0..2000 {
                let name = ["prices/tin", "prices/gold"][number % 2];
                let text = number.to_string();
                publication.to(name).unwrap().send(text.as_bytes(), DEADLINE).unwrap();
            }
        });
        for number in (1..2000).step_by(2) {
            assert_eq!(next(&mut gold), format!("prices/gold {number}"));
        }
    });
    drop((publication, gold));
    assert_eq!(next(&mut client.subscribe_topic("prices/gold").unwrap()), "prices/gold 1999");
    assert_eq!(client.clear_retained("prices/**").unwrap(), 2);
}

#[test]
#[ignore = "needs the release"]
fn topics_cross_an_old_relay() {
    for encrypted in [false, true] {
        let mesh = line([New, Old, New], encrypted);
        use_topics(&mesh["a"], &mesh["c"]);
    }
}

#[test]
#[ignore = "needs the release"]
fn an_old_node_stands_by_while_others_use_topics() {
    let mesh = line([New, New, Old], false);
    use_topics(&mesh["a"], &mesh["b"]);
    assert_eq!(json(&mesh["c"], &["stat"])["sessions"], serde_json::json!([]));
    carry((&mesh["c"], "relay://a"), (&mesh["a"], "relay://a"));
}

#[test]
#[ignore = "needs the release"]
fn an_old_driver_is_too_old_for_topics_and_keeps_its_client() {
    let mut host = Host::of(Old);
    host.start_driver(&[]);
    let client = host.client();
    let mut subscription = client.subscribe("ipc", 1).unwrap();
    let schema = Schema::new("Tick", "text", "x").unwrap();
    let typed = TopicOptions::new().encoding(Encoding::new("cdr").unwrap().with_schema(schema));
    for outcome in [
        client.publish_topic("news").map(drop),
        client.publish_topic_with("news", typed).map(drop),
        client.subscribe_topic("news/*").map(drop),
        client.topics("**", Duration::ZERO).map(drop),
        client.clear_retained("**").map(drop),
        client.start_recording("tape", "topic:news", 0).map(drop),
    ] {
        let error = outcome.unwrap_err().to_string();
        assert!(error.contains("too old for topics"), "{error}");
    }
    let mut publication = client.publish("ipc", 1).unwrap();
    publication.send(b"still here", DEADLINE).unwrap();
    assert_eq!(&subscription.recv(DEADLINE).unwrap()[..], b"still here");

    host.switch_to(New);
    for args in [&["pub", "topic:news"][..], &["sub", "topic:news"], &["topics"]] {
        host.feed(args, "").error(1, &["too old for topics"]);
    }
}

#[test]
#[ignore = "needs the release"]
fn old_commands_work_while_their_driver_has_topics() {
    let mut mesh = line([New, New, New], false);
    let mut subscriptions =
        ["a", "c"].map(|node| mesh[node].client().subscribe_topic("news/*").unwrap());
    let options = TopicOptions::new().retain(true).stamp(true);
    let mut publication = mesh["a"].client().publish_topic_with("news/**", options).unwrap();
    let mut exchange = |text: &[u8]| {
        publication.to("news/today").unwrap().send(text, DEADLINE).unwrap();
        subscriptions.iter_mut().for_each(|it| assert_eq!(&it.recv(DEADLINE).unwrap()[..], text));
    };
    exchange(b"before");
    for node in ["a", "b", "c"] {
        let host = mesh[node].switch_to(Old);
        assert!(json(host, &["stat"])["sessions"].is_array());
        let text = host.run(&["stat"]).text();
        assert!(node == "b" || text.contains("news/"), "{text}");
        host.run(&["routes"]).success();
    }
    carry((&mesh["a"], "ipc"), (&mesh["a"], "ipc"));
    carry((&mesh["a"], "relay://c"), (&mesh["c"], "relay://c"));
    exchange(b"after");
}
