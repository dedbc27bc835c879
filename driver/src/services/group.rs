//! Keeps the names of the groups whose home is this node, and runs each home on a thread of its own.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use termline_client::control::check_group_name;
use termline_client::group::{Group, Order};
use termline_client::service::SET_UP_TIMEOUT;
use termline_client::service::group::{Application, Door, Home, PORT, mismatch};
use termline_client::{CircuitOptions, Client, Error, Incoming, Listener};

use crate::mailbox::Reporter;

const MAX_GROUPS: usize = 256;

#[derive(Clone, Default)]
struct Groups(Arc<Mutex<HashMap<String, Hosted>>>);

struct Hosted {
    order: Order,
    door: Door<JoinPoint>,
    /// How many members the group has, counting those that are being admitted.
    points: usize,
}

/// A member's share of its group's member limit. The group's name is freed when the last permit is
/// dropped.
struct JoinPoint {
    groups: Groups,
    name: String,
}

impl Drop for JoinPoint {
    fn drop(&mut self) {
        if let Entry::Occupied(mut group) = self.groups.lock().entry(std::mem::take(&mut self.name))
        {
            group.get_mut().points -= 1;
            if group.get().points == 0 {
                group.remove();
            }
        }
    }
}

impl Groups {
    fn lock(&self) -> MutexGuard<'_, HashMap<String, Hosted>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Finds or creates the group and returns a permit to join it, or the reason for rejecting the
    /// member.
    fn reserve(
        &self,
        Application { name, order, exists, .. }: &Application,
        reporter: &Reporter,
    ) -> Result<JoinPoint, String> {
        check_group_name(name)?;
        let mut groups = self.lock();
        let crowded = groups.len() >= MAX_GROUPS;
        match groups.get_mut(name) {
            Some(group) if group.order != *order || *exists == Some(false) => {
                return Err(mismatch(Some(group.order)));
            }
            Some(group) if group.points >= Group::MAX_MEMBERS => {
                let limit = Group::MAX_MEMBERS;
                return Err(format!(
                    "{name} has its limit of {limit} members; wait for one to leave"
                ));
            }
            Some(group) => group.points += 1,
            None if *exists == Some(true) => return Err(mismatch(None)),
            None if crowded => {
                return Err(format!(
                    "it is home to its limit of {MAX_GROUPS} groups; use another node"
                ));
            }
            None => {
                let (home, door) = Home::new().map_err(|error| error.to_string())?;
                let own = reporter.clone();
                let home = home.named(name, move |problem| own.note(problem));
                spawn("termline-home", "a group's home", reporter, || home.run())?;
                groups.insert(name.clone(), Hosted { order: *order, door, points: 1 });
            }
        }
        Ok(JoinPoint { groups: self.clone(), name: name.clone() })
    }

    fn admit(
        &self,
        request: Incoming,
        application: &Application,
        point: JoinPoint,
    ) -> Result<(), Error> {
        let options = CircuitOptions::new().outage(Duration::from_millis(application.outage_ms));
        let circuit = request.accept_with(options, SET_UP_TIMEOUT)?;
        let groups = self.lock();
        let refused = groups[&application.name].door.admit(circuit, application.stream, point);
        // Unlock first, because dropping a permit takes the lock. If the home has ended, the caller
        // sees its circuit close.
        drop(groups);
        drop(refused);
        Ok(())
    }
}

fn spawn(
    name: &str,
    what: &'static str,
    reporter: &Reporter,
    body: impl FnOnce() -> Result<(), Error> + Send + 'static,
) -> Result<(), String> {
    let thread = super::spawn(name, what.into(), reporter, body);
    thread.map(drop).map_err(|error| format!("cannot start a thread for a group: {error}"))
}

/// Opens the port, and serves it on a thread until the driver stops.
pub(super) fn start(client: &Client, reporter: &Reporter) -> Result<(), Error> {
    let listener = Listener::bind(client, PORT)?;
    let own = reporter.clone();
    if let Err(problem) =
        spawn("termline-groups", "the service for groups", reporter, move || serve(&listener, &own))
    {
        reporter.note(problem);
    }
    Ok(())
}

fn serve(listener: &Listener, reporter: &Reporter) -> Result<(), Error> {
    let groups = Groups::default();
    loop {
        let request = listener.accept(Duration::MAX)?;
        let Ok(application) = borsh::from_slice::<Application>(request.greeting()) else {
            request.reject("it is no request to join a group; use the same release on both nodes");
            continue;
        };
        match groups.reserve(&application, reporter) {
            Err(reason) => request.reject(&reason),
            Ok(point) => {
                // Admit on a thread, so that a paused caller delays no other caller.
                let groups = groups.clone();
                let admit = move || groups.admit(request, &application, point);
                spawn("termline-admit", "the admission of a group's member", reporter, admit)
                    .unwrap_or_else(|problem| reporter.note(problem));
            }
        }
    }
}
