//! Callers, and servers that reply with the request reversed.

use std::thread::sleep;

use termline_client::{Caller, Error, QueueError, Server};

use super::queues::{find, work};
use super::{PATIENCE, running};
use crate::journal::Entry;
use crate::message::Label;
use crate::notebook::{Flow, Notebook, is_calm};
use crate::role::Role;

fn reply_to(request: &[u8]) -> Vec<u8> {
    request.iter().rev().copied().collect()
}

/// Starts several calls at a time, and waits for them in any order. It gives up on those that time
/// out, so their replies come late and must not be taken for another call's.
pub fn call(role: &Role, book: &mut Notebook) -> Result<(), Error> {
    let (writer, mut numbers) = (book.next_run(), 0..book.random.u64(50..1000));
    let mut caller = Caller::new(&find(role)?)?;
    while running() && !numbers.is_empty() {
        sleep(role.pace);
        let mut calls = Vec::new();
        for number in numbers.by_ref().take(book.random.usize(1..8)) {
            let label = Label { writer, number, calm: is_calm() };
            match caller.start(&label.message(role.stream), PATIENCE) {
                Ok(call) => calls.push((call, label)),
                Err(error) => {
                    book.journal.add(Entry::Unsent(writer, number..number + 1));
                    survive(error)?;
                    break;
                }
            }
        }
        book.random.shuffle(&mut calls);
        for (call, label) in calls {
            match caller.wait(&call, PATIENCE) {
                Ok(reply) => {
                    assert_eq!(Label::of(&reply_to(&reply), role.stream), label, "a wrong reply");
                    book.journal.add(Entry::Confirmed(writer, label.number..label.number + 1, 1));
                    book.flow(Flow::Confirmed, label.calm);
                }
                Err(error) => {
                    survive(error)?;
                    break;
                }
            }
        }
    }
    Ok(())
}

/// Passes over the errors after which a caller can go on.
fn survive(error: Error) -> Result<(), Error> {
    match error {
        Error::TimedOut(_) | Error::Queue(QueueError::NoReceiver) => Ok(()),
        error => Err(error),
    }
}

pub fn serve(role: &Role, book: &mut Notebook) -> Result<(), Error> {
    let (mut server, reader) = (Server::new(&find(role)?)?, book.next_run());
    while running() {
        match server.recv(PATIENCE) {
            Ok(request) => {
                book.got(reader, Label::of(&request, role.stream), request.is_redelivered());
                work(book);
                request.reply(&reply_to(&request))?;
            }
            Err(Error::TimedOut(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
