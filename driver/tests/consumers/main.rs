//! Named consumers, with drivers in processes of their own.

#[path = "../faults/role.rs"]
#[allow(dead_code, reason = "these tests use a part")]
mod role;
#[path = "../support/mod.rs"]
mod support;

mod commands;
mod kills;
mod library;
mod remote;

use termline_client::Consumer;
use termline_log::archive::Timestamp;

/// Adds these numbers to the recording `tape`, a microsecond apart.
fn tape(host: &support::Host, numbers: std::ops::Range<u64>) {
    host.write_tape(4 << 10, numbers, |number| Timestamp(number as i64 * 1000));
}

/// The next message's number, and whether it is marked.
#[track_caller]
fn next(consumer: &mut Consumer) -> (u64, bool) {
    loop {
        match consumer.recv(support::DEADLINE) {
            Err(termline_client::Error::Loss(_)) => {}
            message => {
                let message = message.unwrap();
                assert_eq!(message.place().unwrap().to_u64(), message.sequence().0 + 1);
                return (number(&message), message.may_be_repeat());
            }
        }
    }
}

fn number(text: &[u8]) -> u64 {
    str::from_utf8(text).unwrap().parse().unwrap()
}
