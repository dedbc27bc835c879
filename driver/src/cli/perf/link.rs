//! The two streams of a run, as either end has them.

use std::path::Path;
use std::time::Duration;

use termline_client::stats::Stats;
use termline_client::{
    Client, ClientOptions, Error, Event, OfferError, Publication, PublishOptions, Unattended,
};

use super::PerfError;
use super::wire::{self, Repairs, Signal};

pub fn connect(dir: &Path, spin: Option<Duration>) -> Result<Client, Error> {
    let options = ClientOptions::new().dir(dir);
    Client::connect_with(spin.into_iter().fold(options, ClientOptions::spin))
}

/// The stream that this end sends.
pub struct Outgoing {
    pub publication: Publication,
    client: Client,
    stream: i32,
    peer: &'static str,
    pub timeout: Duration,
}

impl Outgoing {
    /// Publishes, and waits up to `timeout` until the peer receives.
    pub fn open(
        client: &Client,
        (channel, stream): (&str, i32),
        peer: &'static str,
        timeout: Duration,
    ) -> Result<Self, PerfError> {
        let options = PublishOptions::new().unattended(Unattended::Fail);
        let publication = client.publish_with(channel, stream, options)?;
        let mut this = Self { publication, client: client.clone(), stream, peer, timeout };
        this.publication.wait_for_receivers(1, timeout).map_err(|error| this.explain(error))?;
        Ok(this)
    }

    #[inline]
    pub fn send(&mut self, message: &[u8]) -> Result<(), PerfError> {
        self.publication.send(message, self.timeout).map(drop).map_err(|error| self.explain(error))
    }

    /// Sends without waiting, and returns whether there was room.
    #[inline]
    pub fn offer(&mut self, message: &[u8]) -> Result<bool, PerfError> {
        match self.publication.offer(message) {
            Ok(_) => Ok(true),
            Err(OfferError::BackPressure) => Ok(false),
            Err(error) => Err(self.explain(error.into())),
        }
    }

    pub fn signal(&mut self, signal: &Signal) -> Result<(), PerfError> {
        self.send(&signal.encode())
    }

    /// The repairs of this stream so far, if the driver counts any for it.
    pub fn repairs(&self) -> Result<Option<Repairs>, Error> {
        let own = (self.stream, self.publication.session().0);
        let mut sessions = Stats::fetch(&self.client)?.sessions.into_iter();
        let session = sessions.find(|it| (it.stream, it.session) == own && it.kind != "image");
        Ok(session.and_then(|it| {
            let gauge = |name| it.network.get(name).copied();
            Some(Repairs { naks: gauge("naks")?, bytes_resent: gauge("bytes_resent")? })
        }))
    }

    pub fn silence(&self) -> PerfError {
        PerfError::Silent { peer: self.peer, waited: self.timeout }
    }

    #[cold]
    fn explain(&self, error: Error) -> PerfError {
        match error {
            Error::TimedOut(_) => self.silence(),
            Error::Offer(OfferError::NoReceiver) => PerfError::Deaf(self.peer),
            other => other.into(),
        }
    }
}

/// Checks the events of the stream that this end receives.
pub struct Checker {
    peer: &'static str,
    /// The length of the test's messages, while a test runs.
    size: Option<usize>,
    /// How many of them have come.
    pub received: u64,
}

/// What an event of a sound run brings.
pub enum Arrival<'a> {
    /// The next message of the test.
    Message(&'a [u8]),
    Signal(Signal),
    Nothing,
}

impl Checker {
    pub fn new(peer: &'static str) -> Self {
        Self { peer, size: None, received: 0 }
    }

    /// From now on expects messages of `size` bytes, numbered from 0, or with `None` no messages.
    pub fn expect(&mut self, size: Option<usize>) {
        (self.size, self.received) = (size, 0);
    }

    /// Fails for a loss, the stream's end, and any message but the next one at its full length.
    #[inline]
    pub fn check<'a>(&mut self, event: Event<'a>) -> Result<Arrival<'a>, PerfError> {
        let peer = self.peer;
        match event {
            Event::Message(message) => self.check_message(message.payload()),
            Event::Loss(loss) => Err(PerfError::Lost { peer, loss }),
            Event::SessionEnded(end) => Err(PerfError::Gone { peer, reason: end.reason }),
            _ => Ok(Arrival::Nothing),
        }
    }

    #[inline]
    fn check_message<'a>(&mut self, message: &'a [u8]) -> Result<Arrival<'a>, PerfError> {
        if self.size == Some(message.len()) && wire::number(message) == Some(self.received) {
            self.received += 1;
            return Ok(Arrival::Message(message));
        }
        self.check_signal(message).map(Arrival::Signal)
    }

    #[cold]
    fn check_signal(&self, message: &[u8]) -> Result<Signal, PerfError> {
        let (peer, expected) = (self.peer, self.received);
        Signal::decode(message).ok_or_else(|| match self.size.zip(wire::number(message)) {
            Some((size, number)) => {
                let found = format!("message {number} of {} bytes", message.len());
                PerfError::OutOfOrder { peer, expected, size, found }
            }
            None => PerfError::Garbled(peer),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_next_message_at_its_full_length_passes() {
        let message =
            |number: u64, size: usize| [&number.to_le_bytes()[..], &vec![0; size - 8]].concat();
        let mut checker = Checker::new("it");
        assert!(matches!(checker.check_message(&message(0, 8)), Err(PerfError::Garbled(_))));
        checker.expect(Some(20));
        assert!(matches!(checker.check_message(&message(0, 20)), Ok(Arrival::Message(_))));
        for (number, size) in [(0, 20), (2, 20), (1, 19)] {
            let error = checker.check_message(&message(number, size)).err().unwrap().to_string();
            assert!(error.contains(&format!("but message {number} of {size} bytes")), "{error}");
        }
        assert!(matches!(checker.check_message(&Signal::Measure.encode()), Ok(Arrival::Signal(_))));
        assert_eq!(checker.received, 1);
    }
}
