//! Lets other nodes use this driver's queues.

use std::thread::{self, Scope};
use std::time::Duration;

use termline_client::control::{Answer, Command, QueueCommand, to_bytes};
use termline_client::service::queue::{
    COMMAND_PORT, PORT, check_shared, circuit_options, refusal, serve,
};
use termline_client::{Client, DatagramSocket, Error, Listener, Reason};

use super::calls::Calls;
use super::report_end;
use crate::mailbox::Reporter;

/// Senders and receivers together.
const MAX_PROXIES: usize = 512;
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Service {
    client: Client,
    listener: Listener,
    commands: DatagramSocket,
}

impl Service {
    pub fn bind(client: Client) -> Result<Self, Error> {
        let listener = Listener::bind_with(&client, PORT, circuit_options())?;
        Ok(Self { listener, commands: DatagramSocket::bind(&client, COMMAND_PORT)?, client })
    }

    /// Serves on two threads until the driver stops, which ends the proxies too.
    pub fn start<'a>(&'a self, scope: &'a Scope<'a, '_>, reporter: &'a Reporter) {
        for work in [Self::take_calls, Self::answer_commands] {
            let thread = thread::Builder::new().name("termline-queues".into());
            if let Err(error) = thread.spawn_scoped(scope, move || work(self, reporter)) {
                reporter
                    .note(format!("cannot start a thread to serve queues to other nodes: {error}"));
            }
        }
    }

    fn take_calls(&self, reporter: &Reporter) {
        let what = "queue senders and receivers";
        let calls = Calls { thread: "termline-queue", what, limit: MAX_PROXIES };
        let own = reporter.clone();
        calls.take(&self.client, &self.listener, reporter, move |client, request| {
            serve(client, request, |problem| own.note(problem))
        });
    }

    fn answer_commands(&self, reporter: &Reporter) {
        loop {
            let request = match self.commands.recv(Duration::MAX) {
                Ok(request) => request,
                Err(error) => {
                    return report_end(reporter, "the service for queue commands", &error);
                }
            };
            let answer = self.carry_out(&request.payload).unwrap_or_else(|error| refusal(&error));
            let answer = to_bytes(&answer);
            // A caller that cannot be told times out.
            let _ = self.commands.post_to(&request.node, &request.port, &answer, REPLY_TIMEOUT);
        }
    }

    fn carry_out(&self, request: &[u8]) -> Result<Answer, Error> {
        let command = match borsh::from_slice(request) {
            Ok(command @ (QueueCommand::Flush(id) | QueueCommand::Destroy { id, .. })) => {
                check_shared(&self.client, id)?;
                command
            }
            Ok(command @ QueueCommand::Create { name: Some(_), local_only: false, .. }) => command,
            Ok(command @ QueueCommand::Find(_)) => command,
            Ok(QueueCommand::Create { .. }) => {
                let problem = "a local-only or temporary queue must be made from its own host";
                return Ok(Answer::refused(Reason::Invalid, problem));
            }
            _ => {
                let problem = "that is no queue command; use the same release on both nodes";
                return Ok(Answer::refused(Reason::Invalid, problem));
            }
        };
        let answer = self.client.request(Command::Queue(command))?;
        if let Answer::Queue(facts) = &answer
            && facts.node.is_none()
        {
            check_shared(&self.client, facts.id)?;
        }
        Ok(answer)
    }
}
