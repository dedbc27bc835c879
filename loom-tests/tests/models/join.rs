//! A reader joins while a writer, which checks no reader inside its open term, keeps writing.

use loom::thread::spawn;
use termline_log::{JoinError, LogKind, Reader, Role, Sequence, Start};
use termline_loom_tests::*;

/// The writer has one line left in its open term, and then reuses the oldest term.
fn join(kind: LogKind, start: Start) {
    check(2, move || {
        let log = log(kind);
        let mut writer = writer(&log);
        publish(&mut writer, 0..FULL - 1);
        let thread = spawn(move || {
            let point = log.readers().add(start, Role::TETHERED)?;
            let mut reader = Reader::attach(log, point, false)?;
            Ok::<_, JoinError>((poll(&mut reader, 1), reader))
        });
        publish(&mut writer, FULL - 1..FULL);
        let end = FULL + u64::from(writer.offer(&FULL.to_le_bytes()).is_ok());
        match thread.join().unwrap() {
            Ok((mut got, mut reader)) => {
                got.extend(poll(&mut reader, 99));
                let first = end - got.len() as u64;
                assert_eq!(got, published(first..end));
                match start {
                    Start::Earliest => assert!(first == 0 || first == 2),
                    Start::Sequence(wanted) => assert_eq!(first, wanted.0),
                    _ => assert!(first >= FULL - 1),
                }
            }
            Err(error) => {
                assert_eq!(error, JoinError::Gone { wanted: Sequence(1), earliest: Sequence(2) });
            }
        }
    });
}

const STARTS: [Start; 3] = [Start::Earliest, Start::Sequence(Sequence(1)), Start::Live];

#[test]
fn a_reader_joins_an_exclusive_log() {
    STARTS.into_iter().for_each(|start| join(LogKind::Exclusive, start));
}

#[test]
fn a_reader_joins_a_shared_log() {
    STARTS.into_iter().for_each(|start| join(LogKind::Shared, start));
}
