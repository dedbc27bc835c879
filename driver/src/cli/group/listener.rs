//! Printing what a chat receives, and confirming to the other members that it has been printed.
//!
//! A member's library receives messages before they are printed, so a flush does not prove that
//! they were printed. At its end, a member therefore sends an empty message to the subgroup
//! [`CONFIRMING`]. Each member of that subgroup prints all earlier messages, and answers by joining
//! and leaving the sender's [`receipt`] subgroup. Such an answer needs no stream of its own.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use termline_client::Error;
use termline_client::group::{Group, GroupError, GroupEvent, GroupMessage, Member, MemberId, To};

use super::speaker::Speaker;
use super::{CONFIRMING, Chat, FINISHED, listed};
use crate::cli::Failure;
use crate::cli::console::{Stdout, counted, note};
use crate::cli::output::Output;
use crate::cli::signals::{self, TICK};
use crate::cli::waiting::NOTICE_DELAY;

/// The subgroup that a member joins before it leaves with messages that it could not print.
const UNWRITTEN: &str = "chat.unwritten";
/// How long a chat that ends early keeps printing the messages that it has received.
const DRAIN_LIMIT: Duration = Duration::from_millis(500);

fn receipt(sender: MemberId) -> String {
    format!("chat.printed.{sender}")
}

/// A call to the group that is queued, because it may have to wait for room and receiving must not
/// wait.
enum PendingCall {
    AskForReceipts,
    Join(String),
    Leave(String),
}

pub struct Listener<'a> {
    group: &'a Group,
    output: Output,
    members: Vec<Member>,
    /// How many members the group must have before this member sends.
    quorum: usize,
    /// What is left of `--count`.
    remaining: Option<u64>,
    /// The members that have not confirmed yet, once confirmation has been requested.
    awaited: Option<BTreeSet<MemberId>>,
    /// How many messages of the input were sent, once sending has stopped.
    input_length: Option<u64>,
    /// There are at most two calls for each member, plus one.
    pending_calls: VecDeque<PendingCall>,
    /// Whether the user has been told about the current wait.
    said: bool,
    /// Whether the chat has come to its ordinary end.
    pub complete: bool,
}

impl<'a> Listener<'a> {
    pub fn new(group: &'a Group, chat: &Chat) -> Self {
        Self {
            group,
            output: Output::unrecorded(chat.format),
            members: group.members(),
            quorum: chat.members.into(),
            remaining: chat.count,
            awaited: None,
            input_length: None,
            pending_calls: VecDeque::new(),
            said: false,
            complete: false,
        }
    }

    pub fn has_unmet_count(&self) -> bool {
        self.remaining.is_some_and(|remaining| remaining > 0)
    }

    pub fn awaits_confirmation(&self) -> bool {
        self.awaited.as_ref().is_some_and(|awaited| !awaited.is_empty())
    }

    /// Prints until the end, a signal or a failure of the speaker. Starts the speaker once there
    /// are enough members.
    pub fn run(&mut self, speaker: &mut Speaker) -> Result<(), Failure> {
        if self.members.len() < self.quorum {
            note(format_args!("waiting for {}", counted(self.quorum, "member")));
        }
        while !signals::interrupted() && !speaker.has_failed() {
            if self.members.len() >= self.quorum && self.remaining != Some(0) {
                speaker.start()?;
            }
            self.make_pending_calls()?;
            let event = if self.remaining == Some(0) && self.awaited.is_none() {
                None
            } else {
                self.group.try_recv()?
            };
            let event = match event {
                Some(event) => event,
                None if self.awaited.is_none() && self.has_heard_all() => {
                    self.ask_for_receipts(speaker.stop_sending());
                    continue;
                }
                None => match self.wait() {
                    Ok(Some(event)) => event,
                    Ok(None) if self.complete => break,
                    Ok(None) => continue,
                    Err(Failure::Client(Error::Interrupted)) => break,
                    Err(failure) => return Err(failure),
                },
            };
            self.on_event(event)?;
            if self.is_settled() {
                self.complete = true;
                break;
            }
        }
        if !self.complete && Stdout::is_closed() { Err(Failure::ClosedPipe) } else { Ok(()) }
    }

    /// Prints the messages that have been received, because their senders count them as delivered.
    pub fn finish(&mut self) -> Result<(), Failure> {
        let (began, mut outcome) = (Instant::now(), Ok(()));
        // `run` or `leave` reports the end of the membership, so an error only ends this loop.
        while !self.complete
            && outcome.is_ok()
            && let Ok(Some(event)) = self.group.try_recv()
        {
            outcome = self.on_event(event);
            if began.elapsed() >= DRAIN_LIMIT {
                return self.flush().map(|()| self.report_unprinted());
            }
        }
        outcome.and_then(|()| self.flush()).inspect_err(|_| self.report_unprinted())
    }

    /// Tells the other members that this member has received messages without printing them.
    fn report_unprinted(&self) {
        // A member that cannot send this cannot leave cleanly either, so the others see it fail.
        let _ = self.group.join_subgroup(UNWRITTEN, Duration::ZERO);
    }

    fn has_heard_all(&self) -> bool {
        self.remaining.map_or_else(|| self.outside(FINISHED).is_empty(), |remaining| remaining == 0)
    }

    /// Whether this member has asked for receipts, has all of them, and owes none. A member that
    /// joined in the meantime is heard to its end too.
    fn is_settled(&self) -> bool {
        let confirmed = self.awaited.as_ref().is_some_and(BTreeSet::is_empty);
        confirmed && self.pending_calls.is_empty() && self.has_heard_all()
    }

    fn outside(&self, subgroup: &str) -> Vec<MemberId> {
        self.members.iter().filter(|it| !it.subgroups.contains(subgroup)).map(|it| it.id).collect()
    }

    fn ask_for_receipts(&mut self, sent: u64) {
        let confirms = |it: &&Member| it.id != self.group.id() && it.subgroups.contains(CONFIRMING);
        let awaited = self.members.iter().filter(confirms).filter(|_| sent > 0).map(|it| it.id);
        (self.awaited, self.said) = (Some(awaited.collect()), false);
        self.input_length = Some(sent);
        if self.awaits_confirmation() {
            self.pending_calls.push_back(PendingCall::AskForReceipts);
        }
    }

    fn make_pending_calls(&mut self) -> Result<(), Error> {
        while let Some(call) = self.pending_calls.front() {
            let outcome = match call {
                PendingCall::AskForReceipts => {
                    self.group.send(To::Subgroup(CONFIRMING.into()), &[], Duration::ZERO)
                }
                PendingCall::Join(subgroup) => self.group.join_subgroup(subgroup, Duration::ZERO),
                PendingCall::Leave(subgroup) => self.group.leave_subgroup(subgroup, Duration::ZERO),
            };
            match outcome {
                // The call is tried again, unless the command is ending.
                Err(
                    Error::TimedOut(_) | Error::Interrupted | Error::Group(GroupError::Backlog),
                ) => break,
                outcome => outcome?,
            }
            self.pending_calls.pop_front();
        }
        Ok(())
    }

    /// Sleeps until the next event, unless there is something else to do first.
    fn wait(&mut self) -> Result<Option<GroupEvent>, Failure> {
        self.flush()?;
        if self.is_settled() {
            self.complete = true;
            return Ok(None);
        }
        let reason = self.reason_to_wait().filter(|_| !self.said);
        let limit = match reason {
            _ if !self.pending_calls.is_empty() => TICK,
            Some(_) => NOTICE_DELAY,
            None => Duration::MAX,
        };
        match self.group.recv(limit) {
            Err(Error::TimedOut(_)) => {
                if let Some(reason) = reason {
                    self.said = true;
                    note(reason);
                }
                Ok(None)
            }
            event => Ok(Some(event?)),
        }
    }

    /// Why a chat whose own input has ended is still waiting.
    fn reason_to_wait(&self) -> Option<String> {
        if let Some(awaited) = self.awaited.as_ref().filter(|awaited| !awaited.is_empty()) {
            let members = listed(awaited);
            return Some(format!("waiting for {members} to print this member's messages"));
        }
        let unfinished = self.outside(FINISHED);
        if unfinished.contains(&self.group.id()) || self.has_heard_all() {
            return None;
        }
        let awaited = match self.remaining {
            Some(remaining) => counted(remaining, "more message"),
            None => format!("that of {}", listed(&unfinished)),
        };
        Some(format!("the input has ended; waiting for {awaited}"))
    }

    fn on_event(&mut self, event: GroupEvent) -> Result<(), Failure> {
        if let GroupEvent::Message(message) = event {
            return self.on_message(message);
        }
        // Flushing first keeps the note in order with the messages.
        self.flush()?;
        let settled = match event {
            GroupEvent::Joined(member) => {
                note(format_args!("member {} has joined", member.id));
                None
            }
            GroupEvent::Left(id) => {
                note(format_args!("member {id} has left"));
                if !self.outside(UNWRITTEN).contains(&id) {
                    self.warn_of_unprinted(id);
                }
                Some(id)
            }
            GroupEvent::Failed(id) => {
                note(format_args!("member {id} has died; its last messages may be missing"));
                self.warn_of_unprinted(id);
                Some(id)
            }
            GroupEvent::JoinedSubgroup(id, name) if name == receipt(self.group.id()) => Some(id),
            _ => None,
        };
        if let (Some(awaited), Some(id)) = (&mut self.awaited, settled) {
            awaited.remove(&id);
        }
        self.members = self.group.members();
        Ok(())
    }

    fn on_message(&mut self, message: GroupMessage) -> Result<(), Failure> {
        if matches!(&message.to, To::Subgroup(name) if name == CONFIRMING) {
            self.flush()?;
            let name = receipt(message.from);
            let is_owed =
                |call: &PendingCall| matches!(call, PendingCall::Join(other) if *other == name);
            if message.from != self.group.id() && !self.pending_calls.iter().any(is_owed) {
                self.pending_calls
                    .extend([PendingCall::Join(name.clone()), PendingCall::Leave(name)]);
            }
        } else if self.remaining != Some(0) {
            self.output.write(&message.payload).map_err(Failure::output)?;
            self.remaining = self.remaining.map(|remaining| remaining - 1);
        }
        Ok(())
    }

    fn warn_of_unprinted(&self, member: MemberId) {
        let sent = self.input_length.unwrap_or_else(|| self.group.unconfirmed().end);
        if sent > 0 {
            note(format_args!(
                "warning: member {member} may not have printed all of this member's messages up to message {sent}"
            ));
        }
    }

    fn flush(&mut self) -> Result<(), Failure> {
        self.output.flush().map_err(Failure::output)
    }
}
