//! The loops on a queue in memory, which the tests tamper with.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Tally, sink, source};
use crate::{Inbox, Pacing, Pattern, Result, Transport, Workload};

/// Hands back whatever it is sent.
#[derive(Default)]
struct Queue {
    messages: VecDeque<(usize, Vec<u8>)>,
    /// How long the first send takes.
    hiccup: Duration,
    inbox: Option<Inbox>,
}

impl Transport for Queue {
    fn try_send(&mut self, stream: usize, message: &[u8]) -> Result<bool> {
        std::thread::sleep(std::mem::take(&mut self.hiccup));
        self.messages.push_back((stream, message.into()));
        Ok(true)
    }

    fn poll(&mut self, limit: usize, mut handler: impl FnMut(usize, &[u8])) -> Result<()> {
        let count = limit.min(self.messages.len());
        self.messages.drain(..count).for_each(|(stream, message)| handler(stream, &message));
        Ok(())
    }

    fn inbox(&self) -> Option<&Inbox> {
        self.inbox.as_ref()
    }
}

/// Sends twelve messages, a mark, twelve more and three end marks, and receives what `tamper` leaves.
fn throughput(tamper: impl FnOnce(&mut VecDeque<(usize, Vec<u8>)>)) -> Result<Tally> {
    let pacing = Pacing { burst: 4, ..Pacing::default() };
    let workload = Workload {
        pattern: Pattern::Throughput { streams: 3, pacing },
        sizes: vec![8, 100],
        warm_up: Duration::ZERO,
        duration: Duration::ZERO,
    };
    let mut queue = Queue::default();
    assert_eq!(source(&mut queue, &workload)?.total, 24);
    tamper(&mut queue.messages);
    sink(&mut queue, &workload)
}

#[test]
fn the_warm_up_is_checked_but_not_measured() {
    let tally = throughput(|_| {}).unwrap();
    let outcome = tally.outcome.unwrap();
    assert_eq!((tally.total, outcome.messages, outcome.bytes), (24, 12, 648));
}

#[test]
fn a_lost_repeated_reordered_or_cut_message_fails_the_run() {
    for (result, complaint) in [
        (throughput(|queue| drop(queue.remove(4))), "stream 1 should have message 1"),
        (throughput(|queue| drop(queue.remove(24))), "stream 2 should have message 7"),
        (throughput(|queue| queue.push_front(queue[0].clone())), "stream 0 should have message 1"),
        (throughput(|queue| queue.swap(2, 5)), "stream 2 should have message 0"),
        (throughput(|queue| queue[1].1.truncate(99)), "99 bytes labelled as message 0 of 100"),
    ] {
        let error = result.unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
}

/// Sends four messages, a mark, four more and an end mark, and receives all but number `lost`.
fn blocking(by_callback: bool, lost: Option<usize>) -> Result<Tally> {
    let workload = Workload {
        pattern: Pattern::Blocking,
        sizes: vec![256 << 10],
        warm_up: Duration::ZERO,
        duration: Duration::ZERO,
    };
    let mut queue = Queue { inbox: by_callback.then(Inbox::default), ..Queue::default() };
    assert_eq!(source(&mut queue, &workload)?.total, 8);
    lost.and_then(|index| queue.messages.remove(index));
    std::thread::scope(|scope| {
        if let Some(inbox) = queue.inbox.clone() {
            let messages = std::mem::take(&mut queue.messages);
            scope.spawn(move || messages.iter().for_each(|(_, message)| inbox.deliver(message)));
        }
        sink(&mut queue, &workload)
    })
}

#[test]
fn blocking_traffic_is_checked_and_counted_alike_by_polls_and_callbacks() {
    for by_callback in [false, true] {
        let tally = blocking(by_callback, None).unwrap();
        let outcome = tally.outcome.unwrap();
        assert_eq!((tally.total, outcome.messages, outcome.bytes), (8, 4, 1 << 20));
        let error = blocking(by_callback, Some(8)).unwrap_err().to_string();
        assert!(error.contains("should have message 7"), "{error}");
    }
}

#[test]
fn a_stall_counts_against_every_message_that_was_due_during_it() {
    let workload = Workload {
        pattern: Pattern::FixedRate { rate: 1000 },
        sizes: vec![32],
        warm_up: Duration::from_millis(5),
        duration: Duration::from_millis(20),
    };
    let mut queue = Queue { hiccup: Duration::from_millis(50), ..Queue::default() };
    let outcome = source(&mut queue, &workload).unwrap().outcome.unwrap();
    assert_eq!(outcome.messages, 20);
    // The last message was due after 24 ms, and none left before 50.
    assert!(outcome.latency.unwrap().p50_ns >= 26_000_000, "{outcome:?}");
}
