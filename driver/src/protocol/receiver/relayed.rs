//! What the mesh asks of the receivers: images for relays, and who wants a session.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use termline_log::{Departures, EndReason, ImageWriter};

use super::endpoint::Fate;
use super::image::Image;
use super::{Link, Origin, Receivers};
use crate::protocol::{Context, ImageConfig, Key, LogId, Standing};

/// What an endpoint would make of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::protocol) enum Welcome {
    /// It has an image.
    Open,
    /// With whether a subscriber wants what came before it.
    Wanted {
        history: bool,
    },
    Unwanted {
        left: Departures,
    },
}

impl Receivers {
    pub fn welcome(&self, key: Key, run: u64) -> Welcome {
        if self.by_key.get(&key).is_some_and(|&index| self.images[index].origin.run == run) {
            return Welcome::Open;
        }
        let endpoint = self.endpoints.get(&key.socket);
        let ended = endpoint.and_then(|it| Some(&it.ended[it.find_ended(key.ids)?]));
        let fate = ended.filter(|ended| ended.origin.run == run).map(|ended| &ended.fate);
        match (fate, endpoint.and_then(|it| it.streams.get(&key.ids.stream))) {
            (Some(Fate::Completed(status, _)), _) | (Some(Fate::Deserted(status)), None) => {
                Welcome::Unwanted { left: status.departures() }
            }
            (Some(Fate::TimedOut { .. }), Some(config)) if !config.rejoin => {
                Welcome::Unwanted { left: Departures::default() }
            }
            (_, Some(config)) => Welcome::Wanted { history: config.history },
            (_, None) => Welcome::Unwanted { left: Departures::default() },
        }
    }

    pub fn end(&mut self, key: Key, reason: EndReason, cx: &mut Context) {
        // A session may have two images.
        while let Some(&index) = self.by_key.get(&key) {
            self.retire(index, Some(reason), cx);
        }
    }

    /// Starts receiving into a relay's log, on a socket whose buffer holds `buffer` bytes.
    pub fn open_relayed(
        &mut self,
        key: Key,
        source: SocketAddr,
        writer: ImageWriter,
        (mtu, run): (usize, u64),
        buffer: usize,
        cx: &mut Context,
    ) {
        let params = writer.log().params();
        let (initial_term_id, term_length) = (params.initial_term_id, params.term_length);
        // The sender's SETUP gives its name.
        let origin = Origin { node: Some(0), run, initial_term_id, term_length, mtu, group: false };
        let link = Link { key, source, reply: source.into(), receiver: cx.rng.i64(1..) };
        let config = ImageConfig {
            window: buffer,
            buffer,
            reliable: true,
            rejoin: false,
            history: false,
            tag: None,
            group: None,
            nak_delay: Duration::ZERO,
            timeout: ImageConfig::TIMEOUT,
            max_message: 0,
        };
        let mut image = Image::new(LogId::NONE, writer, link, origin, config, Arc::default(), cx);
        image.proven = true;
        let index = self.images.insert(image);
        self.by_key.insert(key, index);
    }

    /// Gives a relay's image what to report in place of its own readers.
    pub fn set_standing(&mut self, key: Key, standing: Standing) {
        if let Some(&index) = self.by_key.get(&key) {
            self.images[index].beyond = Some(standing);
            self.touch(index);
        }
    }

    pub fn close_relayed(&mut self, key: Key) {
        if let Some(&index) = self.by_key.get(&key) {
            self.take(index);
        }
    }
}
