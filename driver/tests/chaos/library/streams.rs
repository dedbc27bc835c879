//! Publishers, subscribers and followers of recordings.

use std::thread::sleep;

use termline_client::{
    Client, EndReason, Error, Event, Loss, OfferError, PublishOptions, Replay, ReplayOptions,
    Sequence, StreamId,
};

use super::{PATIENCE, running};
use crate::journal::Entry;
use crate::message::Label;
use crate::notebook::{Flow, Notebook, is_calm};
use crate::order::Order;
use crate::role::Role;

/// Publishes one session's worth of messages, in bursts with a flush now and then.
pub fn publish(role: &Role, book: &mut Notebook) -> Result<(), Error> {
    let client = Client::connect_to(&role.dir)?;
    let shared = role.stream().is_shared();
    let topic = role.stream().topic();
    let id = StreamId(if topic.is_some() { 0 } else { role.stream as i32 });
    let options = PublishOptions::new().shared(shared);
    let mut publication = client.publish_with(&role.channel, id, options)?;
    // With several names, a subscriber can confirm messages that were for nobody. It shows in the
    // journal only once each name has had a message.
    let names = topic.map_or(1, |topic| topic.names.len() as u64);
    let least = usize::from(names == 1);
    let (writer, length) = (book.next_run(), book.random.u64(100..3000));
    let (mut number, mut flushed, mut calm) = (0, 0, false);
    let mut publish_all = || {
        while running() && number < length {
            sleep(role.pace);
            for _ in 0..book.random.u32(1..8) {
                let label = Label { writer, number, calm: is_calm() };
                if let Some(topic) = topic.filter(|_| names > 1) {
                    publication.to(topic.name_of(number))?;
                }
                match publication.send(&label.message(role.stream), PATIENCE) {
                    Ok(sequence) => assert!(shared || sequence.0 == number, "{sequence} {label:?}"),
                    Err(Error::TimedOut(_) | Error::Offer(OfferError::NoReceiver)) => break,
                    Err(error) => return Err(error),
                }
                (number, calm) = (number + 1, label.calm);
            }
            if number > flushed && number >= names && book.random.u32(..5) == 0 {
                let whole = match publication.flush(PATIENCE) {
                    // With 0, the receivers have the new messages between them.
                    Ok(whole) => {
                        book.journal.add(Entry::Confirmed(
                            writer,
                            flushed..number,
                            whole.max(least),
                        ));
                        book.journal.add(Entry::Whole(writer, 0..number, whole));
                        whole
                    }
                    Err(Error::Undelivered) => 0,
                    Err(Error::TimedOut(_)) => continue,
                    Err(error) => return Err(error),
                };
                book.flow(Flow::Confirmed, calm && whole > 0);
                if calm && whole == 0 {
                    // Only a new session can have a receiver of the whole run.
                    break;
                }
                flushed = number;
            }
        }
        Ok(())
    };
    let outcome = publish_all();
    if !shared {
        let certain = flushed..publication.unconfirmed().start.0.max(flushed);
        book.journal.add(Entry::Confirmed(writer, certain, least));
    }
    book.journal.add(Entry::Closed(writer, number));
    outcome
}

pub fn subscribe(role: &Role, book: &mut Notebook) -> Result<(), Error> {
    let client = Client::connect_to(&role.dir)?;
    let mut subscription = client.subscribe(&role.channel, StreamId(role.stream as i32))?;
    let (reader, mut order, shared) =
        (book.next_run(), Order::default(), role.stream().is_shared());
    while running() {
        // A message is in the journal before the handler returns, so before it is confirmed.
        subscription.poll_timeout(16, PATIENCE, |event| match event {
            Event::Message(message) => {
                let label = Label::of(&message, role.stream);
                let sequence = message.sequence();
                assert!(shared || sequence.0 == label.number, "{label:?} came as {sequence}");
                order.message(message.session(), label, shared);
                book.got(reader, label, false);
            }
            Event::Loss(loss) => {
                order.loss(loss);
                book.journal.add(Entry::Loss);
            }
            Event::SessionEnded(end) if end.reason == EndReason::Closed => {
                for (writer, count) in order.closed(end.session) {
                    book.journal.add(Entry::SawClose(writer, count));
                }
            }
            Event::SessionEnded(end) => {
                assert_ne!(end.reason, EndReason::Corrupt);
                order.broke_off(end.session);
                book.journal.add(Entry::BrokenSession);
            }
            _ => {}
        })?;
    }
    Ok(())
}

/// What a follower keeps from one replay to the next.
#[derive(Default)]
pub struct Follower {
    next: Option<u64>,
    order: Order,
    /// The losses since the last message. A new replay reports them again.
    losses: Vec<Loss>,
}

impl Follower {
    /// Follows the recording from a little before its end, or from where it was cut off.
    pub fn follow(&mut self, role: &Role, book: &mut Notebook) -> Result<(), Error> {
        let stream = role.stream();
        let mut next = match self.next {
            Some(next) => next,
            None => Replay::open(&role.archive, stream.name)?.end()?.0.saturating_sub(200),
        };
        let options = ReplayOptions::new().start_at(Sequence(next));
        let mut replay = match role.other_node() {
            Some(node) => {
                Client::connect_to(&role.dir)?.replay_with(stream.name, options.node(node))?
            }
            None => Replay::open_with(&role.archive, stream.name, options)?,
        };
        self.losses.clear();
        while running() {
            match replay.recv(PATIENCE) {
                Ok(message) => {
                    let label = Label::of(&message, role.stream);
                    assert_eq!(message.sequence().0, next, "the place of {label:?}");
                    self.losses.drain(..).for_each(|loss| self.order.loss(loss));
                    self.order.message(message.session(), label, stream.is_shared());
                    book.saw(label);
                    next += 1;
                    self.next = Some(next);
                }
                Err(Error::Loss(loss)) => self.losses.push(loss),
                Err(Error::TimedOut(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
