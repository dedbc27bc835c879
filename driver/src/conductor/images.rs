//! Accepting sessions from the network.

use std::sync::Arc;
use std::time::Duration;

use termline_client::control::{Answer, Media};
use termline_client::{Channel, Reason};
use termline_log::{DEFAULT_MAX_MESSAGE, ImageWriter, LogParams, StreamId};

use super::mesh::OUTAGE;
use super::sessions::{Place, Topic};
use super::sockets::DEFAULT_BUFFER;
use super::subscribe::Subscriber;
use super::{Conductor, Refusal};
use crate::counters::Gauges;
use crate::protocol::{Command, ImageConfig, LogId, Offer, SocketId};

/// How a channel's sessions are received on a socket whose buffer holds `buffer` bytes.
pub(super) fn image_config(channel: &Channel, buffer: usize) -> ImageConfig {
    let options = channel.options();
    ImageConfig {
        // A wider window would overflow the socket whenever the driver is busy elsewhere.
        window: options.rcv_wnd.unwrap_or(buffer),
        buffer: buffer.max(options.rcv_wnd.unwrap_or(0)),
        reliable: options.reliable.unwrap_or(true),
        rejoin: options.rejoin.unwrap_or(true),
        history: false,
        tag: options.gtag,
        group: options.group,
        nak_delay: options.nak_delay.unwrap_or(Duration::ZERO),
        timeout: match channel.media() {
            Media::Relay => options.timeout.unwrap_or(OUTAGE),
            _ => ImageConfig::TIMEOUT,
        },
        max_message: options.max_message.unwrap_or(DEFAULT_MAX_MESSAGE),
    }
}

impl Conductor {
    /// Has the engine accept a stream's sessions, on the terms of its first subscriber.
    pub(super) fn listen(&mut self, socket: SocketId, stream: StreamId) {
        let owners = self.sessions.subscribers((Place::Inbound(socket), stream)).iter();
        let mut subscribers = owners.filter_map(|owner| self.subscribers.get(owner));
        let history = subscribers.clone().any(Subscriber::wants_history);
        let Some(Subscriber { channel, .. }) = subscribers.next() else { return };
        let (options, granted) = (channel.options(), self.sockets.socket(socket).receive_buffer);
        let wanted = options.so_rcvbuf.or(options.rcv_wnd).unwrap_or(DEFAULT_BUFFER);
        if granted < wanted {
            self.problems.note(format!(
                "the kernel grants a UDP receive buffer of {granted} bytes, which limits the window \
                 and so the speed; for the full {wanted}, run `sysctl -w net.core.rmem_max={wanted}`"
            ));
        }
        let config = Some(ImageConfig { history, ..image_config(channel, granted) });
        self.sockets.command(socket, Command::Listen { socket, stream, config });
    }

    pub(super) fn on_offer(&mut self, offer: Offer) {
        let (key, topic) = (offer.key, (Place::Inbound(offer.key.socket), offer.key.ids.stream));
        if !self.sockets.is_used(key.socket) {
            // The engine forgets the offer along with the socket.
            return;
        }
        let subscribers =
            self.sessions.subscribers(topic).iter().map(|owner| (*owner, &self.subscribers[owner]));
        let wanting: Vec<_> =
            subscribers.filter(|(_, subscriber)| subscriber.wants(key.ids.session)).collect();
        let Some(channel) = wanting.first().map(|(_, subscriber)| subscriber.channel.clone())
        else {
            return self.sockets.command(key.socket, Command::RefuseImage { key, wanted: false });
        };
        let mut history = wanting.iter().any(|(_, subscriber)| subscriber.wants_history());
        let owners: Vec<_> = wanting.into_iter().map(|(owner, _)| owner).collect();
        let (start_position, start_sequence) = offer.reached;
        let sender = LogParams { start_position, start_sequence, ..offer.params };
        for &owner in &owners {
            history |= self.recordings.continues(owner, &sender);
        }

        match self.accept(offer, topic, &channel, history) {
            Ok(id) => self.close_if_deserted(id),
            Err(Refusal(answer)) => {
                self.sockets.command(key.socket, Command::RefuseImage { key, wanted: true });
                let Answer::Refused { reason, message } = &answer else { return };
                self.problems.note(message.clone());
                // Anyone can offer sessions until a limit is reached; that must not fail subscribers.
                if *reason != Reason::Limit as u8
                    && owners.iter().all(|owner| self.subscribers[owner].sessions.is_empty())
                {
                    owners
                        .into_iter()
                        .for_each(|owner| self.clients.reply(owner, answer.clone(), None));
                }
            }
        }
    }

    fn accept(
        &mut self,
        offer: Offer,
        topic: Topic,
        channel: &Channel,
        history: bool,
    ) -> Result<LogId, Refusal> {
        let (mut params, key, mut live) = (offer.params, offer.key, None);
        if let Some(earliest) = offer.earliest.filter(|_| history) {
            live = Some(params.start_sequence);
            (params.start_position, params.start_sequence) = earliest;
        }
        let source = self.name_of_source(&offer);
        let (log, writer, gauges) =
            self.create_image(topic, params, channel, source, key.socket)?;
        if let Some(session) = self.sessions.get_mut(log) {
            (session.run, session.history.complete) = (offer.run, live.is_some());
            session.log.set_repeats_before(offer.repeats_before);
        }
        // The subscribers are seated first, so that the sender's first news of the image counts them.
        self.offer_to_subscribers(log, live, offer.resumed);
        let earlier = self.sessions.of(topic).filter(|&(id, other)| {
            let same = other.log.params().session == params.session && other.run == offer.run;
            offer.resumed && same && id != log
        });
        let earlier = earlier.map(|(_, other)| other.log.clone()).collect();
        self.sockets.command(key.socket, Command::OpenImage { key, earlier, log, writer, gauges });
        Ok(log)
    }

    /// Makes the log of an image that is received on `socket`.
    pub(super) fn create_image(
        &mut self,
        topic: Topic,
        params: LogParams,
        channel: &Channel,
        source: String,
        socket: SocketId,
    ) -> Result<(LogId, ImageWriter, Arc<Gauges>), Refusal> {
        self.check_image_limits(&params)?;
        let (log, session) = self.sessions.create(topic, params, channel, source)?;
        let writer = ImageWriter::attach(session.log.clone()).map_err(Refusal::from);
        let prepared =
            writer.and_then(|writer| Ok((log, writer, session.cross(log, socket, &self.sockets)?)));
        prepared
            .inspect(|_| self.sockets.retain(socket))
            .inspect_err(|_| self.sessions.remove_if_unused(log))
    }

    fn check_image_limits(&self, params: &LogParams) -> Result<(), Refusal> {
        let images = self.sessions.iter().filter(|(_, session)| session.is_image());
        let lengths: Vec<_> =
            images.map(|(_, session)| session.log.params().file_length() as u64).collect();
        let (most, most_bytes) = (self.options.max_images, self.options.max_image_memory);
        let limit = if lengths.len() >= most {
            format!("{most} sessions; raise max-images")
        } else if lengths.iter().sum::<u64>() + params.file_length() as u64 > most_bytes {
            format!(
                "{most_bytes} bytes of logs; raise max-image-memory, or lower the senders' term-length"
            )
        } else {
            return Ok(());
        };
        Err(Refusal::new(
            Reason::Limit,
            format!("a session from the network was refused at the limit of {limit}"),
        ))
    }
}
