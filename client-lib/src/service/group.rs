//! A group's home, which the driver runs. The home numbers the members and puts membership events
//! into one sequence. In total order, that sequence includes the messages.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::time::Duration;

use termline_log::Bell;

use crate::control::check_group_name;
use crate::patterns::group::frames::{FrameReader, FrameWriter, READ_QUOTA, split_circuit};
use crate::patterns::group::member_list::MemberList;
use crate::patterns::group::wire::{Epoch, HomeRequest, Welcome, decode, encode};
pub use crate::patterns::group::wire::{JoinRequest, PORT, mismatch};
use crate::patterns::group::{Group, GroupEvent, GroupMessage, Member, MemberId};
use crate::stream::wait::{self, Sleeper, Timer};
use crate::{Circuit, Error};

/// Admits members to a [`Home`]. The home ends once this handle is dropped and all members have
/// gone.
pub struct HomeHandle<Permit> {
    // Dropped before the bell is rung.
    arrivals: Sender<Arrival<Permit>>,
    bell: RingOnDrop,
}

/// A member on its way from the handle to the home.
struct Arrival<Permit> {
    circuit: Circuit,
    stream: i32,
    permit: Permit,
}

struct RingOnDrop(Bell);

impl Drop for RingOnDrop {
    fn drop(&mut self) {
        self.0.ring();
    }
}

impl<Permit> HomeHandle<Permit> {
    /// Hands a new member to the home. `permit` is dropped when the member has gone, before the
    /// member can learn of that. The caller bounds the number of permits.
    ///
    /// # Errors
    /// Returns the permit if the home has ended.
    pub fn admit(&self, circuit: Circuit, stream: i32, permit: Permit) -> Result<(), Permit> {
        self.arrivals
            .send(Arrival { circuit, stream, permit })
            .map_err(|unsent| unsent.0.permit)?;
        self.bell.0.ring();
        Ok(())
    }
}

/// One group's home.
pub struct Home<Permit> {
    arrivals: Receiver<Arrival<Permit>>,
    sleeper: Sleeper,
    hosted: BTreeMap<MemberId, HostedMember<Permit>>,
    member_list: MemberList,
    epoch: Epoch,
    /// The home's name in the statistics.
    service: String,
    warn: Box<dyn Fn(String) + Send>,
    admitted: u32,
    closed: bool,
}

struct HostedMember<Permit> {
    _permit: Permit,
    /// `None` once the member has stopped reading. The requests that it has sent are still served.
    writer: Option<FrameWriter>,
    reader: FrameReader,
}

impl<Permit> Home<Permit> {
    /// A home without members for the group `name`. `warn` is told why a member was removed.
    ///
    /// # Errors
    /// When the process is out of descriptors.
    pub fn new(
        name: &str,
        warn: impl Fn(String) + Send + 'static,
    ) -> Result<(Self, HomeHandle<Permit>), Error> {
        let (sender, arrivals) = channel();
        let (sleeper, bell) = Sleeper::with_new_bell("set up a group")?;
        let home = Self {
            arrivals,
            sleeper,
            hosted: BTreeMap::new(),
            member_list: MemberList::default(),
            epoch: 0,
            service: format!("group {name}"),
            warn: Box::new(warn),
            admitted: 0,
            closed: false,
        };
        Ok((home, HomeHandle { arrivals: sender, bell: RingOnDrop(bell) }))
    }

    /// Serves until the handle has been dropped and all members have gone.
    ///
    /// # Errors
    /// When the thread cannot sleep.
    pub fn run(mut self) -> Result<(), Error> {
        // Yields whether to continue.
        let attempt = |home: &mut Self, arm| {
            if arm {
                let readers = home.hosted.values().flat_map(|hosted| hosted.reader.arm());
                let writers = || home.hosted.values().flat_map(|hosted| &hosted.writer);
                // The circuits share their client's bell, and a bell that is given twice costs a
                // search.
                let client = writers().take(1).flat_map(FrameWriter::bells);
                let writers = writers().filter_map(|writer| writer.arm(false));
                home.sleeper.watch(readers.chain(writers).chain(client))?;
            }
            let progress = home.do_work();
            Ok((progress || home.closed && home.hosted.is_empty()).then_some(progress))
        };
        let forever = &mut Timer::new(Duration::MAX);
        while wait::until(&mut self, |home| &mut home.sleeper, forever, attempt)? == Some(true) {}
        Ok(())
    }

    /// Returns whether anything happened.
    fn do_work(&mut self) -> bool {
        let mut progress = false;
        for hosted in self.hosted.values_mut() {
            progress |= hosted.writer.as_mut().is_some_and(FrameWriter::write);
            progress |= hosted.writer.take_if(|writer| writer.is_abandoned()).is_some();
        }
        if self.has_room() {
            match self.arrivals.try_recv() {
                Ok(arrival) => {
                    self.welcome(arrival);
                    progress = true;
                }
                Err(error) => self.closed = error == TryRecvError::Disconnected,
            }
        }
        // Read from all members or from none, so that no member starves behind a slow one.
        let quota = if self.has_room() { READ_QUOTA } else { 0 };
        for id in Vec::from_iter(self.hosted.keys().copied()) {
            progress |= self.serve(id, quota).unwrap_or_else(|error| {
                if !matches!(error, Error::DriverGone) {
                    (self.warn)(format!("{} has put member {id} out: {error}", self.service));
                }
                self.remove_member(id, GroupEvent::Failed(id));
                true
            });
        }
        progress
    }

    fn has_room(&self) -> bool {
        !self.hosted.values().flat_map(|hosted| &hosted.writer).any(FrameWriter::is_full)
    }

    fn welcome(&mut self, Arrival { circuit, stream, permit }: Arrival<Permit>) {
        let Some(number) = self.admitted.checked_add(1) else {
            return (self.warn)(format!("{} has no number left for a member", self.service));
        };
        self.admitted = number;
        circuit.act_for(&self.service, &format!("member {number}"));
        let (id, node) = (MemberId(number), circuit.peer().into());
        self.announce(GroupEvent::Joined(Member { id, node, subgroups: BTreeSet::new(), stream }));
        let (mut writer, reader) = split_circuit(circuit);
        let members = self.member_list.iter().cloned().collect();
        writer.push(&encode(&Welcome { id, epoch: self.epoch, members }), None);
        self.hosted.insert(id, HostedMember { _permit: permit, writer: Some(writer), reader });
    }

    fn serve(&mut self, id: MemberId, quota: usize) -> Result<bool, Error> {
        let Some(hosted) = self.hosted.get_mut(&id) else { return Ok(false) };
        let result = hosted.reader.read(|_| quota)?;
        for (_, frame) in result.frames {
            match decode(&frame)? {
                HomeRequest::Send(to, payload) => {
                    self.announce(GroupEvent::Message(GroupMessage { from: id, to, payload }));
                }
                HomeRequest::Subgroup { name, inside } => self.move_member(id, name, inside)?,
                HomeRequest::Leave => {
                    self.remove_member(id, GroupEvent::Left(id));
                    return Ok(true);
                }
            }
        }
        if result.end.is_some() {
            self.remove_member(id, GroupEvent::Failed(id));
        }
        Ok(result.progress)
    }

    fn move_member(&mut self, id: MemberId, name: String, inside: bool) -> Result<(), Error> {
        check_group_name(&name).map_err(Error::invalid)?;
        let Some(Member { subgroups, .. }) = self.member_list.get(id) else { return Ok(()) };
        match (subgroups.contains(&name), inside) {
            (false, true) if subgroups.len() >= Group::MAX_SUBGROUPS => {
                return Err(Error::invalid("a member is in too many subgroups"));
            }
            (false, true) => self.announce(GroupEvent::JoinedSubgroup(id, name)),
            (true, false) => self.announce(GroupEvent::LeftSubgroup(id, name)),
            _ => {}
        }
        Ok(())
    }

    fn remove_member(&mut self, id: MemberId, event: GroupEvent) {
        self.hosted.remove(&id);
        self.announce(event);
    }

    fn announce(&mut self, event: GroupEvent) {
        let to = if let GroupEvent::Message(message) = &event { Some(&message.to) } else { None };
        self.epoch += Epoch::from(to.is_none());
        self.member_list.apply(&event);
        let frame = encode(&event);
        for member in
            self.member_list.iter().filter(|member| to.is_none_or(|to| to.includes(member)))
        {
            if let Some(HostedMember { writer: Some(writer), .. }) = self.hosted.get_mut(&member.id)
            {
                // Written at the start of the next turn, so that a busy group's members are woken
                // once for many events.
                writer.queue(&frame, None);
            }
        }
    }
}
