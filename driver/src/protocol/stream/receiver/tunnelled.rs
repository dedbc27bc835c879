//! What the owner of tunnels can ask of the receivers, and what it hears from them.

use std::sync::Arc;

use termline_log::{Departures, EndReason, ImageWriter};

use super::endpoint::EndState;
use super::image::Image;
use super::{Receivers, SessionInfo, Upstream};
use crate::protocol::path::{Path, TunnelId};
use crate::protocol::stream::Progress;
use crate::protocol::{Context, ImageConfig, Key, LogId, NetworkLog};

/// What the owner of a tunnel needs to know of the image at its end.
#[derive(Clone, Copy, Debug)]
pub(in crate::protocol) enum ImageEvent {
    /// The log of a tunnel's own image has grown or ended.
    Advanced(TunnelId),
    /// The image of a session's `run` has ended, or was not made.
    Ended { key: Key, run: u64, ending: Ending },
    /// A subscriber wants what the sender holds from before the image of `run`.
    HistoryWanted { run: u64 },
}

/// Why a session has no image.
#[derive(Clone, Copy, Debug)]
pub(in crate::protocol) enum Ending {
    /// The session is over, or its subscribers have left.
    Parted(Departures),
    TimedOut,
    /// A subscriber wanted the session, but no log could be made.
    Refused,
}

/// Whether an endpoint would accept a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::protocol) enum Acceptance {
    /// The session has an image.
    Open,
    /// A subscriber wants the session, and perhaps its history.
    Wanted {
        history: bool,
    },
    Unwanted {
        left: Departures,
    },
}

impl Receivers {
    pub fn acceptance(&self, key: Key, run: u64) -> Acceptance {
        if self.by_key.get(&key).is_some_and(|&index| self.images[index].session.run == run) {
            return Acceptance::Open;
        }
        let endpoint = self.endpoints.get(&key.socket);
        let ended = endpoint.and_then(|it| Some(&it.ended[it.find_ended(key.ids)?]));
        let state = ended.filter(|ended| ended.session.run == run).map(|ended| &ended.state);
        match (state, endpoint.and_then(|it| it.streams.get(&key.ids.stream))) {
            (Some(EndState::Completed(status, _)), _)
            | (Some(EndState::Deserted(status)), None) => {
                Acceptance::Unwanted { left: status.departures() }
            }
            (Some(EndState::TimedOut { .. }), Some(config)) if !config.rejoin => {
                Acceptance::Unwanted { left: Departures::default() }
            }
            (_, Some(config)) => Acceptance::Wanted { history: config.history },
            (_, None) => Acceptance::Unwanted { left: Departures::default() },
        }
    }

    pub(super) fn report_end(&mut self, upstream: &Upstream, run: u64, ending: Ending) {
        let event = ImageEvent::Ended { key: upstream.key, run, ending };
        self.events.extend(upstream.is_tunnelled().then_some(event));
    }

    /// Moves an endpoint's images of a session's `run` to another path, or leaves them without one.
    /// Either ends their rest.
    pub fn set_path(&mut self, key: Key, run: u64, path: Option<Path>) {
        let reroute = |upstream: &mut Upstream, session: &SessionInfo| match path {
            _ if session.run != run => {}
            Some(path) => {
                *upstream = Upstream { source: path.peer.address, path, open: true, ..*upstream }
            }
            None => upstream.open = false,
        };
        self.pending
            .entry(key)
            .and_modify(|pending| reroute(&mut pending.upstream, &pending.session));
        let first = self.by_key.get(&key).copied();
        let second = first.and_then(|first| self.images[first].history.second());
        for index in first.into_iter().chain(second) {
            let Image { paths, session, .. } = &mut self.images[index];
            reroute(paths.latest_mut(), session);
            if session.run == run && self.images[index].rouse() {
                self.touch(index);
            }
        }
    }

    pub fn end(&mut self, key: Key, reason: EndReason, cx: &mut Context) {
        // A session may have two images.
        while let Some(&index) = self.by_key.get(&key) {
            self.retire(index, Some(reason), cx);
        }
    }

    /// Starts receiving a tunnel's session into a log that is only sent on. The socket holds
    /// `buffer` bytes.
    pub fn open_tunnelled(
        &mut self,
        key: Key,
        path: Path,
        writer: ImageWriter,
        (mtu, run): (usize, u64),
        buffer: usize,
        cx: &mut Context,
    ) {
        let params = writer.log().params();
        let (initial_term_id, term_length) = (params.initial_term_id, params.term_length);
        // The sender's SETUP supplies its node, and says whether it counts the buffer.
        let (node, group, counts_buffer, proves) = (Some(0), false, false, false);
        let session = SessionInfo {
            node,
            run,
            initial_term_id,
            term_length,
            mtu,
            group,
            counts_buffer,
            proves,
            rests: false,
        };
        let (source, receiver) = (path.peer.address, cx.rng.i64(1..));
        let upstream = Upstream { key, source, path, named: false, open: true, receiver };
        let timeout = ImageConfig::TIMEOUT;
        let config = ImageConfig { buffer, reliable: true, timeout, ..Default::default() };
        let log = NetworkLog { id: LogId::NONE, end: writer, gauges: Arc::default() };
        let mut image = Image::new(log, upstream, session, config, cx);
        image.proven = true;
        let index = self.images.insert(image);
        self.by_key.insert(key, index);
    }

    /// Gives a tunnel's image the progress to report in place of its own readers'.
    pub fn set_downstream(&mut self, key: Key, progress: Progress) {
        if let Some(&index) = self.by_key.get(&key) {
            self.images[index].downstream = Some(progress);
            self.touch(index);
        }
    }

    pub fn close_tunnelled(&mut self, key: Key) {
        if let Some(&index) = self.by_key.get(&key) {
            self.take(index);
        }
        // The tunnel's id may be given to another.
        self.events
            .retain(|event| !matches!(event, ImageEvent::Ended { key: of, .. } if *of == key));
    }
}
