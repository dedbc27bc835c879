//! Adding and closing publications.

use std::sync::Arc;
use std::time::{Duration, Instant};

use termline_client::control::{Address, Answer, ControlMode, FlowControl, Media};
use termline_client::{Channel, Reason};
use termline_log::frame::{LINE, WIRE_ALIGNMENT};
use termline_log::{EndReason, JoinError, LogKind, LogParams, Position, SessionId, StreamId, Tap};

use super::addresses::Route;
use super::names::Resolved;
use super::sessions::{Place, Session, Topic};
use super::sockets::UNENCRYPTABLE;
use super::{Conductor, Owner, Refusal};
use crate::counters::{Counter, Gauges};
use crate::protocol::mesh::PREFIX_LENGTH;
use crate::protocol::wire::Ids;
use crate::protocol::{Command, Destinations, Key, LogId, SenderConfig, SocketId};

/// Four terms of this stay in a last-level cache, and 15 such logs fit in 64 MB.
const IPC_TERM_LENGTH: usize = 1 << 20;
/// Every relay on the way reserves four of these.
const RELAY_TERM_LENGTH: usize = 1 << 20;
/// The window is two terms, which covers 1 Gbit/s at a round trip of 30 ms.
const UDP_TERM_LENGTH: usize = 2 << 20;
/// With all that relaying and encryption add, it still fits 1,500 bytes of IPv6.
const MTU: usize = 1408;
const LINGER: Duration = Duration::from_secs(5);
const MAX_DESTINATIONS: usize = 100;

impl From<JoinError> for Refusal {
    fn from(error: JoinError) -> Self {
        match error {
            JoinError::Gone { wanted, earliest } => {
                Self(Answer::Gone { wanted: wanted.0, earliest: earliest.0 })
            }
            JoinError::Full { .. } => Self::new(Reason::Limit, error),
            _ => Self::new(Reason::Other, error),
        }
    }
}

impl Conductor {
    pub(super) fn publish(
        &mut self,
        owner: Owner,
        channel: &Channel,
        stream: StreamId,
        shared: bool,
        unattended: bool,
        names: &Resolved,
    ) -> Result<Answer, Refusal> {
        let place = match channel.media() {
            Media::Ipc => Place::Ipc,
            Media::Udp => Place::Outbound(Route::of(channel, names)?),
            Media::Relay => self.relayed_place(channel)?,
            Media::Spy => return Err(Refusal::invalid(channel, "only a subscription can spy")),
        };
        let topic = (place, stream);
        let running = self.sessions.of(topic).find(|(_, session)| {
            let params = session.log.params();
            let named = channel.options().session_id.is_none_or(|id| id == params.session.0);
            shared
                && named
                && params.kind == LogKind::Shared
                && !session.writers.is_empty()
                && session.log.ended().is_none()
        });
        let (id, fresh) = match running {
            Some((id, session)) => (check_agreement(session, channel).map(|()| id)?, false),
            None => (self.start_session(topic, channel, shared, unattended, names)?, true),
        };

        let session = self.sessions.get_mut(id).expect("the session has just been found or made");
        let slot = session.log.writers().add()?;
        session.writers.push((owner, slot));
        let address = session.socket.map(|socket| self.sockets.socket(socket).address.to_string());
        self.publications.insert(owner, id);
        if fresh {
            self.offer_to_subscribers(id, None, false);
        }
        Ok(Answer::Published { log: id.0, slot: slot.0, address })
    }

    fn start_session(
        &mut self,
        topic: Topic,
        channel: &Channel,
        shared: bool,
        unattended: bool,
        names: &Resolved,
    ) -> Result<LogId, Refusal> {
        let params = self.log_params(topic, channel, shared)?;
        if let Place::Relayed(_) = topic.0 {
            return self.start_relaying(topic, params, channel, unattended);
        }
        let Place::Outbound(route) = topic.0 else {
            return Ok(self.sessions.create(topic, params, channel, "ipc".into())?.0);
        };
        let (spec, destinations) = route.sending(channel, names)?;
        let config = sender_config(channel, destinations, self.mtu_of(channel)?, unattended);
        let socket = self.sockets.acquire(spec, channel)?;
        let source = self.sockets.socket(socket).address.to_string();
        // Different channels can share a socket, where only the ids tell whose a reply is.
        let key = Some(Key::new(socket, Ids::of(&params)));
        let id = if self.sessions.iter().any(|(_, other)| other.key() == key) {
            Err(id_in_use(params.session, channel))
        } else {
            self.sessions.create(topic, params, channel, source).map(|(id, _)| id)
        };
        let id = id.inspect_err(|_| self.sockets.release(socket))?;
        self.start_sending(id, socket, config).inspect_err(|_| {
            self.sockets.release(socket);
            self.sessions.remove_if_unused(id);
        })?;
        Ok(id)
    }

    fn start_sending(
        &mut self,
        log: LogId,
        socket: SocketId,
        config: SenderConfig,
    ) -> Result<(), Refusal> {
        let session = self.sessions.get_mut(log).expect("the session has just been made");
        let tap = Tap::attach(session.log.clone())?;
        let gauges = session.cross(log, socket, &self.sockets)?;
        if let (Destinations::Manual(found), Some(name)) =
            (&config.destinations, &session.channel.options().endpoint)
        {
            session.destinations = found.iter().map(|&address| (name.clone(), address)).collect();
        }
        self.sockets.command(socket, Command::Send { log, socket, tap, config, gauges });
        Ok(())
    }

    /// The most bytes of frames in one of a channel's datagrams. An `mtu` that is given bounds the
    /// whole datagram.
    pub(super) fn mtu_of(&self, channel: &Channel) -> Result<usize, Refusal> {
        let Some(given) = channel.options().mtu else { return Ok(MTU) };
        let added = usize::from(self.sockets.encrypted) * crate::secure::OVERHEAD
            + usize::from(channel.media() == Media::Relay) * PREFIX_LENGTH;
        match (given - added) / WIRE_ALIGNMENT * WIRE_ALIGNMENT {
            mtu @ LINE.. => Ok(mtu),
            _ => {
                let problem = format!(
                    "mtu must leave room for {added} bytes around the frames; use 128 or more"
                );
                Err(Refusal::invalid(channel, &problem))
            }
        }
    }

    fn log_params(
        &mut self,
        topic: Topic,
        channel: &Channel,
        shared: bool,
    ) -> Result<LogParams, Refusal> {
        let (options, ipc) = (channel.options(), topic.0 == Place::Ipc);
        let term_length = options.term_length.unwrap_or(match topic.0 {
            Place::Ipc => IPC_TERM_LENGTH,
            Place::Relayed(_) => RELAY_TERM_LENGTH,
            _ => UDP_TERM_LENGTH,
        });
        let mut params =
            LogParams::new(if shared { LogKind::Shared } else { LogKind::Exclusive }, term_length);
        params.stream = topic.1;
        params.max_message = options.max_message.unwrap_or(params.max_message);
        params.initial_term_id = options.init_term_id.unwrap_or(crate::random() as i32);
        if !ipc {
            // A frame of more than an eighth of a term would be too long a message for Aeron.
            params.max_frame = (self.mtu_of(channel)? / LINE * LINE).min(term_length / 8);
        }
        if let (Some(term_id), Some(offset)) = (options.term_id, options.term_offset) {
            if offset > term_length {
                return Err(Refusal::invalid(channel, "term-offset lies beyond term-length"));
            }
            let terms = term_id.wrapping_sub(params.initial_term_id) as u64;
            params.start_position = Position(terms * term_length as u64 + offset as u64);
        }
        params.session =
            options.session_id.map_or_else(|| self.sessions.new_session_id(topic), SessionId);
        let mut live = self
            .sessions
            .of(topic)
            .filter(|(_, other)| other.socket.is_some() || !other.writers.is_empty());
        if live.any(|(_, other)| other.log.params().session == params.session) {
            return Err(id_in_use(params.session, channel));
        }
        Ok(params)
    }

    pub(super) fn close_publication(&mut self, owner: Owner, reason: EndReason) {
        let Some(id) = self.publications.remove(&owner) else { return };
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.departed.extend(
            session.writers.extract_if(.., |(other, _)| *other == owner).map(|(_, slot)| slot),
        );
        if reason != EndReason::Closed {
            self.counters.add(Counter::PublishersDied, 1);
        }
        self.sessions.repairing.insert(id);
        self.sessions.last_departure = Instant::now();
        // With no live writer in the way, the repair is complete before the end is announced.
        self.repair_logs();
        if let Some(session) =
            self.sessions.get(id).filter(|session| session.writers.is_empty() && !session.kept)
        {
            session.log.end(reason);
        }
    }

    /// Frees the slots of writers that have left, padding any hole that they left behind.
    pub(super) fn repair_logs(&mut self) {
        for id in std::mem::take(&mut self.sessions.repairing) {
            let Some(Session { log, departed, writers, .. }) = self.sessions.get_mut(id) else {
                continue;
            };
            // Writers that left together are in each other's way until each is known to have left.
            for _ in 0..2 {
                departed.retain(|&slot| {
                    // SAFETY: a client drops its `Writer` before it closes the publication, and
                    // keeps its end of the connection open for as long as it has one.
                    let repair = unsafe { log.writers().remove(slot) };
                    self.counters.add(Counter::ClaimsRepaired, repair.holes);
                    !repair.done
                });
            }
            // With no live writer left, whatever seems to be in the way has been scribbled there.
            if writers.is_empty() {
                departed.clear();
            }
            if departed.is_empty() {
                self.sessions.remove_if_unused(id);
            } else {
                self.sessions.repairing.insert(id);
            }
        }
    }

    pub(super) fn change_destination(
        &mut self,
        owner: Owner,
        address: &str,
        add: bool,
        names: &Resolved,
    ) -> Result<Answer, Refusal> {
        let name: Address =
            address.parse().map_err(|problem| Refusal::new(Reason::Invalid, problem))?;
        let session = self.publications.get(&owner).and_then(|&id| self.sessions.get_mut(id));
        let manual = |session: &&mut Session| {
            session.channel.options().control_mode == Some(ControlMode::Manual)
        };
        let Some((key, session)) =
            session.filter(manual).and_then(|session| Some((session.key()?, session)))
        else {
            return Err(Refusal::new(
                Reason::Invalid,
                "destinations need a channel with control-mode=manual",
            ));
        };
        let known = session.destinations.iter().position(|(other, _)| *other == name);
        let address = match (add, known) {
            (true, Some(_)) => return Ok(Answer::Done),
            (false, Some(known)) => session.destinations.remove(known).1,
            (false, None) => {
                return Err(Refusal::new(Reason::NotFound, format!("{name} is not a destination")));
            }
            (true, None) if session.destinations.len() >= MAX_DESTINATIONS => {
                let message =
                    format!("the publication has its limit of {MAX_DESTINATIONS} destinations");
                return Err(Refusal::new(Reason::Limit, message));
            }
            (true, None) => {
                let own = self.sockets.socket(key.socket).address;
                let usable =
                    |to: &std::net::SocketAddr| to.is_ipv4() == own.is_ipv4() && to.port() != 0;
                let found = names.all(&name)?.into_iter().find(usable).ok_or_else(|| {
                    Refusal::new(Reason::Address, format!("{name} cannot be reached from {own}; give a port, and a control= of the same family"))
                })?;
                if self.sockets.encrypted && found.ip().is_multicast() {
                    let problem = format!("{name}: {UNENCRYPTABLE}; add each receiver instead");
                    return Err(Refusal::new(Reason::Invalid, problem));
                }
                session.destinations.push((name, found));
                found
            }
        };
        self.sockets.command(key.socket, Command::Destination { key, address, add });
        Ok(Answer::Done)
    }

    /// Replaces the destinations whose names have new addresses.
    pub(super) fn follow_destinations(&mut self, resolved: &Resolved) {
        for session in self.sessions.iter_mut() {
            let Some(key) = session.key() else { continue };
            for (name, current) in &mut session.destinations {
                if let Some(moved) = resolved.moved(name, *current) {
                    for (address, add) in
                        [(std::mem::replace(current, moved), false), (moved, true)]
                    {
                        self.sockets
                            .command(key.socket, Command::Destination { key, address, add });
                    }
                }
            }
        }
    }
}

impl Session {
    fn key(&self) -> Option<Key> {
        Some(Key::new(self.socket?, Ids::of(self.log.params())))
    }

    /// Readies the log for the engine of `socket`, whose use the session takes over.
    pub(super) fn cross(
        &mut self,
        id: LogId,
        socket: SocketId,
        sockets: &super::Sockets,
    ) -> Result<Arc<Gauges>, Refusal> {
        let watched =
            self.log.bell().map_or(Ok(()), |bell| sockets.engine(socket).watch_bell(id, bell));
        watched.map_err(|error| {
            Refusal::new(Reason::Resources, format!("cannot watch a log: {error}"))
        })?;
        self.socket = Some(socket);
        Ok(Arc::clone(self.gauges.insert(Arc::default())))
    }
}

fn id_in_use(session: SessionId, channel: &Channel) -> Refusal {
    let problem = format!(
        "session {session} of this stream is still running or lingering; choose another id"
    );
    Refusal::new(Reason::Conflict, channel.error(problem))
}

fn sender_config(
    channel: &Channel,
    destinations: Destinations,
    mtu: usize,
    unattended: bool,
) -> SenderConfig {
    let options = channel.options();
    SenderConfig {
        mtu,
        flow: options.fc.unwrap_or(FlowControl::Max),
        linger: options.linger.unwrap_or(LINGER),
        eos: options.eos.unwrap_or(true),
        ttl: options
            .ttl
            .filter(|_| matches!(destinations, Destinations::Multicast(_)))
            .map_or(0, u32::from),
        unattended: unattended || options.ssc == Some(true),
        destinations,
    }
}

/// A shared publisher may leave settings out, but not contradict those of the running session.
fn check_agreement(session: &Session, channel: &Channel) -> Result<(), Refusal> {
    let (ours, theirs, params) =
        (channel.options(), session.channel.options(), session.log.params());
    let settings = [
        ("term-length", ours.term_length, params.term_length),
        ("max-message", ours.max_message, params.max_message),
        ("mtu", ours.mtu.filter(|_| channel.media() != Media::Ipc), theirs.mtu.unwrap_or(MTU)),
    ];
    match settings
        .into_iter()
        .find(|&(_, wanted, running)| wanted.is_some_and(|wanted| wanted != running))
    {
        None => Ok(()),
        Some((name, _, running)) => {
            let problem = format!(
                "the stream's shared session has {name}={running}; use that, or leave it out"
            );
            Err(Refusal::new(Reason::Conflict, channel.error(problem)))
        }
    }
}
