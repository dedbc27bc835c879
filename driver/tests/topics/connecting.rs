//! The drivers connect publishers and subscribers, whichever comes first.

use termline_client::{Encoding, Schema, SubscribeOptions, TopicOptions};

use crate::support::{DEADLINE, Host, Mesh};
use crate::{next, send};

#[test]
fn a_subscriber_on_one_host_gets_only_the_names_that_it_asked_for() {
    let host = Host::start();
    let client = host.client();
    let mut early = client.subscribe_topic("/*/front").unwrap();
    let mut all = client.publish_topic("camera/**").unwrap();
    let mut one = client.publish_topic("lidar/front").unwrap();
    let mut late = client.subscribe_topic("camera/rear").unwrap();
    send(&mut all, "camera/rear", "1");
    send(&mut all, "/camera/front", "2");
    assert_eq!(
        (next(&mut early), next(&mut late)),
        ("camera/front 2".into(), "camera/rear 1".into())
    );
    one.send(b"3", DEADLINE).unwrap();
    assert_eq!(next(&mut early), "lidar/front 3");
    assert!(late.try_recv().unwrap().is_none());
    assert_eq!(host.stats().sessions.len(), 2);
}

#[test]
fn either_side_may_come_first_in_a_mesh_and_the_schema_comes_along() {
    let mesh = Mesh::start("ab bc cd");
    let schema = Schema::new("Tick", "text", vec![7; 100_000]).unwrap();
    let encoding = Encoding::new("cdr").unwrap().with_schema(schema);
    let mut first = mesh["d"].client().subscribe_topic("ticks/**").unwrap();
    let options = TopicOptions::new().encoding(encoding.clone()).stamp(true);
    let mut publication = mesh["a"].client().publish_topic_with("ticks/x", options).unwrap();
    publication.send(b"1", DEADLINE).unwrap();
    let message = first.recv(DEADLINE).unwrap();
    assert_eq!((message.topic(), message.encoding()), (Some("ticks/x"), Some(&encoding)));
    assert!(message.sent_at().is_some());

    let mut second = mesh["c"].client().subscribe_topic("ticks/x").unwrap();
    let latest = SubscribeOptions::new().latest(true);
    let mut third = mesh["b"].client().subscribe_topic_with("**", latest).unwrap();
    publication.wait_for_receivers(3, DEADLINE).unwrap();
    publication.send(b"2", DEADLINE).unwrap();
    for subscription in [&mut first, &mut second, &mut third] {
        assert_eq!(next(subscription), "ticks/x 2");
    }
    let listed = mesh["c"].client().topics("**", std::time::Duration::from_millis(1)).unwrap();
    let [topic] = &listed[..] else { panic!("{listed:?}") };
    assert_eq!((&topic.name[..], &topic.publishers[..]), ("ticks/x", &["a".to_owned()][..]));
    assert_eq!((topic.schema.as_deref(), topic.rate), (Some("Tick"), Some(0.0)));
}
