//! Catching up and staying live.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use termline_log::archive::{ArchiveError, Entry, RecordingReader, Seek};

use crate::support::*;

fn follow_message(reader: &mut RecordingReader) -> u64 {
    loop {
        if let Entry::Message { message, .. } = reader.follow(DEADLINE).unwrap().unwrap() {
            assert_eq!(*message, payload(message.sequence().0));
            return message.sequence().0;
        }
    }
}

#[test]
fn followers_miss_and_repeat_nothing_across_terms_and_writers() {
    const COUNT: u64 = 6000;
    let recording = Recording::new();
    let mut writer = recording.writer(20 << 10);
    thread::scope(|scope| {
        for step in 0..COUNT / 10 {
            if step % 150 == 0 {
                let mut reader = recording.reader(Seek::Earliest);
                scope.spawn(move || {
                    (0..COUNT).for_each(|next| assert_eq!(follow_message(&mut reader), next));
                });
            }
            append_to(&mut writer, (step + 1) * 10);
            writer.flush().unwrap();
            if step % 40 == 0 {
                if step % 80 == 0 {
                    writer.close().unwrap()
                } else {
                    drop(writer)
                }
                writer = recording.writer(20 << 10);
            }
        }
    });
}

#[test]
fn a_follower_waits_out_a_torn_end_and_its_recovery() {
    let recording = Recording::crashed(0, 10);
    truncate(&recording.term(0), offset_of(0, 10) - 60);
    let mut reader = recording.reader(Seek::Earliest);
    assert_eq!(drain(&mut reader).messages, numbers(0..9));
    let mut writer = recording.writer(LARGE_TERM);
    append_to(&mut writer, 12);
    writer.flush().unwrap();
    let rest = drain(&mut reader);
    assert_eq!((rest.messages, rest.damage), (numbers(9..12), vec![]));
}

#[test]
fn a_write_wakes_a_follower_at_once() {
    let recording = Recording::new();
    let mut writer = recording.writer(LARGE_TERM);
    let mut reader = recording.reader(Seek::Earliest);
    let (seen, acknowledged) = mpsc::channel();
    let began = Instant::now();
    thread::scope(|scope| {
        scope.spawn(move || (0..500).for_each(|_| seen.send(follow_message(&mut reader)).unwrap()));
        // A follower that only looked once a second would miss the deadline.
        for sequence in 0..500 {
            append_to(&mut writer, sequence + 1);
            writer.flush().unwrap();
            let left = DEADLINE.saturating_sub(began.elapsed());
            assert_eq!(acknowledged.recv_timeout(left), Ok(sequence));
        }
    });
}

#[test]
fn an_idle_follower_sleeps() {
    /// How many reading system calls this thread has made; every look at the files makes some.
    fn reads() -> u64 {
        let io = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        io.lines().find_map(|line| line.strip_prefix("syscr: ")).unwrap().parse().unwrap()
    }
    let recording = Recording::crashed(3, 3);
    let mut reader = recording.reader(Seek::Earliest);
    drain(&mut reader);
    let (before, began, timeout) = (reads(), Instant::now(), Duration::from_millis(400));
    assert!(reader.follow(timeout).unwrap().is_none());
    assert!(began.elapsed() >= timeout);
    assert!(reads() - before < 20, "{} reads", reads() - before);
}

#[test]
fn a_follower_is_told_of_deletion_even_if_the_name_is_used_again() {
    let recording = Recording::closed(SMALL_TERM, 50);
    let second = recording.first_in(1);
    let mut reader = recording.reader(Seek::Earliest);
    assert_eq!(follow_message(&mut reader), 0);
    recording.archive.delete(&recording.name).unwrap();
    let mut writer = recording.writer(SMALL_TERM);
    append_to(&mut writer, 50);
    writer.close().unwrap();
    (1..second).for_each(|next| assert_eq!(follow_message(&mut reader), next));
    assert!(matches!(reader.follow(DEADLINE), Err(ArchiveError::NotFound { .. })));
}
