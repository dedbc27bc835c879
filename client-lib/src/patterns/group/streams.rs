//! A member's streams. Moves frames between the streams and the member's [`Orderer`].

use std::collections::BTreeMap;

use termline_log::{Bell, SessionId};

use super::frames::{FrameReader, FrameWriter, READ_QUOTA, ReadResult, split_circuit};
use super::ordering::Orderer;
use super::wire::{Direct, HomeRequest, decode, encode};
use super::{GroupError, GroupEvent, Member, MemberId, To};
use crate::{Circuit, Client, Error};

/// The term length of a stream from one member to another.
const TERM_LENGTH: usize = 128 << 10;
/// More chunks than the log of such a stream can hold.
const WHOLE_LOG: usize = TERM_LENGTH;

pub(super) struct Streams {
    client: Client,
    node: String,
    home: String,
    to_home: FrameWriter,
    from_home: FrameReader,
    /// One reader for members on this node and one for other nodes; none in total order. A
    /// session's id is its sender's member id.
    readers: Vec<FrameReader>,
    /// The other members, unless messages go through the home. The first send that needs a stream
    /// opens it, so that a lack of memory fails that send and not the membership.
    peers: BTreeMap<MemberId, Option<FrameWriter>>,
    /// The members that died without taking all that was sent to them. The owner drains the list.
    pub undelivered: Vec<MemberId>,
}

/// A stream to another member that has yet to be opened. Opening waits for the driver, so it
/// happens outside the member's lock.
pub(super) struct UnopenedStream {
    client: Client,
    to: MemberId,
    channel: String,
    stream: i32,
}

impl UnopenedStream {
    pub fn open(self) -> Result<(MemberId, FrameWriter), Error> {
        Ok((self.to, FrameWriter::new(self.client.publish(self.channel, self.stream)?)))
    }
}

fn member_of(session: SessionId) -> MemberId {
    MemberId(session.0 as u32)
}

impl Streams {
    pub fn new(client: Client, node: String, circuit: Circuit, readers: Vec<FrameReader>) -> Self {
        let home = circuit.peer().into();
        let (to_home, from_home) = split_circuit(circuit);
        let (peers, undelivered) = Default::default();
        Self { client, node, home, to_home, from_home, readers, peers, undelivered }
    }

    /// Adds `other` to the peers of `me`.
    pub fn add_peer(&mut self, me: MemberId, other: MemberId) {
        if !self.readers.is_empty() && other != me {
            self.peers.insert(other, None);
        }
    }

    /// The stream from `me` to a member, unless the stream is open or that member has gone.
    pub fn unopened(&self, me: MemberId, to: &Member) -> Option<UnopenedStream> {
        let None = self.peers.get(&to.id)? else { return None };
        let media =
            if to.node == self.node { "ipc".into() } else { format!("relay://{}", to.node) };
        let channel = format!("{media}?session-id={}&term-length={TERM_LENGTH}", me.0 as i32);
        Some(UnopenedStream { client: self.client.clone(), to: to.id, channel, stream: to.stream })
    }

    /// Installs an opened stream, unless its member has gone meanwhile.
    pub fn adopt(&mut self, (to, writer): (MemberId, FrameWriter)) {
        self.peers.entry(to).and_modify(|peer| *peer = Some(writer));
    }

    pub fn ask(&mut self, request: &HomeRequest) {
        self.to_home.push(&encode(request), None);
    }

    /// Sends this member's message `number` by way of the home.
    pub fn send_home(&mut self, to: &To, payload: &[u8], number: u64) {
        self.to_home.push(&encode(&HomeRequest::Send(to.clone(), payload.into())), Some(number));
    }

    /// The number of the first message that a member, or in total order the home, has not taken.
    pub fn first_untaken(&mut self) -> Option<u64> {
        self.writers().filter_map(FrameWriter::first_untaken).min()
    }

    /// The members that have not taken all the messages that were sent directly to them.
    pub fn lagging(&mut self) -> Vec<MemberId> {
        let lags = |(id, writer): (&MemberId, &mut Option<FrameWriter>)| {
            (!writer.as_mut()?.is_flushed()).then_some(*id)
        };
        self.peers.iter_mut().filter_map(lags).collect()
    }

    /// Whether this host's driver is the home.
    pub fn is_at_home(&self) -> bool {
        self.node == self.home
    }

    pub fn send(&mut self, direct: &Direct, to: &[MemberId], number: u64) {
        let number = direct.content.is_some().then_some(number);
        let mut frame = None;
        let peers = self.peers.iter_mut().filter(|(id, _)| to.contains(id));
        for writer in peers.flat_map(|(_, writer)| writer) {
            writer.push(frame.get_or_insert_with(|| encode(direct)), number);
        }
    }

    pub fn writers(&mut self) -> impl Iterator<Item = &mut FrameWriter> {
        self.peers.values_mut().flatten().chain([&mut self.to_home])
    }

    /// Writes pending frames and, if `reading`, reads new frames. Returns whether anything moved.
    pub fn do_work(&mut self, orderer: &mut Orderer, reading: bool) -> Result<bool, Error> {
        let mut progress = self.writers().fold(false, |any, writer| writer.write() | any);
        if let Some(fault) = self.peers.values().flatten().find_map(FrameWriter::fault) {
            return Err(GroupError::Broken(format!("a stream to a member failed: {fault}")).into());
        }
        let quota = |room: bool| if reading && room { READ_QUOTA } else { 0 };
        let result = self.from_home.read(|_| quota(orderer.has_room_for_home()))?;
        for (_, frame) in result.frames {
            let event = decode(&frame)?;
            match &event {
                GroupEvent::Joined(member) => self.add_peer(orderer.me, member.id),
                GroupEvent::Left(gone) | GroupEvent::Failed(gone) => {
                    self.read(orderer, |_, id| if id == *gone { WHOLE_LOG } else { 0 })?;
                    let writer = self.peers.remove(gone).flatten();
                    let lacking = match writer {
                        Some(mut writer) => writer.first_untaken().is_some(),
                        // In total order, a message that the home has not taken cannot have reached
                        // the member.
                        None => self.to_home.first_untaken().is_some(),
                    };
                    if lacking && matches!(event, GroupEvent::Failed(_)) {
                        self.undelivered.push(*gone);
                    }
                }
                _ => {}
            }
            orderer.on_home(event);
        }
        if let Some(reason) = result.end {
            // A stopping driver ends its logs before its connections, so ask whether the local
            // driver is the cause.
            if self.node != self.home && matches!(self.client.node(), Err(Error::DriverGone)) {
                return Err(Error::DriverGone);
            }
            return Err(GroupError::HomeLost { node: self.home.clone(), reason }.into());
        }
        progress |= self.read(orderer, |orderer, id| quota(orderer.has_room_for(id)))?;
        Ok(progress | result.progress)
    }

    fn read(
        &mut self,
        orderer: &mut Orderer,
        quota: impl Fn(&Orderer, MemberId) -> usize,
    ) -> Result<bool, Error> {
        let mut progress = false;
        for reader in &mut self.readers {
            let result = match reader.read(|session| quota(orderer, member_of(session))) {
                // The home's circuit reports this too, once it has been read to its end.
                Err(Error::DriverGone) => continue,
                // The driver has no room for a session. The session's sender is held back, and
                // retries.
                Err(Error::Refused { .. }) => {
                    ReadResult { progress: true, ..ReadResult::default() }
                }
                result => result?,
            };
            progress |= result.progress;
            // Data that arrives after a member's departure may begin in the middle of a frame.
            let is_peer = |session| self.peers.contains_key(&member_of(session));
            for (session, frame) in result.frames.into_iter().filter(|it| is_peer(it.0)) {
                orderer.on_direct(member_of(session), decode(&frame)?);
            }
            reader.retain(is_peer);
        }
        Ok(progress)
    }

    /// Asks for a bell when [`do_work`](Self::do_work) has work or, if `flushing`, a writer is
    /// flushed.
    pub fn arm(&self, flushing: bool) -> impl Iterator<Item = &Bell> {
        let readers = self.readers.iter().chain([&self.from_home]).flat_map(FrameReader::arm);
        let writers = self.peers.values().flatten().chain([&self.to_home]);
        readers.chain(writers.flat_map(move |writer| writer.arm(flushing)))
    }
}
