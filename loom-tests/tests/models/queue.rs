//! Each message of a queue goes to one receiver, and a message that is given back goes to another.

use loom::thread::spawn;
use termline_log::{
    Barriers, Bell, Log, LogKind, LogParams, MIN_TERM_LENGTH, QueueReader, ReaderSlot, Sequence,
    Writer,
};
use termline_loom_tests::*;

fn queue() -> Log {
    Barriers::Unpaired.select();
    let params = LogParams { queue: true, ..LogParams::new(LogKind::Shared, MIN_TERM_LENGTH) };
    Log::anonymous(params, Some(Bell::default())).unwrap()
}

fn taker(log: &Log) -> QueueReader {
    QueueReader::attach(log.clone(), log.queue().add_receiver().unwrap()).unwrap()
}

/// Takes a message, checks its bytes and keeps holding it.
fn take(taker: &mut QueueReader) -> Option<(u64, bool)> {
    let (message, redelivered) = taker.take().then(|| taker.newest()).flatten()?;
    assert_eq!(*message, message.sequence().0.to_le_bytes());
    Some((message.sequence().0, redelivered))
}

fn take_and_release(taker: &mut QueueReader, most: usize) -> Vec<(u64, bool)> {
    (0..most).map_while(|_| take(taker).inspect(|_| taker.release(1))).collect()
}

#[test]
fn two_receivers_take_each_message_once_and_in_order() {
    check(2, || {
        let log = queue();
        let (mut one, mut other) = (taker(&log), taker(&log));
        publish(&mut writer(&log), 0..3);
        let thread = spawn(move || take_and_release(&mut other, 2));
        let (ours, theirs) = (take_and_release(&mut one, 2), thread.join().unwrap());
        assert!(ours.is_sorted() && theirs.is_sorted());
        let mut all = [ours, theirs, take_and_release(&mut one, 3)].concat();
        all.sort();
        assert_eq!(all, [(0, false), (1, false), (2, false)]);
    });
}

/// A full queue whose cursor is past the first term, where a receiver still holds message 0.
fn held_in_the_first_term() -> (QueueReader, QueueReader, Writer) {
    let log = queue();
    let (mut holder, mut other, mut sender) = (taker(&log), taker(&log), writer(&log));
    publish(&mut sender, 0..FULL);
    assert_eq!(take(&mut holder), Some((0, false)));
    take_and_release(&mut other, 2);
    assert!(sender.offer(&FULL.to_le_bytes()).is_err());
    (holder, other, sender)
}

#[test]
fn a_message_keeps_its_bytes_until_it_is_released() {
    check(2, || {
        let (mut holder, _other, mut sender) = held_in_the_first_term();
        let thread = spawn(move || {
            assert_eq!(*holder.newest().unwrap().0, 0u64.to_le_bytes());
            holder.release(1);
        });
        let early = sender.offer(&FULL.to_le_bytes()).is_ok();
        thread.join().unwrap();
        assert!(early || sender.offer(&FULL.to_le_bytes()).is_ok());
    });
}

#[test]
fn a_message_given_back_while_another_passes_it_is_not_lost() {
    check(3, || {
        let log = queue();
        let (mut one, mut other) = (taker(&log), taker(&log));
        publish(&mut writer(&log), 0..1);
        let thread = spawn(move || {
            let had = take(&mut one).is_some();
            one.give_back();
            had
        });
        let mut got = take_and_release(&mut other, 1);
        let redelivered = thread.join().unwrap();
        got.extend(take_and_release(&mut other, 2));
        assert_eq!(got, [(0, redelivered)]);
    });
}

#[test]
fn a_message_that_is_being_given_back_is_not_overwritten() {
    check(2, || {
        let (mut holder, mut other, mut sender) = held_in_the_first_term();
        let thread = spawn(move || holder.give_back());
        assert!(sender.offer(&FULL.to_le_bytes()).is_err());
        thread.join().unwrap();
        assert_eq!(take(&mut other), Some((0, true)));
    });
}

#[test]
fn a_hold_that_passes_to_the_cursor_is_seen_in_one_place_or_the_other() {
    check(2, || {
        let (mut holder, other, _sender) = held_in_the_first_term();
        let thread = spawn(move || holder.give_back());
        assert!(other.log().terms().is_first_term_held());
        thread.join().unwrap();
    });
}

#[test]
fn what_a_dead_receiver_held_wakes_another() {
    check(2, || {
        let log = queue();
        Barriers::Fences.select();
        let (mut dead, mut other) = (taker(&log), taker(&log));
        publish(&mut writer(&log), 0..1);
        assert_eq!(take(&mut dead), Some((0, false)));
        let (driver, heard) = (log.clone(), rings(&log));
        // SAFETY: `dead` is dropped only when the model has checked everything.
        let thread = spawn(move || unsafe { driver.queue().remove_receiver(ReaderSlot(1)) });
        let got = block_on((&log, heard), &mut other, |it| it.log().expect_commit(), take);
        assert_eq!((got, thread.join().unwrap()), ((0, true), 1));
    });
}

#[test]
fn a_release_wakes_a_sender_that_waits_for_room() {
    check(2, || {
        let log = queue();
        Barriers::Fences.select();
        let (mut receiver, mut sender) = (taker(&log), writer(&log));
        publish(&mut sender, 0..FULL);
        take_and_release(&mut receiver, 2);
        let heard = rings(&log);
        let thread = spawn(move || take_and_release(&mut receiver, 1));
        let offer = |sender: &mut Writer| sender.offer(&FULL.to_le_bytes()).ok();
        assert_eq!(
            block_on((&log, heard), &mut sender, |it| it.expect_room(), offer),
            Sequence(FULL)
        );
        thread.join().unwrap();
    });
}
