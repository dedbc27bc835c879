//! Writers and readers on real threads, which sleep on the bell whenever they cannot go on.

mod common;

use std::os::fd::OwnedFd;
use std::thread;
use std::time::{Duration, Instant};

use common::*;
use rustix::event::{Timespec, epoll};
use termline_log::*;

const MESSAGES: u64 = 40_000;

/// One thread's edge-triggered view of a bell.
struct Sleeper {
    set: OwnedFd,
    deadline: Instant,
}

impl Sleeper {
    fn new(log: &Log) -> Self {
        let set = epoll::create(epoll::CreateFlags::CLOEXEC).unwrap();
        let edge = epoll::EventFlags::IN | epoll::EventFlags::ET;
        epoll::add(&set, log.bell().unwrap(), epoll::EventData::new_u64(0), edge).unwrap();
        Self { set, deadline: Instant::now() + Duration::from_secs(120) }
    }

    /// Repeats `attempt`, which is told whether it must first ask for a ring.
    fn until<T>(&self, mut attempt: impl FnMut(bool) -> Option<T>) -> T {
        loop {
            if let Some(value) = attempt(false).or_else(|| attempt(true)) {
                return value;
            }
            let left = self.deadline.checked_duration_since(Instant::now()).expect("out of time");
            let mut events = [std::mem::MaybeUninit::uninit()];
            let woken =
                epoll::wait(&self.set, &mut events, Some(&Timespec::try_from(left).unwrap()));
            assert!(!woken.is_ok_and(|(events, _)| events.is_empty()), "a wake-up was lost");
        }
    }
}

/// Message `count` of writer `id`, which names both in its first eight bytes.
fn message(id: u64, count: u64, longest: usize) -> Vec<u8> {
    let length = if count % 4001 == 7 { longest } else { (count * 37 % 300) as usize };
    [&(id << 32 | count).to_le_bytes()[..], &payload(count + id, length)].concat()
}

fn write(mut writer: Writer, id: u64, longest: usize) {
    let sleeper = Sleeper::new(writer.log());
    for count in 0..MESSAGES {
        let bytes = message(id, count, longest);
        let parts = [&bytes[..]];
        if bytes.len() > writer.max_offer() {
            let mut streaming = writer.stream(&parts).unwrap();
            sleeper.until(|ask| {
                ask.then(|| streaming.writer().expect_room());
                streaming.resume().ok()
            });
        } else {
            sleeper.until(|ask| {
                ask.then(|| writer.expect_room());
                writer.offer(&bytes).ok()
            });
        }
    }
}

/// Checks up to `limit` items. Returns the number after the last, and each message's name.
fn read(reader: &mut Reader, limit: usize, longest: usize) -> (Option<u64>, Vec<u64>) {
    let sleeper = Sleeper::new(reader.log());
    let (mut next, mut names) = (None::<u64>, Vec::new());
    for _ in 0..limit {
        sleeper.until(|ask| {
            ask.then(|| reader.log().expect_commit());
            reader.advance().then_some(())
        });
        match reader.current().unwrap() {
            Item::Message(got) => {
                let name = u64::from_le_bytes(got[..8].try_into().unwrap());
                assert!(*got == *message(name >> 32, name & 0xffff_ffff, longest));
                assert_eq!(got.sequence().0, next.unwrap_or(got.sequence().0));
                next = Some(got.sequence().0 + 1);
                names.push(name);
            }
            Item::Loss(loss) => next = Some(next.unwrap_or(0) + loss.messages.unwrap()),
            Item::End(_) => break,
        }
    }
    (next, names)
}

fn stress(kind: LogKind, writers: u64, longest: usize) {
    let log = &log(datagram_params(kind));
    let total = writers * MESSAGES;
    let [first, second, droppable] = thread::scope(|scope| {
        let readers = [Role::TETHERED, Role::TETHERED, Role::DROPPABLE].map(|role| {
            let mut reader = join(log, Start::Live, role);
            scope.spawn(move || read(&mut reader, usize::MAX, longest))
        });
        let spawn = |id| scope.spawn(move || write(writer(log), id, longest));
        let writers: Vec<_> = (0..writers).map(spawn).collect();
        scope.spawn(move || {
            for start in [Start::Earliest, Start::Live].repeat(200) {
                let mut reader = join(log, start, Role::TETHERED);
                read(&mut reader, 100, longest);
                leave(reader);
            }
        });
        writers.into_iter().for_each(|writer| writer.join().unwrap());
        log.end(EndReason::Closed);
        readers.map(|reader| reader.join().unwrap())
    });
    assert!(first == second, "the readers saw different orders");
    assert_eq!((first.0, droppable.0), (Some(total), Some(total)));
    for id in 0..writers {
        let own = first.1.iter().filter(|&name| name >> 32 == id);
        assert!(own.copied().eq((0..MESSAGES).map(|count| id << 32 | count)));
    }
}

#[test]
fn one_writer_streams_to_readers_that_come_and_go() {
    stress(LogKind::Exclusive, 1, 9 * TERM);
}

#[test]
fn four_writers_give_every_reader_one_order() {
    stress(LogKind::Shared, 4, TERM / 3);
}
