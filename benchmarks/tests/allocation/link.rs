//! A connected publication and subscription with small terms, and the messages sent over them.

use std::time::{Duration, Instant};

use tempfile::TempDir;
use termline_client::{Client, Publication, PublishOptions, Subscription};
use termline_driver::{Driver, DriverOptions, Stepper};

pub const TERM_LENGTH: usize = 64 << 10;
pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub enum Media {
    Ipc,
    Udp { offload: bool },
}

pub struct Link {
    pub publication: Publication,
    pub subscription: Subscription,
    /// The network side of each driver. Only the thread that steps one can allocate for it.
    pub steppers: Vec<Stepper>,
    _drivers: Vec<Driver>,
    _dir: TempDir,
}

impl Link {
    pub fn new(media: Media, shared: bool) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (count, offload) = match media {
            Media::Ipc => (1, true),
            Media::Udp { offload } => (2, offload),
        };
        let start = |index: usize| {
            let options = DriverOptions::new().dir(dir.path().join(index.to_string()));
            Driver::stepped(options.offload(offload)).unwrap()
        };
        let (drivers, mut steppers): (Vec<_>, Vec<_>) = (0..count).map(start).unzip();
        let client = |index: usize| Client::connect_to(drivers[index].dir()).unwrap();

        let channel = if count == 1 { "ipc" } else { "udp://127.0.0.1:0" };
        let mut subscription = client(count - 1).subscribe(channel, 1).unwrap();
        let channel = subscription.local_address().map_or("ipc".into(), |at| format!("udp://{at}"));
        let channel = format!("{channel}?term-length={TERM_LENGTH}");
        let options = PublishOptions::new().shared(shared);
        let publication = client(0).publish_with(channel, 1, options).unwrap();

        let deadline = Instant::now() + PATIENCE;
        while publication.receivers() == 0 || subscription.sessions() == 0 {
            assert!(Instant::now() < deadline, "the two ends did not meet");
            step(&mut steppers);
            subscription.poll(1, |_| {}).unwrap();
        }
        Self { publication, subscription, steppers, _drivers: drivers, _dir: dir }
    }
}

pub fn step(steppers: &mut [Stepper]) {
    if steppers.iter_mut().map(Stepper::step).sum::<usize>() == 0 {
        std::thread::yield_now();
    }
}

/// An endless run of messages that differ from their neighbours, cut from one buffer.
pub struct Messages {
    bytes: Vec<u8>,
    sizes: Vec<usize>,
}

impl Messages {
    pub fn new(sizes: &[usize]) -> Self {
        let length = sizes.iter().max().unwrap() + 251;
        Self { bytes: (0..length).map(|at| (at % 251) as u8).collect(), sizes: sizes.into() }
    }

    pub fn get(&self, number: usize) -> &[u8] {
        &self.bytes[number % 251..][..self.sizes[number % self.sizes.len()]]
    }

    /// How many messages it takes to use every size and fill at least `terms` terms.
    pub fn filling(&self, terms: usize) -> usize {
        (terms * TERM_LENGTH).div_ceil(self.sizes.iter().sum()) * self.sizes.len()
    }
}
