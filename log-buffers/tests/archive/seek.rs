//! Starting from a sequence or a time.

use std::fs;

use proptest::prelude::*;
use termline_log::archive::{Entry, Mark, Seek, Timestamp};
use termline_log::{Position, Sequence};

use crate::support::*;

fn first_message(recording: &Recording, seek: Seek) -> Option<u64> {
    let mut reader = recording.reader(seek);
    loop {
        if let Entry::Message { message, .. } = reader.read().unwrap()? {
            return Some(message.sequence().0);
        }
    }
}

#[test]
fn every_sequence_is_found_in_sealed_and_open_terms() {
    let recording = Recording::new();
    let mut writer = recording.writer(200 << 10);
    append_to(&mut writer, 2500);
    writer.flush().unwrap();
    for sequence in 0..2503 {
        let found = first_message(&recording, Seek::Sequence(Sequence(sequence)));
        assert_eq!(found, (sequence < 2500).then_some(sequence));
    }
}

#[test]
fn a_start_past_the_end_is_waited_for() {
    let recording = Recording::new();
    let mut writer = recording.writer(SMALL_TERM);
    let mut reader = recording.reader(Seek::Sequence(Sequence(40)));
    for (end, expected) in [(0, 0..0), (20, 0..0), (40, 0..0), (50, 40..50)] {
        append_to(&mut writer, end);
        writer.flush().unwrap();
        assert_eq!(drain(&mut reader).messages, numbers(expected));
    }
}

#[test]
fn the_marks_just_before_a_sequence_come_with_it_across_terms() {
    let recording = Recording::new();
    let mut writer = recording.writer(SMALL_TERM);
    append_to(&mut writer, 3);
    let mark = Mark::SessionBegan { session: SESSION, first: Sequence(0) };
    (0..200).for_each(|_| writer.mark(mark, Timestamp(0)).unwrap());
    append_to(&mut writer, 5);
    writer.close().unwrap();
    let marks = |from| drain(&mut recording.reader(Seek::Sequence(Sequence(from)))).marks;
    assert_eq!((marks(3), marks(4)), (vec![(3, mark); 200], vec![]));
}

/// How much this thread has read from files, in KiB.
fn read_kib() -> u64 {
    let io = fs::read_to_string("/proc/thread-self/io").unwrap();
    io.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse::<u64>().unwrap() >> 10
}

#[test]
fn a_seek_touches_little_of_a_long_term_whether_open_or_sealed() {
    let recording = Recording::new();
    let mut writer = recording.writer(LARGE_TERM);
    for time in 0..24_000 {
        writer.append(&[1; 1024], SESSION, Position(0), Timestamp(time)).unwrap();
    }
    writer.flush().unwrap();
    let check = || {
        for seek in [Seek::Sequence(Sequence(23_000)), Seek::Time(Timestamp(23_000))] {
            let before = read_kib();
            let mut reader = recording.reader(seek);
            assert!(
                matches!(reader.read(), Ok(Some(Entry::Message { time, .. })) if time.0 == 23_000)
            );
            let read = read_kib() - before;
            assert!((1..1 << 10).contains(&read), "{seek:?} read {read} KiB");
        }
    };
    check();
    writer.close().unwrap();
    check();
}

proptest! {
    #![proptest_config(cases(16))]

    #[test]
    fn a_time_finds_the_first_message_at_or_after_it_whatever_the_clock_did(
        steps in prop::collection::vec(prop_oneof![30 => 0..10i64, 1 => -300..200i64], 1..400),
        term_length in prop_oneof![Just(50 << 10), Just(300 << 10), Just(LARGE_TERM)],
    ) {
        let recording = Recording::new();
        let mut writer = recording.writer(term_length);
        let times: Vec<i64> = steps.iter().scan(0, |now, step| { *now += step; Some(*now) }).collect();
        for &time in &times {
            writer.append(&[7; 5000], SESSION, Position(0), Timestamp(time)).unwrap();
        }
        writer.flush().unwrap();
        for wanted in times.iter().flat_map(|&time| [time, time + 1]).chain([i64::MIN, i64::MAX]) {
            let expected = times.iter().position(|&time| time >= wanted).map(|at| at as u64);
            prop_assert_eq!(first_message(&recording, Seek::Time(Timestamp(wanted))), expected);
        }
        let summary = recording.archive.summary(&recording.name).unwrap();
        prop_assert_eq!(summary.first_time, Some(Timestamp(times[0])));
        prop_assert_eq!(summary.latest_time, times.iter().max().map(|&time| Timestamp(time)));
    }
}
