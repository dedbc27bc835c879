//! One inotify instance for any number of followers. A thread reads it, and rings the bell of each
//! follower whose recording has changed. The thread ends with the last follower.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::{io, process, thread};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify;
use rustix::io::retry_on_intr;

use super::events::{self, Inotify, Writer};
use crate::Bell;
use crate::archive::folder::Folder;

static HUB: Mutex<Weak<Hub>> = Mutex::new(Weak::new());

/// The followers' hold on the thread.
#[derive(Debug)]
pub struct Hub {
    table: Arc<Table>,
    /// A child of `fork` inherits the hub without its thread, and needs another.
    process: u32,
}

#[derive(Debug)]
struct Table {
    inotify: Inotify,
    stop: Bell,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// The followers of each watch.
    followers: HashMap<i32, Vec<Arc<Follower>>>,
    /// Why the thread has ended early.
    failure: Option<io::Error>,
}

#[derive(Debug)]
struct Follower {
    bell: Bell,
    /// It is `None` until something changes, and then holds the last news of the writer. The bell
    /// rings only at the first change.
    news: Mutex<Option<Option<Writer>>>,
}

impl Follower {
    fn tell(&self, writer: Option<Writer>) {
        let mut news = lock(&self.news);
        let earlier = news.replace(writer);
        *news = Some(writer.or(earlier.flatten()));
        drop(news);
        if earlier.is_none() {
            self.bell.ring();
        }
    }
}

impl Hub {
    fn get() -> io::Result<Arc<Self>> {
        let (mut current, process) = (lock(&HUB), process::id());
        if let Some(hub) = current.upgrade().filter(|hub| hub.process == process) {
            return Ok(hub);
        }
        let (inotify, stop) = (Inotify::new()?, Bell::new()?);
        let table = Arc::new(Table { inotify, stop, state: Mutex::default() });
        let hub = Arc::new(Self { table: Arc::clone(&table), process });
        thread::Builder::new().name("termline-watch".into()).spawn(move || table.run())?;
        *current = Arc::downgrade(&hub);
        Ok(hub)
    }
}

impl Drop for Hub {
    fn drop(&mut self) {
        self.table.stop.ring();
    }
}

impl Table {
    fn run(&self) {
        if let Err(cause) = self.dispatch() {
            let mut state = lock(&self.state);
            state.failure = Some(cause);
            state.followers.values().flatten().for_each(|follower| follower.tell(None));
        }
    }

    fn dispatch(&self) -> io::Result<()> {
        loop {
            let mut both = [&self.stop, &self.inotify.fd].map(|fd| PollFd::new(fd, PollFlags::IN));
            retry_on_intr(|| poll(&mut both, None))?;
            if !both[0].revents().is_empty() {
                return Ok(());
            }
            self.inotify.drain(|watch, writer| {
                let (state, tell) = (lock(&self.state), |it: &Arc<Follower>| it.tell(writer));
                match watch {
                    Some(watch) => state.followers.get(&watch).into_iter().flatten().for_each(tell),
                    None => state.followers.values().flatten().for_each(tell),
                }
            })?;
        }
    }
}

/// One follower's share of the hub.
#[derive(Debug)]
pub struct Share {
    hub: Arc<Hub>,
    follower: Arc<Follower>,
    watches: Vec<i32>,
}

impl Share {
    pub fn new(folder: &Folder) -> io::Result<Self> {
        let follower = Arc::new(Follower { bell: Bell::new()?, news: Mutex::default() });
        let mut share = Self { hub: Hub::get()?, follower, watches: Vec::new() };
        for place in events::places(folder) {
            // The lock keeps another follower from removing the same watch meanwhile.
            let mut state = lock(&share.hub.table.state);
            let watch = share.hub.table.inotify.add(&place)?;
            state.followers.entry(watch).or_default().push(Arc::clone(&share.follower));
            share.watches.push(watch);
        }
        Ok(share)
    }

    pub fn bell(&self) -> &Bell {
        &self.follower.bell
    }

    /// Forgets the changes so far, and returns the last news of the writer among them.
    pub fn take(&self) -> io::Result<Option<Writer>> {
        // The bell is reset first. A change that comes between the two steps is then taken here,
        // and any later change rings.
        events::reset(&self.follower.bell)?;
        let writer = lock(&self.follower.news).take().flatten();
        let state = lock(&self.hub.table.state);
        state.failure.as_ref().map_or(Ok(writer), |cause| Err(io::Error::other(cause.to_string())))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut state = lock(&self.hub.table.state);
        for watch in &self.watches {
            let Some(followers) = state.followers.get_mut(watch) else { continue };
            followers.retain(|other| !Arc::ptr_eq(other, &self.follower));
            if followers.is_empty() {
                state.followers.remove(watch);
                // The call fails only if the directory has gone, and the watch with it.
                let _ = inotify::remove_watch(&self.hub.table.inotify.fd, *watch);
            }
        }
    }
}

/// No code that can panic runs under these locks, so poisoning is ignored.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
