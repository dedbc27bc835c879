//! Recordings whose driver is killed, and whose last file a power loss has torn.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use termline_client::{Client, Error, Sequence};
use termline_log::archive::{Archive, Entry, Mark, Seek};

use crate::record::{marks, status};
use crate::support::*;

/// The message with this number. Some span many pages, and some many datagrams.
fn message(number: u64) -> Vec<u8> {
    let longest = if number % 64 == 9 { 40_000 } else { 600 };
    noise(fastrand::Rng::with_seed(number).usize(..longest), number)
}

/// Checks that `tape` holds just the right messages from `from` on, and returns where they end.
#[track_caller]
fn checked_end(host: &Host, from: u64) -> u64 {
    let seek = Seek::Sequence(Sequence(from));
    let mut reader = Archive::new(host.archive()).reader(&"tape".parse().unwrap(), seek).unwrap();
    let mut next = from;
    while let Some(entry) = reader.read().unwrap() {
        if let Entry::Message { message: found, .. } = entry {
            assert!(*found == *message(next), "message {next} is wrong");
            next += 1;
        }
    }
    next
}

fn durable(host: &Host) -> u64 {
    Archive::new(host.archive()).summary(&"tape".parse().unwrap()).unwrap().durable.0
}

fn publish(host: &Host, numbers: Range<u64>) {
    let mut publication = host.client().publish("ipc", 1).unwrap();
    numbers.for_each(|number| _ = publication.send(&message(number), DEADLINE).unwrap());
    publication.flush(DEADLINE).unwrap();
}

/// Publishes from `next` on until that fails, and counts what is acknowledged.
fn publish_for_ever(client: &Client, mut next: u64, acknowledged: &AtomicU64) -> Result<(), Error> {
    let mut publication = client.publish("ipc", 1)?;
    loop {
        for _ in 0..fastrand::u32(1..40) {
            publication.send(&message(next), DEADLINE)?;
            next += 1;
        }
        publication.flush(DEADLINE)?;
        // Relaxed: it is read after this thread has been joined.
        acknowledged.store(next, Relaxed);
    }
}

#[test]
fn each_of_200_kills_leaves_an_exact_prefix_with_all_that_was_acknowledged() {
    let mut host = Host::start();
    let mut end = 0;
    for sync in ["always", "5ms"] {
        host.run(&["record", "start", "tape", "ipc", "--sync", sync]).success();
        let first = end;
        for round in 0..100 {
            let (client, acknowledged) = (host.client(), AtomicU64::new(0));
            thread::scope(|scope| {
                scope.spawn(|| publish_for_ever(&client, end, &acknowledged));
                // This picks the moment of the kill, and waits for nothing.
                thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
                let _ = host.stop_driver(Signal::KILL);
            });
            let acknowledged = acknowledged.into_inner();
            end = checked_end(&host, end);
            assert!(end >= acknowledged, "round {round}: {end} of {acknowledged} are there");
            assert!(sync != "always" || durable(&host) >= acknowledged, "round {round}");
            host.start_driver(&[]);
        }
        assert!(end > first, "no round recorded anything");
        host.run(&["record", "stop", "tape"]).success();
    }
    assert_eq!(checked_end(&host, 0), end);
}

#[test]
fn a_network_session_is_recorded_whole_through_kills_and_stops() {
    for shared in [false, true] {
        let channel = format!("udp://{}?term-length=256k", free_address());
        let (mut host, sender) = (Host::start(), Host::start());
        host.run(&["record", "start", "tape", &channel]).success();
        let options = termline_client::PublishOptions::new().shared(shared);
        let mut publication = sender.client().publish_with(&channel, 1, options).unwrap();
        let enough = AtomicBool::new(false);
        let sent = thread::scope(|scope| {
            let publisher = scope.spawn(|| {
                let mut next = 0;
                // Relaxed: the flag guards no data.
                while !enough.load(Relaxed) && next < 40_000 {
                    publication.send(&message(next), DEADLINE).unwrap();
                    next += 1;
                }
                next
            });
            for round in 0..12 {
                let before = status(&host).written;
                wait_until("progress", || {
                    status(&host).written > before || publisher.is_finished()
                });
                let _ = host.stop_driver(if round % 4 == 3 { Signal::TERM } else { Signal::KILL });
                host.start_driver(&[]);
            }
            enough.store(true, Relaxed);
            publisher.join().unwrap()
        });
        // A flush during a stop would rightly fail, because its receiver leaves.
        publication.wait_for_receivers(1, DEADLINE).unwrap();
        publication.flush(DEADLINE).unwrap();
        assert_eq!(checked_end(&host, 0), sent);
        assert!(!marks(&host).iter().any(|(_, mark)| matches!(mark, Mark::Gap(_))));
    }
}

fn newest_term(host: &Host) -> PathBuf {
    let files = fs::read_dir(host.archive().join("tape")).unwrap().map(|it| it.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|it| it == "term")).max().unwrap()
}

#[test]
fn a_last_file_cut_or_zeroed_anywhere_is_recovered_reported_and_recorded_on() {
    let mut host = Host::start();
    host.run(&["record", "start", "tape", "ipc", "--sync", "1h"]).success();
    let mut end = 0;
    for round in 0..40 {
        publish(&host, end..end + 30);
        host.client().sync_recording("tape").unwrap();
        let synced_length = fs::metadata(newest_term(&host)).unwrap().len() as usize;
        publish(&host, end + 30..end + 100);
        let _ = host.stop_driver(Signal::KILL);

        // A power loss spares what was synced. A failing disk does not.
        let (spared, zeroed) = (round % 4 < 2, round % 2 == 0);
        let mut bytes = fs::read(newest_term(&host)).unwrap();
        let (length, from) = (bytes.len(), if spared { synced_length } else { 0 });
        let offset = fastrand::usize(from..length - 1000);
        bytes.truncate(offset);
        bytes.resize(if zeroed { length } else { offset }, 0);
        fs::write(newest_term(&host), bytes).unwrap();

        host.start_driver(&[]);
        wait_until("the recorder", || status(&host).written > 0 || !spared);
        host.client().sync_recording("tape").unwrap();
        let (found, case) = (status(&host), format!("round {round}, offset {offset}"));
        assert!((end..end + 100).contains(&found.written), "{case}: {found:?}");
        assert_eq!(found.cut_durable_messages, (end + 30).saturating_sub(found.written), "{case}");
        assert!(!spared || found.cut_durable_messages == 0, "{case}");
        assert!(!zeroed || found.cut_bytes > 0, "{case}");
        if found.cut_bytes > 0 {
            let told = format!("a cut of {} torn bytes", found.cut_bytes);
            host.driver().wait_for_note(&told);
            assert!(host.run(&["stat"]).text().contains(&told), "{case}");
        }
        end = found.written;
    }
    publish(&host, end..end + 10);
    assert_eq!(checked_end(&host, 0), end + 10);
}
