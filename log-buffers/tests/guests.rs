//! Writers that borrow their slots from a pool.

mod common;

use common::*;
use termline_log::*;

const POOL: u64 = 16;

/// A shared log whose next writers will be guests.
fn crowded() -> Log {
    let log = log(params(LogKind::Shared));
    for id in 0..32 {
        assert!(matches!(log.writers().admit(GuestId(id)), Ok(WriterPlace::Slot(_))));
    }
    log
}

fn guest(log: &Log, id: u64) -> Writer {
    let place = log.writers().admit(GuestId(id)).unwrap();
    assert_eq!(place, WriterPlace::Guest(GuestId(id)));
    Writer::attach_at(log.clone(), place, true).unwrap()
}

fn vacate(log: &Log, id: u64) -> Repair {
    // SAFETY: these tests remove only guests that they have dropped or forgotten.
    unsafe { log.writers().vacate(WriterPlace::Guest(GuestId(id))) }
}

/// Guests that have every pooled slot.
fn claimants(log: &Log) -> Vec<Writer> {
    let mut guests = Vec::from_iter((0..POOL).map(|id| guest(log, id)));
    guests.iter_mut().for_each(|guest| guest.reserve_claim(100).unwrap());
    guests
}

#[test]
fn guests_take_turns_through_many_terms() {
    let log = crowded();
    let mut reader = tethered(&log);
    let mut guests = Vec::from_iter((0..1024).map(|id| guest(&log, id)));
    for (sequence, index) in (0..3000).zip((0..1024).cycle()) {
        publish(&mut guests[index], sequence..sequence + 1, 500);
        assert_eq!(drain(&mut reader), published(sequence..sequence + 1, 500));
    }
}

#[test]
fn a_guest_that_finds_the_pool_taken_is_woken_when_a_slot_returns() {
    let log = crowded();
    let (_reader, mut claimants, mut late) = (tethered(&log), claimants(&log), guest(&log, POOL));
    late.expect_room();
    rang(&log);
    assert_eq!(late.offer(b"late"), Err(Refusal::BackPressure));
    assert!(!rang(&log));
    claimants[3].take_claim(100).commit();
    assert!(rang(&log));
    assert_eq!(late.offer(b"late"), Ok(Sequence(POOL)));
}

#[test]
fn guests_of_a_full_log_neither_claim_nor_wake_each_other() {
    let log = crowded();
    let (_reader, mut first) = (tethered(&log), guest(&log, 0));
    fill(&mut first, 1000);
    first.expect_room();
    let tail = log.tail();
    rang(&log);
    for id in 1..100 {
        assert_eq!(guest(&log, id).offer(b""), Err(Refusal::BackPressure));
    }
    assert_eq!((log.tail(), rang(&log)), (tail, false));
}

#[test]
fn the_slots_of_dead_guests_are_repaired_and_lent_again() {
    let log = crowded();
    let mut reader = tethered(&log);
    std::mem::forget(claimants(&log));
    let mut late = guest(&log, POOL);
    assert_eq!(vacate(&log, POOL + 1), Repair { done: true, holes: 0 });
    assert_eq!(late.offer(b""), Err(Refusal::BackPressure));
    let blocked = Vec::from_iter((0..POOL).filter(|&id| !vacate(&log, id).done));
    assert!(blocked.into_iter().all(|id| vacate(&log, id).done));
    publish(&mut late, POOL..POOL + 1, 8);
    assert_eq!(drain(&mut reader), published(POOL..POOL + 1, 8));
    drop(claimants(&log));
}

#[test]
fn slots_are_kept_for_writers_that_cannot_be_guests() {
    let log = crowded();
    drop(guest(&log, 0));
    let take_all = || std::iter::from_fn(|| log.writers().add().ok()).count();
    assert_eq!(take_all(), 16);
    assert!(vacate(&log, 0).done);
    log.writers().close_pool();
    assert_eq!(take_all(), 16);
    assert!(matches!(log.writers().admit(GuestId(1)), Err(JoinError::Full { .. })));
}
