//! Borrowed bytes stay as they are, whatever safe code forgets, drops or unwinds through.

use std::cell::Cell;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};

use termline_client::control::{self, Command, Request, StartAt};
use termline_client::{Client, Event, OfferError, Publication, PublishOptions};

use crate::support::{DEADLINE, wait_until};
use crate::{Node, assert_flows, connect};

const CHANNEL: &str = "ipc?term-length=64k";

/// Offers twice what the log holds, which must be refused before anything is overwritten.
#[track_caller]
fn assert_held_back(publication: &mut Publication) {
    let refusal = (0..512).find_map(|_| publication.offer(&[0xFF; 1000]).err());
    assert!(matches!(refusal, Some(OfferError::BackPressure)), "{refusal:?}");
}

fn both_kinds() -> [PublishOptions; 2] {
    [PublishOptions::new(), PublishOptions::new().shared(true)]
}

#[test]
fn a_client_that_is_cut_off_keeps_its_slots_until_it_closes() {
    let node = Node::start();
    let mut publication = node.publish(CHANNEL, 1).unwrap();
    let mut socket = UnixStream::connect(node.dir().join(control::SOCKET_NAME)).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.set_write_timeout(Some(DEADLINE)).unwrap();
    let command = Command::Subscribe { channel: CHANNEL.into(), stream: 1, start: StartAt::Live };
    // What a later library's new command looks like to this driver.
    let unknown = control::encode(&(2u64, u8::MAX));
    let said = [control::greeting().into(), control::encode(&Request { id: 1, command }), unknown];
    socket.write_all(&said.concat()).unwrap();
    socket.read_to_end(&mut Vec::new()).unwrap();

    assert_eq!(node.count("clients_dropped"), 1);
    assert_held_back(&mut publication);
    // What it sends from now on is passed over, and does not block it.
    socket.write_all(&vec![0xAB; 1 << 20]).unwrap();
    drop(socket);
    wait_until("its slot to be freed", || publication.receivers() == 0);
    assert_eq!(node.count("clients_dropped"), 1);
}

#[test]
fn a_message_outlives_its_client_publisher_and_driver() {
    let mut node = Node::start();
    let client = Client::connect_to(node.dir()).unwrap();
    let (mut publication, mut subscription) = connect(&node, &client, CHANNEL);
    publication.send(b"kept", DEADLINE).unwrap();
    let message = subscription.recv(DEADLINE).unwrap();

    // The answer shows that the driver has freed the second subscription's slot.
    drop(client.subscribe(CHANNEL, 1).unwrap());
    client.request(Command::Stats).unwrap();
    drop(client);
    assert_held_back(&mut publication);
    drop(publication);
    drop(node.driver.take());
    drop(node);
    assert_eq!(message.payload(), b"kept");
}

#[test]
fn a_handler_may_publish_stop_the_driver_and_panic() {
    let mut node = Node::start();
    let (mut publication, mut subscription) = connect(&node, &node, CHANNEL);
    for message in [b"first", b"other"] {
        publication.send(message, DEADLINE).unwrap();
    }
    let mut seen = Vec::new();
    let unwound = catch_unwind(AssertUnwindSafe(|| {
        loop {
            let polled = subscription.poll_timeout(10, DEADLINE, |event| {
                if let Event::Message(message) = event {
                    assert_held_back(&mut publication);
                    drop(node.driver.take());
                    seen = message.to_vec();
                    panic!("in the handler");
                }
            });
            assert!(polled.unwrap() > 0);
        }
    }));
    assert!(unwound.is_err());
    assert_eq!(seen, b"first");
    assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), b"other");
}

#[test]
fn a_forgotten_claim_is_never_delivered() {
    for options in both_kinds() {
        let node = Node::start();
        let mut subscription = node.subscribe(CHANNEL, 1).unwrap();
        let mut publication = node.publish_with(CHANNEL, 1, options).unwrap();
        for length in [0, 32, 33, 5000] {
            assert_flows(&mut publication, [&mut subscription]);
            let mut claim = publication.try_claim(length).unwrap();
            claim.fill(0xFF);
            std::mem::forget(claim);
            assert!(subscription.try_recv().unwrap().is_none());
        }
        assert_flows(&mut publication, [&mut subscription]);
    }
}

#[test]
fn a_batch_survives_a_message_that_grows_or_panics() {
    /// Gives one byte when it is measured, and after that this many, or else panics.
    struct Fickle(Cell<bool>, Option<usize>);

    impl AsRef<[u8]> for Fickle {
        fn as_ref(&self) -> &[u8] {
            &[7; 4096][..if self.0.replace(true) { self.1.expect("in as_ref") } else { 1 }]
        }
    }

    for options in both_kinds() {
        let node = Node::start();
        let mut subscription = node.subscribe(CHANNEL, 1).unwrap();
        let mut publication = node.publish_with(CHANNEL, 1, options).unwrap();
        for later in [Some(4096), None] {
            let batch = [Some(1), later, Some(1)].map(|later| Fickle(Cell::new(false), later));
            assert!(catch_unwind(AssertUnwindSafe(|| publication.offer_batch(&batch))).is_err());
            assert_eq!(subscription.recv(DEADLINE).unwrap().payload(), [7]);
            assert_flows(&mut publication, [&mut subscription]);
        }
    }
}
