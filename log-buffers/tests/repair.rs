//! Clearing up after shared writers that left inside a claim.

mod common;

use common::*;
use termline_log::*;

const CLEAN: Repair = Repair { done: true, holes: 0 };
const PADDED: Repair = Repair { done: true, holes: 1 };

/// Makes a writer that claims `length` bytes and is never heard of again.
fn die_in_claim(log: &Log, length: usize) -> WriterSlot {
    let slot = log.writers().add().unwrap();
    let mut writer = Writer::attach(log.clone(), slot, true).unwrap();
    let mut claim = writer.claim(length).unwrap();
    claim.fill(0xc0);
    std::mem::forget(claim);
    std::mem::forget(writer);
    slot
}

fn remove(log: &Log, slot: WriterSlot) -> Repair {
    // SAFETY: these tests remove only writers that they have dropped or forgotten.
    unsafe { log.writers().remove(slot) }
}

#[test]
fn a_hole_is_padded_and_the_others_carry_on() {
    let log = log(params(LogKind::Shared));
    let (mut reader, mut writer) = (tethered(&log), writer(&log));
    let dead = die_in_claim(&log, 5000);
    let count = fill(&mut writer, 100);
    assert_eq!(drain(&mut reader), []);
    rang(&log);
    assert_eq!(remove(&log, dead), PADDED);
    assert!(rang(&log));
    assert_eq!(drain(&mut reader).len(), count);
    assert!(writer.offer(b"").is_ok());
    assert_eq!(log.writers().add(), Ok(dead));
}

#[test]
fn no_pad_in_a_hole_crosses_a_page_of_a_network_log() {
    for wire_aligned in [false, true] {
        let log = log(LogParams { max_frame: 16 << 10, wire_aligned, ..params(LogKind::Shared) });
        let (mut reader, mut writer) = (tethered(&log), writer(&log));
        publish(&mut writer, 0..1, 48);
        let dead = die_in_claim(&log, 9000);
        let end = log.tail().position.0 as usize;
        publish(&mut writer, 2..3, 48);
        assert_eq!(remove(&log, dead), PADDED);
        assert_eq!(drain(&mut reader), [published(0..1, 48), published(2..3, 48)].concat());
        let hole = pads(&log).into_iter().filter(|pad| pad.len() > 32);
        assert!(hole.eq([if wire_aligned { 96 } else { 128 }..4096, 4096..8192, 8192..end]));
    }
}

#[test]
fn a_writer_that_left_in_good_order_needs_no_repair() {
    let log = log(params(LogKind::Shared));
    writer(&log).reserve_claim(8).unwrap();
    assert_eq!(remove(&log, WriterSlot(0)), CLEAN);
}

#[test]
fn nothing_is_taken_from_a_live_claim_on_either_side() {
    let log = log(params(LogKind::Shared));
    let (mut reader, mut before, mut after) = (tethered(&log), writer(&log), writer(&log));
    let first = before.claim(0).unwrap();
    let dead = die_in_claim(&log, 100);
    let last = after.claim(0).unwrap();
    assert_eq!(remove(&log, dead), Repair { done: false, holes: 0 });
    first.commit();
    assert_eq!(remove(&log, dead), PADDED);
    assert_eq!(drain(&mut reader), published(0..1, 0));
    last.commit();
    assert_eq!(drain(&mut reader), published(2..3, 0));
}

#[test]
fn a_reader_that_joined_between_two_holes_gets_past_them() {
    let exposed = Exposed::new(params(LogKind::Shared));
    let log = &exposed.log;
    let (mut early, mut writer) = (tethered(log), writer(log));
    let first = die_in_claim(log, 100);
    let mut between = tethered(log);
    let second = die_in_claim(log, 100);
    // It died straight after its fetch-add, with an earlier position still pinned.
    exposed.write(exposed.pin(second), 1);
    publish(&mut writer, 2..3, 8);
    assert!(!remove(log, first).done);
    assert_eq!((remove(log, second), remove(log, first)), (PADDED, CLEAN));
    assert_eq!(drain(&mut early), published(2..3, 8));
    assert_eq!(drain(&mut between), published(2..3, 8));
}

#[test]
fn a_term_is_sealed_for_a_writer_that_died_running_over_its_end() {
    let exposed = Exposed::new(params(LogKind::Shared));
    let log = &exposed.log;
    let (mut reader, mut writer) = (tethered(log), writer(log));
    publish(&mut writer, 0..1023, 8);
    // The pin and the fetch-add of a claim of one message and two lines.
    let dead = log.writers().add().unwrap();
    exposed.write(exposed.pin(dead), 1);
    exposed.write(exposed.trailer, exposed.read(exposed.trailer) + (1 << 31 | 2));
    assert_eq!(writer.offer(b""), Err(Refusal::BackPressure));
    assert_eq!(remove(log, dead), PADDED);
    let next = writer.offer(b"").unwrap().0;
    assert!(drain(&mut reader) == [published(0..1023, 8), published(next..next + 1, 0)].concat());
    assert!(next >= 1023);
}

#[test]
fn the_turn_to_open_a_term_is_taken_back_from_a_dead_writer() {
    let exposed = Exposed::new(params(LogKind::Shared));
    let mut writer = writer(&exposed.log);
    let dead = exposed.log.writers().add().unwrap();
    exposed.write(exposed.trailer + 256 + 8, u64::from(dead.0) + 1);
    assert_eq!(fill(&mut writer, 8), 1024);
    assert_eq!(remove(&exposed.log, dead), CLEAN);
    assert_eq!(writer.offer(b""), Ok(Sequence(1024)));
}
