//! `termline sub`.

use std::io;
use std::path::Path;

use termline_client::{
    Client, EndReason, Error, Event, Sequence, SessionEnd, Start, SubscribeOptions, Subscription,
};

use super::Failure;
use super::arguments::StreamArgs;
use super::console::{Stdout, note};
use super::format::{Format, MessageWriter};
use super::signals::{self, TICK};

const EXAMPLES: &str = "\
Examples:
  termline sub ipc
  termline sub udp://0.0.0.0:7000 --stream 7 --format len32 --until-eos > orders.bin
  termline sub relay://c              on the node c of a mesh
  termline sub ipc --from earliest --count 10
  termline sub 'ipc?tether=false'     look on without holding the publisher back";

/// How many events are taken between two looks for a signal.
const BATCH: u64 = 1024;

/// Print a stream's messages
///
/// It writes a line containing "ready" to standard error once it has subscribed. Any loss, and any
/// session that breaks off, is reported there and makes the exit status 1.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    source: StreamArgs,

    /// How messages are set apart in the output
    #[arg(long, value_enum, default_value_t)]
    format: Format,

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
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    let StreamArgs { channel, stream } = &args.source;
    let client = Client::connect_to(dir)?;
    signals::catch()?;
    let options = SubscribeOptions::new().start(args.from.unwrap_or_default());
    let mut subscription = client.subscribe_with(channel, *stream, options)?;
    let address = subscription.local_address().map(|address| format!(", listening at {address}"));
    let address = address.unwrap_or_default();
    note(format_args!("ready: subscribed to {channel}, stream {stream}{address}"));

    let mut printer = Printer {
        output: MessageWriter::new(Stdout, args.format),
        write_error: None,
        remaining: args.count.unwrap_or(u64::MAX),
        until_eos: args.until_eos,
        started: 0,
        ended: 0,
        incomplete: false,
    };
    let printed = printer.print_all(&mut subscription);
    match printed.and(printer.output.flush().map_err(Failure::output)) {
        Ok(()) | Err(Failure::ClosedPipe) if printer.incomplete => Err(Failure::Reported),
        outcome => outcome,
    }
}

struct Printer {
    output: MessageWriter<Stdout>,
    /// Kept until the poll that met it has returned.
    write_error: Option<io::Error>,
    /// How many more messages may be taken.
    remaining: u64,
    until_eos: bool,
    /// Counts of sessions.
    started: u64,
    ended: u64,
    /// Whether something has been reported missing.
    incomplete: bool,
}

impl Printer {
    fn print_all(&mut self, subscription: &mut Subscription) -> Result<(), Failure> {
        let mut caught_up = false;
        while self.remaining > 0 && !signals::interrupted() {
            // Every message is an event, so a poll cannot take one too many.
            let limit = self.remaining.min(BATCH) as usize;
            let polled = if caught_up {
                subscription.poll_timeout(limit, TICK, |event| self.on_event(event))
            } else {
                subscription.poll(limit, |event| self.on_event(event))
            };
            if let Some(error) = self.write_error.take() {
                return Err(Failure::output(error));
            }
            match polled {
                Ok(1..) => caught_up = false,
                // Only a poll that finds nothing shows that no further session is waiting.
                Ok(0) | Err(Error::DriverGone) if self.is_at_end() => break,
                Ok(0) if caught_up && Stdout::is_closed() => return Err(Failure::ClosedPipe),
                Ok(0) => {
                    self.output.flush().map_err(Failure::output)?;
                    caught_up = true;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn is_at_end(&self) -> bool {
        self.until_eos && self.started > 0 && self.ended == self.started
    }

    #[inline]
    fn on_event(&mut self, event: Event<'_>) {
        match event {
            Event::Message(message) if self.write_error.is_none() => {
                self.remaining -= 1;
                self.write_error = self.output.write(&message).err();
            }
            Event::SessionStarted(_) => self.started += 1,
            Event::SessionEnded(SessionEnd { session, reason, .. }) => {
                self.ended += 1;
                if reason != EndReason::Closed {
                    self.report(format_args!(
                        "session {session} broke off: {reason}; its last messages may be missing"
                    ));
                }
            }
            Event::Loss(loss) => self.report(format_args!("{loss}")),
            _ => {}
        }
    }

    #[cold]
    fn report(&mut self, problem: std::fmt::Arguments<'_>) {
        // On a terminal, the report then stands in its place among the messages.
        self.write_error = self.write_error.take().or_else(|| self.output.flush().err());
        self.incomplete = true;
        note(format_args!("error: {problem}"));
    }
}

fn start(text: &str) -> Result<Start, &'static str> {
    match (text, text.parse()) {
        ("earliest", _) => Ok(Start::Earliest),
        (_, Ok(sequence)) => Ok(Start::Sequence(Sequence(sequence))),
        _ => Err("write earliest, or a message's number, counted from 0"),
    }
}
