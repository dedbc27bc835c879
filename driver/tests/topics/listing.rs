//! Seeing topics: the list, suggestions and statistics.

use std::time::Duration;

use crate::support::{DEADLINE, Mesh, wait_until};
use crate::{next, send, wait_for_subscribers};

#[test]
fn the_list_has_the_names_under_a_pattern_their_rates_and_unmatched_subscriptions() {
    let mesh = Mesh::start("ab");
    let client = mesh["b"].client();
    let _gold = client.subscribe_topic("prices/gold?tether=false").unwrap();
    let _misspelt = client.subscribe_topic("prcies/tin").unwrap();
    let mut publication = mesh["a"].client().publish_topic("prices/**").unwrap();
    send(&mut publication, "prices/tin", "1");
    send(&mut publication, "prices/gold", "2");
    wait_for_subscribers(&mesh["b"], 3);
    let rows = client.topics("**", Duration::ZERO).unwrap().into_iter();
    let rows = rows.map(|it| [it.name, it.publishers.concat(), it.subscribers.concat()].join(":"));
    assert_eq!(
        Vec::from_iter(rows),
        ["prcies/tin::b", "prices/**:a:b", "prices/gold:a:b", "prices/tin:a:"]
    );
    assert_eq!(client.suggest_topic("prcies/tin").unwrap().as_deref(), Some("prices/tin"));
    assert_eq!(client.suggest_topic("prices/tin").unwrap(), None);

    wait_until("a rate", || {
        let topics = std::thread::scope(|scope| {
            let listing = scope.spawn(|| client.topics("prices/*", Duration::from_millis(50)));
            wait_until("the list", || {
                send(&mut publication, "prices/gold", "3");
                listing.is_finished()
            });
            listing.join().unwrap().unwrap()
        });
        let rate = |name| topics.iter().find(|it| it.name == name).unwrap().rate.unwrap();
        assert_eq!(rate("prices/tin"), 0.0);
        rate("prices/gold") > 0.0
    });
}

#[test]
fn the_statistics_have_the_name_and_the_age_of_stamped_messages() {
    let mesh = Mesh::start("ab");
    let mut subscription = mesh["b"].client().subscribe_topic("pose").unwrap();
    let mut publication = mesh["a"].client().publish_topic("pose?stamp=true").unwrap();
    wait_until("an age", || {
        publication.send(b"1", DEADLINE).unwrap();
        next(&mut subscription);
        let session = mesh["b"].stats().sessions.remove(0);
        assert_eq!(session.topic.as_deref(), Some("pose"));
        let age = session.readers[0].age_seconds;
        age.inspect(|age| assert!((0.0..DEADLINE.as_secs_f64()).contains(age))).is_some()
    });
}
