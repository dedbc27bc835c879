//! Two guests share a pool of one slot.

use loom::thread::spawn;
use termline_log::{Barriers, GuestId, Log, LogKind, Role, Writer, WriterPlace};
use termline_loom_tests::*;

fn guests(log: &Log) -> [Writer; 2] {
    log.writers().add().unwrap();
    [0, 1].map(|id| {
        let place = log.writers().admit(GuestId(id)).unwrap();
        assert_eq!(place, WriterPlace::Guest(GuestId(id)));
        Writer::attach_at(log.clone(), place, true).unwrap()
    })
}

fn send(log: &Log, heard: u64, writer: &mut Writer, value: u64) -> Got {
    let offer = |writer: &mut Writer| writer.offer(&value.to_le_bytes()).ok();
    Got::Message(block_on((log, heard), writer, Writer::expect_room, offer).0, value)
}

/// After two earlier messages the term is full, so the guests also need the slot to open the next.
#[test]
fn guests_take_turns_and_wake_each_other() {
    for earlier in [0, 2] {
        check(1, move || {
            let log = log(LogKind::Shared);
            Barriers::Unavailable.select();
            let [mut first, mut second] = guests(&log);
            publish(&mut first, 0..earlier);
            let (mut reader, heard) = (reader(&log, Role::TETHERED), rings(&log));
            let theirs = log.clone();
            let thread = spawn(move || send(&theirs, heard, &mut first, 10));
            let mut sent = [send(&log, heard, &mut second, 20), thread.join().unwrap()];
            sent.sort_by_key(|got| {
                *got != Got::Message(earlier, 10) && *got != Got::Message(earlier, 20)
            });
            assert_eq!(poll(&mut reader, 9), sent);
        });
    }
}

#[test]
fn a_dead_guests_slot_goes_to_the_guest_that_waits() {
    check(3, || {
        let log = log_with_terms(LogKind::Shared, 256);
        Barriers::Unavailable.select();
        let [mut dead, mut live] = guests(&log);
        let mut reader = reader(&log, Role::TETHERED);
        dead.reserve_claim(8).unwrap();
        let (heard, drivers) = (rings(&log), log.clone());
        // SAFETY: `dead` is dropped only when the model has checked everything.
        let thread =
            spawn(move || unsafe { drivers.writers().vacate(WriterPlace::Guest(GuestId(0))) });
        send(&log, heard, &mut live, 1);
        assert!(thread.join().unwrap().done);
        assert_eq!(poll(&mut reader, 9), published(1..2));
    });
}
