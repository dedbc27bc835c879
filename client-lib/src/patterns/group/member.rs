//! The public interface of a group member.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::member_list::MemberList;
use super::ordering::Orderer;
use super::state::{MemberState, SharedMember, Stage, Unread};
use super::tracker::SendTracker;
use super::wire::HomeRequest;
use super::{GroupError, GroupEvent, GroupOptions, Member, MemberId, Order, To, join};
use crate::control::check_group_name;
use crate::error::Remedy;
use crate::stream::wait::{Monitor, Sleeper, lock};
use crate::{Awaited, Client, Error, OfferError, Reason};

/// How long a drop tries to leave gracefully.
const DROP_TIMEOUT: Duration = Duration::from_secs(2);

/// One membership of a group. Any thread may use it, so one can send while another receives.
///
/// A member has its own thread, which follows the member list and receives messages, and sleeps
/// when idle. Dropping the member [leaves](Self::leave) the group. If leaving takes over 2 s, the
/// others see the member fail instead.
///
/// Once the membership is over, calls fail with [`GroupError::HomeLost`], [`GroupError::Broken`],
/// [`GroupError::Left`] or [`Error::DriverGone`]. `Duration::MAX` waits without limit.
pub struct Group {
    shared: Arc<SharedMember>,
    order: Order,
    /// Held while streams are opened, so that none is opened twice.
    opening: Mutex<()>,
    thread: Option<JoinHandle<()>>,
}

impl Group {
    /// The longest message.
    pub const MAX_MESSAGE: usize = 16 << 20;
    /// The most members of one group.
    pub const MAX_MEMBERS: usize = 64;
    /// The most subgroups that one member is in.
    pub const MAX_SUBGROUPS: usize = 64;

    /// Joins the group `name` whose home is this node, creating it if need be. A name is 1 to 64
    /// bytes of letters, digits and `-_.:/`.
    ///
    /// # Errors
    /// [`GroupError::WrongOrder`], [`Error::Refused`] for a malformed name, and [`Error::Circuit`]
    /// if the home has reached a limit.
    pub fn join(
        client: &Client,
        name: &str,
        order: Order,
        timeout: Duration,
    ) -> Result<Self, Error> {
        Self::join_with(client, name, GroupOptions::new(order), timeout)
    }

    /// Joins with the given settings.
    ///
    /// # Errors
    /// As for [`join`](Self::join) and [`Circuit::connect`](crate::Circuit::connect), and
    /// [`GroupError::Exists`] or [`GroupError::NotFound`] if the settings ask for that.
    pub fn join_with(
        client: &Client,
        name: &str,
        options: GroupOptions,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let (sleeper, bell) = Sleeper::with_new_bell("set up a group")?;
        let (streams, welcome) = join::call(client, name, &options, timeout)?;
        let state = Monitor::new(MemberState {
            streams: Ok(streams),
            orderer: Orderer::new(options.order, &welcome),
            unread: Unread::default(),
            seen: MemberList::new(&welcome.members),
            receiver: None,
            subgroups: Default::default(),
            flushing: 0,
            stage: Stage::Member,
            tracker: SendTracker::new(options.order, welcome.members.len()),
        });
        let interrupter = client.interrupter();
        let shared = Arc::new(SharedMember { id: welcome.id, state, bell, interrupter });
        let theirs = Arc::clone(&shared);
        let thread = thread::Builder::new().name("termline-group".into());
        let thread = thread.spawn(move || theirs.run(sleeper));
        let thread = thread.map_err(|error| Error::io("start a member's thread", error))?;
        Ok(Self { shared, order: options.order, opening: Mutex::default(), thread: Some(thread) })
    }

    /// This member's number.
    pub fn id(&self) -> MemberId {
        self.shared.id
    }

    /// The members, this one included, as of the last event that was received.
    pub fn members(&self) -> Vec<Member> {
        self.shared.state.lock().seen.iter().cloned().collect()
    }

    /// Sends a message, waiting up to `timeout` for the slowest member to make room. If the call
    /// fails, nobody gets the message. In FIFO and causal order, the first message to a member also
    /// waits for this host's driver to open a log.
    ///
    /// # Errors
    /// [`Error::TimedOut`], [`GroupError::Backlog`], [`GroupError::NoSuchMember`],
    /// [`Error::Offer`] for a message over [`MAX_MESSAGE`](Self::MAX_MESSAGE), and as for
    /// [`Client::publish`] if that log cannot be opened.
    pub fn send(&self, to: To, payload: &[u8], timeout: Duration) -> Result<(), Error> {
        if payload.len() > Self::MAX_MESSAGE {
            return Err(
                OfferError::TooLong { limit: Self::MAX_MESSAGE, remedy: Remedy::Split }.into()
            );
        }
        if let To::Subgroup(name) = &to {
            check_group_name(name).map_err(Error::invalid)?;
        }
        let (began, mut left) = (Instant::now(), timeout);
        // The loop repeats only if another member has joined meanwhile.
        while !self.when_room(left, |state| self.dispatch(state, &to, payload))? {
            self.open_streams(&to)?;
            left = timeout.saturating_sub(began.elapsed());
        }
        Ok(())
    }

    /// Sends a message, or returns false if a stream has to be opened first.
    fn dispatch(&self, state: &mut MemberState, to: &To, payload: &[u8]) -> Result<bool, Error> {
        if let To::Member(id) = *to
            && state.orderer.member_list.get(id).is_none()
        {
            return Err(GroupError::NoSuchMember(id).into());
        }
        if self.order == Order::Total {
            let number = state.tracker.next_number();
            state.streams()?.send_home(to, payload, number);
            return Ok(true);
        }
        if state.unopened(to).is_some() {
            return Ok(false);
        }
        let (dispatch, number) =
            (state.orderer.send(to.clone(), payload), state.tracker.next_number());
        for (direct, members) in &dispatch.frames {
            state.streams()?.peers.send(direct, members, number);
        }
        if let Some(event) = dispatch.own {
            state.unread.push(event);
            self.shared.state.notify_all();
        }
        Ok(true)
    }

    #[cold]
    fn open_streams(&self, to: &To) -> Result<(), Error> {
        let (_alone, state) = (lock(&self.opening), || self.shared.state.lock());
        let next = || state().unopened(to);
        for stream in std::iter::from_fn(next).take(Self::MAX_MEMBERS) {
            let opened = stream.open()?;
            state().streams()?.peers.adopt(opened);
        }
        Ok(())
    }

    /// Asks to join a subgroup, which exists while it has members. The request takes effect with
    /// [`GroupEvent::JoinedSubgroup`], and does nothing if this member is already in the subgroup.
    ///
    /// # Errors
    /// [`Error::Refused`] for a malformed name or past [`MAX_SUBGROUPS`](Self::MAX_SUBGROUPS),
    /// [`Error::TimedOut`] and [`GroupError::Backlog`].
    pub fn join_subgroup(&self, name: &str, timeout: Duration) -> Result<(), Error> {
        self.move_to(name, true, timeout)
    }

    /// Asks to leave a subgroup. The request takes effect with [`GroupEvent::LeftSubgroup`].
    ///
    /// # Errors
    /// As for [`join_subgroup`](Self::join_subgroup).
    pub fn leave_subgroup(&self, name: &str, timeout: Duration) -> Result<(), Error> {
        self.move_to(name, false, timeout)
    }

    /// The next event, sleeping up to `timeout` for it.
    ///
    /// # Errors
    /// [`Error::TimedOut`], and as for [`try_recv`](Self::try_recv).
    pub fn recv(&self, timeout: Duration) -> Result<GroupEvent, Error> {
        self.until(timeout, Awaited::Message, |state| self.take(state))
    }

    /// The next event, if one is waiting.
    ///
    /// # Errors
    /// The end of the membership, after the events that came before it.
    pub fn try_recv(&self) -> Result<Option<GroupEvent>, Error> {
        self.take(&mut self.shared.state.lock())
    }

    /// Waits up to `timeout` until every sent message has reached the other members' buffers or, in
    /// total order, the home. Delivery then no longer depends on this member staying alive.
    ///
    /// # Errors
    /// [`Error::TimedOut`] and [`GroupError::Backlog`]. [`GroupError::Undelivered`], once, if a
    /// member has died that may lack some of the messages, unless its [`GroupEvent::Failed`] had been
    /// received before this call.
    pub fn flush(&self, timeout: Duration) -> Result<(), Error> {
        let mut state = self.shared.state.lock();
        state.flushing += 1;
        let id = state.tracker.begin_flush();
        drop(state);
        self.shared.bell.ring();
        let outcome = self.until(timeout, Awaited::Delivery, |state| {
            if state.streams()?.is_flushed() {
                Ok(Some(state.tracker.end_flush(id)?))
            } else {
                check_backlog(state).map(|()| None)
            }
        });
        self.shared.state.lock().flushing -= 1;
        outcome
    }

    /// The messages that are in doubt, numbering this member's messages from 0. Messages before the
    /// range have come as far as a [flush](Self::flush) waits for, and messages after it were never
    /// sent. The call does not wait, and still works once the membership is over.
    ///
    /// In total order every message is in doubt once the home is lost, because the home may not
    /// have forwarded it.
    pub fn unconfirmed(&self) -> Range<u64> {
        self.shared.state.lock().unconfirmed()
    }

    /// The members that have yet to take some of this member's messages, and so hold up its sends
    /// and flushes. In total order only the home knows these members, and the list is empty.
    pub fn lagging(&self) -> Vec<MemberId> {
        self.shared.state.lock().streams.as_mut().map(|it| it.peers.lagging()).unwrap_or_default()
    }

    /// Leaves the group. Discards unread events, and waits up to `timeout` until this member is
    /// [flushed](Self::flush) and the home has removed it.
    ///
    /// # Errors
    /// [`Error::TimedOut`], after which leaving continues until the drop.
    /// [`GroupError::Undelivered`] comes as for a flush, and the member has left regardless.
    pub fn leave(&self, timeout: Duration) -> Result<(), Error> {
        let mut state = self.shared.state.lock();
        if state.stage == Stage::Member {
            (state.stage, state.unread) = (Stage::Flushing, Unread::default());
        }
        drop(state);
        self.shared.bell.ring();
        // Members leave during shutdown, which is what interrupts are for, so this wait ignores
        // them.
        self.shared.state.until(timeout, |state| Ok(state.streams.is_err().then_some(())))?;
        let mut state = self.shared.state.lock();
        match state.streams() {
            Ok(_) => Err(Error::TimedOut(Awaited::Delivery)),
            Err(Error::Group(GroupError::Left)) => {
                let id = state.tracker.begin_flush();
                Ok(state.tracker.end_flush(id)?)
            }
            Err(error) => Err(error),
        }
    }

    fn move_to(&self, name: &str, inside: bool, timeout: Duration) -> Result<(), Error> {
        check_group_name(name).map_err(Error::invalid)?;
        self.when_room(timeout, |state| {
            if !inside {
                state.subgroups.remove(name);
            } else if state.subgroups.len() < Self::MAX_SUBGROUPS {
                state.subgroups.insert(name.into());
            } else if !state.subgroups.contains(name) {
                let limit = Self::MAX_SUBGROUPS;
                let message =
                    format!("this member is in its limit of {limit} subgroups; leave one");
                return Err(Error::Refused { reason: Reason::Limit, message });
            }
            state.streams()?.ask(&HomeRequest::Subgroup { name: name.into(), inside });
            Ok(())
        })
    }

    fn take(&self, state: &mut MemberState) -> Result<Option<GroupEvent>, Error> {
        state.receiver = Some(thread::current().id());
        let was_full = state.unread.full;
        let Some(event) = state.unread.pop() else { return state.streams().map(|_| None) };
        state.seen.apply(&event);
        state.tracker.on_receipt(&event, state.flushing > 0);
        if was_full && !state.unread.full {
            self.shared.bell.ring();
        }
        Ok(Some(event))
    }

    /// Calls `write` once no buffer is full.
    fn when_room<T>(
        &self,
        timeout: Duration,
        write: impl Fn(&mut MemberState) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.until(timeout, Awaited::Room, |state| {
            if state.stage != Stage::Member {
                return Err(GroupError::Left.into());
            }
            if state.streams()?.is_full() || state.unread.full {
                return check_backlog(state).map(|()| None);
            }
            let written = write(state)?;
            if state.streams()?.has_pending() {
                self.shared.bell.ring();
            }
            Ok(Some(written))
        })
    }

    fn until<T>(
        &self,
        timeout: Duration,
        awaited: Awaited,
        attempt: impl Fn(&mut MemberState) -> Result<Option<T>, Error>,
    ) -> Result<T, Error> {
        let done = self.shared.state.until(timeout, |state| match attempt(state)? {
            None => self.shared.interrupter.check().map(|()| None),
            done => Ok(done),
        });
        done?.ok_or(Error::TimedOut(awaited))
    }
}

/// Fails if the event buffer is full and the calling thread is the one that would have to drain it.
fn check_backlog(state: &MemberState) -> Result<(), Error> {
    let alone = state.receiver.is_none_or(|receiver| receiver == thread::current().id());
    if state.unread.full && alone { Err(GroupError::Backlog.into()) } else { Ok(()) }
}

impl Drop for Group {
    fn drop(&mut self) {
        // After a timeout the others see this member fail, which is accurate. A drop cannot report
        // errors.
        let _ = self.leave(DROP_TIMEOUT);
        self.shared.state.lock().streams = Err(Some(GroupError::Left));
        self.shared.bell.ring();
        // The thread has already reported any panic.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl_debug!(Group, |self| id: self.id(), order: self.order);
