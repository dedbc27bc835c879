//! Accepting sessions from the network.

use std::time::Duration;

use termline_client::control::Answer;
use termline_client::service::Media;
use termline_client::{Channel, Reason};
use termline_log::{ImageWriter, LogParams};

use super::{Subscriber, Subscriptions, close_if_unread};
use crate::conductor::node::ROUTE_TIMEOUT;
use crate::conductor::sessions::{ChannelKey, StreamKey, max_message};
use crate::conductor::sockets::DEFAULT_BUFFER;
use crate::conductor::{Context, Refusal, Result};
use crate::protocol::{Command, ImageConfig, LogId, NetworkLog, Offer};

/// How a channel's sessions are received on a socket whose buffer holds `buffer` bytes.
pub(super) fn image_config(channel: &Channel, buffer: usize) -> ImageConfig {
    let options = channel.options();
    ImageConfig {
        window: options.rcv_wnd,
        buffer,
        reliable: options.reliable.unwrap_or(true),
        rejoin: options.rejoin.unwrap_or(true),
        history: false,
        tag: options.gtag,
        group: options.group,
        nak_delay: options.nak_delay.unwrap_or(Duration::ZERO),
        timeout: match channel.media() {
            Media::Relay | Media::Topic => options.timeout.unwrap_or(ROUTE_TIMEOUT),
            _ => ImageConfig::TIMEOUT,
        },
        max_message: max_message(channel),
    }
}

impl Subscriptions {
    /// Has the engine accept the sessions of an inbound stream, with the settings of the stream's
    /// first subscriber.
    pub(super) fn listen(&self, cx: &mut Context, key: StreamKey) {
        let StreamKey { channel_key: ChannelKey::Inbound(socket), stream } = key else { return };
        let owners = cx.sessions.subscribers(key).iter();
        let mut subscribers = owners.filter_map(|owner| self.subscribers.get(owner));
        let history = subscribers.clone().any(Subscriber::wants_history);
        let Some(Subscriber { channel, .. }) = subscribers.next() else { return };
        let (options, granted) = (channel.options(), cx.sockets.socket(socket).receive_buffer);
        let wanted = options.so_rcvbuf.or(options.rcv_wnd).unwrap_or(DEFAULT_BUFFER);
        if granted < wanted {
            cx.problems.note(format!(
                "the kernel grants a UDP receive buffer of {granted} bytes, which limits the \
                 speed; for the full {wanted}, run `sysctl -w net.core.rmem_max={wanted}`"
            ));
        }
        let config = Some(ImageConfig { history, ..image_config(channel, granted) });
        cx.sockets.command(socket, Command::Listen { socket, stream, config });
    }

    pub fn on_offer(&mut self, cx: &mut Context, offer: Offer) {
        let image = offer.key;
        let key =
            StreamKey { channel_key: ChannelKey::Inbound(image.socket), stream: image.ids.stream };
        if !cx.sockets.is_used(image.socket) {
            // The engine forgets the offer along with the socket.
            return;
        }
        let owners = self.wanting(cx, key, image.ids.session);
        let Some(channel) = owners.first().map(|owner| self.subscribers[owner].channel.clone())
        else {
            return cx
                .sockets
                .command(image.socket, Command::RefuseImage { key: image, wanted: false });
        };
        let (start_position, start_sequence) = offer.reached;
        let sender = LogParams { start_position, start_sequence, ..offer.params };
        let mut history = false;
        for owner in &owners {
            history |= self.subscribers[owner].wants_history();
            history |= self.recorders.get_mut(owner).is_some_and(|it| it.continues(&sender));
        }

        match self.accept(cx, offer, key, &channel, history) {
            Ok(id) => close_if_unread(cx, id),
            Err(Refusal(answer)) => {
                cx.sockets.command(image.socket, Command::RefuseImage { key: image, wanted: true });
                let Answer::Refused { reason, message } = &answer else { return };
                cx.problems.note(message.clone());
                // Anyone can offer sessions until a limit is reached, so a limit must not fail the
                // subscribers.
                if *reason != Reason::Limit as u8
                    && owners.iter().all(|owner| self.subscribers[owner].sessions.is_empty())
                {
                    owners.iter().for_each(|&to| cx.clients.reply(to, answer.clone(), None));
                }
            }
        }
    }

    fn accept(
        &mut self,
        cx: &mut Context,
        offer: Offer,
        key: StreamKey,
        channel: &Channel,
        history: bool,
    ) -> Result<LogId> {
        let (mut params, image, mut live) = (offer.params, offer.key, None);
        if let Some(earliest) = offer.earliest.filter(|_| history) {
            live = Some(params.start_sequence);
            (params.start_position, params.start_sequence) = earliest;
        }
        let source = match cx.node.as_ref().zip(offer.relayed_from) {
            Some((node, from)) => format!("relay://{}", node.topology.name_of(from)),
            None => offer.source.to_string(),
        };
        let log @ NetworkLog { id, .. } =
            cx.create_network_log(key, params, channel, source, image.socket, ImageWriter::attach)?;
        if let Some(session) = cx.sessions.get_mut(id) {
            (session.run, session.history.complete) = (offer.run, live.is_some());
            // An earlier subscriber may have had the history too.
            session.log.set_repeats_before(offer.repeats_before.max(live.unwrap_or_default()));
        }
        // The subscribers join first, so that the image's first status message counts them.
        self.join_subscribers(cx, id, live, offer.resumed);
        let earlier = cx.sessions.of(key).filter(|&(other_id, other)| {
            let same = other.log.params().session == params.session && other.run == offer.run;
            offer.resumed && same && other_id != id
        });
        let earlier = earlier.map(|(_, other)| other.log.clone()).collect();
        cx.sockets.command(image.socket, Command::OpenImage { key: image, earlier, log });
        Ok(id)
    }
}
