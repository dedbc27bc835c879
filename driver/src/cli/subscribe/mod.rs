//! `termline sub`.

mod demand;
mod misspelling;
mod printer;

use std::path::Path;
use std::time::Duration;

use demand::Demand;
use misspelling::SpellingCheck;
use termline_client::service::{ControlMode, Media, units};
use termline_client::{Channel, Client, Sequence, Start, SubscribeOptions};

use super::arguments::{StreamArgs, require_topic};
use super::console::{Stdout, note};
use super::format::Style;
use super::{Failure, signals};

const EXAMPLES: &str = "\
Examples:
  termline sub topic:greetings
  termline sub 'topic:prices/**' --with-topic
  termline sub topic:camera/front --latest --format len32 | viewer
  termline sub udp://0.0.0.0:7000 --stream 7 --format len32 --until-eos > orders.bin
  termline sub topic:status --format json --count 1 --timeout 5s
  termline sub relay://c              on the node c of a mesh
  termline sub ipc --from earliest --count 10
  termline sub 'ipc?tether=false'     look on without holding the publisher back
  termline sub 'aeron:udp?control-mode=manual' \\
      --destination 10.1.0.2:7000 --destination 10.2.0.2:7000";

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

    /// How messages are printed
    #[arg(long, value_enum, default_value_t)]
    format: Style,

    /// Write each message's topic and a tab in front of it
    #[arg(long)]
    with_topic: bool,

    /// Print only the newest message (of each name) whenever the output can take one, and never hold
    /// a publisher back
    #[arg(long)]
    latest: bool,

    /// End after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// End once there has been a publisher and all have finished
    #[arg(long)]
    until_eos: bool,

    /// End once no message has come for this long
    ///
    /// The exit status is then 1 if --count or --until-eos has not been satisfied, and otherwise 0.
    #[arg(long, value_parser = units::duration, value_name = "DURATION")]
    timeout: Option<Duration>,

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
    if args.with_topic {
        require_topic("--with-topic", channel)?;
    }
    let latest = args.latest || channel.options().latest == Some(true);
    if latest && (channel.options().tether == Some(true) || channel.options().latest == Some(false))
    {
        let text = channel.as_str();
        return Err(Failure::Usage(format!("--latest contradicts {text:?}; remove one of them")));
    }
    let client = Client::connect_to(dir)?;
    signals::catch()?;
    signals::interrupt(&client);
    let interrupter = client.interrupter();
    Stdout::on_close(move || interrupter.interrupt())?;
    let options = SubscribeOptions::new().start(args.from.unwrap_or_default()).latest(latest);
    let mut subscription = client.subscribe_with(channel, *stream, options)?;
    args.destination.iter().try_for_each(|it| subscription.add_destination(it))?;
    let own = subscription.local_address().map(|address| address.to_string());
    let address = match &Vec::from_iter(own.into_iter().chain(args.destination.clone()))[..] {
        [] => String::new(),
        addresses => format!(", listening at {}", addresses.join(" and ")),
    };
    note(format_args!("ready: subscribed to {}{address}", args.source));
    let spelling = channel.topic().map(|topic| SpellingCheck::start(&client, topic)).transpose()?;

    printer::print(&args, &mut subscription, latest.then(Demand::new), spelling)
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

fn start(text: &str) -> Result<Start, &'static str> {
    match (text, text.parse()) {
        ("earliest", _) => Ok(Start::Earliest),
        (_, Ok(sequence)) => Ok(Start::Sequence(Sequence(sequence))),
        _ => Err("write earliest, or a message's number, counted from 0"),
    }
}
