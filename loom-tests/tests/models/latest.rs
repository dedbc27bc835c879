//! A reader of the newest messages gets none that is torn, and misses none that is the last.

use loom::thread::spawn;
use termline_log::{Declaration, LogKind, Role};
use termline_loom_tests::*;

/// The numbers of the messages in `got`, which must be intact and rising.
fn numbers(got: &[Got]) -> Vec<u64> {
    let numbers = Vec::from_iter(got.iter().map(|&item| match item {
        Got::Message(sequence, word) if word == sequence => sequence,
        other => panic!("{other:?}"),
    }));
    assert!(numbers.is_sorted_by(|a, b| a < b), "{numbers:?}");
    numbers
}

#[test]
fn a_candidate_that_is_overwritten_counts_as_skipped() {
    for kind in [LogKind::Exclusive, LogKind::Shared] {
        check(1, move || {
            let (log, declared) = (log(kind), Declaration::new("**".parse().unwrap()));
            let mut reader = reader(&log, Role::DROPPABLE);
            let mut writer = writer(&log).of_topic(&declared);
            reader.set_topic(declared.into(), None);
            reader.set_latest();
            let mut send = |name, sequences| {
                writer.set_topic(name).unwrap().unwrap();
                publish(&mut writer, sequences);
            };
            send("doomed", 0..1);
            send("busy", 1..2);
            send("quiet", 2..3);
            send("busy", 3..FULL);
            let thread = spawn(move || (poll(&mut reader, 1), reader));
            send("busy", FULL..FULL + 1);
            let (mut got, mut reader) = thread.join().unwrap();
            got.extend(poll(&mut reader, 99));
            let numbers = numbers(&got);
            assert!(numbers.contains(&2) && numbers.last() == Some(&FULL), "{numbers:?}");
            assert_eq!(numbers.len() as u64 + reader.skipped(), FULL + 1);
        });
    }
}
