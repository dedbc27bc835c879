//! Reading a recording from another node's replay service, over one circuit after another.

mod history;
mod link;
mod redial;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use termline_log::archive::{Label, RecordingName, Timestamp};
use termline_log::{EndReason, Message, Sequence};

use super::ReplayOptions;
use super::waker::Waker;
use super::wire::Fault;
use crate::stream::wait::{self, Timer, lock};
use crate::{Client, Destination, Error};
use history::History;
use link::{Call, Failure, Link, News, Notice};
use redial::Redial;

type RouteProbe = Arc<dyn Fn() -> Result<Vec<Destination>, Error> + Send + Sync>;
pub(super) type OutageHandler = Box<dyn FnMut(Option<&str>) + Send + Sync>;

pub(super) struct Remote {
    call: Call,
    state: State,
    history: History,
    pub waker: Waker,
    pub on_outage: Option<OutageHandler>,
    /// Asks about the route of the present circuit, if there is one.
    route: Arc<Mutex<Option<RouteProbe>>>,
    /// Whether the service's last record said that it has no more messages.
    caught_up: bool,
    /// Whether the caller has ever waited for more than the recording had.
    follows: bool,
    /// The error that is repeated until it is skipped.
    fault: Option<Fault>,
}

enum State {
    Linked(Box<Link>),
    Lost(Outage),
}

struct Outage {
    cause: &'static str,
    noticed: Instant,
    /// How long the circuit had waited for the node by then.
    unnoticed: Duration,
    /// Started by the first call that follows.
    redial: Option<Redial>,
}

impl Remote {
    pub fn open(
        client: &Client,
        node: &str,
        name: RecordingName,
        options: ReplayOptions,
    ) -> Result<Self, Error> {
        let (mut history, timeout) = (History::new(options.start), client.options.timeout);
        let is_selective = !options.selection.is_everything();
        let mut call = Call { client: client.clone(), node: node.into(), name, options };
        let opened = Link::open(&call, timeout).and_then(|link| {
            if let Some(times) = link.times {
                call.options.pin(times);
                history = History::new(call.options.start);
            }
            history.on_opened(link.end, link.start).map_err(Failure::Fault)?;
            Ok(link)
        });
        let link = opened.map_err(|failure| match failure {
            Failure::Fault(fault) => fault.into_error(node, &call.name, history.resume_at),
            Failure::Circuit(Error::CircuitEnded(reason)) => {
                ended(cause_of(reason)).into_error(node, &call.name, history.resume_at)
            }
            Failure::Circuit(error) => error,
        })?;
        let may_wait_first = match history.resume_at {
            _ if is_selective => true,
            Some(first) => first >= link.end,
            None => call.options.start != termline_log::archive::Seek::Earliest,
        };
        if may_wait_first && call.options.reconnects() && link.end.0 > 0 {
            // The node may have no room for a second circuit. The recording's length is then all
            // that identifies it until the first message.
            history.witness = Link::probe(&call, link.end.0 - 1, timeout).ok().flatten();
        }
        Ok(Self {
            route: Arc::new(Mutex::new(Some(route_of(&link)))),
            state: State::Linked(Box::new(link)),
            waker: Waker::new(client.interrupter()),
            call,
            history,
            on_outage: None,
            caught_up: false,
            follows: false,
            fault: None,
        })
    }

    pub fn node(&self) -> &str {
        &self.call.node
    }

    pub fn name(&self) -> &RecordingName {
        &self.call.name
    }

    pub fn end(&self) -> Sequence {
        self.history.end
    }

    pub fn resume_at(&self) -> Option<Sequence> {
        self.history.resume_at
    }

    pub fn route_probe(&self) -> impl Fn() -> Result<Vec<Destination>, Error> + use<> {
        let route = Arc::clone(&self.route);
        move || {
            let probe = lock(&route).clone();
            probe.map_or(Ok(Vec::new()), |probe| probe())
        }
    }

    pub fn skip(&mut self) {
        if let Some(next) = self.fault.as_ref().and_then(Fault::next_after) {
            self.fault.take().inspect(|fault| self.history.on_skip(fault, next));
        }
    }

    /// The message that the last call found.
    #[inline]
    pub fn message(&self) -> Option<(Message<'_>, Timestamp, Option<Label<'_>>)> {
        if let State::Linked(link) = &self.state { Some(link.message()) } else { None }
    }

    /// Moves to the next message, and waits for it unless the service has caught up.
    pub fn advance_to_end(&mut self) -> Result<bool, Error> {
        loop {
            if self.receive(|caught_up| if caught_up { Duration::ZERO } else { Duration::MAX })? {
                return Ok(true);
            }
            let State::Lost(Outage { cause, .. }) = self.state else { return Ok(false) };
            if self.follows && self.reconnect()? {
                continue;
            }
            // Nothing would mean the recording's end, and to wait might be for ever.
            let at_end = self.follows && self.caught_up;
            return if at_end { Ok(false) } else { Err(self.explain(ended(cause))) };
        }
    }

    /// Moves to the next message, waiting up to `timeout` for it across any outage.
    pub fn advance_within(&mut self, timeout: Duration) -> Result<bool, Error> {
        self.follows = true;
        let mut began = None;
        let mut left = || timeout.saturating_sub(began.get_or_insert_with(Instant::now).elapsed());
        loop {
            if self.receive(|_| left())? {
                return Ok(true);
            }
            if let State::Linked(_) = self.state {
                return Ok(false);
            }
            let mut selector = Arc::clone(&self.waker.watch()?.selector);
            let attempt = |_: &mut _, arm| {
                if arm {
                    self.waker.drain()?;
                }
                match self.reconnect()? {
                    true => Ok(Some(())),
                    false => self.waker.interrupter.check().map(|()| None),
                }
            };
            if wait::until(&mut selector, |it| it, &mut Timer::new(left()), attempt)?.is_none() {
                return Ok(false);
            }
        }
    }

    /// Asks for the selector to become readable at the next news.
    pub fn arm(&mut self) -> Result<(), Error> {
        let watch = self.waker.drain()?;
        match &mut self.state {
            State::Linked(link) => link.circuit.subscription.arm_in(&watch.selector),
            State::Lost(_) => Ok(()),
        }
    }

    /// Takes the circuit's next message. Returns false if the time is up or there is no circuit.
    /// `left` is told whether the service has caught up.
    #[inline]
    fn receive(&mut self, mut left: impl FnMut(bool) -> Duration) -> Result<bool, Error> {
        loop {
            if let Some(fault) = self.fault.clone() {
                return Err(self.explain(fault));
            }
            let State::Linked(link) = &mut self.state else { return Ok(false) };
            // The first chunk of a long message shows that the service is no longer at the end.
            let (mut is_first, caught_up) = (true, &mut self.caught_up);
            let news = link.next(|| {
                *caught_up &= std::mem::take(&mut is_first);
                left(*caught_up)
            });
            match news {
                Ok(None) => return Ok(false),
                Ok(Some(news)) => {
                    self.caught_up = match news {
                        News::Passed(_) => self.caught_up,
                        _ => matches!(news, News::CaughtUp),
                    };
                    match self.history.sift(news) {
                        Some(News::Message(_) | News::Value(_)) => return Ok(true),
                        Some(News::Notice(Notice::Hole(loss))) => return Err(Error::Loss(loss)),
                        Some(News::Notice(Notice::Fault(fault))) => self.fault = Some(fault),
                        Some(News::CaughtUp | News::Passed(_)) | None => {}
                    }
                }
                Err(Failure::Fault(fault)) => self.fault = Some(fault),
                Err(Failure::Circuit(Error::CircuitEnded(reason))) => self.lose(reason),
                Err(Failure::Circuit(Error::DriverGone)) => self.lose(EndReason::DriverStopped),
                Err(Failure::Circuit(error)) => return Err(error),
            }
        }
    }

    #[cold]
    fn lose(&mut self, reason: EndReason) {
        let unnoticed = match reason {
            EndReason::TimedOut => self.call.patience(),
            _ => Duration::ZERO,
        };
        let (cause, noticed) = (cause_of(reason), Instant::now());
        self.close_circuit();
        self.state = State::Lost(Outage { cause, noticed, unnoticed, redial: None });
    }

    fn close_circuit(&mut self) {
        if let State::Linked(link) = &mut self.state {
            link.circuit.subscription.leave_selector();
        }
        *lock(&self.route) = None;
    }

    /// Has the node called again, without waiting. Returns whether there is a circuit now.
    #[cold]
    fn reconnect(&mut self) -> Result<bool, Error> {
        let State::Lost(outage) = &mut self.state else { return Ok(true) };
        let outcome = match &outage.redial {
            _ if !self.call.options.reconnects() => Err(ended(outage.cause)),
            Some(redial) => match redial.take() {
                Some(outcome) => outcome,
                None => return Ok(false),
            },
            None => {
                let options = self.call.options.resumed_at(self.history.restart_at());
                let call = Call { options, ..self.call.clone() };
                let lost_for = outage.unnoticed + outage.noticed.elapsed();
                let watch = Arc::clone(self.waker.watch()?);
                outage.redial = Some(Redial::start(call, self.history.witness, lost_for, watch)?);
                self.on_outage.iter_mut().for_each(|handler| handler(Some(outage.cause)));
                return Ok(false);
            }
        };
        let checked = |link: Link| self.history.on_opened(link.end, link.start).map(|()| link);
        let mut link = match outcome.and_then(checked) {
            Ok(link) => link,
            Err(fault) => {
                self.fault = Some(fault.clone());
                return Err(self.explain(fault));
            }
        };
        link.circuit.subscription.set_interrupter(self.waker.interrupter.clone());
        *lock(&self.route) = Some(route_of(&link));
        (self.state, self.caught_up) = (State::Linked(Box::new(link)), false);
        // The new circuit has not been armed.
        self.waker.ring();
        self.on_outage.iter_mut().for_each(|handler| handler(None));
        Ok(true)
    }

    fn explain(&self, fault: Fault) -> Error {
        fault.into_error(self.node(), self.name(), self.history.resume_at)
    }
}

fn route_of(link: &Link) -> RouteProbe {
    Arc::new(link.circuit.publication.destinations_probe())
}

fn cause_of(reason: EndReason) -> &'static str {
    match reason {
        EndReason::TimedOut => "the node is out of reach",
        _ => "its driver or this one has stopped",
    }
}

/// The fault of a replay that does not wait for its node.
fn ended(cause: &str) -> Fault {
    Fault::Other(format!("{cause}; replay again once it is back"))
}
