//! The driver pads a dead writer's hole while a live writer goes on.

use loom::thread::spawn;
use termline_log::{LogKind, Role, Sequence, WriterSlot};
use termline_loom_tests::*;

#[test]
fn a_repair_takes_nothing_from_a_live_writer() {
    check(3, || {
        let log = log_with_terms(LogKind::Shared, 256);
        let (mut dead, mut live) = (writer(&log), writer(&log));
        let mut reader = reader(&log, Role::TETHERED);
        dead.reserve_claim(8).unwrap();
        // SAFETY: `dead` is dropped only when the model has checked everything.
        let remove = move || unsafe { log.writers().remove(WriterSlot(0)) };
        let thread = spawn(move || (remove(), remove));
        assert_eq!(live.offer(&1u64.to_le_bytes()), Ok(Sequence(1)));
        let (repair, remove) = thread.join().unwrap();
        assert!(repair.done || remove().done);
        assert_eq!(poll(&mut reader, 9), published(1..2));
    });
}
