//! Many subscriptions in one set.

use std::time::Duration;

use termline_client::{Error, Event, SubscriptionKey, SubscriptionSet};

use crate::support::{DEADLINE, Host, Signal};
use crate::{SMALL, connect, is_readable, settle};

/// Sleeps until the next message or error.
fn next(set: &mut SubscriptionSet) -> (SubscriptionKey, Result<Vec<u8>, Error>) {
    let mut found = None;
    while found.is_none() {
        let count = set.poll_timeout(1, DEADLINE, |key, event| match event {
            Ok(Event::Message(message)) => found = Some((key, Ok(message.to_vec()))),
            Ok(_) => {}
            Err(error) => found = Some((key, Err(error))),
        });
        assert_eq!(count.unwrap(), 1);
    }
    found.unwrap()
}

fn quieten(set: &mut SubscriptionSet) {
    let no_message = |_, event: Result<Event<'_>, Error>| {
        assert!(!matches!(event.unwrap(), Event::Message(_)));
    };
    settle(set, |set| while set.poll(usize::MAX, no_message).unwrap() > 0 {});
}

#[test]
fn a_thousand_subscriptions_sleep_together_and_wake_singly() {
    let host = Host::start();
    let (client, mut set) = (host.client(), SubscriptionSet::new().unwrap());
    let keys =
        Vec::from_iter((1..=1000).map(|id| set.insert(client.subscribe(SMALL, id).unwrap())));
    assert_eq!(set.len(), 1000);
    quieten(&mut set);
    assert_eq!(set.poll_timeout(1, Duration::from_millis(5), |_, _| {}).unwrap(), 0);

    let publish = |at: usize| (keys[at], client.publish(SMALL, at as i32 + 1).unwrap());
    let mut publications = Vec::from_iter((9..1000).step_by(10).map(publish));
    for number in 0..1000u32 {
        let (key, publication) = &mut publications[fastrand::usize(..100)];
        publication.send(&number.to_le_bytes(), DEADLINE).unwrap();
        let (from, message) = next(&mut set);
        assert_eq!((from, message.unwrap()), (*key, number.to_le_bytes().into()));
    }

    // More ring at once than one system call collects.
    publications.iter_mut().for_each(|(_, it)| it.wait_for_receivers(1, DEADLINE).unwrap());
    quieten(&mut set);
    publications.iter_mut().for_each(|(_, it)| _ = it.send(b"all", DEADLINE).unwrap());
    let mut heard = Vec::from_iter((0..100).map(|_| next(&mut set).0));
    heard.sort();
    assert_eq!(heard, Vec::from_iter(publications.iter().map(|(key, _)| *key)));
}

#[test]
fn a_busy_subscription_does_not_keep_another_waiting() {
    let host = Host::start();
    let (client, mut set) = (host.client(), SubscriptionSet::new().unwrap());
    let [(mut busy, busy_key), (mut calm, calm_key)] = [1, 2].map(|stream| {
        let (mut publication, subscription) = connect(&client, stream);
        let key = set.insert(subscription);
        publication.send(b"first", DEADLINE).unwrap();
        assert_eq!(next(&mut set).0, key);
        (publication, key)
    });
    quieten(&mut set);
    (0..1000).for_each(|_| _ = busy.send(b"busy", DEADLINE).unwrap());
    assert_eq!(next(&mut set).0, busy_key);
    assert!(is_readable(&set, Duration::ZERO));
    calm.send(b"calm", DEADLINE).unwrap();
    let mut keys = Vec::new();
    set.poll(100, |key, _| keys.push(key)).unwrap();
    assert!(keys.contains(&calm_key));

    // What it had not delivered leaves with it, and it no longer wakes the set.
    let mut removed = set.remove(busy_key).unwrap();
    assert!(set.get(busy_key).is_none());
    quieten(&mut set);
    assert_eq!(removed.poll(usize::MAX, |_| {}).unwrap(), 1000 - keys.len());
    assert!(removed.recv(Duration::from_millis(5)).is_err());
    busy.send(b"later", DEADLINE).unwrap();
    assert!(!is_readable(&set, Duration::ZERO));
}

#[test]
fn one_drivers_death_is_reported_once_and_spares_the_others() {
    let (mut mortal, other) = (Host::start(), Host::start());
    let mut set = SubscriptionSet::new().unwrap();
    let lost = set.insert(mortal.client().subscribe(SMALL, 1).unwrap());
    let client = other.client();
    let (mut publication, subscription) = connect(&client, 1);
    let kept = set.insert(subscription);
    quieten(&mut set);

    let _ = mortal.stop_driver(Signal::KILL);
    assert!(matches!(next(&mut set), (key, Err(Error::DriverGone)) if key == lost));
    quieten(&mut set);
    publication.send(b"still here", DEADLINE).unwrap();
    assert_eq!(next(&mut set).0, kept);

    mortal.start_driver(&[]);
    assert!(set.reattach(lost, DEADLINE).unwrap().unwrap().sessions.is_empty());
    quieten(&mut set);
    let mut publication = mortal.client().publish(SMALL, 1).unwrap();
    publication.send(b"back", DEADLINE).unwrap();
    assert!(matches!(next(&mut set), (key, Ok(message)) if key == lost && message == b"back"));

    quieten(&mut set);
    client.interrupter().interrupt();
    assert!(matches!(set.poll_timeout(1, DEADLINE, |_, _| {}), Err(Error::Interrupted)));
}
