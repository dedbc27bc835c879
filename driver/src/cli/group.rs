//! `termline group`.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use termline_client::control::{check_group_name, check_node_name};
use termline_client::group::{Group, GroupError, GroupEvent, GroupOptions, Order, To};
use termline_client::{Client, Error};

use super::Failure;
use super::console::{Stdout, counted, note};
use super::format::{Format, MessageReader, Next};
use super::output::Output;
use super::signals;

const EXAMPLES: &str = "\
Examples:
  termline group chat lobby --order causal
  termline group chat votes --order total --members 3 --node a < ballots.txt";

const JOIN_TIMEOUT: Duration = Duration::from_secs(30);
/// How long leaving may take after a signal.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);
/// The subgroup of the members whose input has ended.
const FINISHED: &str = "chat.finished";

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
/// of every other member have ended.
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
    #[arg(value_parser = |name: &str| check_node_name(name).map(|()| name.to_owned()))]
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
    let client = Client::connect_to(dir)?;
    let group = Arc::new(Group::join_with(&client, &chat.name, options, JOIN_TIMEOUT)?);
    signals::catch()?;
    signals::interrupt(&client);
    let interrupter = client.interrupter();
    Stdout::on_close(move || interrupter.interrupt())?;
    note(format_args!("ready: member {} of the group {}, in {order} order", group.id(), chat.name));

    let (mut output, mut speaker) = (Output::new(chat.format, 1), None);
    let printed = chat.print_all(&group, &mut output, || {
        speaker = Some(speak(&client, Arc::clone(&group), chat.format)?);
        Ok(())
    });
    let printed = printed.and(output.flush().map_err(Failure::output));
    let spoken = speaker.and_then(|speaker| speaker.try_recv().ok()).map_or(Ok(()), Err);
    let left = loop {
        match group.leave(LEAVE_TIMEOUT) {
            Err(Error::TimedOut(_)) if !signals::interrupted() => {}
            left => break left,
        }
    };
    printed.and(spoken).and(left.map_err(Failure::from))
}

impl Chat {
    /// Prints until the end, and calls `start` once there are enough members.
    fn print_all(
        &self,
        group: &Group,
        output: &mut Output,
        start: impl FnOnce() -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let (mut start, mut members) = (Some(start), group.members());
        let (mut remaining, wanted) = (self.count.unwrap_or(u64::MAX), usize::from(self.members));
        if members.len() < wanted {
            note(format_args!("waiting for {}", counted(wanted, "member")));
        }
        while remaining > 0 && !signals::interrupted() {
            start.take_if(|_| members.len() >= wanted).map_or(Ok(()), |start| start())?;
            let event = match group.try_recv()? {
                Some(event) => event,
                None if self.count.is_none()
                    && members.iter().all(|member| member.subgroups.contains(FINISHED)) =>
                {
                    break;
                }
                None => {
                    output.flush().map_err(Failure::output)?;
                    match group.recv(Duration::MAX) {
                        Err(Error::Interrupted) => break,
                        event => event?,
                    }
                }
            };
            match event {
                GroupEvent::Message(message) => {
                    output.write(&message.payload).map_err(Failure::output)?;
                    remaining -= 1;
                    continue;
                }
                GroupEvent::Joined(member) => note(format_args!("member {} has joined", member.id)),
                GroupEvent::Left(id) => note(format_args!("member {id} has left")),
                GroupEvent::Failed(id) => {
                    note(format_args!("member {id} has died; its last messages may be missing"));
                }
                _ => {}
            }
            members = group.members();
        }
        Ok(())
    }
}

/// Broadcasts standard input on a thread. A fault in the input interrupts `client`, and comes out of
/// the result. The group's own end is the receiving thread's to report.
fn speak(client: &Client, group: Arc<Group>, format: Format) -> Result<Receiver<Failure>, Failure> {
    let stdin =
        io::stdin().as_fd().try_clone_to_owned().map_err(Failure::io("read standard input"))?;
    let ((report, failure), interrupter) = (channel(), client.interrupter());
    let body = move || match broadcast(&group, MessageReader::new(File::from(stdin), format)) {
        Ok(()) | Err(Failure::Client(_)) => {}
        Err(fault) => {
            // Nobody listens if the command is ending anyway.
            let _ = report.send(fault);
            interrupter.interrupt();
        }
    };
    std::thread::Builder::new().spawn(body).map_err(Failure::io("start a thread"))?;
    Ok(failure)
}

fn broadcast(group: &Group, mut input: MessageReader<File>) -> Result<(), Failure> {
    loop {
        match input.next(Group::MAX_MESSAGE)? {
            Next::Message(message) => persist(|| group.send(To::All, message, Duration::MAX))?,
            Next::End => break,
            Next::Pending => {}
        }
    }
    // Whoever sees this member finished must have all of its messages.
    persist(|| group.flush(Duration::MAX))?;
    Ok(persist(|| group.join_subgroup(FINISHED, Duration::MAX))?)
}

/// Repeats a call that failed only because the other thread has yet to receive for the first time.
fn persist(call: impl Fn() -> Result<(), Error>) -> Result<(), Error> {
    loop {
        match call() {
            Err(Error::Group(GroupError::Backlog)) => std::thread::yield_now(),
            outcome => return outcome,
        }
    }
}
