//! A member's streams. Moves frames between the streams and the member's [`Orderer`].

use std::collections::BTreeMap;

use termline_log::{Bell, SessionId};

use super::link::{Inlet, Intake, Outlet, TURN};
use super::ordering::Orderer;
use super::wire::{Direct, Request, decode, encode};
use super::{GroupError, GroupEvent, Member, MemberId, To};
use crate::{Client, Error};

/// The term length of a stream from one member to another.
const TERM_LENGTH: usize = 128 << 10;
/// More chunks than the log of such a stream can hold.
const WHOLE_LOG: usize = TERM_LENGTH;

pub(super) struct Streams {
    client: Client,
    node: String,
    home: String,
    to_home: Outlet,
    from_home: Inlet,
    /// One reader for members on this node and one for other nodes; none in total order. A
    /// session's id is its sender's member id.
    inlets: Vec<Inlet>,
    /// The other members, unless messages go through the home. The first send that needs a stream
    /// opens it, so that a lack of memory fails that send and not the membership.
    peers: BTreeMap<MemberId, Option<Outlet>>,
    /// The members that died without taking all that was sent to them. The owner drains the list.
    pub bereft: Vec<MemberId>,
}

/// A stream to another member that has yet to be opened. Opening waits for the driver, so it
/// happens outside the member's lock.
pub(super) struct Unopened {
    client: Client,
    to: MemberId,
    channel: String,
    stream: i32,
}

impl Unopened {
    pub fn open(self) -> Result<(MemberId, Outlet), Error> {
        Ok((self.to, Outlet::new(self.client.publish(self.channel, self.stream)?)))
    }
}

fn member_of(session: SessionId) -> MemberId {
    MemberId(session.0 as u32)
}

impl Streams {
    pub fn new(
        client: Client,
        (node, home): (String, String),
        (to_home, from_home): (Outlet, Inlet),
        inlets: Vec<Inlet>,
    ) -> Self {
        Self {
            client,
            node,
            home,
            to_home,
            from_home,
            inlets,
            peers: BTreeMap::new(),
            bereft: Vec::new(),
        }
    }

    /// Adds `other` to the peers of `me`.
    pub fn meet(&mut self, me: MemberId, other: MemberId) {
        if !self.inlets.is_empty() && other != me {
            self.peers.insert(other, None);
        }
    }

    /// The stream from `me` to a member, unless the stream is open or that member has gone.
    pub fn unopened(&self, me: MemberId, to: &Member) -> Option<Unopened> {
        let None = self.peers.get(&to.id)? else { return None };
        let media =
            if to.node == self.node { "ipc".into() } else { format!("relay://{}", to.node) };
        let channel = format!("{media}?session-id={}&term-length={TERM_LENGTH}", me.0 as i32);
        Some(Unopened { client: self.client.clone(), to: to.id, channel, stream: to.stream })
    }

    /// Installs an opened stream, unless its member has gone meanwhile.
    pub fn adopt(&mut self, (to, outlet): (MemberId, Outlet)) {
        self.peers.entry(to).and_modify(|peer| *peer = Some(outlet));
    }

    pub fn ask(&mut self, request: &Request) {
        self.to_home.push(&encode(request));
    }

    /// Sends this member's message `number` by way of the home.
    pub fn send_home(&mut self, to: &To, payload: &[u8], number: u64) {
        self.to_home
            .push_numbered(&encode(&Request::Send(to.clone(), payload.into())), Some(number));
    }

    /// The number of the first message that a member, or in total order the home, has not taken.
    pub fn first_untaken(&mut self) -> Option<u64> {
        self.outlets().filter_map(Outlet::first_untaken).min()
    }

    /// The members that have not taken all the messages that were sent directly to them.
    pub fn lagging(&mut self) -> Vec<MemberId> {
        let lags = |(id, outlet): (&MemberId, &mut Option<Outlet>)| {
            (!outlet.as_mut()?.is_flushed()).then_some(*id)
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
        for outlet in peers.flat_map(|(_, outlet)| outlet) {
            outlet.push_numbered(frame.get_or_insert_with(|| encode(direct)), number);
        }
    }

    pub fn outlets(&mut self) -> impl Iterator<Item = &mut Outlet> {
        self.peers.values_mut().flatten().chain([&mut self.to_home])
    }

    /// Writes pending frames and, if `reading`, reads new frames. Returns whether anything moved.
    pub fn turn(
        &mut self,
        me: MemberId,
        orderer: &mut Orderer,
        reading: bool,
    ) -> Result<bool, Error> {
        let mut progress = self.outlets().fold(false, |any, outlet| outlet.write() | any);
        if let Some(fault) = self.peers.values().flatten().find_map(Outlet::fault) {
            return Err(GroupError::Broken(format!("a stream to a member failed: {fault}")).into());
        }
        let quota = |room: bool| if reading && room { TURN } else { 0 };
        let intake = self.from_home.read(|_| quota(orderer.has_room_for_home()))?;
        for (_, frame) in intake.frames {
            let event = decode(&frame)?;
            match &event {
                GroupEvent::Joined(member) => self.meet(me, member.id),
                GroupEvent::Left(gone) | GroupEvent::Failed(gone) => {
                    self.read(orderer, |_, id| if id == *gone { WHOLE_LOG } else { 0 })?;
                    let outlet = self.peers.remove(gone).flatten();
                    let lacking = match outlet {
                        Some(mut outlet) => outlet.first_untaken().is_some(),
                        // In total order, a message that the home has not taken cannot have reached
                        // the member.
                        None => self.to_home.first_untaken().is_some(),
                    };
                    if lacking && matches!(event, GroupEvent::Failed(_)) {
                        self.bereft.push(*gone);
                    }
                }
                _ => {}
            }
            orderer.on_home(event);
        }
        if let Some(reason) = intake.end {
            // A stopping driver ends its logs before its connections, so ask whether the local
            // driver is the cause.
            if self.node != self.home && matches!(self.client.node(), Err(Error::DriverGone)) {
                return Err(Error::DriverGone);
            }
            return Err(GroupError::HomeLost { node: self.home.clone(), reason }.into());
        }
        progress |= self.read(orderer, |orderer, id| quota(orderer.has_room_for(id)))?;
        Ok(progress | intake.progress)
    }

    fn read(
        &mut self,
        orderer: &mut Orderer,
        quota: impl Fn(&Orderer, MemberId) -> usize,
    ) -> Result<bool, Error> {
        let mut progress = false;
        for inlet in &mut self.inlets {
            let intake = match inlet.read(|session| quota(orderer, member_of(session))) {
                // The home's circuit reports this too, once it has been read to its end.
                Err(Error::DriverGone) => continue,
                // The driver has no room for a session. The session's sender is held back, and
                // retries.
                Err(Error::Refused { .. }) => Intake { progress: true, ..Intake::default() },
                intake => intake?,
            };
            progress |= intake.progress;
            // Data that arrives after a member's departure may begin in the middle of a frame.
            let is_peer = |session| self.peers.contains_key(&member_of(session));
            for (session, frame) in intake.frames.into_iter().filter(|it| is_peer(it.0)) {
                orderer.on_direct(member_of(session), decode(&frame)?);
            }
            inlet.retain(is_peer);
        }
        Ok(progress)
    }

    /// Asks for a bell when [`do_work`](Self::do_work) has work or, if `flushing`, a writer is
    /// flushed.
    pub fn arm(&self, flushing: bool) -> impl Iterator<Item = &Bell> {
        let inlets = self.inlets.iter().chain([&self.from_home]).flat_map(Inlet::arm);
        let outlets = self.peers.values().flatten().chain([&self.to_home]);
        inlets.chain(outlets.flat_map(move |outlet| outlet.arm(flushing)))
    }
}
