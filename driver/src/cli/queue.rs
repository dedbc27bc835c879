//! `termline queue`.

use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use termline_client::control::{check_node_name, check_queue_name};
use termline_client::{Client, Error, Queue, QueueError, QueueOptions, QueueSender};

use super::console::{Stdout, counted, note, print, print_json};
use super::format::{Format, MessageReader, Next};
use super::input::{Alarm, Input};
use super::output::Output;
use super::table::table;
use super::{Failure, signals};

const EXAMPLES: &str = "\
Examples:
  termline queue create jobs
  termline queue recv jobs               in as many terminals as you like
  seq 100 | termline queue send jobs
  termline queue recv jobs --node b      the queue of node b of a mesh
  termline queue stat jobs
  termline queue flush jobs              the receivers end once it is empty
  termline queue destroy jobs";

/// Use a work queue, where each message is taken by one receiver
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,

    /// The node of the mesh that has the queue [default: this one]
    #[arg(long, global = true, value_parser = node)]
    node: Option<String>,

    /// How messages are set apart, for `send` and `recv`
    #[arg(long, global = true, value_enum, default_value_t)]
    format: Format,

    /// End `send` or `recv` after this many messages
    #[arg(long, global = true, value_name = "N")]
    count: Option<u64>,
}

#[derive(Debug, clap::Args)]
struct Name {
    /// The queue: 1 to 64 bytes of letters, digits and -_.:/
    #[arg(value_parser = name)]
    name: String,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Make a queue, which lasts until it is destroyed or the driver stops
    Create {
        #[command(flatten)]
        queue: Name,
        /// How much can wait before senders are held back; a message can be a sixth of it [default: 3m]
        #[arg(long, value_name = "SIZE", value_parser = termline_client::units::size)]
        capacity: Option<u64>,
        /// Keep other nodes from using it
        #[arg(long)]
        local_only: bool,
    },
    /// Send standard input, and end once all of it is in the queue
    Send(Name),
    /// Print messages, until the queue is flushed and empty
    ///
    /// It writes a line containing "ready" to standard error once it is a receiver. A message is
    /// released only when it has been written out, so if this command dies, another gets it.
    Recv {
        #[command(flatten)]
        queue: Name,
        /// How many messages to hold at once, with --node. More is faster, and shares less evenly
        #[arg(long, value_name = "N", default_value_t = 1, conflicts_with = "count")]
        #[arg(value_parser = clap::value_parser!(u16).range(1..=Queue::MAX_PREFETCH as i64))]
        prefetch: u16,
    },
    /// Refuse further messages; receivers end once the rest has been taken
    Flush(Name),
    /// Remove a queue that has no senders, receivers or messages
    Destroy {
        #[command(flatten)]
        queue: Name,
        /// Remove it even so, and drop its messages
        #[arg(long)]
        force: bool,
    },
    /// Show how a queue stands
    Stat {
        #[command(flatten)]
        queue: Name,
        /// Print it as one JSON object
        #[arg(long)]
        json: bool,
    },
}

fn name(text: &str) -> Result<String, String> {
    check_queue_name(text).map(|()| text.into())
}

fn node(text: &str) -> Result<String, String> {
    check_node_name(text).map(|()| text.into())
}

pub fn run(dir: &Path, Args { action, node, format, count }: Args) -> Result<(), Failure> {
    let (client, count) = (Client::connect_to(dir)?, count.unwrap_or(u64::MAX));
    let find = |Name { name }| match &node {
        Some(node) => Queue::find_on(&client, node, &name),
        None => Queue::find(&client, &name),
    };
    match action {
        Action::Create { queue, capacity, local_only } => {
            let mut options = QueueOptions::new().local_only(local_only);
            options = capacity.into_iter().fold(options, |it, bytes| it.capacity(bytes as usize));
            options = node.iter().fold(options, QueueOptions::node);
            Queue::create_with(&client, &queue.name, options)?;
            Ok(())
        }
        Action::Send(queue) => send(&client, &find(queue)?, format, count),
        Action::Recv { queue, prefetch } => recv(&client, &find(queue)?, format, count, prefetch),
        Action::Flush(queue) => Ok(find(queue)?.flush()?),
        Action::Destroy { queue, force } => Ok(find(queue)?.destroy(force)?),
        Action::Stat { queue, json } => stat(&find(queue)?, json),
    }
}

fn send(client: &Client, queue: &Queue, format: Format, count: u64) -> Result<(), Failure> {
    let (mut sender, mut sent) = (queue.sender()?, 0);
    signals::catch()?;
    signals::interrupt(client);
    let alarm = Alarm::new()?;
    let mut input = MessageReader::new(Input::open(None)?.with_alarm(alarm.clone()), format);
    let mut send_all = || {
        while sent < count {
            if signals::interrupted() {
                return Err(Error::Interrupted.into());
            }
            match input.next(queue.max_message())? {
                Next::Message(message) => {
                    send_one(&mut sender, message, sent)?;
                    sent += 1;
                }
                // This notices the end of the queue or of its driver while the input is quiet.
                Next::Pending => {
                    alarm.watch(sender.expect_end())?;
                    sender.receivers()?;
                }
                Next::End => break,
            }
        }
        Ok(())
    };
    let outcome = send_all();
    // What came before a fault in the input is delivered too.
    match sender.flush(Duration::MAX).map_err(Failure::from).and(outcome) {
        Err(Failure::Client(Error::Interrupted)) => {
            note(format_args!("error: interrupted after sending {}", counted(sent, "message")));
            Err(Failure::Reported)
        }
        outcome => outcome,
    }
}

fn send_one(sender: &mut QueueSender, message: &[u8], sent: u64) -> Result<(), Error> {
    static SAID: std::sync::Once = std::sync::Once::new();
    let patience = if SAID.is_completed() { Duration::MAX } else { Duration::from_secs(2) };
    match sender.send(message, patience) {
        Err(Error::TimedOut(_)) => {
            let sent = counted(sent, "message");
            SAID.call_once(|| {
                note(format_args!(
                    "the queue is full after {sent}; waiting for a receiver to make room"
                ))
            });
            sender.send(message, Duration::MAX)
        }
        outcome => outcome,
    }
}

fn recv(
    client: &Client,
    queue: &Queue,
    format: Format,
    count: u64,
    prefetch: u16,
) -> Result<(), Failure> {
    signals::catch()?;
    signals::interrupt(client);
    let interrupter = client.interrupter();
    Stdout::on_close(move || interrupter.interrupt())?;
    let mut receiver = queue.receiver_with_prefetch(prefetch.into())?;
    note(format_args!("ready: receiving from queue {}", queue.name().unwrap_or_default()));
    let (mut output, mut malformed) = (Output::new(format, 1), false);
    let mut remaining = count;
    while remaining > 0 && !signals::interrupted() {
        match receiver.recv(Duration::MAX) {
            Ok(message) => {
                if let Err(error) = output.write(&message).and_then(|()| output.flush()) {
                    message.give_back();
                    return Err(Failure::output(error));
                }
                remaining -= 1;
            }
            Err(Error::Queue(QueueError::Flushed) | Error::Interrupted) => break,
            Err(error @ Error::Queue(QueueError::Malformed)) => {
                note(format_args!("error: {error}"));
                malformed = true;
            }
            Err(error) => return Err(error.into()),
        }
    }
    if malformed { Err(Failure::Reported) } else { Ok(()) }
}

fn stat(queue: &Queue, json: bool) -> Result<(), Failure> {
    let (stats, address) = (queue.stats()?, queue.address().to_string());
    if json {
        return print_json(&serde_json::json!({
            "name": queue.name(),
            "address": address,
            "flushed": stats.flushed,
            "capacity": stats.capacity,
            "senders": stats.senders,
            "receivers": stats.receivers,
            "sent": stats.sent,
            "returned": stats.returned,
            "messages": stats.messages,
            "peak_messages": stats.peak_messages,
            "waiters": stats.waiters,
            "peak_waiters": stats.peak_waiters,
        }));
    }
    let rows = [
        ("state", if stats.flushed { "flushed" } else { "open" }.into()),
        ("capacity", ByteSize(stats.capacity).to_string()),
        ("senders", stats.senders.to_string()),
        ("receivers", stats.receivers.to_string()),
        ("sent", stats.sent.to_string()),
        ("returned", stats.returned.to_string()),
        ("messages", format!("{} (peak {})", stats.messages, stats.peak_messages)),
        ("waiters", format!("{} (peak {})", stats.waiters, stats.peak_waiters)),
    ];
    print(&table(["address", &address], rows.map(|(name, value)| [name.into(), value])))
}
