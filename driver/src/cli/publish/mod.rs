//! `termline pub`.

mod declaration;
mod naming;
mod publisher;
mod receipts;

use std::path::{Path, PathBuf};

use declaration::DeclarationArgs;
pub use publisher::{PublishError, Publisher, ReceiverPolicy};
use termline_client::service::{Address, ControlMode};
use termline_client::{Client, PublishOptions, TopicOptions};
use termline_log::{DEFAULT_MAX_MESSAGE, MAX_ENVELOPE};

use super::arguments::{StreamArgs, require_topic};
use super::console::note;
use super::extent::Extent;
use super::format::{Format, InputError, MessageReader};
use super::input::{Alarm, Input};
use super::{Failure, signals};

const EXAMPLES: &str = "\
Examples:
  echo hello | termline pub topic:greetings
  printf 'prices/gold\\t2650.4\\n' | termline pub 'topic:prices/**' --with-topic --retain
  termline pub topic:camera/front frames.bin --format len32 --stamp --encoding cdr
  termline pub udp://10.0.0.2:7000 orders.bin --format len32 --stream 7
  termline pub relay://c,d prices.txt --subscribers 2
  tail -f app.log | termline pub ipc --shared --subscribers 0
  termline pub 'aeron:udp?control-mode=manual|fc=min' prices.txt --subscribers 2 \\
      --destination 10.0.0.2:7000 --destination 10.0.0.3:7000";

/// Publish a file or standard input
///
/// Each message is published as soon as it is read. The exit status is 0 only once the receivers
/// have everything. After a failure, the last line says which messages are certain and which are in
/// doubt.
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

    /// Each line or record is a topic's name, a tab and the message; the channel's pattern must
    /// cover the names
    #[arg(long)]
    with_topic: bool,

    /// Write to one session with the stream's other shared publishers, so that all subscribers see
    /// the same order
    #[arg(long)]
    shared: bool,

    /// Wait for this many receivers, recordings included; with 0, publish whether or not there is one
    /// [default: 1, or 0 with --retain]
    #[arg(long, value_name = "N")]
    subscribers: Option<usize>,

    /// Wait rather than fail if all receivers leave, or if a recording cannot write for 10 s
    #[arg(long)]
    keep_waiting: bool,

    /// If the driver stops, wait for another and go on in a new session, rather than fail
    ///
    /// Messages that no receiver had confirmed are not sent again. They are reported, and make the
    /// exit status 1.
    #[arg(long)]
    reattach: bool,

    /// Send to this address, on a channel with control-mode=manual; may be repeated
    #[arg(long, value_name = "HOST:PORT")]
    destination: Vec<Address>,

    #[command(flatten)]
    declaration: DeclarationArgs,
}

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    args.check()?;
    let to = StreamArgs { channel: args.declaration.apply_to(&args.to.channel)?, ..args.to };
    let encoding = args.declaration.with_schema(&to.channel)?;
    let (input, alarm) = (Input::open(args.file.as_deref())?, Alarm::new()?);
    let mut reader = MessageReader::new(input.with_alarm(alarm.clone()), args.format);
    let client = Client::connect_to(dir)?;
    signals::catch()?;
    let retained = to.channel.options().retain == Some(true);
    let subscribers = args.subscribers.unwrap_or(usize::from(!retained));
    let policy = ReceiverPolicy { subscribers, keep_waiting: args.keep_waiting };
    let options = PublishOptions::new().shared(args.shared).unattended(policy.unattended());
    let publication = match encoding {
        Some(it) => {
            client.publish_topic_with(&to.channel, TopicOptions::from(options).encoding(it))
        }
        None => client.publish_with(&to.channel, to.stream, options),
    }?;
    for address in &args.destination {
        publication.add_destination(&address.to_string())?;
    }

    let mut publisher = Publisher::new(client, publication, &to, policy);
    publisher.reattach = args.reattach;
    let outcome = publisher.wait_for_receivers().and_then(|()| {
        match publisher.publish_all(&mut reader, args.with_topic, alarm) {
            Ok(()) => publisher.flush(),
            // The messages that were accepted are still delivered. Delivery can take long, so the
            // error is printed first.
            Err(Failure::Input(error)) => {
                note(format_args!("error: {error}{}", args.remedy(&error)));
                publisher.flush().and(Err(Failure::Reported))
            }
            Err(failure) => Err(failure),
        }
    });
    outcome
        .inspect_err(|_| Extent::of_counts(publisher.confirmed(), publisher.published()).record())
}

impl Args {
    fn check(&self) -> Result<(), Failure> {
        let (channel, text) = (&self.to.channel, self.to.channel.as_str());
        let manual = channel.options().control_mode == Some(ControlMode::Manual);
        if !self.destination.is_empty() && !manual {
            return Err(Failure::Usage(format!(
                "--destination does not apply to {text:?}; use 'aeron:udp?control-mode=manual'"
            )));
        }
        match channel.topic() {
            _ if self.with_topic => require_topic("--with-topic", channel),
            Some(topic) if !topic.is_name() => Err(Failure::Usage(format!(
                "{text:?} is a pattern, and each message needs a name; publish on one name, or add \
                 --with-topic and start each line with a name and a tab"
            ))),
            _ => Ok(()),
        }
    }

    /// The advice for a message that is too long, which depends on where the limit comes from.
    fn remedy(&self, error: &InputError) -> String {
        let &InputError::TooLong { limit, .. } = error else { return String::new() };
        let stated = self.to.channel.options().max_message.unwrap_or(DEFAULT_MAX_MESSAGE);
        let envelope = self.to.channel.topic().map_or(0, |_| MAX_ENVELOPE);
        let raise = match (limit + envelope < stated, self.shared) {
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
