//! Journals with a false claim, each of which the audit must find.

use super::ledger::Ledger;
use crate::cast::STREAMS;
use crate::journal::Entry::{self, *};
use crate::message::Run;

const W: Run = Run(0, 0, 1);
const A: Run = Run(1, 0, 1);
const B: Run = Run(2, 0, 1);

fn report(name: &str, entries: impl IntoIterator<Item = Entry>) -> String {
    let mut ledger = Ledger::new(STREAMS.iter().find(|s| s.name == name).unwrap(), None);
    entries.into_iter().for_each(|entry| ledger.enter(entry));
    ledger.close(0).report(name)
}

#[test]
fn each_false_claim_is_found() {
    for (claim, rule) in [
        (Confirmed(W, 0..2, 2), "did not arrive"),
        (Whole(W, 0..2, 2), "lacks part of the run"),
        (Unsent(W, 1..9), "called unsent"),
        (Mute(W), "how far it got"),
        (Outlived(B, W), "lacks confirmed messages"),
    ] {
        let truth = || [Got(A, W, 0), Got(B, W, 0), Got(A, W, 1), Confirmed(W, 0..2, 1)];
        assert_eq!(report("pub-ipc", truth()), "");
        assert!(report("pub-ipc", truth().into_iter().chain([claim])).contains(rule), "{rule}");
    }
}

#[test]
fn a_queue_may_repeat_only_with_a_mark_and_lose_only_with_its_driver() {
    assert_eq!(report("queue", [Got(A, W, 0), GotAgain(B, W, 0)]), "");
    assert!(report("queue", [Got(A, W, 0), Got(B, W, 0)]).contains("not marked"));
    assert_eq!(report("queue", [Began(W), Confirmed(W, 0..1, 1), QueueLost]), "");
    assert!(report("queue", [QueueLost, Began(W), Confirmed(W, 0..1, 1)]).contains("not arrive"));
}

#[test]
fn members_that_disagree_on_the_total_order_are_found() {
    let entries = [Got(A, A, 0), Got(A, W, 0), Got(B, B, 0), Got(B, W, 0)];
    assert!(report("total-group", entries).contains("different orders"));
}
