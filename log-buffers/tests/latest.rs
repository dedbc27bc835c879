//! The reader of only the newest message of each name.

mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use common::topic::*;
use common::*;
use proptest::prelude::*;
use termline_log::*;

thread_local!(static LARGEST_ALLOCATION: Cell<usize> = const { Cell::new(0) });

struct Watched;

// SAFETY: every call is passed on to the system's allocator.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST_ALLOCATION.set(LARGEST_ALLOCATION.get().max(layout.size()));
        // SAFETY: passed on from the caller.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: passed on from the caller.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Watched = Watched;

/// The last message of each name, in order.
fn newest<'a>(messages: impl Iterator<Item = &'a Named>) -> Vec<Named> {
    let last = HashMap::<_, _>::from_iter(messages.map(|message| (&message.name, message)));
    let mut last = Vec::from_iter(last.into_values().cloned());
    last.sort_by_key(|message| message.sequence);
    last
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn each_round_is_the_last_of_each_name_that_is_still_in_the_log(
        (kind, max_frame) in shapes(),
        (pattern, wanted) in prop::sample::select(&[("0", None), ("**", None), ("**", Some("0"))][..]),
        stamped: bool,
        bursts in prop::collection::vec(
            (0..6usize, prop_oneof![1..4usize, 1..200usize], prop_oneof![0..40usize, 0..4000usize], any::<bool>()),
            1..24,
        ),
    ) {
        let mut session = Session::new(kind, max_frame, Declaration { stamped, ..declare(pattern) });
        let mut reader = session.latest(wanted);
        // This reader learns where each message starts.
        let mut witness = session.reader(Role::TETHERED, None);
        let (mut unread, mut published, mut accounted) = (Vec::new(), 0, 0);
        let last = bursts.len() - 1;
        for (index, (name, count, length, reads)) in bursts.into_iter().enumerate() {
            let name = if pattern == "0" { "0".into() } else { name.to_string().repeat(1 + 50 * name) };
            for _ in 0..count {
                let message = session.send(&name, length);
                witness.poll(1, |item| {
                    if let Item::Message(seen) = item {
                        unread.push((seen.position(), message.clone()));
                    }
                });
            }
            published += count as u64;
            if reads || index == last {
                unread.retain(|(position, _)| *position >= session.log.floor());
                let is_wanted = |it: &&Named| wanted.is_none_or(|name| it.name == name);
                let kept = unread.iter().map(|(_, message)| message);
                let got = take(&mut reader, usize::MAX, count % 2 == 0);
                prop_assert_eq!(&got, &newest(kept.clone().filter(is_wanted)));
                accounted += (got.len() + kept.filter(|it| !is_wanted(it)).count()) as u64;
                prop_assert_eq!(accounted + reader.skipped(), published);
                unread.clear();
            }
        }
        session.log.end(EndReason::Closed);
        prop_assert_eq!(drain(&mut reader), [Got::End(EndReason::Closed)]);
        prop_assert_eq!(accounted + reader.skipped(), published);
    }
}

#[test]
fn what_is_skipped_is_not_copied() {
    for (kind, pattern) in KINDS.into_iter().flat_map(|kind| [(kind, "a"), (kind, "**")]) {
        let mut session = Session::new(kind, 16 << 10, declare(pattern));
        let mut reader = session.latest(None);
        let last = [9000, 30_000, 9000, 8].map(|length| session.send("a", length))[3].clone();
        LARGEST_ALLOCATION.set(0);
        let got = take_all(&mut reader);
        assert!(LARGEST_ALLOCATION.get() < 2000, "a buffer of {}", LARGEST_ALLOCATION.get());
        assert_eq!((got, reader.skipped()), (vec![last], 3));
    }
}

/// Writes a message of five logs' length. A tethered reader paces it, and `between` runs at each pause.
fn stream(session: &mut Session, name: &str, mut between: impl FnMut()) -> Named {
    let mut pacer = session.reader(Role::TETHERED, None);
    let sequence = session.log.tail().sequence.0;
    let payload = payload(sequence, 20 * TERM);
    session.writer.set_topic(name).transpose().unwrap();
    let parts = [&payload[..]];
    let mut streaming = session.writer.stream(&parts).unwrap();
    while streaming.resume().is_err() {
        between();
        assert_eq!(take_all(&mut pacer), []);
    }
    leave(pacer);
    Named { sequence, name: name.into(), payload }
}

#[test]
fn a_message_longer_than_the_log_reaches_a_reader_that_keeps_up() {
    for (pattern, max_frame) in [("a", TERM), ("**", TERM), ("**", 64)] {
        let mut session = Session::new(LogKind::Exclusive, max_frame, declare(pattern));
        let (mut keen, mut late, mut got) = (session.latest(None), session.latest(None), vec![]);
        let mut sent = vec![session.send("a", 8)];
        for _ in 0..2 {
            sent.push(stream(&mut session, "a", || got.extend(take_all(&mut keen))));
            got.extend(take_all(&mut keen));
        }
        assert!(got == sent && keen.skipped() == 0);

        // A reader that is behind gets no part of such a message, and counts it.
        assert_eq!(take_all(&mut late), []);
        let last = session.send("a", 8);
        assert_eq!((take_all(&mut late), late.skipped()), (vec![last], 3));
    }
}

#[test]
fn the_start_of_an_abandoned_message_is_thrown_away() {
    let mut session = Session::new(LogKind::Exclusive, TERM, declare("a"));
    let (mut reader, pacer) = (session.latest(None), tethered(&session.log));
    assert!(session.writer.stream(&[&vec![1; 9 * TERM]]).unwrap().resume().is_err());
    assert_eq!(take_all(&mut reader), []);
    leave(pacer);
    let next = session.send("a", 100);
    assert_eq!((take_all(&mut reader), reader.skipped()), (vec![next], 0));
}

#[test]
fn a_feeds_own_skips_are_counted_too() {
    let feed = Some(Feed { session: SessionId(5), is_snapshot: false });
    let mut session = Session::new(LogKind::Exclusive, 64, Declaration { feed, ..declare("**") });
    let mut reader = session.latest(None);
    for (sequence, skipped) in [(Sequence(4), 4), (Sequence(9), 8)] {
        let forwarded = Forwarded { name: "a", sent: Some(1), sequence, skipped, retained: false };
        session.writer.set_forwarded(forwarded);
        session.writer.offer(b"x").unwrap();
    }
    let last = Named { sequence: 9, name: "a".into(), payload: b"x".into() };
    assert_eq!((take_all(&mut reader), reader.skipped()), (vec![last], 9));
}

#[test]
fn messages_before_a_damaged_frame_are_delivered() {
    let exposed = Exposed::new(params(LogKind::Exclusive));
    let mut session = Session::on(exposed.log.clone(), declare("**"));
    let mut reader = session.latest(None);
    let [first, ..] = ["a", "b"].map(|name| session.send(name, 8));
    exposed.write(64, u64::MAX);
    assert_eq!(drain(&mut reader), [Got::Message(0, first.payload), Got::End(EndReason::Corrupt)]);
}

/// The writer stops only when the reader has had enough, and is never refused.
fn race(kind: LogKind, pattern: &str, length: usize) {
    let mut session = Session::new(kind, 1408, declare(pattern));
    let (mut reader, log) = (session.latest(None), session.log.clone());
    let names = Vec::from_iter((0..997).map(|number| format!("{number}")));
    let names = if pattern == "0" { &names[..1] } else { &names[..] };
    let name_of = |sequence: u64| &names[sequence as usize % names.len()];
    let bodies = Vec::from_iter((0..251).map(|seed| payload(seed, length)));
    let body_of = |sequence: u64| &bodies[sequence as usize % bodies.len()];
    let (enough, deadline) = (AtomicBool::new(false), Instant::now() + Duration::from_secs(60));
    let mut delivered: Vec<u64> = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for sequence in (0..).take_while(|_| !enough.load(Relaxed)) {
                session.writer.set_topic(name_of(sequence)).transpose().unwrap();
                assert_eq!(session.writer.offer(body_of(sequence)), Ok(Sequence(sequence)));
                assert!(sequence % 4096 != 0 || Instant::now() < deadline);
            }
            log.end(EndReason::Closed);
        });
        while !reader.is_finished() {
            reader.poll(1000, |item| match item {
                Item::Message(message) => {
                    let sequence = message.sequence().0;
                    assert!(delivered.last() < Some(&sequence));
                    assert_eq!(message.topic(), Some(name_of(sequence).as_str()));
                    assert!(message.payload() == body_of(sequence), "message {sequence} is torn");
                    delivered.push(sequence);
                    let laps = log.tail().position.0 / (4 * TERM as u64);
                    enough.store(delivered.len() >= 10 && laps >= 50, Relaxed);
                }
                other => assert!(matches!(other, Item::End(EndReason::Closed)), "{other:?}"),
            });
            assert!(Instant::now() < deadline, "only {} messages came", delivered.len());
        }
    });
    let published = log.tail().sequence.0;
    assert_eq!(delivered.len() as u64 + reader.skipped(), published);
    // These are in the last three terms, and each is the last of its name.
    let kept = names.len().min(2 * TERM / (length + 200)) as u64;
    assert!(delivered.ends_with(&Vec::from_iter(published - kept..published)));
}

#[test]
fn a_writer_at_full_speed_neither_starves_the_reader_nor_tears_a_message() {
    for kind in PUBLISHED {
        for (pattern, length) in
            [("0", 8), ("0", 20_000), ("**", 8), ("**", 40), ("**", 1000), ("**", 5000)]
        {
            race(kind, pattern, length);
        }
    }
}
