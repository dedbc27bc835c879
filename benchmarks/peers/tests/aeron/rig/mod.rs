//! Both products behind one face, so that a scenario is written once for both directions.

mod network;
mod node;
mod publisher;
mod subscriber;

use std::time::{Duration, Instant};

pub use network::Network;
pub use node::{Node, Product};
pub use publisher::Publisher;
pub use subscriber::Subscriber;

use crate::support::noise;

pub const STREAM: i32 = 1001;
pub const RECEIVER: &str = "127.0.0.1:7000";
/// With the smallest terms, so that they rotate often.
pub const UNICAST: &str = "aeron:udp?endpoint=127.0.0.1:7000|term-length=64k";
/// The longest message that Aeron allows in those terms.
pub const LONGEST: usize = 8 << 10;
/// How long nothing may happen. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(40);

/// A publisher that is connected to a subscriber, each on its own driver.
pub struct Pair {
    pub publisher: Publisher,
    pub subscriber: Subscriber,
    pub sender: Node,
    pub receiver: Node,
    pub network: Network,
}

impl Pair {
    pub fn connect(from: Product, to: Product, channel: &str) -> Self {
        Self::on(Network::isolated(), (from, channel), (to, channel))
    }

    /// With a channel for each end.
    pub fn on(network: Network, from: (Product, &str), to: (Product, &str)) -> Self {
        let (sender, receiver) = (network.start(from.0), network.start(to.0));
        let (mut subscriber, publisher) = (receiver.subscribe(to.1), sender.publish(from.1));
        await_connection(&publisher, [&mut subscriber]);
        Self { publisher, subscriber, sender, receiver, network }
    }

    #[track_caller]
    pub fn transfer(&mut self, messages: &[Vec<u8>]) {
        transfer(&mut self.publisher, [&mut self.subscriber], messages);
    }

    #[track_caller]
    pub fn assert_clean(&self) {
        self.sender.assert_clean();
        self.receiver.assert_clean();
    }
}

/// `count` random messages: empty ones, short ones, ones around a datagram's length, and ones of up
/// to `longest` bytes.
pub fn mixed(count: usize, longest: usize, seed: u64) -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(seed);
    let message = |_| {
        let length = match random.u8(..10) {
            0 => 0,
            1 => random.usize(..=longest),
            2 | 3 => random.usize(1300..1500).min(longest),
            _ => random.usize(..200),
        };
        noise(length, random.u64(..))
    };
    (0..count).map(message).collect()
}

/// Calls `step` until it says that it is done. It also says how far it has come, and the test fails
/// when that stands still for too long.
#[track_caller]
pub fn drive(what: &str, mut step: impl FnMut() -> (bool, usize)) {
    let (mut reached, mut since) = (0, Instant::now());
    loop {
        match step() {
            (true, _) => return,
            (false, progress) if progress > reached => {
                (reached, since) = (progress, Instant::now());
            }
            _ => {
                assert!(since.elapsed() < PATIENCE, "timed out at {reached}, waiting for {what}");
                std::thread::sleep((since.elapsed() / 8).min(Duration::from_millis(10)));
            }
        }
    }
}

#[track_caller]
pub fn until(what: &str, mut condition: impl FnMut() -> bool) {
    drive(what, || (condition(), 0));
}

/// Waits until the publisher has a receiver, and each subscriber a session.
#[track_caller]
pub fn await_connection<'a>(
    publisher: &Publisher,
    subscribers: impl IntoIterator<Item = &'a mut Subscriber>,
) {
    for subscriber in subscribers {
        subscriber.poll_until("a session", |subscriber| subscriber.sessions() > 0);
    }
    until("a receiver", || publisher.is_connected());
}

/// Publishes `messages`, and checks that each subscriber gets exactly those.
#[track_caller]
pub fn transfer<'a>(
    publisher: &mut Publisher,
    subscribers: impl IntoIterator<Item = &'a mut Subscriber>,
    messages: &[Vec<u8>],
) {
    let (mut subscribers, mut sent) = (Vec::from_iter(subscribers), 0);
    drive("the messages", || {
        sent += publisher.offer_some(&messages[sent..]);
        subscribers.iter_mut().for_each(|subscriber| subscriber.poll());
        let counts = subscribers.iter().map(|subscriber| subscriber.messages.len());
        (counts.clone().all(|count| count >= messages.len()), sent + counts.sum::<usize>())
    });
    subscribers.iter_mut().for_each(|subscriber| subscriber.expect(messages));
}
