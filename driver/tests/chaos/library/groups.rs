//! A group's members.

use std::collections::BTreeMap;
use std::thread::sleep;

use termline_client::group::{Group, GroupError, GroupEvent, GroupOptions, MemberId, Order, To};
use termline_client::{Client, Error};

use super::{PATIENCE, running};
use crate::journal::Entry;
use crate::message::{Label, Reader};
use crate::notebook::{Flow, Notebook, is_calm};
use crate::role::Role;

/// Joins, broadcasts in bursts with a flush now and then, and leaves.
pub fn take_part(role: &Role, book: &mut Notebook, home: &str, order: Order) -> Result<(), Error> {
    let (client, options) = (Client::connect_to(&role.dir)?, GroupOptions::new(order).home(home));
    let group = Group::join_with(&client, role.stream().name, options, 5 * PATIENCE)?;
    let (writer, length) = (book.next_run(), book.random.u64(50..1000));
    let mut listener = Listener { reader: writer, latest: BTreeMap::new() };
    let (mut number, mut flushed, mut calm) = (0, 0, false);
    while running() && number < length {
        sleep(role.pace);
        while let Some(event) = group.try_recv()? {
            listener.hear(event, role, book);
        }
        for _ in 0..book.random.u32(1..8) {
            let label = Label { writer, number, calm: is_calm() };
            if !in_time(group.send(To::All, &label.message(role.stream), PATIENCE))? {
                break;
            }
            (number, calm) = (number + 1, label.calm);
        }
        if book.random.u32(..3) == 0 && in_time(for_survivors(group.flush(PATIENCE)))? {
            // There may be no other member. The audit asks those that outlive this one.
            book.journal.add(Entry::Confirmed(writer, flushed..number, 0));
            book.flow(Flow::Confirmed, calm);
            flushed = number;
        }
    }
    book.journal.add(Entry::Closed(writer, number));
    book.journal.add(Entry::Unsent(writer, number..u64::MAX));
    for_survivors(group.leave(PATIENCE))
}

/// The outcome of a flush, as far as it concerns the members that are alive.
fn for_survivors(outcome: Result<(), Error>) -> Result<(), Error> {
    match outcome {
        Err(Error::Group(GroupError::Undelivered { .. })) => Ok(()),
        outcome => outcome,
    }
}

/// Whether a call succeeded, rather than having to be made again.
fn in_time(outcome: Result<(), Error>) -> Result<bool, Error> {
    match outcome {
        Err(Error::TimedOut(_) | Error::Group(GroupError::Backlog)) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

struct Listener {
    reader: Reader,
    /// The last message from each member.
    latest: BTreeMap<MemberId, Label>,
}

impl Listener {
    fn hear(&mut self, event: GroupEvent, role: &Role, book: &mut Notebook) {
        match event {
            GroupEvent::Message(message) => {
                let label = Label::of(&message.payload, role.stream);
                if let Some(last) = self.latest.insert(message.from, label) {
                    let follows = (label.writer, label.number) == (last.writer, last.number + 1);
                    assert!(follows, "{label:?} came after {last:?}");
                }
                book.got(self.reader, label, false);
            }
            GroupEvent::Left(id) | GroupEvent::Failed(id) => {
                let Some(last) = self.latest.get(&id) else { return };
                book.journal.add(Entry::Outlived(self.reader, last.writer));
                book.journal.add(match event {
                    GroupEvent::Left(_) => Entry::SawClose(last.writer, last.number + 1),
                    _ => Entry::BrokenSession,
                });
            }
            _ => {}
        }
    }
}
