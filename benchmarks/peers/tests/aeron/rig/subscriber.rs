//! A subscription of either product, and what it has received.

use std::ffi::CString;

use termline_client::{EndReason, Event};
use termline_peers::aeron::{self, End};

use super::{PATIENCE, drive};

pub struct Subscriber {
    subscription: Subscription,
    /// Those that have not been [expected](Self::expect) yet.
    pub messages: Vec<Vec<u8>>,
    pub ends: Vec<End>,
    /// Only Termline reports these.
    pub losses: usize,
}

enum Subscription {
    Termline(Box<termline_client::Subscription>),
    Aeron(aeron::Subscription),
}

impl Subscriber {
    fn new(subscription: Subscription) -> Self {
        Self { subscription, messages: Vec::new(), ends: Vec::new(), losses: 0 }
    }

    pub fn aeron(&self) -> &rusteron_client::AeronSubscription {
        let Subscription::Aeron(subscription) = &self.subscription else { panic!("not Aeron's") };
        subscription.inner()
    }

    pub fn add_destination(&mut self, address: &str) {
        match &mut self.subscription {
            Subscription::Termline(subscription) => subscription.add_destination(address).unwrap(),
            Subscription::Aeron(subscription) => {
                let channel = CString::new(format!("aeron:udp?endpoint={address}")).unwrap();
                subscription.inner().add_destination(&channel, PATIENCE).unwrap();
            }
        }
    }

    pub fn poll(&mut self) {
        const LIMIT: usize = 1000;
        match &mut self.subscription {
            Subscription::Termline(subscription) => {
                let handler = |event: Event| match event {
                    Event::Message(message) => self.messages.push(message.payload().into()),
                    Event::Loss(_) => self.losses += 1,
                    Event::SessionEnded(end) => self.ends.push(match end.reason {
                        EndReason::Closed => End::Closed,
                        EndReason::Revoked => End::Revoked,
                        EndReason::TimedOut => End::Broken,
                        other => panic!("the session ended: {other}"),
                    }),
                    _ => {}
                };
                subscription.poll(LIMIT, handler).unwrap();
            }
            Subscription::Aeron(subscription) => {
                subscription.poll(LIMIT, |message| self.messages.push(message.into())).unwrap();
                self.ends.extend(subscription.take_ends());
            }
        }
    }

    #[track_caller]
    pub fn poll_until(&mut self, what: &str, mut condition: impl FnMut(&Self) -> bool) {
        drive(what, || {
            self.poll();
            (condition(self), self.messages.len())
        });
    }

    pub fn sessions(&self) -> usize {
        match &self.subscription {
            Subscription::Termline(subscription) => subscription.sessions(),
            Subscription::Aeron(_) => self.aeron().image_count().unwrap() as usize,
        }
    }

    /// Waits for exactly these messages, with no loss, and forgets them.
    #[track_caller]
    pub fn expect(&mut self, expected: &[Vec<u8>]) {
        self.poll_until("the messages", |this| this.messages.len() >= expected.len());
        let found = std::mem::take(&mut self.messages);
        let wrong = found.iter().zip(expected).position(|(found, expected)| found != expected);
        assert_eq!((wrong, found.len(), self.losses), (None, expected.len(), 0));
    }

    /// Waits for the end of one session, and no more messages.
    #[track_caller]
    pub fn expect_end(&mut self, expected: End) {
        self.poll_until("the end", |this| !this.ends.is_empty());
        assert_eq!(std::mem::take(&mut self.ends), [expected]);
        self.expect(&[]);
    }
}

impl From<termline_client::Subscription> for Subscriber {
    fn from(subscription: termline_client::Subscription) -> Self {
        Self::new(Subscription::Termline(subscription.into()))
    }
}

impl From<aeron::Subscription> for Subscriber {
    fn from(subscription: aeron::Subscription) -> Self {
        Self::new(Subscription::Aeron(subscription))
    }
}
