//! `termline pub`.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use termline_client::control::{Address, ControlMode};
use termline_client::{
    Awaited, Client, Error, OfferError, Publication, PublishOptions, Stall, Unattended,
};
use termline_log::DEFAULT_MAX_MESSAGE;

use super::Failure;
use super::arguments::StreamArgs;
use super::console::{counted, note};
use super::format::{Format, InputError, MessageReader, Next};
use super::input::Input;
use super::reach::ReachWatch;
use super::signals::{self, TICK};

/// How long a recording may be unable to write before the command gives up.
const STALL_LIMIT: Duration = Duration::from_secs(10);

const EXAMPLES: &str = "\
Examples:
  echo hello | termline pub ipc
  termline pub udp://10.0.0.2:7000 orders.bin --format len32 --stream 7
  termline pub relay://c,d prices.txt --subscribers 2
  tail -f app.log | termline pub ipc --shared --subscribers 0
  termline pub 'aeron:udp?control-mode=manual|fc=min' prices.txt --subscribers 2 \\
      --destination 10.0.0.2:7000 --destination 10.0.0.3:7000";

/// Publish a file or standard input
///
/// Each message is published as soon as it is read. The exit status is 0 only once the receivers
/// have everything.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    to: StreamArgs,

    /// What to publish [default: standard input]
    file: Option<PathBuf>,

    /// How the input is cut into messages
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    /// Write to one session with the stream's other shared publishers, so that all subscribers see
    /// the same order
    #[arg(long)]
    shared: bool,

    /// Wait for this many receivers, recordings included; with 0, publish whether or not there is one
    #[arg(long, default_value_t = 1, value_name = "N")]
    subscribers: usize,

    /// Wait rather than fail if all receivers leave, or if a recording cannot write for 10 s
    #[arg(long)]
    keep_waiting: bool,

    /// Send to this address, on a channel with control-mode=manual; may be repeated
    #[arg(long, value_name = "HOST:PORT")]
    destination: Vec<Address>,
}

/// Why not every message reached every receiver.
#[derive(Debug, thiserror::Error)]
pub enum PublishError {
    #[error(
        "every receiver left, so message {} and those after it were not published; \
         keep one running, or add --keep-waiting", .published + 1
    )]
    Deserted { published: u64 },
    #[error(
        "only {served} of {} took every message, as the rest left early; \
         keep them running to the end, or lower --subscribers", counted(*.wanted, "receiver")
    )]
    Unserved { served: usize, wanted: usize },
    #[error("some messages reached nobody, as their receivers left early; publish them again")]
    Undelivered,
    #[error(
        "gave up on a recording that lacks some of the {} published \
         (`pub --keep-waiting` would wait): {stall}", counted(*.published, "message")
    )]
    Stalled { published: u64, stall: Stall },
    #[error("interrupted after publishing {}", counted(*.published, "message"))]
    Interrupted { published: u64 },
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    let StreamArgs { channel, stream } = &args.to;
    if !args.destination.is_empty() && channel.options().control_mode != Some(ControlMode::Manual) {
        return Err(Failure::Usage(format!(
            "--destination does not apply to {:?}; use 'aeron:udp?control-mode=manual'",
            channel.as_str()
        )));
    }
    let mut reader = MessageReader::new(Input::open(args.file.as_deref())?, args.format);
    let client = Client::connect_to(dir)?;
    signals::catch()?;
    let audience = Audience { subscribers: args.subscribers, keep_waiting: args.keep_waiting };
    let options = PublishOptions::new().shared(args.shared).unattended(audience.unattended());
    let publication = client.publish_with(channel, *stream, options)?;
    for address in &args.destination {
        publication.add_destination(&address.to_string())?;
    }

    let mut publisher = Publisher::new(client, publication, &args.to, audience);
    publisher.wait_for_receivers()?;
    match publisher.publish_all(&mut reader) {
        Ok(()) => publisher.flush(),
        // What was accepted is still delivered. That can take long, so the user is told first.
        Err(Failure::Input(error)) => {
            note(format_args!("error: {error}{}", args.remedy(&error)));
            publisher.flush().and(Err(Failure::Reported))
        }
        Err(failure) => Err(failure),
    }
}

/// Who has to receive.
#[derive(Clone, Copy, Debug)]
pub struct Audience {
    pub subscribers: usize,
    pub keep_waiting: bool,
}

impl Audience {
    pub fn unattended(&self) -> Unattended {
        match (self.subscribers, self.keep_waiting) {
            (0, _) => Unattended::Publish,
            (_, true) => Unattended::Wait,
            (_, false) => Unattended::Fail,
        }
    }
}

impl Args {
    /// What to do about a message that is too long, which depends on where the limit comes from.
    fn remedy(&self, error: &InputError) -> String {
        let &InputError::TooLong { limit, .. } = error else { return String::new() };
        let stated = self.to.channel.options().max_message.unwrap_or(DEFAULT_MAX_MESSAGE);
        let raise = match (limit < stated, self.shared) {
            (false, _) => "raise the channel's max-message (up to 1g)",
            (true, false) => "raise the channel's term-length",
            (true, true) => "raise the channel's term-length, or leave out --shared",
        };
        match self.format {
            Format::Lines => format!("; split it, or {raise}"),
            Format::Len32 => format!("; check that the input is len32, then split it or {raise}"),
        }
    }
}

/// Publishes for a command: it says when it waits, heeds signals, and sees to delivery.
pub struct Publisher {
    /// Dropped first, as it asks about the publication.
    _watch: Option<ReachWatch>,
    client: Client,
    publication: Publication,
    /// The channel and stream, in words.
    to: String,
    audience: Audience,
    published: u64,
    /// Since when a recording has been unable to write.
    stalled: Option<Instant>,
}

impl Publisher {
    pub fn new(
        client: Client,
        publication: Publication,
        to: &StreamArgs,
        audience: Audience,
    ) -> Self {
        let watch = ReachWatch::start(&to.channel, &publication);
        let to = format!("{}, stream {}", to.channel, to.stream);
        Self { _watch: watch, client, publication, to, audience, published: 0, stalled: None }
    }

    pub fn wait_for_receivers(&mut self) -> Result<(), Failure> {
        let wanted = self.audience.subscribers;
        if self.publication.receivers() < wanted {
            self.say_waiting(wanted);
        }
        Ok(self.patiently(|publication| publication.wait_for_receivers(wanted, TICK))??)
    }

    fn publish_all(&mut self, reader: &mut MessageReader<Input>) -> Result<(), Failure> {
        let mut limit = self.publication.max_message();
        loop {
            self.check_signals()?;
            match reader.next(limit)? {
                Next::Message(message) => self.publish(message)?,
                // The limit depends on who receives.
                Next::Pending if self.client.is_connected() => {
                    limit = self.publication.max_message();
                    self.watch_recordings();
                }
                Next::Pending => return Err(Error::DriverGone.into()),
                Next::End => return Ok(()),
            }
        }
    }

    #[inline]
    pub fn publish(&mut self, message: &[u8]) -> Result<(), Failure> {
        if self.publication.offer(message).is_err() {
            self.send(message)?;
        }
        self.published += 1;
        Ok(())
    }

    /// Fails if the driver has stopped.
    pub fn check_driver(&self) -> Result<(), Failure> {
        if self.client.is_connected() { Ok(()) } else { Err(Error::DriverGone.into()) }
    }

    /// Publishes a message that has to wait.
    #[cold]
    fn send(&mut self, message: &[u8]) -> Result<(), Failure> {
        // A message longer than a term starts over after a timeout, so it is given none.
        let long = message.len() > self.publication.max_offer();
        loop {
            // Unless a recording is stalled, when it could not get through anyway.
            let timeout = if long && self.stalled.is_none() { Duration::MAX } else { TICK };
            if self.audience.unattended() == Unattended::Wait && self.publication.receivers() == 0 {
                self.say_waiting(1);
                self.patiently(|publication| publication.wait_for_receivers(1, TICK))??;
            }
            match self.publication.send(message, timeout) {
                Ok(_) => {
                    self.stalled = None;
                    return Ok(());
                }
                Err(Error::Offer(OfferError::NoReceiver)) if !self.audience.keep_waiting => {
                    return Err(PublishError::Deserted { published: self.published }.into());
                }
                Err(
                    Error::Offer(OfferError::NoReceiver)
                    | Error::TimedOut(Awaited::Room | Awaited::Receiver)
                    | Error::RecordingStalled(_),
                ) => self.check_patience()?,
                Err(Error::Offer(OfferError::TooLong { limit, .. })) => {
                    let (number, size) = (self.published + 1, message.len());
                    return Err(InputError::TooLong { number, size, exact: true, limit }.into());
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Waits until the receivers have everything.
    pub fn flush(&mut self) -> Result<(), Failure> {
        let wanted = self.audience.subscribers;
        // The receivers that were waited for have all of nothing, even if they have left since.
        if self.published == 0 {
            return Ok(());
        }
        match self.patiently(|publication| publication.flush(TICK))? {
            Ok(served) if served >= wanted => Ok(()),
            Ok(served) => Err(PublishError::Unserved { served, wanted }.into()),
            Err(Error::Undelivered) => Err(PublishError::Undelivered.into()),
            Err(error) => Err(error.into()),
        }
    }

    /// Repeats `call` for as long as it times out, unless a signal comes.
    fn patiently<T>(
        &mut self,
        call: impl Fn(&mut Publication) -> Result<T, Error>,
    ) -> Result<Result<T, Error>, PublishError> {
        loop {
            match call(&mut self.publication) {
                Err(Error::TimedOut(_) | Error::RecordingStalled(_)) => self.check_patience()?,
                outcome => return Ok(outcome),
            }
        }
    }

    /// Fails if there is a reason to stop waiting.
    fn check_patience(&mut self) -> Result<(), PublishError> {
        match self.watch_recordings() {
            Some((stall, since))
                if since.elapsed() >= STALL_LIMIT && !self.audience.keep_waiting =>
            {
                Err(PublishError::Stalled { published: self.published, stall })
            }
            _ => self.check_signals(),
        }
    }

    /// Says when a recording stops writing. Returns why and since when, while it has.
    fn watch_recordings(&mut self) -> Option<(Stall, Instant)> {
        let stall = self.publication.recording_stall();
        self.stalled = stall.map(|stall| {
            self.stalled.unwrap_or_else(|| {
                note(format_args!("warning: {}", Error::RecordingStalled(stall)));
                Instant::now()
            })
        });
        stall.zip(self.stalled)
    }

    #[inline]
    pub fn check_signals(&self) -> Result<(), PublishError> {
        if signals::interrupted() {
            return Err(PublishError::Interrupted { published: self.published });
        }
        Ok(())
    }

    fn say_waiting(&self, receivers: usize) {
        let receivers = counted(receivers, "receiver");
        note(format_args!("waiting for {receivers} on {}", self.to));
    }
}
