//! Plain `poll(2)` loops.

use std::thread;
use std::time::Duration;

use termline_client::{Error, Event, OfferError, PollablePublication, PollableSubscription};

use crate::support::{DEADLINE, Host, Signal, free_address, noise};
use crate::{SMALL, connect, is_readable, settle, when_readable};

fn next(subscription: &mut PollableSubscription) -> Result<Vec<u8>, Error> {
    when_readable(subscription, |it| it.try_recv().map(|m| m.map(|m| m.to_vec())).transpose())
}

fn send(publication: &mut PollablePublication, message: &[u8]) {
    if publication.try_send(message).unwrap().is_none() {
        when_readable(publication, |it| it.try_send(message).unwrap());
    }
}

#[test]
fn two_loops_lose_no_wake_up_as_sessions_come_and_go() {
    let (here, there) = (Host::start(), Host::start());
    let udp = format!("udp://{}?term-length=64k", free_address());
    let message = |number: u64| noise(number as usize * 37 % 3000, number);
    for (from, channel) in [(here.client(), SMALL), (there.client(), &udp)] {
        let subscription = here.client().subscribe(channel, 1).unwrap();
        let mut subscription = PollableSubscription::new(subscription).unwrap();
        let reader = thread::spawn(move || {
            (0..2000)
                .for_each(|number| assert!(next(&mut subscription).unwrap() == message(number)));
            settle(&mut subscription, |it| assert!(it.try_recv().unwrap().is_none()));
            subscription
        });
        for session in 0..4 {
            let mut publication =
                PollablePublication::new(from.publish(channel, 1).unwrap()).unwrap();
            (0..500).for_each(|number| send(&mut publication, &message(session * 500 + number)));
            if publication.try_flush().unwrap().is_none() {
                when_readable(&mut publication, |it| it.try_flush().unwrap());
            }
        }
        reader.join().unwrap();
    }
}

#[test]
fn a_publication_is_readable_only_for_a_call_that_waits() {
    let host = Host::start();
    let client = host.client();
    let mut publication = PollablePublication::new(client.publish(SMALL, 1).unwrap()).unwrap();
    settle(&mut publication, |it| assert_eq!(it.try_receivers(1).unwrap(), None));
    let mut subscription = PollableSubscription::new(client.subscribe(SMALL, 1).unwrap()).unwrap();
    assert_eq!(when_readable(&mut publication, |it| it.try_receivers(1).unwrap()), 1);

    // This rings the log's bell for the subscriber.
    settle(&mut subscription, |it| assert!(it.try_recv().unwrap().is_none()));
    send(&mut publication, b"one");
    assert!(!is_readable(&publication, Duration::ZERO));
    let too_long = publication.try_send(&[0; 70_000]);
    assert!(matches!(too_long, Err(Error::Offer(OfferError::TooLong { .. }))), "{too_long:?}");

    while publication.try_send(&[0; 1000]).unwrap().is_some() {}
    settle(&mut publication, |it| assert_eq!(it.try_send(&[0; 1000]).unwrap(), None));
    while subscription.poll(100, |_| {}).unwrap() > 0 {}
    assert!(is_readable(&publication, DEADLINE));
    publication.stop_waiting();
    assert!(!is_readable(&publication, Duration::ZERO));
}

#[test]
fn the_descriptors_outlive_their_driver() {
    let mut host = Host::start();
    let client = host.client();
    let (publication, subscription) = connect(&client, 1);
    let mut publication = PollablePublication::new(publication).unwrap();
    let mut subscription = PollableSubscription::new(subscription).unwrap();
    when_readable(&mut subscription, |it| (it.poll(1, |_| {}).unwrap() == 1).then_some(()));
    settle(&mut subscription, |it| assert!(it.try_recv().unwrap().is_none()));
    assert_eq!(publication.try_receivers(2).unwrap(), None);

    let _ = host.stop_driver(Signal::KILL);
    let error = when_readable(&mut publication, |it| it.try_receivers(2).err());
    assert!(matches!(error, Error::DriverGone), "{error:?}");
    assert!(matches!(next(&mut subscription), Err(Error::SessionBroken { .. })));
    assert!(matches!(next(&mut subscription), Err(Error::DriverGone)));
    settle(&mut subscription, |it| assert!(matches!(it.try_recv(), Err(Error::DriverGone))));

    host.start_driver(&[]);
    assert_eq!(subscription.reattach(DEADLINE).unwrap().sessions.len(), 1);
    assert!(is_readable(&subscription, Duration::ZERO));
    settle(&mut subscription, |it| assert!(it.try_recv().unwrap().is_none()));
    assert!(publication.reattach(DEADLINE).unwrap().sequences.is_empty());
    send(&mut publication, b"again");
    assert_eq!(next(&mut subscription).unwrap(), b"again");

    settle(&mut subscription, |it| assert!(it.try_recv().unwrap().is_none()));
    client.interrupter().interrupt();
    assert!(matches!(next(&mut subscription), Err(Error::Interrupted)));
    drop(publication);
    let mut subscription = subscription.into_inner();
    crate::support::wait_until("the session's end", || {
        matches!(subscription.try_next_event().unwrap(), Some(Event::SessionEnded(_)))
    });
}
