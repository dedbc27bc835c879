//! The background thread's side of the connection. The thread maps logs and dispatches each reply
//! to the caller or subscription that waits for it.

use std::collections::{HashMap, VecDeque};
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, recvmsg};
use termline_log::{Bell, EndReason, Log, LogError};

use crate::Error;
use crate::control::{self, Answer, Joined, Reply};
use crate::stream::wait::lock;
use crate::stream::watch::Watch;

/// A subscription keeps this many unread errors. Sessions are bounded by the driver's limit on logs.
const MAX_ERRORS: usize = 64;

/// An answer, with the mapped log if the answer names one.
pub(crate) type Response = (Answer, Option<Log>);

/// The bells that have been received and not yet given to a log. `None` stands for a descriptor
/// that the kernel dropped.
type Bells = VecDeque<Option<OwnedFd>>;

/// A message from the background thread to a subscription.
pub(crate) enum Notification {
    Session(Joined, Log),
    /// A session could not be joined. If a log's number is given, the driver still holds a slot in
    /// that log for the subscription.
    Failed(Option<u64>, Error),
    DriverGone,
}

impl Notification {
    pub fn log(&self) -> Option<&Log> {
        if let Self::Session(_, log) = self { Some(log) } else { None }
    }
}

/// The notices that a subscription has yet to take.
#[derive(Default)]
pub(crate) struct Mailbox {
    filled: AtomicBool,
    notices: Mutex<Vec<Notification>>,
    watch: Mutex<Option<Arc<Watch>>>,
}

impl Mailbox {
    #[inline]
    pub fn is_filled(&self) -> bool {
        // Relaxed: the mutex orders the notices, and the bell's system calls order the wake-up.
        self.filled.load(Relaxed)
    }

    pub fn take(&self) -> Vec<Notification> {
        let mut notices = lock(&self.notices);
        self.filled.store(false, Relaxed);
        std::mem::take(&mut notices)
    }

    /// The logs of the sessions that wait to be taken.
    pub fn sessions(&self) -> Vec<Log> {
        lock(&self.notices).iter().filter_map(Notification::log).cloned().collect()
    }

    /// Sets the watch that later notices wake.
    pub fn set_watch(&self, watch: Option<Arc<Watch>>) {
        *lock(&self.watch) = watch;
    }

    fn put(&self, notice: Notification) {
        let mut notices = lock(&self.notices);
        if notices.len() < MAX_ERRORS || !matches!(notice, Notification::Failed(None, _)) {
            notices.push(notice);
        }
        self.filled.store(true, Relaxed);
        drop(notices);
        lock(&self.watch).iter().for_each(|watch| watch.notify());
    }
}

/// Receives, on the background thread, the driver's unsolicited answers for one registration.
pub(crate) trait Handler: Send + Sync {
    /// Takes an answer, or returns it if it is not for this handler.
    fn on_answer(&self, answer: Answer) -> Option<Answer> {
        Some(answer)
    }

    fn on_driver_gone(&self);
}

/// Ending a publication's log stops its writers without a further check on their path.
impl Handler for Log {
    fn on_driver_gone(&self) {
        self.end(EndReason::DriverStopped);
    }
}

pub(crate) struct Inbox {
    /// Rings when any mailbox is filled.
    bell: Bell,
    folder: PathBuf,
    state: Mutex<Registry>,
}

/// Who waits for which replies.
#[derive(Default)]
struct Registry {
    closed: bool,
    /// Why the driver refused this client, if it gave a reason.
    refusal: Option<Answer>,
    requests: HashMap<u64, SyncSender<Result<Response, Error>>>,
    mailboxes: HashMap<u64, Arc<Mailbox>>,
    handlers: HashMap<u64, Arc<dyn Handler>>,
}

impl Inbox {
    pub fn new(folder: PathBuf, bell: Bell) -> Self {
        Self { bell, folder, state: Mutex::default() }
    }

    pub fn expect(&self, id: u64, to: SyncSender<Result<Response, Error>>) -> Result<(), Error> {
        let mut state = lock(&self.state);
        if state.closed {
            drop(state);
            return Err(self.parting_error());
        }
        state.requests.insert(id, to);
        Ok(())
    }

    pub fn stop_expecting(&self, id: u64) {
        lock(&self.state).requests.remove(&id);
    }

    pub fn open_mailbox(&self, id: u64) -> Arc<Mailbox> {
        Arc::clone(lock(&self.state).mailboxes.entry(id).or_default())
    }

    pub fn set_handler(&self, id: u64, handler: Arc<dyn Handler>) {
        lock(&self.state).handlers.insert(id, handler);
    }

    /// Drops what is kept for a registration.
    pub fn forget(&self, id: u64) {
        let mut state = lock(&self.state);
        state.mailboxes.remove(&id);
        state.handlers.remove(&id);
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.state).closed
    }

    /// The error for calls made after the connection has closed.
    pub fn parting_error(&self) -> Error {
        let refusal = lock(&self.state).refusal.clone();
        refusal.and_then(|answer| answer.into_result().err()).unwrap_or(Error::DriverGone)
    }

    /// Dispatches replies until the connection ends, and then tells every waiter that the driver is
    /// gone.
    pub fn serve(&self, socket: &UnixStream) {
        let (mut buffer, mut bells) = (Vec::new(), VecDeque::new());
        'connected: while receive(socket, &mut buffer, &mut bells).is_ok_and(|count| count > 0) {
            loop {
                match control::decode::<Reply>(&mut buffer, control::MAX_REPLY) {
                    Ok(Some(reply)) => self.dispatch(reply, &mut bells, socket),
                    Ok(None) => break,
                    Err(error) => {
                        lock(&self.state).refusal =
                            Some(Answer::refused(crate::Reason::Other, error));
                        break 'connected;
                    }
                }
            }
        }
        let mut state = lock(&self.state);
        state.closed = true;
        state.requests.clear();
        state.handlers.values().for_each(|handler| handler.on_driver_gone());
        state.mailboxes.values().for_each(|mailbox| mailbox.put(Notification::DriverGone));
        self.bell.ring();
    }

    fn dispatch(&self, Reply { id, answer }: Reply, bells: &mut Bells, socket: &UnixStream) {
        let mut open = |log: u64| self.open_log(log, bells.pop_front().flatten(), socket);
        let answer = match answer {
            Answer::TopicSession(joined, topic) => {
                Answer::Session(Joined { topic: Some(topic), ..joined })
            }
            other => other,
        };
        if let Answer::Session(joined) = answer {
            let notice = match open(joined.log) {
                Ok(log) => Notification::Session(joined, log),
                // The subscription is told when the connection ends, after its other sessions.
                Err(Error::DriverGone) => return,
                Err(error) => Notification::Failed(Some(joined.log), error),
            };
            return self.post(&lock(&self.state), id, notice);
        }
        let log = answer.as_published().map(|(log, ..)| open(log));
        let mut state = lock(&self.state);
        let answer = match state.handlers.get(&id) {
            Some(handler) => handler.on_answer(answer),
            None => Some(answer),
        };
        let Some(answer) = answer else { return };
        if id == 0 {
            state.refusal = Some(answer);
        } else if let Some(request) = state.requests.remove(&id) {
            if let Some(Ok(log)) = &log {
                state.handlers.insert(id, Arc::new(log.clone()));
            }
            // The caller may have given up waiting.
            let _ = request
                .send(answer.into_result().and_then(|answer| Ok((answer, log.transpose()?))));
        } else if let Err(error) = answer.into_result() {
            self.post(&state, id, Notification::Failed(None, error));
        }
    }

    fn post(&self, state: &Registry, id: u64, notice: Notification) {
        if let Some(mailbox) = state.mailboxes.get(&id) {
            mailbox.put(notice);
            self.bell.ring();
        }
    }

    fn open_log(&self, log: u64, bell: Option<OwnedFd>, socket: &UnixStream) -> Result<Log, Error> {
        let path = self.folder.join(control::log_name(log));
        let failed = |cause| Error::io(format!("open the log {path:?}"), cause);
        // The kernel drops a passed descriptor when the process is at its descriptor limit.
        let bell = bell.ok_or_else(|| failed(Errno::MFILE.into()))?;
        Log::open(&path, bell.into()).map_err(|error| match error {
            LogError::Io(cause)
                if cause.kind() == io::ErrorKind::NotFound && self.driver_has_left(socket) =>
            {
                Error::DriverGone
            }
            LogError::Io(cause) => failed(cause),
            other => failed(io::Error::other(other)),
        })
    }

    /// Whether the driver has stopped or is stopping, even if replies are still unread. A stopping
    /// driver removes its socket, then its logs, and then hangs up.
    fn driver_has_left(&self, socket: &UnixStream) -> bool {
        let mut hang_up = [PollFd::new(socket, PollFlags::RDHUP)];
        !self.folder.with_file_name(control::SOCKET_NAME).exists()
            || retry_on_intr(|| poll(&mut hang_up, Some(&Timespec::default()))) == Ok(1)
    }
}

/// Reads from the socket once. The kernel ends a read after the bytes that came with a descriptor,
/// so a read brings at most one descriptor.
fn receive(socket: &UnixStream, buffer: &mut Vec<u8>, bells: &mut Bells) -> io::Result<usize> {
    let mut bytes = [0; 16 << 10];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    let received = retry_on_intr(|| {
        recvmsg(socket, &mut [IoSliceMut::new(&mut bytes)], &mut ancillary, RecvFlags::CMSG_CLOEXEC)
    })?;
    for message in ancillary.drain() {
        if let RecvAncillaryMessage::ScmRights(fds) = message {
            bells.extend(fds.map(Some));
        }
    }
    if received.flags.contains(ReturnFlags::CTRUNC) {
        bells.push_back(None);
    }
    buffer.extend_from_slice(&bytes[..received.bytes]);
    Ok(received.bytes)
}
