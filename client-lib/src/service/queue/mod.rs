//! Serves this host's queues to other nodes: answers their commands, and runs a proxy for each
//! remote sender or receiver.

mod proxy;

use std::convert::Infallible;
use std::time::Duration;

pub use proxy::serve;

use crate::control::{Answer, Command, MAX_DATAGRAM, QueueCommand, QueueKey, to_bytes};
use crate::patterns::queue::clock::host_time;
use crate::patterns::queue::remote::TIME_COMMAND;
pub use crate::patterns::queue::remote::{COMMAND_PORT, PORT};
use crate::patterns::queue::{details, facts, remote::circuit_options};
use crate::{Client, DatagramSocket, Error, Listener, QueueId, Reason};

/// How long the driver tries to deliver the answer to a command.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

/// The service's ports.
pub struct Ports {
    /// Accepts a circuit for each sender or receiver.
    pub listener: Listener,
    /// Receives commands.
    pub commands: DatagramSocket,
}

/// Opens the service's ports.
///
/// # Errors
/// As for [`Listener::bind`].
pub fn listen(client: &Client) -> Result<Ports, Error> {
    let listener = Listener::bind_with(client, PORT, circuit_options())?;
    Ok(Ports { listener, commands: DatagramSocket::bind(client, COMMAND_PORT)? })
}

/// The answer that reports `error` to another node.
fn refusal(error: &Error) -> Answer {
    match error {
        Error::Refused { reason, message } => Answer::refused(*reason, message),
        other => Answer::refused(Reason::Other, other),
    }
}

/// Answers the queue commands of other nodes until the driver stops.
///
/// # Errors
/// Says why `socket` can receive no more.
pub fn answer_commands(client: &Client, socket: &DatagramSocket) -> Result<Infallible, Error> {
    loop {
        let request = socket.recv(Duration::MAX)?;
        let answer = if request.payload == TIME_COMMAND {
            to_bytes(&(Answer::Done, host_time() as u64))
        } else {
            to_bytes(&execute(client, &request.payload).unwrap_or_else(|error| refusal(&error)))
        };
        // If the answer cannot be sent, the caller times out.
        let _ = socket.post_to(&request.node, &request.port, &answer, REPLY_TIMEOUT);
    }
}

fn execute(client: &Client, request: &[u8]) -> Result<Answer, Error> {
    let unknown = || Error::invalid("that is no queue command; use the same release on both nodes");
    let command = borsh::from_slice(request).map_err(|_| unknown())?;
    match command {
        QueueCommand::Inspect(id) | QueueCommand::Flush(id) | QueueCommand::Destroy { id, .. } => {
            _ = shared_name(client, id)?
        }
        QueueCommand::Create { name: Some(_), local_only: false, .. } | QueueCommand::Find(_) => {}
        QueueCommand::CreateLimited { local_only: false, .. } => {}
        QueueCommand::Create { .. } | QueueCommand::CreateLimited { .. } => {
            let problem = "a local-only or temporary queue must be made from its own host";
            return Err(Error::invalid(problem));
        }
        QueueCommand::List { after } => return list_shared(client, after),
        QueueCommand::Send(_)
        | QueueCommand::Receive(_)
        | QueueCommand::ReceiveCounting(_)
        | QueueCommand::DeadLetter => return Err(unknown()),
    }
    let answer = client.request(Command::Queue(command))?;
    if let Answer::Queue(facts) = &answer
        && facts.node.is_none()
    {
        shared_name(client, facts.id)?;
    }
    Ok(answer)
}

/// The next queues that other nodes may use, as many as fit a datagram.
fn list_shared(client: &Client, mut after: String) -> Result<Answer, Error> {
    loop {
        let mut page = details(client.request(Command::Queue(QueueCommand::List { after }))?)?;
        let last = page.last().and_then(|last| last.facts.name.clone());
        let mut length = to_bytes(&Answer::Queues(Vec::new())).len();
        page.retain(|queue| queue.facts.node.is_some());
        page.retain(|queue| {
            length += to_bytes(queue).len();
            length <= MAX_DATAGRAM
        });
        match last {
            Some(last) if page.is_empty() => after = last,
            _ => return Ok(Answer::Queues(page)),
        }
    }
}

/// The name of a queue, or its id if it has no name. Fails unless other nodes may use the queue.
fn shared_name(client: &Client, id: u128) -> Result<String, Error> {
    let find = QueueCommand::Find(QueueKey::Id(id));
    let facts = facts(client.request(Command::Queue(find))?)?;
    match facts.node {
        Some(_) => Ok(facts.name.unwrap_or_else(|| QueueId(id).to_string())),
        None => Err(Error::invalid("the queue is local-only; use it from its own host")),
    }
}
