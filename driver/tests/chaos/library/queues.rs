//! A queue's senders and receivers.

use std::thread::sleep;
use std::time::Duration;

use termline_client::{Client, Error, Queue};

use super::{PATIENCE, running};
use crate::journal::Entry;
use crate::message::Label;
use crate::notebook::{Flow, Notebook, is_calm};
use crate::role::Role;

pub fn find(role: &Role) -> Result<Queue, Error> {
    let (client, name) = (Client::connect_to(&role.dir)?, role.stream().name);
    match role.other_node() {
        Some(node) => Queue::find_on(&client, node, name),
        None => Queue::find(&client, name),
    }
}

/// Holds a message for a moment, so that faults find it held and other receivers get a turn.
pub fn work(book: &mut Notebook) {
    sleep(Duration::from_millis(book.random.u64(..10)));
}

/// Sends in bursts, with a flush now and then. A message whose send timed out is sent again.
pub fn send(role: &Role, book: &mut Notebook) -> Result<(), Error> {
    let (writer, length) = (book.next_run(), book.random.u64(20..500));
    book.journal.add(Entry::Began(writer));
    let mut sender = find(role)?.sender()?;
    let (mut number, mut flushed, mut calm) = (0, 0, false);
    while running() && number < length {
        sleep(role.pace);
        for _ in 0..book.random.u32(1..8) {
            let label = Label { writer, number, calm: is_calm() };
            match sender.send(&label.message(role.stream), PATIENCE) {
                Ok(()) => (number, calm) = (number + 1, label.calm),
                Err(Error::TimedOut(_)) => break,
                Err(error) => return Err(error),
            }
        }
        if book.random.u32(..3) == 0 {
            match sender.flush(PATIENCE) {
                Ok(()) => {
                    book.journal.add(Entry::Confirmed(writer, flushed..number, 1));
                    book.flow(Flow::Confirmed, calm);
                    flushed = number;
                }
                Err(Error::TimedOut(_)) => {}
                Err(error) => return Err(error),
            }
        }
    }
    book.journal.add(Entry::Unsent(writer, number..u64::MAX));
    Ok(())
}

pub fn receive(role: &Role, book: &mut Notebook) -> Result<(), Error> {
    let prefetch = if book.random.bool() { 1 } else { 16 };
    let (mut receiver, reader) = (find(role)?.receiver_with_prefetch(prefetch)?, book.next_run());
    while running() {
        match receiver.recv(PATIENCE) {
            Ok(message) if book.random.u32(..50) == 0 => message.give_back(),
            Ok(message) => {
                book.got(reader, Label::of(&message, role.stream), message.is_redelivered());
                work(book);
            }
            Err(Error::TimedOut(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
