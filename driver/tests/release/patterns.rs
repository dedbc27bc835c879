//! Uses of queues and groups, which the tests share.

use crate::support::{Host, Process, assert_same, numbered_lines};

const LINES: u64 = 300;

/// A queue's whole life, as seen by the commands of two hosts. `place` says where the queue is.
#[track_caller]
pub fn use_queue(sender: &Host, receiver: &Host, place: &[&str]) {
    let line = |action| [&["queue", action, "jobs"], place].concat();
    let jobs = numbered_lines("job ", 0..LINES);
    sender.run(&line("create")).success();
    sender.feed(&line("send"), &jobs).success();
    assert_eq!(crate::json(receiver, &line("stat"))["messages"], LINES);
    sender.run(&line("flush")).success();
    assert_same(receiver.run(&line("recv")).success(), jobs);
    sender.run(&[line("destroy"), vec!["--force"]].concat()).success();
}

/// Starts member `number` of a group of `members`, and gives it its lines.
pub fn join(host: &Host, order: &str, (number, members): (u64, u64), place: &[&str]) -> Process {
    let (count, members) = ((members * LINES).to_string(), members.to_string());
    let args = ["group", "chat", order, "--order", order, "--members", &members, "--count", &count];
    let mut member = host.spawn(&[&args, place].concat());
    member.write(numbered_lines(&format!("{number} "), 0..LINES));
    member
}

/// Checks that each member printed the lines of all, in the group's order.
#[track_caller]
pub fn assert_agreement(order: &str, members: Vec<Process>) {
    let printed = Vec::from_iter(members.into_iter().map(|member| member.finish().text()));
    for text in &printed {
        for prefix in (0..printed.len()).map(|number| format!("{number} ")) {
            let theirs = text.split_inclusive('\n').filter(|line| line.starts_with(&prefix));
            assert_same(String::from_iter(theirs), numbered_lines(&prefix, 0..LINES));
        }
        assert!(order != "total" || *text == printed[0], "the total orders differ");
    }
}

pub const ORDERS: [&str; 3] = ["fifo", "causal", "total"];
