//! No wake-up is lost. A lost wake-up would leave the sleeper waiting, and loom would report a
//! deadlock.

use loom::thread::spawn;
use termline_log::{Barriers, LogKind, Reader, Role, Sequence, Writer};
use termline_loom_tests::*;

fn offer(writer: &mut Writer) -> Option<Sequence> {
    writer.offer(&[0; 8]).ok()
}

/// Between the two commits the writer may go back to its relaxed mode.
fn park_against_commit(barriers: Barriers) {
    for kind in [LogKind::Exclusive, LogKind::Shared] {
        check(3, move || {
            let log = log_with_terms(kind, 256);
            barriers.select();
            let (mut reader, mut writer) = (reader(&log, Role::TETHERED), writer(&log));
            log.expect_commit();
            publish(&mut writer, 0..1);
            assert_eq!(poll(&mut reader, 1), published(0..1));
            let heard = rings(&log);
            let thread = spawn(move || publish(&mut writer, 1..3));
            let both = |(reader, arrived): &mut (Reader, usize)| {
                *arrived += reader.poll_held(2, |_| ());
                (*arrived == 2).then_some(())
            };
            block_on((&log, heard), &mut (reader, 0), |_| log.expect_commit(), both);
            thread.join().unwrap();
        });
    }
}

#[test]
fn a_parked_reader_is_woken_through_the_asymmetric_barrier() {
    park_against_commit(Barriers::Fences);
}

#[test]
fn a_parked_reader_is_woken_where_there_is_no_membarrier() {
    park_against_commit(Barriers::Unavailable);
}

#[test]
fn a_blocked_writer_is_woken_by_the_readers_progress() {
    for kind in [LogKind::Exclusive, LogKind::Shared] {
        check(3, move || {
            let log = log(kind);
            Barriers::Unavailable.select();
            let (mut reader, mut writer) = (reader(&log, Role::TETHERED), writer(&log));
            publish(&mut writer, 0..FULL);
            let heard = rings(&log);
            let thread = spawn(move || [poll(&mut reader, 2), poll(&mut reader, 1)].concat());
            assert_eq!(block_on((&log, heard), &mut writer, Writer::expect_room, offer).0, FULL);
            assert_eq!(thread.join().unwrap(), published(0..3));
        });
    }
}

#[test]
fn a_writer_is_woken_when_another_has_opened_the_term() {
    check(2, || {
        let log = log(LogKind::Shared);
        Barriers::Unavailable.select();
        let (mut first, mut second) = (writer(&log), writer(&log));
        publish(&mut first, 0..2);
        let heard = rings(&log);
        let send = move |writer: &mut Writer| {
            block_on((&writer.log().clone(), heard), writer, Writer::expect_room, offer).0
        };
        let thread = spawn(move || send(&mut first));
        let sequences = [send(&mut second), thread.join().unwrap()];
        assert!(sequences == [2, 3] || sequences == [3, 2]);
    });
}

#[test]
fn a_flush_is_woken_although_the_reader_that_it_asks_has_just_arrived() {
    check(3, || {
        let log = log(LogKind::Exclusive);
        let mut readers = [(); 2].map(|()| reader(&log, Role::TETHERED));
        let mut writer = writer(&log);
        publish(&mut writer, 0..1);
        let (heard, end) = (rings(&log), writer.written().unwrap());
        let thread = spawn(move || readers.each_mut().map(|reader| poll(reader, 1)).concat());
        let served =
            |_: &mut Writer| Some(log.receivers().count_at(end)).filter(|tally| tally.pending == 0);
        assert_eq!(block_on((&log, heard), &mut writer, Writer::expect_delivery, served).served, 2);
        assert_eq!(thread.join().unwrap().len(), 2);
    });
}

#[test]
fn a_flush_is_woken_by_delivery() {
    check(3, || {
        let log = log(LogKind::Exclusive);
        let (mut reader, mut writer) = (reader(&log, Role::TETHERED), writer(&log));
        publish(&mut writer, 0..1);
        let (heard, end) = (rings(&log), writer.written().unwrap());
        let thread = spawn(move || poll(&mut reader, 1));
        let served =
            |_: &mut Writer| Some(log.receivers().count_at(end)).filter(|tally| tally.pending == 0);
        assert_eq!(block_on((&log, heard), &mut writer, Writer::expect_delivery, served).served, 1);
        assert_eq!(thread.join().unwrap(), published(0..1));
    });
}
