//! Receiving from a queue on another node.
//!
//! The proxy takes one message for each credit, and holds the message until its release comes back.
//! Credit can outlast the call that granted it, so a thread recalls the credit of an idle receiver.

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use termline_log::Log;

use super::link::{Link, Record, RouteProbe, State};
use crate::control::QueueCommand;
use crate::stream::wait::{Sleeper, lock};
use crate::{Error, Queue};

/// A receiver that is unused for one or two ticks counts as idle.
const TICK: Duration = Duration::from_millis(250);
/// How long a poll waits for the proxy's answer, and how long a drop waits for the proxy to close.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct RemoteReceiver {
    account: Arc<Mutex<Account>>,
    keeper: Option<JoinHandle<()>>,
    incoming: Log,
    /// The last message taken.
    newest: (Vec<u8>, bool),
}

/// The flow control between the receiver and its proxy.
struct Account {
    link: Link,
    timeout: Duration,
    prefetch: u32,
    /// The credit granted, less the messages that the application has received for it.
    outstanding: u32,
    /// The releases that have not been reported to the proxy.
    released: u32,
    /// The recalls that the proxy has not answered. Messages are skipped until it has answered all.
    recalls: u32,
    /// The state in the proxy's last `Empty`, unless there has been a message or an `Ask` since.
    empty: Option<State>,
    heard: Instant,
    /// A record could not be sent, so later records would refer to the wrong messages.
    broken: bool,
    holding: bool,
    waiting: bool,
    keeper: Keeper,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Keeper {
    /// The receiver has been used since the last tick.
    Used,
    Unused,
    /// The idle thread has nothing to do until the receiver is used again.
    Parked,
    Dismissed,
}

impl RemoteReceiver {
    pub fn open(queue: &Queue, node: &str, prefetch: usize) -> Result<Self, Error> {
        let link = Link::call(&queue.client, node, &QueueCommand::Receive(queue.id().0), 64 << 10)?;
        let incoming = link.incoming.clone();
        let account = Arc::new(Mutex::new(Account {
            link,
            timeout: queue.client.options().timeout,
            prefetch: prefetch as u32,
            outstanding: 0,
            released: 0,
            recalls: 0,
            empty: None,
            heard: Instant::now(),
            broken: false,
            holding: false,
            waiting: false,
            keeper: Keeper::Unused,
        }));
        let shared = Arc::clone(&account);
        let keeper =
            thread::Builder::new().name("termline-queue".into()).spawn(move || keep(&shared));
        let keeper = keeper.map_err(|error| Error::io("start a receiver's thread", error))?;
        Ok(Self { account, keeper: Some(keeper), incoming, newest: (Vec::new(), false) })
    }

    pub fn take(&mut self) -> Result<bool, Error> {
        use_account(&self.account, &self.keeper).take(&mut self.newest)
    }

    /// As `take`, but gives the proxy time to say whether there is a message.
    pub fn poll(&mut self, sleeper: &mut Sleeper) -> Result<bool, Error> {
        // The lock is kept during the wait, so that the credit is not recalled.
        let mut account = use_account(&self.account, &self.keeper);
        if account.take(&mut self.newest)? {
            return Ok(true);
        }
        let left = ANSWER_TIMEOUT.saturating_sub(account.heard.elapsed());
        if account.empty.is_some() || left.is_zero() {
            return Ok(false);
        }
        let answer = sleeper.until(left, |sleeper, arm| {
            if arm {
                self.incoming.expect_commit();
                sleeper.watch(self.incoming.bell())?;
            }
            let taken = account.take(&mut self.newest)?;
            Ok((taken || account.empty.is_some()).then_some(taken))
        });
        match answer {
            Err(Error::Interrupted) => Ok(false),
            answer => Ok(answer? == Some(true)),
        }
    }

    pub fn newest(&self) -> (&[u8], bool) {
        (&self.newest.0, self.newest.1)
    }

    pub fn release(&mut self) {
        let mut account = self.account();
        (account.holding, account.released) = (false, account.released + 1);
        if account.outstanding == 0 {
            account.report();
        }
    }

    pub fn give_back(&mut self) {
        self.account().recall();
    }

    pub fn set_waiting(&self, waiting: bool) {
        self.account().waiting = waiting;
    }

    pub fn route_probe(&self) -> RouteProbe {
        lock(&self.account).link.route_probe()
    }

    pub fn log(&self) -> &Log {
        &self.incoming
    }

    fn account(&self) -> MutexGuard<'_, Account> {
        use_account(&self.account, &self.keeper)
    }
}

fn use_account<'a>(
    account: &'a Mutex<Account>,
    keeper: &Option<JoinHandle<()>>,
) -> MutexGuard<'a, Account> {
    let mut account = lock(account);
    if mem::replace(&mut account.keeper, Keeper::Used) == Keeper::Parked {
        keeper.iter().for_each(|keeper| keeper.thread().unpark());
    }
    account
}

impl Drop for RemoteReceiver {
    fn drop(&mut self) {
        lock(&self.account).keeper = Keeper::Dismissed;
        if let Some(keeper) = self.keeper.take() {
            keeper.thread().unpark();
            // The thread has already reported any panic.
            let _ = keeper.join();
        }
        let (mut account, began) = (lock(&self.account), Instant::now());
        let released = account.released;
        account.tell(Record::Close { released });
        // Once the proxy has closed its end, the queue no longer counts this receiver. If the
        // `Close` does not arrive, the messages that it would have released are redelivered, and
        // marked as such.
        while let Some(left) = ANSWER_TIMEOUT.checked_sub(began.elapsed())
            && account.link.recv(left).is_ok()
        {}
    }
}

fn keep(account: &Mutex<Account>) {
    loop {
        let mut account = lock(account);
        let state = account.keeper;
        let next = match state {
            Keeper::Dismissed => return,
            Keeper::Used => Keeper::Unused,
            Keeper::Unused if !account.settle() => Keeper::Unused,
            Keeper::Unused | Keeper::Parked => Keeper::Parked,
        };
        account.keeper = next;
        drop(account);
        if next == Keeper::Parked { thread::park() } else { thread::park_timeout(TICK) }
    }
}

impl Account {
    fn take(&mut self, newest: &mut (Vec<u8>, bool)) -> Result<bool, Error> {
        if self.outstanding <= self.prefetch / 2 {
            let (released, credit) =
                (mem::take(&mut self.released), self.prefetch - self.outstanding);
            self.tell(Record::Ask { released, credit });
            (self.outstanding, self.empty, self.heard) = (self.prefetch, None, Instant::now());
        }
        if self.broken {
            return Err(self.link.lost());
        }
        while let Some((record, bytes)) = self.link.try_recv()? {
            match record {
                Record::Recalled if self.recalls > 0 => self.recalls -= 1,
                _ if self.recalls > 0 => {}
                Record::Message { redelivered } => {
                    bytes.clone_into(&mut newest.0);
                    // Once the circuit has ended, the proxy has given the message to another
                    // receiver.
                    let repeated = redelivered || self.link.incoming.ended().is_some();
                    (newest.1, self.holding) = (repeated, true);
                    (self.outstanding, self.empty) = (self.outstanding - 1, None);
                    self.heard = Instant::now();
                    return Ok(true);
                }
                Record::Empty(state) => self.empty = Some(state),
                _ => return Err(self.link.garbled()),
            }
        }
        self.report();
        self.empty.map_or(Ok(()), State::check).map(|()| false)
    }

    fn report(&mut self) {
        if let released @ 1.. = mem::take(&mut self.released) {
            self.tell(Record::Ask { released, credit: 0 });
        }
    }

    fn recall(&mut self) {
        let released = mem::take(&mut self.released);
        self.tell(Record::Recall { released });
        (self.outstanding, self.recalls, self.holding) = (0, self.recalls + 1, false);
    }

    /// Sends a record. If that fails, the next `take` reports the failure.
    fn tell(&mut self, record: Record) {
        self.broken = self.broken || self.link.send(record, &[], self.timeout).is_err();
    }

    /// Reports an idle receiver's releases and recalls its credit. Returns whether that is
    /// complete.
    fn settle(&mut self) -> bool {
        self.report();
        if self.holding || self.waiting {
            return true;
        }
        if self.outstanding > 0 {
            self.recall();
        }
        // Keep reading: the proxy may be waiting for room, and sees the recall only once it has
        // room.
        while self.recalls > 0 {
            match self.link.try_recv() {
                Ok(Some((record, _))) => self.recalls -= u32::from(record == Record::Recalled),
                Ok(None) => return self.broken,
                // The next `take` meets the same error.
                Err(_) => return true,
            }
        }
        true
    }
}
