//! Finding or starting the session that a new publication writes to.

use std::time::Duration;

use termline_client::Channel;
use termline_client::service::{FlowControl, Media};
use termline_log::frame::{LINE, WIRE_ALIGNMENT};
use termline_log::{DEFAULT_MAX_MESSAGE, LogKind, LogParams, Position, SessionId, StreamId, Tap};

use crate::conductor::addresses::Addresses;
use crate::conductor::names::Resolved;
use crate::conductor::node::ROUTE_TIMEOUT;
use crate::conductor::sessions::{ChannelKey, Session, StreamKey, max_message};
use crate::conductor::{Context, Refusal, Result};
use crate::protocol::mesh::{MeshCommand, PREFIX_LENGTH, SourceConfig};
use crate::protocol::wire::Ids;
use crate::protocol::{Command, Destinations, Key, LogId, NetworkLog, SenderConfig};

/// Four terms of this length stay in a last-level cache, and 15 such logs fit in 64 MB.
const IPC_TERM_LENGTH: usize = 1 << 20;
/// Every relay on the route reserves four terms.
const RELAY_TERM_LENGTH: usize = 1 << 20;
/// The window is two terms, which covers 1 Gbit/s at a round trip of 30 ms.
const UDP_TERM_LENGTH: usize = 2 << 20;
/// With the overhead of relaying and encryption, a datagram of this size still fits a 1,500-byte
/// IPv6 packet.
pub(in crate::conductor) const MTU: usize = 1408;
const LINGER: Duration = Duration::from_secs(5);

/// What a client asks of a new publication.
pub(in crate::conductor) struct PublishRequest<'a> {
    pub channel: &'a Channel,
    pub stream: StreamId,
    pub shared: bool,
    /// Whether to send even while there is no receiver.
    pub unattended: bool,
    pub names: &'a Resolved,
}

impl PublishRequest<'_> {
    pub(super) fn stream_key(&self, cx: &mut Context) -> Result<StreamKey> {
        let channel_key = match self.channel.media() {
            Media::Ipc => ChannelKey::Ipc,
            Media::Udp => ChannelKey::Outbound(Addresses::of(self.channel, self.names)?),
            Media::Relay => ChannelKey::relayed(&cx.node()?.nodes_of(self.channel)?),
            Media::Topic => ChannelKey::Topic,
            Media::Spy => {
                return Err(Refusal::channel(self.channel, "only a subscription can spy"));
            }
        };
        Ok(StreamKey { channel_key, stream: self.stream })
    }

    /// The running session that a shared publication joins, if there is one.
    pub(super) fn find_shared_session(
        &self,
        cx: &Context,
        key: StreamKey,
    ) -> Result<Option<LogId>> {
        let running = cx.sessions.of(key).find(|(_, session)| {
            let params = session.log.params();
            self.shared
                && self.channel.options().session_id.is_none_or(|id| id == params.session.0)
                && params.kind == LogKind::Shared
                && !session.writers.is_empty()
                && session.log.ended().is_none()
        });
        running.map(|(id, session)| check_agreement(session, self.channel).map(|()| id)).transpose()
    }

    /// Creates a log, and has an engine send or relay it unless the channel is IPC.
    pub(super) fn start_session(&self, cx: &mut Context, key: StreamKey) -> Result<LogId> {
        let params = self.log_params(cx, key)?;
        match key.channel_key {
            ChannelKey::Relayed(_) => self.start_relaying(cx, key, params),
            ChannelKey::Outbound(addresses) => self.start_sending(cx, key, params, addresses),
            _ => Ok(cx.sessions.create(key, params, self.channel, "ipc".into())?.0),
        }
    }

    fn start_sending(
        &self,
        cx: &mut Context,
        key: StreamKey,
        params: LogParams,
        addresses: Addresses,
    ) -> Result<LogId> {
        let (channel, options) = (self.channel, self.channel.options());
        let (spec, destinations) = addresses.sending(channel, self.names)?;
        let multicast = matches!(destinations, Destinations::Multicast(_));
        let config = SenderConfig {
            mtu: self.mtu(cx)?,
            grows: options.mtu.is_none(),
            flow: options.fc.unwrap_or(FlowControl::Max),
            linger: options.linger.unwrap_or(LINGER),
            eos: options.eos.unwrap_or(true),
            ttl: options.ttl.filter(|_| multicast).map_or(0, u32::from),
            unattended: self.unattended || options.ssc == Some(true),
            destinations,
        };
        let socket = cx.sockets.acquire(spec, channel, self.names)?;
        let source = cx.sockets.socket(socket).address.to_string();
        // Different channels can share a socket, and only the ids tell their replies apart.
        let sender = Some(Key::new(socket, Ids::of(&params)));
        let created = if cx.sessions.iter().any(|(_, other)| other.protocol_key() == sender) {
            Err(id_in_use(params.session, channel))
        } else {
            cx.create_network_log(key, params, channel, source, socket, Tap::attach)
        };
        // A session that was created has retained the socket for itself.
        cx.sockets.release(socket);
        let log @ NetworkLog { id, .. } = created?;
        if let Destinations::Manual(found) = &config.destinations
            && let Some((name, session)) = options.endpoint.as_ref().zip(cx.sessions.get_mut(id))
        {
            session.destinations = found.iter().map(|&address| (name.clone(), address)).collect();
        }
        if let Some(outage) = cx.sockets.outage(socket) {
            cx.problems.note(format!("{channel}: {outage}"));
        }
        cx.sockets.command(socket, Command::Send { log, socket, config });
        Ok(id)
    }

    fn start_relaying(&self, cx: &mut Context, key: StreamKey, params: LogParams) -> Result<LogId> {
        let Self { channel, unattended, .. } = *self;
        let mtu = self.mtu(cx)? / LINE * LINE;
        let node = cx.node()?;
        let (destinations, socket) = (node.nodes_of(channel)?, node.socket);
        let source = format!("relay://{}", node.name);
        cx.sockets.check_backlog(crate::net::Direction::Receive)?;
        let log @ NetworkLog { id, .. } =
            cx.create_network_log(key, params, channel, source, socket, Tap::attach)?;
        let timeout = channel.options().timeout.unwrap_or(ROUTE_TIMEOUT);
        let grows = channel.options().mtu.is_none();
        let flow = channel.options().fc;
        let config =
            SourceConfig { destinations, mtu, grows, flow, unattended, timeout, topic: None };
        cx.tell_mesh(MeshCommand::Send { log, config });
        Ok(id)
    }

    /// The most bytes of frames in one datagram. A channel's `mtu` bounds the whole datagram,
    /// including the overhead of relaying and encryption.
    fn mtu(&self, cx: &Context) -> Result<usize> {
        let channel = self.channel;
        let Some(given) = channel.options().mtu else { return Ok(MTU) };
        let added = usize::from(cx.sockets.encrypted) * crate::secure::OVERHEAD
            + usize::from(channel.media() != Media::Udp) * PREFIX_LENGTH;
        let mtu = (given - added) / WIRE_ALIGNMENT * WIRE_ALIGNMENT;
        if mtu < LINE {
            let problem =
                format!("mtu must leave room for {added} bytes around the frames; use 128 or more");
            return Err(Refusal::channel(channel, &problem));
        }
        Ok(mtu)
    }

    fn log_params(&self, cx: &mut Context, key: StreamKey) -> Result<LogParams> {
        let channel = self.channel;
        let options = channel.options();
        // In a mesh, any topic may come to be wanted on another node.
        let ipc = key.channel_key == ChannelKey::Ipc
            || (key.channel_key == ChannelKey::Topic && cx.node.is_none());
        let term_length = options.term_length.unwrap_or(match key.channel_key {
            ChannelKey::Ipc => IPC_TERM_LENGTH,
            ChannelKey::Relayed(_) | ChannelKey::Topic => RELAY_TERM_LENGTH,
            _ => UDP_TERM_LENGTH,
        });
        let kind = if self.shared { LogKind::Shared } else { LogKind::Exclusive };
        let mut params = LogParams::new(kind, term_length);
        params.stream = key.stream;
        params.max_message = max_message(channel);
        params.initial_term_id = options.init_term_id.unwrap_or(crate::random() as i32);
        if !ipc {
            params.wire_aligned = options.align == Some(WIRE_ALIGNMENT);
            let unit = params.alignment();
            // Aeron does not accept a message longer than an eighth of a term, so a frame is no
            // longer than that.
            params.max_frame = (self.mtu(cx)? / unit * unit).min(term_length / 8);
        }
        if let (Some(term_id), Some(offset)) = (options.term_id, options.term_offset) {
            if offset > term_length {
                return Err(Refusal::channel(channel, "term-offset lies beyond term-length"));
            }
            let terms = term_id.wrapping_sub(params.initial_term_id) as u64;
            params.start_position = Position(terms * term_length as u64 + offset as u64);
        }
        params.session =
            options.session_id.map_or_else(|| cx.sessions.new_session_id(key), SessionId);
        let is_live = |it: &Session| it.socket.is_some() || !it.writers.is_empty();
        let mut live = cx.sessions.of(key).filter(|(_, other)| is_live(other));
        if live.any(|(_, other)| other.log.params().session == params.session) {
            return Err(id_in_use(params.session, channel));
        }
        Ok(params)
    }
}

fn id_in_use(session: SessionId, channel: &Channel) -> Refusal {
    let problem = format!(
        "session {session} of this stream is still running or lingering; choose another id"
    );
    Refusal::conflict(channel.error(problem))
}

/// A shared publisher may leave settings out, but not contradict those of the running session.
fn check_agreement(session: &Session, channel: &Channel) -> Result<()> {
    let (ours, theirs, params) =
        (channel.options(), session.channel.options(), session.log.params());
    let settings = [
        ("term-length", ours.term_length, params.term_length),
        ("max-message", ours.max_message, theirs.max_message.unwrap_or(DEFAULT_MAX_MESSAGE)),
        ("mtu", ours.mtu, theirs.mtu.unwrap_or(MTU)),
        ("align", ours.align, params.alignment()),
    ];
    for (name, wanted, running) in settings {
        if wanted.is_some_and(|wanted| wanted != running) {
            let problem = format!(
                "the stream's shared session has {name}={running}; use that, or leave it out"
            );
            return Err(Refusal::conflict(channel.error(problem)));
        }
    }
    Ok(())
}
