//! Nodes of different releases rely on these bytes.

use super::circuit::{ProxyRecord, QueueState};
use crate::Reason;
use crate::control::{Answer, QueueCommand, QueueFacts, QueueKey, assert_bytes};

const ID: &[u8] = &[7, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const NAME: &[u8] = b"\x01\0\0\0q";

#[test]
fn commands_keep_their_bytes() {
    let create = QueueCommand::Create { name: Some("q".into()), term_length: 9, local_only: false };
    assert_bytes(create, &[&[0, 1], NAME, &9u64.to_le_bytes(), &[0]]);
    assert_bytes(QueueCommand::Find(QueueKey::Name("q".into())), &[&[1, 0], NAME]);
    assert_bytes(QueueCommand::Find(QueueKey::Id(7)), &[&[1, 1], ID]);
    assert_bytes(QueueCommand::Send(7), &[&[2], ID]);
    assert_bytes(QueueCommand::Receive(7), &[&[3], ID]);
    assert_bytes(QueueCommand::Flush(7), &[&[4], ID]);
    assert_bytes(QueueCommand::Destroy { id: 7, force: true }, &[&[5], ID, &[1]]);
}

#[test]
fn answers_keep_their_bytes() {
    assert_bytes(Answer::Done, &[&[0]]);
    assert_bytes(Answer::refused(Reason::NotFound, "q"), &[&[1, 6], NAME]);
    let facts = QueueFacts {
        id: 7,
        name: Some("q".into()),
        node: None,
        term_length: 9,
        flushed: true,
        senders: 2,
        receivers: 3,
        sent: 4,
        messages: 5,
        peak_messages: 6,
        waiters: 7,
        peak_waiters: 8,
        returned: 9,
    };
    let counts = [4, 5, 6, 7, 8, 9].map(u64::to_le_bytes).concat();
    let ends = [1, 2, 0, 0, 0, 3, 0, 0, 0];
    let parts = [&[12], ID, &[1], NAME, &[0], &9u64.to_le_bytes(), &ends, &counts];
    assert_bytes(Answer::Queue(facts.into()), &parts);
}

#[test]
fn records_keep_their_bytes() {
    assert_bytes(ProxyRecord::Message { redelivered: true }, &[&[0, 1]]);
    assert_bytes(ProxyRecord::Sync, &[&[1]]);
    let status = ProxyRecord::Status { accepted: 9, receivers: 3, state: QueueState::Flushed };
    assert_bytes(status, &[&[2], &9u64.to_le_bytes(), &[3, 0, 0, 0, 1]]);
    assert_bytes(ProxyRecord::Ask { released: 4, credit: 5 }, &[&[3, 4, 0, 0, 0, 5, 0, 0, 0]]);
    assert_bytes(ProxyRecord::Recall { released: 6 }, &[&[4, 6, 0, 0, 0]]);
    assert_bytes(ProxyRecord::Recalled, &[&[5]]);
    assert_bytes(ProxyRecord::Empty(QueueState::Destroyed), &[&[6, 2]]);
    assert_bytes(ProxyRecord::Close { released: 8 }, &[&[7, 8, 0, 0, 0]]);
    let counted = ProxyRecord::Counted { redelivered: true, deliveries: 3, limited: false };
    assert_bytes(counted, &[&[8, 1, 3, 0, 0, 0, 0]]);
    assert_bytes(ProxyRecord::Failed { released: 2 }, &[&[9, 2, 0, 0, 0]]);
}
