//! The caller's end of a run: finding the server, waiting for its turn, and hearing from it.

use std::time::{Duration, Instant};

use termline_client::stats::Stats;
use termline_client::{Client, Error, Event, Reach, Subscription};

use super::link::{Arrival, Checker, Outgoing};
use super::route::{self, Route};
use super::wire::{Hello, Signal};
use super::{PerfError, Place};
use crate::cli::console::note;

pub const SERVER: &str = "the server";
/// How often a hello is repeated for a server that has no place for it.
const REPEAT: Duration = Duration::from_millis(500);
/// How long the server's last words may take, once it has stopped receiving.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// A call that the server has answered.
pub struct Answered {
    replies: Replies,
    data_port: u16,
    /// The server's first signal.
    first: Signal,
}

/// A run whose turn has come.
pub struct Call {
    pub requests: Outgoing,
    pub replies: Replies,
    pub proof: u64,
}

/// What a call is made with.
pub struct Dialler<'a> {
    pub client: &'a Client,
    pub place: &'a Place,
    pub route: &'a Route,
    pub hello: Hello,
}

impl Dialler<'_> {
    /// Waits up to the hello's timeout for a server to answer.
    pub fn dial(&self) -> Result<Answered, PerfError> {
        let Self { client, route, hello, .. } = self;
        let started = Instant::now();
        let left = || hello.timeout().saturating_sub(started.elapsed());
        let data_port = self.find_data_port(left)?;
        let publish = |it: &str| client.publish(it, self.place.stream);
        let mut hellos = PerfError::naming(&self.place.channel, route.hellos(data_port), publish)?;
        match hellos.wait_for_receivers(1, left()) {
            Err(Error::TimedOut(_)) if route.address().is_some() => {
                return Err(PerfError::DataPortBlocked(data_port));
            }
            Err(Error::TimedOut(_)) => {
                let node =
                    hellos.destinations()?.pop().filter(|it| it.reach != Reach::NoSubscriber);
                return Err(self.no_server(node.map(|it| it.to_string())));
            }
            other => other?,
        }
        let node = if route.is_relayed() { client.node()? } else { String::new() };
        let subscription = client.subscribe(route.replies(&node), hello.run.replies())?;
        let mut replies = Replies { subscription, checker: Checker::new(SERVER) };
        loop {
            match hellos.offer(&hello.encode()) {
                Err(error) if !error.is_transient() => return Err(Error::from(error).into()),
                _ => {}
            }
            if let Some(first) = replies.next_signal(REPEAT)? {
                return Ok(Answered { replies, data_port, first });
            }
            if left().is_zero() {
                return Err(PerfError::Unanswered(hello.timeout()));
            }
        }
    }

    /// Waits for as long as the server says that it is busy.
    pub fn await_turn(&self, answered: Answered) -> Result<Call, PerfError> {
        let Answered { mut replies, data_port, first: mut signal } = answered;
        let timeout = self.hello.timeout();
        if matches!(signal, Signal::Queued) {
            note("waiting for another run to end");
        }
        while matches!(signal, Signal::Queued) {
            let silence = PerfError::Silent { peer: SERVER, waited: timeout };
            signal = replies.next_signal(timeout)?.ok_or(silence)?;
        }
        let Signal::Turn { proof } = signal else { return Err(PerfError::Garbled(SERVER)) };
        let stream = (&*self.route.requests(data_port), self.hello.run.requests());
        let requests = Outgoing::open(self.client, stream, SERVER, timeout);
        Ok(Call { requests: requests.map_err(|error| replies.explain(error))?, replies, proof })
    }

    /// The port that the server's beacon announces, or 0 on a channel without ports.
    fn find_data_port(&self, left: impl Fn() -> Duration) -> Result<u16, PerfError> {
        let Some(channel) = self.route.beacon(None) else { return Ok(0) };
        let subscribe = |it: &str| self.client.subscribe(it, self.place.stream);
        let mut beacon = PerfError::naming(&self.place.channel, channel, subscribe)?;
        loop {
            match beacon.next_event(left()) {
                Ok(Event::SessionStarted(start)) => return Ok(route::data_port(start.session)),
                Ok(_) if !left().is_zero() => {}
                Ok(_) | Err(Error::TimedOut(_)) => {
                    return Err(self.no_server(Some(self.trouble()?)));
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// The driver's latest error since the call began, such as a wrong key, or else the usual causes.
    fn trouble(&self) -> Result<String, Error> {
        let errors = Stats::fetch(self.client)?.errors.into_iter();
        let recent = errors.filter(|it| it.seconds_ago < self.hello.timeout().as_secs_f64());
        let latest = recent.min_by(|one, other| one.seconds_ago.total_cmp(&other.seconds_ago));
        let usual = "UDP must get through both ways, and both drivers need the same key or none";
        Ok(latest.map_or(usual.into(), |it| format!("the driver reports: {}", it.message)))
    }

    fn no_server(&self, clue: Option<String>) -> PerfError {
        PerfError::NoServer {
            channel: self.place.channel.to_string(),
            waited: self.hello.timeout(),
            clue: clue.map(|clue| format!(" ({clue})")).unwrap_or_default(),
        }
    }
}

/// The stream from the server.
pub struct Replies {
    subscription: Subscription,
    pub checker: Checker,
}

impl Replies {
    /// What the next event brings, unless the server is silent for `timeout`.
    #[inline]
    pub fn next(&mut self, timeout: Duration) -> Result<Option<Arrival<'_>>, PerfError> {
        match self.subscription.next_event(timeout) {
            Ok(event) => match self.checker.check(event)? {
                Arrival::Signal(Signal::Failed(reason)) => Err(PerfError::Refused(reason)),
                arrival => Ok(Some(arrival)),
            },
            Err(Error::TimedOut(_)) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// The next signal, unless the server is silent for `timeout`. Echoes are passed over.
    pub fn next_signal(&mut self, timeout: Duration) -> Result<Option<Signal>, PerfError> {
        loop {
            match self.next(timeout)? {
                Some(Arrival::Signal(signal)) => return Ok(Some(signal)),
                Some(_) => {}
                None => return Ok(None),
            }
        }
    }

    /// If `error` is only that the server has stopped receiving, the reason that this stream gives.
    pub fn explain(&mut self, error: PerfError) -> PerfError {
        if !matches!(error, PerfError::Deaf(_)) {
            return error;
        }
        let deadline = Instant::now() + LAST_WORDS;
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            if let Err(cause) = self.next(left) {
                return cause;
            }
        }
        error
    }
}
