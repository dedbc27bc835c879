//! Topics on one host: with one name and with many, stamped and not.

use termline_client::{Client, TopicOptions};
use termline_driver::{Driver, DriverOptions};

use crate::counter::allocations;
use crate::link::{Messages, PATIENCE, TERM_LENGTH};
use crate::{TERMS, WARM_UP_TERMS};

/// Sends to `names` in turn, so that most names of a long list are new after the warm-up.
fn check(published: &str, subscribed: &str, names: &[String], stamp: bool) {
    let dir = tempfile::tempdir().unwrap();
    let _driver = Driver::start(DriverOptions::new().dir(dir.path())).unwrap();
    let client = Client::connect_to(dir.path()).unwrap();
    let mut subscription = client.subscribe_topic(subscribed).unwrap();
    let topic = format!("{published}?term-length={TERM_LENGTH}");
    let options = TopicOptions::new().stamp(stamp);
    let mut publication = client.publish_topic_with(topic, options).unwrap();
    let messages = Messages::new(&[0, 32, 1000, 5000, publication.max_offer() / 2]);
    let mut pass = |number: usize| {
        let name = names[number % names.len()].as_str();
        publication.to(name).unwrap().send(messages.get(number), PATIENCE).unwrap();
        let message = subscription.recv(PATIENCE).unwrap();
        assert!(message.payload() == messages.get(number), "message {number} is wrong");
        assert_eq!((message.topic(), message.sent_at().is_some()), (Some(name), stamp));
    };
    let warm_up = messages.filling(WARM_UP_TERMS);
    (0..warm_up).for_each(&mut pass);
    assert_eq!(allocations(|| (warm_up..warm_up + messages.filling(TERMS)).for_each(pass)), 0);
}

#[test]
fn one_name_allocates_nothing() {
    for stamp in [false, true] {
        check("camera/front", "camera/*", &["camera/front".into()], stamp);
    }
}

#[test]
fn many_names_allocate_nothing() {
    let names = Vec::from_iter((0..10_000).map(|number| format!("prices/nyse/{number}")));
    for stamp in [false, true] {
        check("prices/**", "prices/**", &names, stamp);
        // This subscriber has to match each name.
        check("prices/**", "prices/nyse/*", &names, stamp);
    }
}
