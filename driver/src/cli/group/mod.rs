//! `termline group`.

mod listener;
mod speaker;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use termline_client::control::check_group_name;
use termline_client::group::{Group, GroupError, GroupOptions, MemberId, Order};
use termline_client::{Client, Error};

use super::console::{Stdout, note};
use super::extent::{self, Extent};
use super::format::Format;
use super::waiting::waiting_for;
use super::{Failure, signals};
use listener::Listener;
use speaker::{SendOutcome, Speaker};

const EXAMPLES: &str = "\
Examples:
  termline group chat lobby --order causal
  termline group chat votes --order total --members 3 --node a < ballots.txt";

const JOIN_TIMEOUT: Duration = Duration::from_secs(30);
/// How long leaving may take after a signal or an error.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);
/// The subgroup of the members whose input has ended.
const FINISHED: &str = "chat.finished";
/// The subgroup of members that answer a request for confirmation, once they have printed all
/// earlier messages.
const CONFIRMING: &str = "chat.confirming";

/// Take part in a group, whose messages come in FIFO, causal or total order
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    Chat(Chat),
}

/// Join a group, broadcast standard input, and print all that is delivered
///
/// It creates the group if need be, and writes a line containing "ready" to standard error once it
/// has joined. Its own messages are printed too. Without --count, it ends when its input and that
/// of every other member have ended, and the others have printed its messages.
#[derive(Debug, clap::Args)]
struct Chat {
    /// The group's name
    #[arg(value_parser = |name: &str| check_group_name(name).map(|()| name.to_owned()))]
    name: String,

    /// The order of delivery, which must be the group's
    #[arg(long, value_enum)]
    order: OrderName,

    /// Send nothing until the group has this many members, this one included
    #[arg(long, default_value_t = 1, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(..=Group::MAX_MEMBERS as i64))]
    members: u16,

    /// End after printing this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// The node that is the group's home [default: this one]
    #[arg(long, value_name = "HOME")]
    #[arg(value_parser = super::arguments::node_name)]
    node: Option<String>,

    /// How messages are set apart in the input and the output
    #[arg(long, value_enum, default_value_t)]
    format: Format,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum OrderName {
    /// Each sender's messages in the order in which it sent them
    Fifo,
    /// Also, no message before one that its sender had received
    Causal,
    /// One order for all members
    Total,
}

pub fn run(dir: &Path, Args { command: Command::Chat(chat) }: Args) -> Result<(), Failure> {
    let order = match chat.order {
        OrderName::Fifo => Order::Fifo,
        OrderName::Causal => Order::Causal,
        OrderName::Total => Order::Total,
    };
    let options = chat.node.iter().fold(GroupOptions::new(order), GroupOptions::home);
    Extent::of_counts(0, 0).record();
    signals::catch()?;
    let client = waiting_for("the driver", || Client::connect_to(dir))?;
    signals::interrupt(&client);
    let join = || Group::join_with(&client, &chat.name, options, JOIN_TIMEOUT);
    let group = Arc::new(waiting_for("the group's home to let this member in", join)?);
    let interrupter = client.interrupter();
    Stdout::on_close(move || interrupter.interrupt())?;
    note(format_args!("ready: member {} of the group {}, in {order} order", group.id(), chat.name));

    let mut speaker = Speaker::new(&client, Arc::clone(&group), chat.format)?;
    let mut listener = Listener::new(&group, &chat);
    let heard = listener.run(&mut speaker);
    let SendOutcome { sent, unsent, fault } = speaker.stop();
    let heard = heard.and(listener.finish());
    let left = leave(&group, heard.is_ok() && fault.is_none());
    let confirmed = record_extent(&group, sent);

    let outstanding = unsent || confirmed < sent || listener.awaits_confirmation();
    match (heard, fault) {
        (Ok(()) | Err(Failure::ClosedPipe), Some(fault)) => Err(fault),
        (Err(Failure::ClosedPipe), None) if outstanding => {
            note("error: standard output was closed before all of the input was delivered");
            Err(Failure::Reported)
        }
        (Err(failure), _) => Err(failure),
        (Ok(()), None) if signals::interrupted() && !listener.complete => {
            let what = if outstanding {
                "all of the input was delivered"
            } else if listener.has_unmet_count() {
                "--count was reached"
            } else if sent > 0 {
                // Status 0 would tell a script that the rest of its input was delivered too.
                "the chat had ended"
            } else {
                // This member has only listened. If it could not leave, the other members see it
                // fail.
                extent::report();
                return Ok(());
            };
            Err(Failure::Interrupted(format!("before {what}")))
        }
        (Ok(()), None) => {
            if unsent {
                note(format_args!(
                    "warning: --count was reached, and the input after message {sent} is not sent"
                ));
            }
            Ok(left?)
        }
    }
}

/// Records how far the `sent` messages of the input have got, and returns how many are certain.
fn record_extent(group: &Group, sent: u64) -> u64 {
    // The request for confirmation follows the input, and does not count as part of the input.
    let confirmed = group.unconfirmed().start.min(sent);
    Extent::of_counts(confirmed, sent).record();
    confirmed
}

/// Leaves the group. With `keep_waiting`, waits for the other members until a signal comes.
fn leave(group: &Group, keep_waiting: bool) -> Result<(), Error> {
    let mut waits = 0;
    loop {
        match group.leave(LEAVE_TIMEOUT) {
            Err(Error::TimedOut(_)) if keep_waiting && !signals::interrupted() => waits += 1,
            Err(Error::Group(death @ GroupError::Undelivered { .. })) => {
                note(format_args!("warning: {death}"));
                return Ok(());
            }
            left => return left,
        }
        if waits == 2 {
            note_hold_up(group);
        }
    }
}

/// Tells the user who is holding this member's messages back.
fn note_hold_up(group: &Group) {
    match &group.lagging()[..] {
        [] => note(
            "waiting for a slow member, or for the group's home; `termline stat` on the home names the holder",
        ),
        members => {
            note(format_args!("waiting for {} to take this member's messages", listed(members)))
        }
    }
}

fn listed<'a>(members: impl IntoIterator<Item = &'a MemberId>) -> String {
    Vec::from_iter(members.into_iter().map(|id| format!("member {id}"))).join(", ")
}
