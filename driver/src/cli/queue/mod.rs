//! `termline queue`.

mod list;
mod recv;
mod send;

use std::path::Path;

use bytesize::ByteSize;
use termline_client::control::check_queue_name;
use termline_client::{Client, Error, Queue, QueueOptions};

use super::console::{counted, note, print, print_json};
use super::extent::Extent;
use super::format::Format;
use super::table::table;
use super::waiting::waiting_for;
use super::{Failure, signals};

const EXAMPLES: &str = "\
Examples:
  termline queue create jobs
  termline queue recv jobs               in as many terminals as you like
  seq 100 | termline queue send jobs
  termline queue recv jobs --node b      the queue of node b of a mesh
  termline queue list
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
    #[arg(long, global = true, value_parser = super::arguments::node_name)]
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
    #[arg(value_parser = |name: &str| check_queue_name(name).map(|()| name.to_owned()))]
    name: String,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Make a queue, which lasts until it is destroyed or the driver stops
    Create {
        #[command(flatten)]
        queue: Name,
        /// How much can wait before senders are held back; a message can be a sixth of it [default: 3m]
        #[arg(long, value_name = "SIZE", value_parser = termline_client::service::units::size)]
        capacity: Option<u64>,
        /// Keep other nodes from using it
        #[arg(long)]
        local_only: bool,
        /// Move a message to the dead-letter queue once this many deliveries have failed
        #[arg(long, value_name = "N", requires = "dead_letter")]
        #[arg(value_parser = clap::value_parser!(u32).range(1..))]
        max_deliveries: Option<u32>,
        /// The queue for those messages. It must exist on the same node, and be at least as large
        #[arg(long, value_name = "QUEUE", requires = "max_deliveries")]
        #[arg(value_parser = |name: &str| check_queue_name(name).map(|()| name.to_owned()))]
        dead_letter: Option<String>,
    },
    /// Send standard input, and end once all of it is in the queue
    Send(Name),
    /// Print messages, until the queue is flushed and empty
    ///
    /// It writes a line containing "ready" to standard error once it is a receiver. A message is
    /// released only when it has been written out, so if this command dies, another gets it, with
    /// a warning that it may be a repeat.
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
    /// List the queues, with their waiting messages, senders, receivers and limits
    List {
        /// Print them as a JSON array
        #[arg(long)]
        json: bool,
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

pub fn run(dir: &Path, args: Args) -> Result<(), Failure> {
    let Args { action, node, .. } = &args;
    if matches!(action, Action::Send(_) | Action::Recv { .. }) {
        Extent::of_counts(0, 0).record();
        signals::catch()?;
    }
    let client = waiting_for("the driver", || Client::connect_to(dir))?;
    let owner = node.as_ref().map_or("the driver".into(), |node| format!("node {node}"));
    let find = |Name { name }: &Name| {
        waiting_for(&owner, || match node {
            Some(node) => Queue::find_on(&client, node, name),
            None => Queue::find(&client, name),
        })
    };
    match action {
        Action::Create { queue, capacity, local_only, max_deliveries, dead_letter } => {
            let mut options = QueueOptions::new().local_only(*local_only);
            options = capacity.iter().fold(options, |it, &bytes| it.capacity(bytes as usize));
            options = max_deliveries.iter().copied().fold(options, QueueOptions::max_deliveries);
            options = dead_letter.iter().fold(options, QueueOptions::dead_letter);
            options = node.iter().fold(options, QueueOptions::node);
            waiting_for(&owner, || Queue::create_with(&client, &queue.name, options)).map(drop)
        }
        Action::Send(queue) => {
            let queue = find(queue)?;
            let sender = waiting_for(&owner, || queue.sender())?;
            send::run(&client, sender, queue.max_message(), &args)
        }
        &Action::Recv { ref queue, prefetch } => {
            let queue = find(queue)?;
            let receiver = waiting_for(&owner, || queue.receiver_with_prefetch(prefetch.into()))?;
            recv::run(&client, receiver, &args)
        }
        Action::Flush(queue) => {
            let queue = find(queue)?;
            waiting_for(&owner, || queue.flush())
        }
        Action::Destroy { queue, force } => {
            let queue = find(queue)?;
            waiting_for(&owner, || destroy(&queue, *force))
        }
        Action::List { json } => {
            let queues = waiting_for(&owner, || match node {
                Some(node) => Queue::list_on(&client, node),
                None => Queue::list(&client),
            })?;
            list::show(&queues, *json)
        }
        Action::Stat { queue, json } => stat(&find(queue)?, *json),
    }
}

fn destroy(queue: &Queue, force: bool) -> Result<(), Error> {
    let waiting =
        if force { queue.stats().map(|it| it.messages + it.stuck_dead_letters)? } else { 0 };
    queue.destroy(force)?;
    if waiting > 0 {
        note(format_args!("warning: dropped {} that waited in it", counted(waiting, "message")));
    }
    Ok(())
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
            "max_deliveries": stats.max_deliveries,
            "dead_letters": stats.dead_letters,
            "stuck_dead_letters": stats.stuck_dead_letters,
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
    let limit = stats.max_deliveries.map(|most| {
        let stuck = match stats.stuck_dead_letters {
            0 => String::new(),
            stuck => format!(", and {stuck} stuck; `termline stat` on its node says why"),
        };
        [
            ("deliveries", format!("at most {most}")),
            ("dead letters", format!("{} moved{stuck}", stats.dead_letters)),
        ]
    });
    let rows = rows.into_iter().chain(limit.into_iter().flatten());
    print(&table(["address", &address], rows.map(|(name, value)| [name.into(), value])))
}
