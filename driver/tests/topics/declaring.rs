//! Names, encodings and types, and the errors for bad ones.

use serde::{Deserialize, Serialize};
use termline_client::typed::{Decode, Typed};
use termline_client::{Encoding, Schema, TopicOptions};

use crate::support::{DEADLINE, Host, Mesh, wait_until};
use crate::{assert_refused, next, send};

#[test]
fn a_bad_name_is_refused_and_nothing_goes_out_under_the_one_before() {
    let host = Host::start();
    let client = host.client();
    for bad in ["", "a//b", "a/b*", "a/\n", &"x".repeat(256)] {
        assert!(client.publish_topic(bad).is_err(), "{bad:?}");
        assert!(client.subscribe_topic(bad).is_err(), "{bad:?}");
        assert!(client.clear_retained(bad).is_err(), "{bad:?}");
    }
    assert_refused(client.publish_topic("x".repeat(256)), &["255"]);
    let mut all = client.subscribe_topic("**").unwrap();
    let mut publication = client.publish_topic("prices/**").unwrap();
    assert!(publication.send(b"nameless", DEADLINE).is_err());
    send(&mut publication, "prices/é", "1");
    assert_refused(publication.to("news/x"), &["news/x", "prices/**"]);
    assert!(publication.send(b"misnamed", DEADLINE).is_err());
    assert!(publication.to("prices/*").is_err());
    let longest = format!("prices/{}", "x".repeat(248));
    send(&mut publication, &longest, "2");
    assert_eq!([next(&mut all), next(&mut all)], ["prices/é 1".into(), format!("{longest} 2")]);
}

#[test]
fn a_name_has_one_encoding_and_schema_for_as_long_as_its_publisher_runs() {
    let mesh = Mesh::start("ab");
    let publish = |node: &str, topic: &str, name: &str, schema: u8| {
        let schema = Schema::new("Pose", "text", vec![schema]).unwrap();
        let encoding = Encoding::new(name).unwrap().with_schema(schema);
        mesh[node].client().publish_topic_with(topic, TopicOptions::new().encoding(encoding))
    };
    let first = publish("a", "robot/pose", "cdr", 1).unwrap();
    wait_until("b to know", || publish("b", "robot/pose", "json", 1).is_err());
    wait_until("a to forget b's", || publish("a", "robot/pose", "cdr", 1).is_ok());
    for node in ["a", "b"] {
        assert_refused(publish(node, "robot/**", "json", 1), &["json", "cdr", "robot/pose"]);
        assert_refused(publish(node, "robot/pose", "cdr", 2), &["Pose"]);
        publish(node, "robot/pose", "cdr", 1).unwrap();
        publish(node, "robot/twist", "json", 1).unwrap();
    }
    drop(first);
    wait_until("the name to be free", || publish("b", "robot/pose", "json", 1).is_ok());
}

#[test]
fn a_typed_message_keeps_its_topic() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Price(u32);
    impl Typed for Price {
        const TAG: u32 = 1;
    }
    let mesh = Mesh::start("ab");
    let mut subscription = mesh["b"].client().subscribe_topic("prices/gold").unwrap();
    let mut publication = mesh["a"].client().publish_topic("prices/**?stamp=true").unwrap();
    publication.to("prices/tin").unwrap().send_typed(&Price(1), DEADLINE).unwrap();
    publication.to("prices/gold").unwrap().send_typed(&Price(2), DEADLINE).unwrap();
    let message = subscription.recv(DEADLINE).unwrap();
    assert_eq!((message.topic(), message.decode().unwrap()), (Some("prices/gold"), Price(2)));
}
