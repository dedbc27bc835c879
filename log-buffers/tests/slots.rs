//! Who owns a slot, and how receivers are counted as they come and go.

mod common;

use common::*;
use termline_log::*;

#[test]
fn a_seat_is_taken_once_and_only_as_it_was_given() {
    let log = log(params(LogKind::Exclusive));
    let attach = |point| Reader::attach(log.clone(), point, false).err();
    let point = log.readers().add(Start::Live, Role::TETHERED).unwrap();
    assert_eq!(attach(JoinPoint { position: Position(64), ..point }), Some(JoinError::BadSlot));
    assert_eq!(attach(point), None);
    let _tap = Tap::attach(log.clone()).unwrap();
    log.remotes().add(Position(0), 1).unwrap();
    for slot in 0..4 {
        assert_eq!(attach(JoinPoint { slot: ReaderSlot(slot), ..point }), Some(JoinError::BadSlot));
    }
}

#[test]
fn the_calls_for_remote_slots_leave_local_readers_alone() {
    let log = log(params(LogKind::Exclusive));
    for role in [Role::TETHERED, Role::DROPPABLE, Role { awaited: true, ..Role::DROPPABLE }] {
        let slot = join(&log, Start::Live, role).slot();
        log.remotes().update(slot, Position(640), 5, Default::default());
        log.remotes().remove(slot);
        assert_eq!(log.readers().status(slot), Some((role, Position(0))));
    }
}

#[test]
fn a_log_takes_only_the_writers_of_its_kind() {
    let full = |limit| Err(JoinError::Full { role: "writers", limit });
    for (kind, limit) in [(LogKind::Exclusive, 1), (LogKind::Shared, MAX_WRITERS)] {
        let log = log(params(kind));
        let _writers: Vec<_> = (0..limit).map(|_| writer(&log)).collect();
        assert_eq!(log.writers().add(), full(limit));
        assert!(Writer::attach(log.clone(), WriterSlot(0), true).is_err());
        assert!(Writer::attach(log.clone(), WriterSlot(255), true).is_err());
        assert!(ImageWriter::attach(log).is_err());
    }
    let image = log(params(LogKind::Image));
    let _writer = ImageWriter::attach(image.clone()).unwrap();
    assert_eq!(image.writers().add(), full(0));
    assert!(ImageWriter::attach(image.clone()).is_err());
    assert!(Writer::attach(image, WriterSlot(0), true).is_err());
}

#[test]
fn reader_slots_run_out_and_come_back() {
    let log = log(params(LogKind::Exclusive));
    let mut readers: Vec<_> = (0..MAX_READERS).map(|_| tethered(&log)).collect();
    let full = JoinError::Full { role: "readers", limit: MAX_READERS };
    for _ in 0..1000 {
        assert_eq!(log.readers().add(Start::Live, Role::TETHERED), Err(full));
        leave(readers.remove(0));
        readers.push(tethered(&log));
    }
    assert_eq!(log.receivers().count(), MAX_READERS);
}

#[test]
fn a_tally_follows_progress_and_departures() {
    let log = log(params(LogKind::Exclusive));
    let (mut quick, idle, mut writer) = (tethered(&log), tethered(&log), writer(&log));
    let droppable = join(&log, Start::Live, Role::DROPPABLE);
    let remote = log.remotes().add(Position(0), 3).unwrap();
    publish(&mut writer, 0..2, 8);
    let end = writer.written().unwrap();
    let check = |pending, served| {
        assert_eq!(log.receivers().count_at(end), ReceiverCounts { pending, served })
    };
    check(5, 1);
    assert_eq!(quick.poll_held(9, |_| ()), 2);
    check(5, 1);
    quick.release();
    check(4, 2);
    assert_eq!(log.receivers().status().slowest, Some(Position(0)));
    log.remotes().update(remote, end, 2, Default::default());
    check(1, 4);
    assert_eq!(log.receivers().count(), 5);
    [quick, idle, droppable].into_iter().for_each(leave);
    log.remotes().remove(remote);
    check(0, 4);
    assert_eq!((log.receivers().count(), log.receivers().read_to()), (0, Some(end)));
}

#[test]
fn messages_left_unread_between_receivers_are_counted() {
    let log = log(params(LogKind::Exclusive));
    let (mut first, mut writer) = (tethered(&log), writer(&log));
    publish(&mut writer, 0..1, 8);
    drain(&mut first);
    leave(first);
    let second = tethered(&log);
    assert_eq!(writer.unread_gaps(), 0);
    publish(&mut writer, 1..2, 8);
    leave(second);
    let _third = tethered(&log);
    assert_eq!(writer.unread_gaps(), 1);
}

#[test]
fn a_gap_is_counted_when_the_later_receiver_leaves_first() {
    for (start, gaps) in [(Start::Live, 1), (Start::Earliest, 0)] {
        let log = log(params(LogKind::Exclusive));
        let (stalled, mut writer) = (tethered(&log), writer(&log));
        publish(&mut writer, 0..1, 8);
        let mut later = join(&log, start, Role::TETHERED);
        publish(&mut writer, 1..2, 8);
        drain(&mut later);
        [later, stalled].into_iter().for_each(leave);
        assert_eq!(writer.unread_gaps(), gaps);
    }
}

#[test]
fn a_remote_receiver_that_has_left_covers_only_what_it_had() {
    for (from, gaps) in [(128, 1), (0, 0)] {
        let log = log(params(LogKind::Exclusive));
        let (stalled, mut writer) = (log.remotes().add(Position(0), 1).unwrap(), writer(&log));
        publish(&mut writer, 0..10, 8);
        let missed = Missed::before(Position(from), 1);
        log.remotes()
            .note_departed(None, Departures { position: Position(640), receivers: 1, missed });
        log.remotes().add(Position(640), 1).unwrap();
        log.remotes().remove(stalled);
        assert_eq!(writer.unread_gaps(), gaps);
    }
}

#[test]
fn a_remote_receiver_that_resumes_counts_once() {
    let log = log(params(LogKind::Exclusive));
    let mut writer = writer(&log);
    let report =
        |slot, position| log.remotes().update(slot, Position(position), 1, Default::default());
    let [quitter, restarted] = [(); 2].map(|()| log.remotes().add(Position(0), 1).unwrap());
    [quitter, restarted].into_iter().for_each(|slot| report(slot, 0));
    publish(&mut writer, 0..10, 8);
    report(quitter, 128);
    report(restarted, 384);
    [quitter, restarted].into_iter().for_each(|slot| log.remotes().remove(slot));

    let taken = || [1, 2].map(|wanted| log.receivers().taken_by(wanted, Position(0)).0);
    let resumed = log.remotes().add(Position(256), 1).unwrap();
    report(resumed, 256);
    assert_eq!(taken(), [384, 128]);
    report(resumed, 640);
    assert_eq!(taken(), [640, 128]);

    // It leaves and comes back between two reports.
    let left = Departures { position: Position(640), receivers: 1, ..Default::default() };
    log.remotes().note_departed(Some(resumed), left);
    report(resumed, 640);
    assert_eq!(taken(), [640, 128]);
}
