//! `termline sub`.

use std::collections::VecDeque;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use termline_client::service::{ControlMode, Media};
use termline_client::{
    Channel, Client, EndReason, Error, Event, Sequence, SessionEnd, SessionId, SessionStart, Start,
    SubscribeOptions, Subscription,
};

use super::Failure;
use super::arguments::StreamArgs;
use super::console::{Stdout, counted, note};
use super::format::Format;
use super::output::Output;
use super::signals;

const EXAMPLES: &str = "\
Examples:
  termline sub ipc
  termline sub udp://0.0.0.0:7000 --stream 7 --format len32 --until-eos > orders.bin
  termline sub relay://c              on the node c of a mesh
  termline sub ipc --from earliest --count 10
  termline sub 'ipc?tether=false'     look on without holding the publisher back
  termline sub 'aeron:udp?control-mode=manual' \\
      --destination 10.1.0.2:7000 --destination 10.2.0.2:7000";

/// How many events are taken, written and confirmed together.
const BATCH: u64 = 8192;
/// A session that was already running when the command subscribed arrives within this time.
const JOINING: Duration = Duration::from_secs(2);
/// How many broken sessions may wait to resume.
const MAX_SUSPENDED: usize = 1024;

/// Print a stream's messages
///
/// It writes a line containing "ready" to standard error once it has subscribed. Any loss, and any
/// session that breaks off, is reported there and makes the exit status 1. A publisher is told
/// that a message has been taken only once it has been written out.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    source: StreamArgs,

    /// How messages are set apart in the output
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    /// Write each message's topic and a tab in front of it
    #[arg(long)]
    with_topic: bool,

    /// End after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// End once there has been a publisher and all have finished
    #[arg(long)]
    until_eos: bool,

    /// Start with the oldest message still in the log, or with this one, counted from 0
    /// [default: the next to be published]
    #[arg(long, value_parser = start, value_name = "earliest|SEQUENCE")]
    from: Option<Start>,

    /// If the driver stops, wait for another and go on, rather than fail
    ///
    /// A session from another host goes on where it was. Any that does not, and any loss, is
    /// reported and makes the exit status 1.
    #[arg(long)]
    reattach: bool,

    /// With control-mode=manual, an address of this host to receive at; may be repeated
    ///
    /// A session that arrives at several is merged, so that any one path is enough. A UDP channel
    /// can stand here too, for a multicast group or a dynamic publisher.
    #[arg(long, value_name = "HOST:PORT")]
    destination: Vec<String>,
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    let StreamArgs { channel, stream } = &args.source;
    check_destinations(channel, &args.destination)?;
    let client = Client::connect_to(dir)?;
    signals::catch()?;
    signals::interrupt(&client);
    let interrupter = client.interrupter();
    Stdout::on_close(move || interrupter.interrupt())?;
    let options = SubscribeOptions::new().start(args.from.unwrap_or_default());
    let mut subscription = client.subscribe_with(channel, *stream, options)?;
    args.destination.iter().try_for_each(|it| subscription.add_destination(it))?;
    let own = subscription.local_address().map(|address| address.to_string());
    let address = match &Vec::from_iter(own.into_iter().chain(args.destination.clone()))[..] {
        [] => String::new(),
        addresses => format!(", listening at {}", addresses.join(" and ")),
    };
    note(format_args!("ready: subscribed to {channel}, stream {stream}{address}"));

    let mut printer = Printer {
        args: &args,
        output: Output::new(args.format, 1),
        write_error: None,
        remaining: args.count.unwrap_or(u64::MAX),
        local: matches!(channel.media(), Media::Ipc | Media::Spy),
        suspended: VecDeque::new(),
        awaiting: false,
        started: 0,
        ended: 0,
        incomplete: false,
        since: Instant::now(),
        next: None,
        written: None,
    };
    let printed = printer.print_all(&mut subscription);
    // If every message that was asked for has been printed, a broken session is not an error.
    while let Some(session) = printer.suspended.pop_front().filter(|_| printer.remaining > 0) {
        printer.report_broken(session, EndReason::DriverStopped);
    }
    let unfinished = match args.count {
        _ if !signals::interrupted() || printer.remaining == 0 || printer.is_at_end() => None,
        Some(_) => Some(format!("with {} still to come", counted(printer.remaining, "message"))),
        None => args.until_eos.then(|| "before the end of the stream".into()),
    };
    let printed = printed.and(unfinished.map_or(Ok(()), |when| Err(Failure::Interrupted(when))));
    match printed {
        Ok(()) | Err(Failure::ClosedPipe) if printer.incomplete => Err(Failure::Reported),
        Ok(()) | Err(Failure::ClosedPipe) => printed,
        Err(failure) => {
            if let Some((session, next)) = printer.written.filter(|_| printer.started == 1) {
                note(format_args!("session {session} goes on with --from {next}"));
            }
            Err(failure)
        }
    }
}

fn check_destinations(channel: &Channel, destinations: &[String]) -> Result<(), Failure> {
    let (options, text) = (channel.options(), channel.as_str());
    let manual = channel.media() == Media::Udp && options.control_mode == Some(ControlMode::Manual);
    let problem = match destinations {
        [] if manual && options.endpoint.is_none() => {
            format!("{text:?} has no address to receive at; add --destination HOST:PORT")
        }
        [_, ..] if !manual => {
            format!("--destination does not apply to {text:?}; use 'aeron:udp?control-mode=manual'")
        }
        _ => return Ok(()),
    };
    Err(Failure::Usage(problem))
}

struct Printer<'a> {
    args: &'a Args,
    output: Output,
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
            let limit = self.remaining.min(BATCH) as usize;
            let timeout = if caught_up { Duration::MAX } else { Duration::ZERO };
            let polled = subscription.poll_held(limit, timeout, |event| self.on_event(event));
            let written = self.write_error.take().map_or_else(|| self.output.flush(), Err);
            written.map_err(Failure::output)?;
            subscription.release();
            self.written = self.next;
            match polled {
                Ok(1..) => caught_up = false,
                // Only a poll that finds nothing shows that no further session is waiting.
                Ok(0) | Err(Error::DriverGone) if self.is_at_end() => break,
                Ok(0) => caught_up = true,
                Err(Error::DriverGone) if self.args.reattach => self.reattach(subscription)?,
                Err(error) => return outcome_of(error),
            }
        }
        Ok(())
    }

    fn reattach(&mut self, subscription: &mut Subscription) -> Result<(), Failure> {
        note("warning: the driver has stopped; waiting for another");
        // The result is ignored, because each session that broke off has had its own event.
        subscription.reattach(Duration::MAX).map_or_else(outcome_of, |_| {
            note("reattached");
            Ok(())
        })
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
                let written = if self.args.with_topic {
                    self.output.write_with_topic(message.topic_bytes(), &message)
                } else {
                    self.output.write(&message)
                };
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

    /// Warns if a session starts later than was asked for, or may start with repeats.
    fn announce(&mut self, start: &SessionStart<'_>) {
        let &SessionStart { session, sequence: first, .. } = start;
        if let Some(Sequence(end)) = start.repeats_before.filter(|_| self.args.from.is_none()) {
            self.say(format_args!(
                "warning: sequences {first} to {} of session {session} may repeat what an earlier \
                 subscriber got",
                end - 1
            ));
        }
        let wanted_all = match self.args.from {
            Some(Start::Earliest) => true,
            _ => self.since.elapsed() > JOINING && self.args.from.is_none(),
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

fn start(text: &str) -> Result<Start, &'static str> {
    match (text, text.parse()) {
        ("earliest", _) => Ok(Start::Earliest),
        (_, Ok(sequence)) => Ok(Start::Sequence(Sequence(sequence))),
        _ => Err("write earliest, or a message's number, counted from 0"),
    }
}
