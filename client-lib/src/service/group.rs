//! A group's home, which the driver runs. The home numbers the members and puts membership events
//! into one sequence. In total order, that sequence includes the messages.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::time::Duration;

use termline_log::Bell;

use crate::control::check_group_name;
use crate::patterns::group::link::{Inlet, Outlet, TURN, ends_of, new_bell};
use crate::patterns::group::roster::Roster;
pub use crate::patterns::group::wire::{Application, PORT, mismatch};
use crate::patterns::group::wire::{Epoch, Request, Welcome, decode, encode};
use crate::patterns::group::{Group, GroupEvent, GroupMessage, Member, MemberId};
use crate::stream::wait::{self, Sleeper, Timer};
use crate::{Circuit, Error};

/// Admits members to a [`Home`]. The home ends once this handle is dropped and all members have
/// gone.
pub struct Door<JoinPoint> {
    // Dropped before the bell is rung.
    arrivals: Sender<(Circuit, i32, JoinPoint)>,
    bell: LastRing,
}

struct LastRing(Bell);

impl Drop for LastRing {
    fn drop(&mut self) {
        self.0.ring();
    }
}

impl<JoinPoint> Door<JoinPoint> {
    /// Hands a new member to the home. `permit` is dropped when the member has gone, before the
    /// member can learn of that. The caller bounds the number of permits.
    ///
    /// # Errors
    /// Returns the permit if the home has ended.
    pub fn admit(&self, circuit: Circuit, stream: i32, point: JoinPoint) -> Result<(), JoinPoint> {
        self.arrivals.send((circuit, stream, point)).map_err(|unsent| unsent.0.2)?;
        self.bell.0.ring();
        Ok(())
    }
}

/// One group's home.
pub struct Home<JoinPoint> {
    arrivals: Receiver<(Circuit, i32, JoinPoint)>,
    sleeper: Sleeper,
    guests: BTreeMap<MemberId, Guest<JoinPoint>>,
    roster: Roster,
    epoch: Epoch,
    /// The home's name in the statistics.
    service: String,
    warn: Box<dyn Fn(String) + Send>,
    admitted: u32,
    closed: bool,
}

struct Guest<JoinPoint> {
    _seat: JoinPoint,
    /// `None` once the member has stopped reading. The requests that it has sent are still served.
    outlet: Option<Outlet>,
    inlet: Inlet,
}

impl<JoinPoint> Home<JoinPoint> {
    /// A home without members.
    ///
    /// # Errors
    /// When the process is out of descriptors.
    pub fn new() -> Result<(Self, Door<JoinPoint>), Error> {
        let ((sender, arrivals), bell) = (channel(), new_bell()?);
        let (sleeper, guests, roster) =
            (Sleeper::woken_by(&bell)?, BTreeMap::new(), Roster::default());
        let (service, warn) = ("a group".into(), Box::new(drop));
        let home = Self {
            arrivals,
            sleeper,
            guests,
            roster,
            service,
            warn,
            epoch: 0,
            admitted: 0,
            closed: false,
        };
        Ok((home, Door { arrivals: sender, bell: LastRing(bell) }))
    }

    /// Gives it its group's name, and a way to tell why it has put a member out.
    #[must_use]
    pub fn named(self, name: &str, warn: impl Fn(String) + Send + 'static) -> Self {
        Self { service: format!("group {name}"), warn: Box::new(warn), ..self }
    }

    /// Serves until the handle has been dropped and all members have gone.
    ///
    /// # Errors
    /// When the thread cannot sleep.
    pub fn run(mut self) -> Result<(), Error> {
        // Gives whether to go on.
        let attempt = |home: &mut Self, arm| {
            if arm {
                home.sleeper.watch(home.guests.values().flat_map(|guest| {
                    guest
                        .inlet
                        .arm()
                        .chain(guest.outlet.iter().flat_map(|outlet| outlet.arm(false)))
                }))?;
            }
            let progress = home.turn();
            Ok((progress || home.closed && home.guests.is_empty()).then_some(progress))
        };
        let forever = &mut Timer::new(Duration::MAX);
        while wait::until(&mut self, |home| &mut home.sleeper, forever, attempt)? == Some(true) {}
        Ok(())
    }

    /// Returns whether anything happened.
    fn turn(&mut self) -> bool {
        let mut progress = false;
        for guest in self.guests.values_mut() {
            progress |= guest.outlet.as_mut().is_some_and(Outlet::write);
            progress |= guest.outlet.take_if(|outlet| outlet.is_abandoned()).is_some();
        }
        if self.has_room() {
            match self.arrivals.try_recv() {
                Ok((circuit, stream, point)) => {
                    self.welcome(circuit, stream, point);
                    progress = true;
                }
                Err(error) => self.closed = error == TryRecvError::Disconnected,
            }
        }
        // Read from all members or from none, so that no member starves behind a slow one.
        let quota = if self.has_room() { TURN } else { 0 };
        for id in Vec::from_iter(self.guests.keys().copied()) {
            progress |= self.serve(id, quota).unwrap_or_else(|error| {
                if !matches!(error, Error::DriverGone) {
                    (self.warn)(format!("{} has put member {id} out: {error}", self.service));
                }
                self.dismiss(id, GroupEvent::Failed(id));
                true
            });
        }
        progress
    }

    fn has_room(&self) -> bool {
        !self.guests.values().flat_map(|guest| &guest.outlet).any(Outlet::is_full)
    }

    fn welcome(&mut self, circuit: Circuit, stream: i32, point: JoinPoint) {
        let Some(number) = self.admitted.checked_add(1) else {
            return (self.warn)(format!("{} has no number left for a member", self.service));
        };
        self.admitted = number;
        circuit.act_for(&self.service, &format!("member {number}"));
        let (id, node) = (MemberId(number), circuit.peer().into());
        self.announce(GroupEvent::Joined(Member { id, node, subgroups: BTreeSet::new(), stream }));
        let (mut outlet, inlet) = ends_of(circuit);
        let members = self.roster.iter().cloned().collect();
        outlet.push(&encode(&Welcome { id, epoch: self.epoch, members }));
        self.guests.insert(id, Guest { _seat: point, outlet: Some(outlet), inlet });
    }

    fn serve(&mut self, id: MemberId, quota: usize) -> Result<bool, Error> {
        let Some(guest) = self.guests.get_mut(&id) else { return Ok(false) };
        let intake = guest.inlet.read(|_| quota)?;
        for (_, frame) in intake.frames {
            match decode(&frame)? {
                Request::Send(to, payload) => {
                    self.announce(GroupEvent::Message(GroupMessage { from: id, to, payload }));
                }
                Request::Subgroup { name, inside } => self.move_member(id, name, inside)?,
                Request::Leave => {
                    self.dismiss(id, GroupEvent::Left(id));
                    return Ok(true);
                }
            }
        }
        if intake.end.is_some() {
            self.dismiss(id, GroupEvent::Failed(id));
        }
        Ok(intake.progress)
    }

    fn move_member(&mut self, id: MemberId, name: String, inside: bool) -> Result<(), Error> {
        check_group_name(&name).map_err(Error::invalid)?;
        let Some(Member { subgroups, .. }) = self.roster.get(id) else { return Ok(()) };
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

    fn dismiss(&mut self, id: MemberId, event: GroupEvent) {
        self.guests.remove(&id);
        self.announce(event);
    }

    fn announce(&mut self, event: GroupEvent) {
        let to = if let GroupEvent::Message(message) = &event { Some(&message.to) } else { None };
        self.epoch += Epoch::from(to.is_none());
        self.roster.apply(&event);
        let frame = encode(&event);
        for member in self.roster.iter().filter(|member| to.is_none_or(|to| to.includes(member))) {
            if let Some(Guest { outlet: Some(outlet), .. }) = self.guests.get_mut(&member.id) {
                outlet.push(&frame);
            }
        }
    }
}
