//! A member's streams. Moves frames between the streams and the member's [`Orderer`].

use termline_log::{Bell, SessionId};

use super::brakes::Brakes;
use super::frames::{FrameReader, FrameWriter, READ_QUOTA, ReadResult, split_circuit};
use super::inbox::{Inbox, tolerate};
use super::ordering::{MAX_HELD, Orderer};
use super::peers::{Peers, TERM_LENGTH};
use super::wire::{HomeRequest, Notice, Welcome, decode, encode};
use super::{GroupError, GroupEvent, MemberId, To};
use crate::{Circuit, Client, Error};

/// More chunks than the log of a stream between members can hold.
const WHOLE_LOG: usize = TERM_LENGTH;

pub(super) struct Streams {
    client: Client,
    node: String,
    home: String,
    to_home: FrameWriter,
    from_home: FrameReader,
    /// `None` in total order, where messages go through the home.
    receiving: Option<Receiving>,
    pub peers: Peers,
    /// The members that died without taking all that was sent to them. The owner drains the list.
    pub undelivered: Vec<MemberId>,
}

/// The ends of the streams from the other members.
pub(super) struct Receiving {
    inbox: Inbox,
    brakes: Brakes,
    /// For the members that do not write to the inbox: one reader for this node, and in a mesh one
    /// for all others. A session's id is its sender's member id.
    pairwise: Vec<FrameReader>,
}

fn member_of(session: SessionId) -> MemberId {
    MemberId(session.0 as u32)
}

impl Receiving {
    pub fn new(inbox: Inbox, pairwise: Vec<FrameReader>) -> Self {
        Self { inbox, brakes: Brakes::new(MAX_HELD), pairwise }
    }

    /// Reads up to `quota` chunks from each log that there is room for.
    fn read(&mut self, orderer: &mut Orderer, quota: usize) -> Result<bool, Error> {
        let blocked = self.brakes.blocked(orderer).filter_map(|id| self.inbox.session_of(id));
        let blocked = Vec::from_iter(blocked);
        let given = |room: bool| if room { quota } else { 0 };
        let progress = self.read_inbox(orderer, |session| given(!blocked.contains(&session)))?;
        Ok(self.read_pairwise(orderer, |orderer, id| given(orderer.has_room_for(id)))? | progress)
    }

    fn read_inbox(
        &mut self,
        orderer: &mut Orderer,
        quota: impl Fn(SessionId) -> usize,
    ) -> Result<bool, Error> {
        let mut frames = Vec::new();
        let progress = self.inbox.read(quota, |id| orderer.accepts(id), &mut frames)?;
        for (from, frame) in frames {
            orderer.on_direct(from, decode(&frame)?);
        }
        Ok(progress)
    }

    fn read_pairwise(
        &mut self,
        orderer: &mut Orderer,
        quota: impl Fn(&Orderer, MemberId) -> usize,
    ) -> Result<bool, Error> {
        let mut progress = false;
        for reader in &mut self.pairwise {
            let result = match reader.read(|session| quota(orderer, member_of(session))) {
                Ok(result) => result,
                Err(error) => ReadResult { progress: tolerate(error)?, ..ReadResult::default() },
            };
            progress |= result.progress;
            for (session, frame) in result.frames {
                // Data that arrives after a member's departure may begin in the middle of a frame.
                if orderer.accepts(member_of(session)) {
                    orderer.on_direct(member_of(session), decode(&frame)?);
                }
            }
            reader.retain(|session| orderer.accepts(member_of(session)));
        }
        Ok(progress)
    }

    fn arm(&self) -> impl Iterator<Item = &Bell> {
        self.inbox.arm().chain(self.pairwise.iter().flat_map(FrameReader::arm))
    }
}

impl Streams {
    pub fn new(
        client: Client,
        node: String,
        circuit: Circuit,
        receiving: Option<Receiving>,
        welcome: &Welcome,
    ) -> Self {
        let home = circuit.peer().into();
        let (to_home, from_home) = split_circuit(circuit);
        let mut peers = Peers::new(client.clone(), node.clone(), welcome.id);
        if receiving.is_some() {
            welcome.members.iter().for_each(|member| peers.add(member.id));
        }
        Self { client, node, home, to_home, from_home, receiving, peers, undelivered: Vec::new() }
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
        self.peers.first_untaken().or_else(|| self.to_home.first_untaken())
    }

    /// Whether this host's driver is the home.
    pub fn is_at_home(&self) -> bool {
        self.node == self.home
    }

    /// Whether a send has to wait.
    pub fn is_full(&self) -> bool {
        self.to_home.is_full() || self.peers.is_full()
    }

    pub fn has_pending(&self) -> bool {
        self.to_home.has_pending() || self.peers.has_pending()
    }

    pub fn is_flushed(&mut self) -> bool {
        self.to_home.is_flushed() && self.peers.is_flushed()
    }

    /// Writes pending frames and, if `reading`, reads new frames. Returns whether anything moved.
    pub fn do_work(&mut self, orderer: &mut Orderer, reading: bool) -> Result<bool, Error> {
        let mut progress = self.to_home.write() | self.peers.write()?;
        let quota = |room: bool| if reading && room { READ_QUOTA } else { 0 };
        let result = self.from_home.read(|_| quota(orderer.has_room_for_home()))?;
        let mut inbox_is_read = false;
        for (_, frame) in result.frames {
            let event = decode(&frame)?;
            if let (GroupEvent::Failed(_), Some(receiving)) = (&event, &mut self.receiving)
                && !std::mem::replace(&mut inbox_is_read, true)
            {
                // Take in the last messages of the dead. A member that leaves has flushed.
                receiving.read_inbox(orderer, |_| WHOLE_LOG)?;
            }
            self.on_home(orderer, event)?;
        }
        if let Some(reason) = result.end {
            // A stopping driver ends its logs before its connections, so ask whether the local
            // driver is the cause.
            if self.node != self.home && matches!(self.client.node(), Err(Error::DriverGone)) {
                return Err(Error::DriverGone);
            }
            return Err(GroupError::HomeLost { node: self.home.clone(), reason }.into());
        }
        if let Some(receiving) = &mut self.receiving {
            progress |= receiving.read(orderer, quota(true))?;
        }
        Ok(progress | result.progress)
    }

    fn on_home(&mut self, orderer: &mut Orderer, event: GroupEvent) -> Result<(), Error> {
        match (&event, &mut self.receiving) {
            (GroupEvent::Message(message), Some(receiving)) => {
                match decode(&message.payload)? {
                    Notice::Stop => {
                        self.peers.set_stopping(message.from, true);
                        self.tell(message.from, Notice::Stopped);
                    }
                    Notice::Stopped => receiving.brakes.on_stopped(message.from),
                    Notice::Resume => self.peers.set_stopping(message.from, false),
                }
                return Ok(());
            }
            (GroupEvent::Joined(member), Some(_)) => self.peers.add(member.id),
            (&(GroupEvent::Left(gone) | GroupEvent::Failed(gone)), receiving) => {
                if let Some(receiving) = receiving {
                    let quota = |_: &Orderer, id| if id == gone { WHOLE_LOG } else { 0 };
                    receiving.read_pairwise(orderer, quota)?;
                    receiving.inbox.forget(gone);
                }
                // In total order, a message that the home has not taken cannot have reached the
                // member.
                let lacking = self.peers.remove(gone) || self.to_home.first_untaken().is_some();
                if lacking && matches!(event, GroupEvent::Failed(_)) {
                    self.undelivered.push(gone);
                }
            }
            _ => {}
        }
        orderer.on_home(event);
        Ok(())
    }

    /// Stops the senders of which too much is held back, and lets others resume. Call this once
    /// everything that is ready has been delivered.
    pub fn review_brakes(&mut self, orderer: &Orderer) {
        let Some(Receiving { inbox, brakes, .. }) = &mut self.receiving else { return };
        for (member, notice) in brakes.review(orderer, |id| inbox.session_of(id).is_some()) {
            self.tell(member, notice);
        }
    }

    fn tell(&mut self, member: MemberId, notice: Notice) {
        self.ask(&HomeRequest::Send(To::Member(member), encode(&notice).to_vec()));
    }

    /// Asks for a bell when [`do_work`](Self::do_work) has work or, if `flushing`, a writer is
    /// flushed.
    pub fn arm(&self, flushing: bool) -> impl Iterator<Item = &Bell> {
        let home = self.from_home.arm().chain(self.to_home.arm(flushing));
        let members = self.receiving.iter().flat_map(Receiving::arm);
        home.chain(self.to_home.bells()).chain(members).chain(self.peers.arm(flushing))
    }
}
