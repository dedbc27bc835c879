//! A topic's subscribers. Its publishers are those of any stream.

use std::thread::sleep;
use std::time::{Duration, Instant};

use termline_client::{Client, EndReason, Error, Event, Message, SubscribeOptions};

use super::{PATIENCE, running};
use crate::cast::Topic;
use crate::journal::Entry;
use crate::message::{Label, Reader};
use crate::notebook::Notebook;
use crate::role::Role;
use crate::topic_order::TopicOrder;

/// Subscribes. On a retained topic it soon leaves, so that many subscriptions join a running session.
pub fn subscribe(role: &Role, book: &mut Notebook, topic: &'static Topic) -> Result<(), Error> {
    let interest = &topic.interests[role.place];
    let options = SubscribeOptions::new().latest(interest.latest);
    let mut subscription =
        Client::connect_to(&role.dir)?.subscribe_topic_with(&role.channel, options)?;
    let (reader, mut order) = (book.next_run(), TopicOrder::new(topic, interest));
    let longest_ms = if book.random.u32(..8) == 0 { 20_000 } else { 1500 };
    let leaves_at = Instant::now() + Duration::from_millis(book.random.u64(..longest_ms));
    while running() && (!topic.retained || Instant::now() < leaves_at) {
        subscription.poll_timeout(16, PATIENCE, |event| {
            if !matches!(event, Event::Message(_)) {
                // The report of a failure shows these lines.
                eprintln!("{reader:?}: {event:?}");
            }
            match event {
                Event::Message(message) => take(&message, reader, &mut order, role, book),
                Event::SessionStarted(start) => order.started(start.session, start.sequence.0),
                Event::Loss(loss) => {
                    order.loss(loss);
                    book.journal.add(Entry::Loss);
                }
                Event::SessionEnded(end) if end.reason == EndReason::Closed => {
                    if let Some((writer, count)) = order.closed(end.session) {
                        book.journal.add(Entry::SawClose(writer, count));
                    }
                }
                Event::SessionEnded(end) => {
                    assert_ne!(end.reason, EndReason::Corrupt);
                    order.broke_off(end.session);
                    book.journal.add(Entry::BrokenSession);
                }
                _ => {}
            }
        })?;
        if interest.latest {
            order.check_skips(subscription.skipped());
            // It is slower than the publisher.
            sleep(2 * role.pace);
        }
    }
    Ok(())
}

fn take(
    message: &Message,
    reader: Reader,
    order: &mut TopicOrder,
    role: &Role,
    book: &mut Notebook,
) {
    let label = Label::of(message, role.stream);
    assert_eq!(message.sequence().0, label.number, "the sequence of {label:?}");
    order.message(message.session(), label, message.topic().unwrap(), message.is_retained());
    if message.is_retained() {
        return book.journal.add(Entry::Retained(reader, label.writer, label.number));
    }
    book.got(reader, label, false);
    for number in order.unwanted_around(label.number) {
        book.journal.add(Entry::Passed(reader, label.writer, number));
    }
}
