//! The destinations of a subscription with `control-mode=manual`: the addresses at which its stream
//! arrives, to be merged.
//!
//! Such a subscription's own socket has no address, and only names the endpoint that merges. A stream
//! that arrives at one address can go to only one endpoint, so subscriptions that have the same first
//! destination share that endpoint, and with it all their destinations.

use termline_client::Channel;
use termline_client::control::Answer;
use termline_client::service::{Address, ControlMode, Media};
use termline_log::{Start, StreamId};

use super::{Subscriber, Subscriptions, leave_stream};
use crate::conductor::addresses::{Addresses, is_channel};
use crate::conductor::names::Resolved;
use crate::conductor::sessions::{ChannelKey, StreamKey};
use crate::conductor::{Context, Owner, Refusal, Result, parse};
use crate::protocol::{Command, SocketId};

/// The most destinations of one subscription.
const MAX_DESTINATIONS: usize = 8;

pub(in crate::conductor) struct Destination {
    /// As it was given.
    pub name: String,
    socket: SocketId,
}

pub(super) fn is_manual(channel: &Channel) -> bool {
    channel.media() == Media::Udp && channel.options().control_mode == Some(ControlMode::Manual)
}

/// The channel that a destination of `subscription` stands for. It is a UDP channel or a `HOST:PORT`.
fn channel_of(destination: &str, subscription: &Channel) -> Result<Channel> {
    let channel: Channel = if is_channel(destination) {
        parse(destination)?
    } else {
        let address: Address = parse(destination)?;
        let buffer = subscription.options().so_rcvbuf.map(|size| format!("?so-rcvbuf={size}"));
        parse(&format!("udp://{address}{}", buffer.unwrap_or_default()))?
    };
    if channel.media() != Media::Udp || is_manual(&channel) {
        return Err(Refusal::channel(&channel, "a destination is a HOST:PORT or a UDP channel"));
    }
    Ok(channel)
}

impl Subscriptions {
    pub fn change_destination(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        name: &str,
        add: bool,
        names: &Resolved,
    ) -> Result<Answer> {
        let manual = self.subscribers.get_mut(&owner).filter(|it| is_manual(&it.channel));
        let Some(Subscriber { destinations, key, channel, .. }) = manual else {
            return Err(Refusal::invalid("destinations need a channel with control-mode=manual"));
        };
        match (add, destinations.iter().position(|it| it.name == name)) {
            (true, Some(_)) => {}
            (true, None) => {
                let channel = channel_of(name, channel)?;
                self.add_destination(cx, owner, name, &channel, names)?;
            }
            (false, Some(known)) => {
                let (destination, stream) = (destinations.remove(known), key.stream);
                self.release_destination(cx, destination, stream);
            }
            (false, None) => {
                return Err(Refusal::not_found(format!("{name:?} is not a destination")));
            }
        }
        Ok(Answer::Done)
    }

    pub(super) fn add_destination(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        name: &str,
        channel: &Channel,
        names: &Resolved,
    ) -> Result<()> {
        let Subscriber { key, destinations, .. } = &self.subscribers[&owner];
        if destinations.len() >= MAX_DESTINATIONS {
            let message =
                format!("the subscription has its limit of {MAX_DESTINATIONS} destinations");
            return Err(Refusal::limit(message));
        }
        let spec = Addresses::of(channel, names)?.receiving(channel, names)?;
        let (stream, socket) = (key.stream, cx.sockets.acquire(spec, channel, names)?);
        let into = self.merger_for(cx, owner, socket, channel);
        let into = into.inspect_err(|_| cx.sockets.release(socket))?;
        cx.sockets.command(socket, Command::Merge { socket, stream, into: Some(into) });
        let destination = Destination { name: name.into(), socket };
        self.subscribers.entry(owner).and_modify(|it| it.destinations.push(destination));
        Ok(())
    }

    /// The endpoint that is to take `owner`'s stream from `socket`. If another endpoint takes it
    /// already, a subscription that is still empty moves there.
    fn merger_for(
        &mut self,
        cx: &mut Context,
        owner: Owner,
        socket: SocketId,
        destination: &Channel,
    ) -> Result<SocketId> {
        let Subscriber { key, destinations, sessions, start, channel } = &self.subscribers[&owner];
        let direct = StreamKey { channel_key: ChannelKey::Inbound(socket), ..*key };
        let taken = cx.sessions.subscribers(direct).first().map(|other| &self.subscribers[other]);
        let other = taken.or_else(|| self.merging(socket, key.stream)).filter(|it| it.key != *key);
        if let Some(other) = other {
            if taken.is_some()
                || !destinations.is_empty()
                || !sessions.is_empty()
                || start.is_none()
            {
                return Err(taken_by(other, destination));
            }
            let moved = Subscriber::new(other.key, channel, start.unwrap_or(Start::Live));
            let (own, socket) = (*key, other.key.channel_key.socket());
            socket.into_iter().for_each(|socket| cx.sockets.retain(socket));
            self.insert(cx, owner, moved)?;
            leave_stream(cx, owner, own);
            own.channel_key.socket().into_iter().for_each(|socket| cx.sockets.release(socket));
        }
        let socket = self.subscribers[&owner].key.channel_key.socket();
        socket.ok_or_else(|| Refusal::invalid("destinations need a UDP channel"))
    }

    /// A subscriber that has `socket` as a destination of `stream`.
    fn merging(&self, socket: SocketId, stream: StreamId) -> Option<&Subscriber> {
        let mut of_stream = self.subscribers.values().filter(|it| it.key.stream == stream);
        of_stream.find(|it| it.destinations.iter().any(|it| it.socket == socket))
    }

    /// Refuses a subscriber whose stream goes from its socket to a subscription with destinations.
    pub(super) fn check_unmerged(&self, subscriber: &Subscriber) -> Result<()> {
        let StreamKey { channel_key, stream } = subscriber.key;
        let other = channel_key.socket().and_then(|socket| self.merging(socket, stream));
        other.map_or(Ok(()), |other| Err(taken_by(other, &subscriber.channel)))
    }

    /// Lets go of a destination that has been taken off its subscriber's list.
    pub(super) fn release_destination(
        &self,
        cx: &mut Context,
        Destination { socket, .. }: Destination,
        stream: StreamId,
    ) {
        if self.merging(socket, stream).is_none() {
            cx.sockets.command(socket, Command::Merge { socket, stream, into: None });
        }
        cx.sockets.release(socket);
    }
}

fn taken_by(other: &Subscriber, channel: &Channel) -> Refusal {
    let (stream, other) = (other.key.stream, other.channel.as_str());
    Refusal::conflict(channel.error(format!(
        "stream {stream} at this address goes to a subscription of {other:?}; subscribe in the same \
         way, or use another port"
    )))
}
