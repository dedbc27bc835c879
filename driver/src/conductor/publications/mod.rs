//! Adding and closing publications.

mod request;
mod topic;

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

pub(super) use request::{MTU, PublishRequest};
use termline_client::control::Answer;
use termline_client::service::{Address, ControlMode};
use termline_log::{EndReason, GuestId, WriterPlace};
pub(super) use topic::send_topic;

use super::names::Resolved;
use super::sessions::Session;
use super::sockets::UNENCRYPTABLE;
use super::subscriptions::Subscriptions;
use super::{Context, Owner, Refusal, Result, parse};
use crate::counters::Counter;
use crate::protocol::{Command, LogId};

const MAX_DESTINATIONS: usize = 100;
/// The shortest and longest delay before retrying a repair that a live writer blocks. The live
/// writer may be paused for ever.
const MIN_REPAIR_DELAY: Duration = Duration::from_millis(2);
const MAX_REPAIR_DELAY: Duration = Duration::from_millis(50);

/// The writers of every log, including the senders of queues.
#[derive(Default)]
pub(super) struct Publications {
    logs: HashMap<Owner, LogId>,
    /// Sessions whose departed writers may have left holes.
    repairing: BTreeSet<LogId>,
    /// When a writer last left.
    last_departure: Option<Instant>,
    /// How many writers have been added, which numbers the guests among them.
    added: u64,
}

impl Publications {
    pub fn all(&self) -> &HashMap<Owner, LogId> {
        &self.logs
    }

    /// The time until the next attempt at a repair, if one is needed.
    pub fn timeout(&self) -> Option<Duration> {
        let since = self.last_departure.filter(|_| !self.repairing.is_empty())?;
        Some(since.elapsed().clamp(MIN_REPAIR_DELAY, MAX_REPAIR_DELAY))
    }

    /// Adds a publication to the running shared session, or to a new session.
    pub fn publish(
        &mut self,
        cx: &mut Context,
        subscriptions: &mut Subscriptions,
        owner: Owner,
        request: &PublishRequest,
    ) -> Result<Answer> {
        cx.problems.ignored_options.note(request.channel);
        let key = request.stream_key(cx)?;
        if let Some(running) = request.find_shared_session(cx, key)? {
            return self.add_writer(cx, owner, running);
        }
        let id = request.start_session(cx, key)?;
        let answer = self.add_writer(cx, owner, id)?;
        subscriptions.join_subscribers(cx, id, None, false);
        Ok(answer)
    }

    /// Gives `owner` a writer's place in a session, which must exist.
    pub fn add_writer(&mut self, cx: &mut Context, owner: Owner, id: LogId) -> Result<Answer> {
        let session = cx.sessions.get_mut(id).expect("the session has just been found or made");
        self.added += 1;
        let place = match cx.clients.allows_guests(owner.client) {
            true => session.log.writers().admit(GuestId(self.added))?,
            false => WriterPlace::Slot(session.log.writers().add()?),
        };
        session.writers.push((owner, place));
        let socket = session.socket.filter(|_| session.topic.is_none());
        let address = socket.map(|socket| cx.sockets.socket(socket).address.to_string());
        self.logs.insert(owner, id);
        Ok(Answer::published(id.0, place, address))
    }

    /// The delivery state of a relayed publication at each node that its channel names.
    pub fn destinations(&self, cx: &Context, publication: Owner) -> Result<Answer> {
        let found = self.logs.get(&publication).and_then(|&id| Some((id, cx.sessions.get(id)?)));
        let (id, session) = found.ok_or_else(|| Refusal::not_found("no such publication"))?;
        let circuit = cx.node.as_ref().and_then(|node| node.monitor.source(id));
        let known = circuit.map_or_else(Vec::new, |circuit| circuit.destinations);
        let each = session.channel.options().nodes.iter().map(|node| {
            let known = known.iter().find(|destination| destination.node == *node);
            let (reach, at) = known.map(|it| it.reach.clone()).unwrap_or_default();
            (node.clone(), reach, at)
        });
        Ok(Answer::Destinations(each.collect()))
    }

    pub fn close(&mut self, cx: &mut Context, owner: Owner, reason: EndReason) {
        let Some(id) = self.logs.remove(&owner) else { return };
        let Some(session) = cx.sessions.get_mut(id) else { return };
        let left = session.writers.extract_if(.., |(other, _)| *other == owner);
        session.departed.extend(left.map(|(_, place)| place));
        if reason != EndReason::Closed {
            cx.counters.add(Counter::PublishersDied, 1);
        }
        self.repairing.insert(id);
        self.last_departure = Some(Instant::now());
        // Repair first, so that the holes are padded before the end is announced, unless a live
        // writer blocks the repair.
        self.repair_logs(cx);
        let is_over = |session: &&Session| session.writers.is_empty() && !session.persistent;
        if let Some(session) = cx.sessions.get(id).filter(is_over) {
            session.log.end(reason);
        }
    }

    /// Frees the slots of writers that have left, padding any hole that they left behind.
    pub fn repair_logs(&mut self, cx: &mut Context) {
        for id in std::mem::take(&mut self.repairing) {
            let Some(Session { log, departed, writers, .. }) = cx.sessions.get_mut(id) else {
                continue;
            };
            // Writers that left together block each other's repair until each is marked as gone, so
            // a second pass is needed.
            for _ in 0..2 {
                departed.retain(|&place| {
                    // SAFETY: a client drops its `Writer` before it closes the publication, and
                    // keeps its connection open for as long as it has a `Writer`.
                    let repair = unsafe { log.writers().vacate(place) };
                    cx.counters.add(Counter::ClaimsRepaired, repair.holes);
                    !repair.done
                });
            }
            // With no live writer left, only corrupt memory can block the repair, so give up.
            if writers.is_empty() {
                departed.clear();
            }
            let mut places = writers.iter().map(|(_, place)| place).chain(&*departed);
            if !places.any(|place| matches!(place, WriterPlace::Guest(_))) {
                log.writers().close_pool();
            }
            if departed.is_empty() {
                cx.sessions.remove_if_unused(id);
            } else {
                self.repairing.insert(id);
            }
        }
    }

    pub fn change_destination(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        address: &str,
        add: bool,
        names: &Resolved,
    ) -> Result<Answer> {
        let name: Address = parse(address)?;
        let session = self.logs.get(&owner).and_then(|&id| cx.sessions.get_mut(id));
        let manual =
            session.filter(|it| it.channel.options().control_mode == Some(ControlMode::Manual));
        let Some((key, session)) = manual.and_then(|it| Some((it.protocol_key()?, it))) else {
            return Err(Refusal::invalid("destinations need a channel with control-mode=manual"));
        };
        let known = session.destinations.iter().position(|(other, _)| *other == name);
        let address = match (add, known) {
            (true, Some(_)) => return Ok(Answer::Done),
            (false, Some(known)) => session.destinations.remove(known).1,
            (false, None) => {
                return Err(Refusal::not_found(format!("{name} is not a destination")));
            }
            (true, None) if session.destinations.len() >= MAX_DESTINATIONS => {
                let message =
                    format!("the publication has its limit of {MAX_DESTINATIONS} destinations");
                return Err(Refusal::limit(message));
            }
            (true, None) => {
                let own = cx.sockets.socket(key.socket).address;
                let usable = |to: &SocketAddr| to.is_ipv4() == own.is_ipv4() && to.port() != 0;
                let found = names.all(&name)?.into_iter().find(usable).ok_or_else(|| {
                    let remedy = "give a port, and a control= of the same family";
                    Refusal::address(format!("{name} cannot be reached from {own}; {remedy}"))
                })?;
                if cx.sockets.encrypted && found.ip().is_multicast() {
                    let problem = format!("{name}: {UNENCRYPTABLE}; add each receiver instead");
                    return Err(Refusal::invalid(problem));
                }
                session.destinations.push((name, found));
                found
            }
        };
        cx.sockets.command(key.socket, Command::Destination { key, address, add });
        Ok(Answer::Done)
    }
}
