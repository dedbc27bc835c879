//! Printing a subscription's messages, and reporting what is missing from them.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use termline_client::service::Media;
use termline_client::{
    EndReason, Error, Event, Sequence, SessionEnd, SessionId, SessionStart, Start, Subscription,
};

use super::Args;
use super::demand::Demand;
use super::misspelling::SpellingCheck;
use crate::cli::console::{counted, note};
use crate::cli::output::Output;
use crate::cli::{Failure, signals};

/// How many events are taken, written and confirmed together.
const BATCH: u64 = 8192;
/// A session that was already running when the command subscribed arrives within this time.
const JOINING: Duration = Duration::from_secs(2);
/// How many broken sessions may wait to resume.
const MAX_SUSPENDED: usize = 1024;

/// Prints messages until `args` or a signal say to stop.
pub fn print(
    args: &Args,
    subscription: &mut Subscription,
    demand: Option<Demand>,
    spelling: Option<SpellingCheck>,
) -> Result<(), Failure> {
    let channel = &args.source.channel;
    let mut printer = Printer {
        args,
        output: Output::new(args.format.format(), 1),
        demand,
        spelling,
        write_error: None,
        remaining: args.count.unwrap_or(u64::MAX),
        local: matches!(channel.media(), Media::Ipc | Media::Spy),
        suspended: VecDeque::new(),
        awaiting: false,
        started: 0,
        ended: 0,
        incomplete: false,
        since: Instant::now(),
        heard: Instant::now(),
        next: None,
        written: None,
    };
    let printed = printer.print_all(subscription);
    // If every message that was asked for has been printed, a broken session is not an error.
    while let Some(session) = printer.suspended.pop_front().filter(|_| printer.remaining > 0) {
        printer.report_broken(session, EndReason::DriverStopped);
    }
    if printer.demand.is_some() {
        note(format_args!("skipped {} for newer ones", counted(subscription.skipped(), "message")));
    }
    let unfinished = printer.unfinished().filter(|_| signals::interrupted());
    let printed = printed.and(unfinished.map_or(Ok(()), |when| Err(Failure::Interrupted(when))));
    match printed {
        Ok(()) | Err(Failure::ClosedPipe) if printer.incomplete => Err(Failure::Reported),
        Ok(()) | Err(Failure::ClosedPipe) => printed,
        Err(failure) => {
            let resumable = printer.started == 1 && channel.topic().is_none();
            if let Some((session, next)) = printer.written.filter(|_| resumable) {
                note(format_args!("session {session} goes on with --from {next}"));
            }
            Err(failure)
        }
    }
}

struct Printer<'a> {
    args: &'a Args,
    output: Output,
    /// Set if only the newest messages are wanted.
    demand: Option<Demand>,
    /// Runs until a topic's first message.
    spelling: Option<SpellingCheck>,
    /// A write error, which is kept until the current poll has returned.
    write_error: Option<io::Error>,
    /// How many more messages may be taken.
    remaining: u64,
    /// Whether the sessions are local, and so end with this host's driver.
    local: bool,
    /// Sessions that broke off when a driver stopped, and that may still resume.
    suspended: VecDeque<SessionId>,
    /// Whether a session broke off when a driver stopped, and no session has started since.
    awaiting: bool,
    /// How many sessions have started, and how many have ended.
    started: u64,
    ended: u64,
    /// Whether something has been reported missing.
    incomplete: bool,
    /// When the command subscribed.
    since: Instant,
    /// When the last message was written out, or else when the command subscribed.
    heard: Instant,
    /// The session of the last message that was taken, and that session's next sequence.
    next: Option<(SessionId, Sequence)>,
    /// As `next`, for the last message that was written and confirmed.
    written: Option<(SessionId, Sequence)>,
}

impl Printer<'_> {
    fn print_all(&mut self, subscription: &mut Subscription) -> Result<(), Failure> {
        let mut caught_up = false;
        while self.remaining > 0 && !signals::interrupted() {
            // Every message is an event, so this limit keeps a poll from taking too many messages.
            let mut limit = self.remaining.min(BATCH) as usize;
            if let Some(demand) = &self.demand {
                demand.wait().map_err(Failure::output)?;
                if signals::interrupted() {
                    break;
                }
                limit = 1;
            }
            let timeout = if caught_up { self.patience() } else { Duration::ZERO };
            let wanted = self.remaining;
            let polled = subscription.poll_held(limit, timeout, |event| self.on_event(event));
            let written = self.write_error.take().map_or_else(|| self.output.flush(), Err);
            written.map_err(Failure::output)?;
            subscription.release();
            self.written = self.next;
            if self.args.timeout.is_some() && self.remaining < wanted {
                self.heard = Instant::now();
            }
            self.spelling.take_if(|_| self.next.is_some());
            match polled {
                Ok(1..) => caught_up = false,
                // Only a poll that finds nothing shows that no further session is waiting.
                Ok(0) | Err(Error::DriverGone) if self.is_at_end() => break,
                Ok(0) if self.patience().is_zero() => return self.time_out(),
                Ok(0) => caught_up = true,
                Err(Error::DriverGone) if self.args.reattach => self.reattach(subscription)?,
                Err(error) => return outcome_of(error),
            }
        }
        Ok(())
    }

    /// What is missing if the command ends now.
    fn unfinished(&self) -> Option<String> {
        match self.args.count {
            _ if self.remaining == 0 || self.is_at_end() => None,
            Some(_) => Some(format!("with {} still to come", counted(self.remaining, "message"))),
            None => self.args.until_eos.then(|| "before the end of the stream".into()),
        }
    }

    /// How much longer `--timeout` lets the command wait for a message.
    fn patience(&self) -> Duration {
        self.args.timeout.map_or(Duration::MAX, |it| it.saturating_sub(self.heard.elapsed()))
    }

    fn time_out(&self) -> Result<(), Failure> {
        let after = self.args.timeout.unwrap_or_default();
        self.unfinished().map_or(Ok(()), |when| Err(Failure::Silence { after, when }))
    }

    fn reattach(&mut self, subscription: &mut Subscription) -> Result<(), Failure> {
        note("warning: the driver has stopped; waiting for another");
        // The result is ignored, because each session that broke off has had its own event.
        match subscription.reattach(self.patience()) {
            Ok(_) => note("reattached"),
            Err(Error::TimedOut(_)) if self.patience().is_zero() => Err(Error::DriverGone)?,
            Err(error) => outcome_of(error)?,
        }
        Ok(())
    }

    fn is_at_end(&self) -> bool {
        self.args.until_eos && self.started > 0 && self.ended == self.started && !self.awaiting
    }

    #[inline]
    fn on_event(&mut self, event: Event<'_>) {
        match event {
            Event::Message(message) if self.write_error.is_none() => {
                self.remaining -= 1;
                self.next =
                    Some((message.session(), Sequence(message.sequence().0.wrapping_add(1))));
                if let Some(demand) = &mut self.demand {
                    demand.fit(message.len());
                }
                let &Args { format, with_topic, .. } = self.args;
                let written =
                    self.output.write_with(|it| format.write(it, &message, with_topic, None));
                self.write_error = written.err();
            }
            Event::SessionStarted(start) => {
                self.announce(&start);
                (self.started, self.awaiting) = (self.started + 1, false);
                self.suspended.retain(|&session| !start.resumed || session != start.session);
            }
            Event::SessionEnded(SessionEnd { session, reason, .. }) => {
                self.ended += 1;
                let survivable = self.args.reattach && reason == EndReason::DriverStopped;
                self.awaiting |= survivable;
                if survivable && !self.local && self.suspended.len() < MAX_SUSPENDED {
                    self.say(format_args!("warning: session {session} broke off: {reason}"));
                    self.suspended.push_back(session);
                } else if reason != EndReason::Closed {
                    self.report_broken(session, reason);
                }
            }
            Event::Loss(loss) => self.report(format_args!("{loss}")),
            _ => {}
        }
    }

    fn report_broken(&mut self, session: SessionId, reason: EndReason) {
        self.report(format_args!(
            "session {session} broke off: {reason}; its last messages may be missing"
        ));
    }

    /// Warns if a session starts later than was asked for, or may start with repeats. Neither matters
    /// to a subscriber of the newest message, and a retained value stands for the earlier messages.
    fn announce(&mut self, start: &SessionStart<'_>) {
        let &SessionStart { session, sequence: first, .. } = start;
        if self.demand.is_some() {
            return;
        }
        if let Some(Sequence(end)) = start.repeats_before.filter(|_| self.args.from.is_none()) {
            self.say(format_args!(
                "warning: sequences {first} to {} of session {session} may repeat what an earlier \
                 subscriber got",
                end - 1
            ));
        }
        let wanted_all = match self.args.from {
            Some(Start::Earliest) => true,
            _ => self.since.elapsed() > JOINING && self.args.from.is_none() && !start.retained,
        };
        if wanted_all && first.0 > 0 && !start.resumed {
            self.say(format_args!(
                "warning: session {session} starts at sequence {first}; its earlier messages {}",
                if self.args.from.is_some() { "are no longer held" } else { "did not come here" }
            ));
        }
    }

    fn report(&mut self, problem: std::fmt::Arguments<'_>) {
        self.incomplete = true;
        self.say(format_args!("error: {problem}"));
    }

    /// Flushes the messages so far and then writes a line to standard error, so that the line
    /// appears in order.
    #[cold]
    fn say(&mut self, line: std::fmt::Arguments<'_>) {
        self.write_error = self.write_error.take().or_else(|| self.output.flush().err());
        note(line);
    }
}

/// Maps an error to the command's outcome. A wait is interrupted either by a signal, which is not a
/// failure, or because standard output has closed.
fn outcome_of(error: Error) -> Result<(), Failure> {
    match error {
        Error::Interrupted if signals::interrupted() => Ok(()),
        Error::Interrupted => Err(Failure::ClosedPipe),
        other => Err(other.into()),
    }
}
