//! Four sending and four receiving processes on one queue, and an audit of what they took.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use termline_client::{Client, Error, Queue, QueueError};

use crate::role::{cast, hold};
use crate::support::{DEADLINE, Host, Signal, wait_until};

const SENDERS: u32 = 4;
/// How many messages a receiver that is to be killed takes at most.
const QUOTA: u32 = 500;

/// The script of a test that runs a crowd.
pub fn script(client: Client, words: &[&str]) {
    let &[role, address, argument, count] = words else { panic!("{words:?}") };
    let queue = Queue::open(&client, &address.parse().unwrap()).unwrap();
    let count: u32 = count.parse().unwrap();
    if role == "send" {
        let (mut sender, first) = (queue.sender().unwrap(), argument.parse::<u32>().unwrap());
        (first..first + count).for_each(|n| sender.send(&n.to_le_bytes(), DEADLINE).unwrap());
        return sender.flush(DEADLINE).unwrap();
    }
    let mut receiver = queue.receiver_with_prefetch(role.parse().unwrap()).unwrap();
    let mut journal = File::create(argument).unwrap();
    for taken in 0.. {
        let message = match receiver.recv(Duration::MAX) {
            Err(Error::Queue(QueueError::Flushed)) => return,
            message => message.unwrap(),
        };
        if taken == count {
            hold("holding");
        }
        let number = u32::from_le_bytes(message[..].try_into().unwrap());
        // Four bytes cannot straddle two pages, so a kill cannot cut the entry short.
        let entry = number << 1 | u32::from(message.is_redelivered());
        journal.write_all(&entry.to_le_bytes()).unwrap();
    }
}

/// Passes `total` messages from processes on `from`, through a new queue on `home`, to processes on
/// `to`. Before those, `rounds` times four receivers are killed.
pub fn pass(total: u32, [from, home, to]: [&Host; 3], rounds: u32) {
    let queue = Queue::create(&home.client(), "jobs").unwrap();
    let (address, each) = (queue.address().to_string(), total / SENDERS);
    let send = |n: u32| cast(from, &["send", &address, &(n * each).to_string(), &each.to_string()]);
    let senders = Vec::from_iter((0..SENDERS).map(send));
    let mut journals = Vec::new();
    let mut receive = |prefetch: &str, quota: u32| {
        let path = to.root().join(format!("journal-{}", journals.len()));
        journals.push(path.clone());
        (cast(to, &[prefetch, &address, path.to_str().unwrap(), &quota.to_string()]), path)
    };

    for _ in 0..rounds {
        let victims = ["1", "1", "64", "64"].map(|prefetch| receive(prefetch, QUOTA));
        for (n, (victim, path)) in victims.into_iter().enumerate() {
            // Half die wherever they are, and half with a message that they have not written down.
            if n % 2 == 0 {
                wait_until("a first message", || fs::metadata(&path).is_ok_and(|it| it.len() > 0));
            } else {
                victim.wait_for_note("holding");
            }
            victim.signal(Signal::KILL);
        }
        wait_until("the dead to be noticed", || queue.stats().unwrap().receivers == 0);
    }
    let receivers = ["1", "64", "1024", "1024"].map(|prefetch| receive(prefetch, u32::MAX).0);
    senders.into_iter().for_each(|sender| drop(sender.finish().success()));
    queue.flush().unwrap();
    receivers.into_iter().for_each(|receiver| drop(receiver.finish().success()));

    let mut copies = vec![(0, 0); total as usize];
    for journal in journals {
        let mut next = [0; SENDERS as usize];
        for entry in
            fs::read(journal).unwrap().as_chunks().0.iter().copied().map(u32::from_le_bytes)
        {
            let number = entry >> 1;
            let (fresh, marked) = &mut copies[number as usize];
            if entry & 1 == 1 {
                *marked += 1;
                continue;
            }
            *fresh += 1;
            let next = &mut next[(number / each) as usize];
            assert!(number >= *next, "{number} is out of order");
            *next = number + 1;
        }
    }
    // A receiver on another node that is kept from running has its messages recalled, and marked.
    let allowed = |&(fresh, marked): &(u32, u32)| match rounds {
        0 => fresh + marked == 1,
        _ => fresh <= 1 && fresh + marked >= 1,
    };
    let wrong = copies.iter().enumerate().find(|(_, copies)| !allowed(copies));
    assert_eq!(wrong, None, "a message, with its fresh and its marked copies");
    let (stats, marked) = (queue.stats().unwrap(), copies.iter().map(|it| u64::from(it.1)).sum());
    assert!((u64::from(rounds)..=stats.returned).contains(&marked), "{marked}, {stats:?}");
    assert_eq!((stats.sent, stats.messages), (total.into(), 0));
}
