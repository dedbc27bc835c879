//! Keeps the names of the groups whose home is this node, and runs each home on a thread of its own.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use termline_client::control::check_group_name;
use termline_client::group::{Group, Order};
use termline_client::service::SET_UP_TIMEOUT;
use termline_client::service::group::{Home, HomeHandle, JoinRequest, PORT, mismatch};
use termline_client::{Client, Error, Incoming, Listener};

use crate::mailbox::Reporter;

const MAX_GROUPS: usize = 256;

#[derive(Clone, Default)]
struct Groups(Arc<Mutex<HashMap<String, HostedGroup>>>);

struct HostedGroup {
    order: Order,
    handle: HomeHandle<Permit>,
    /// How many members the group has, counting those that are being admitted.
    permits: usize,
}

/// A member's share of its group's member limit. The group's name is freed when the last permit is
/// dropped.
struct Permit {
    groups: Groups,
    name: String,
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Entry::Occupied(mut group) = self.groups.lock().entry(std::mem::take(&mut self.name))
        {
            group.get_mut().permits -= 1;
            if group.get().permits == 0 {
                group.remove();
            }
        }
    }
}

impl Groups {
    fn lock(&self) -> MutexGuard<'_, HashMap<String, HostedGroup>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Finds or creates the group and returns a permit to join it, or the reason for rejecting the
    /// member.
    fn reserve(
        &self,
        JoinRequest { name, order, exists, .. }: &JoinRequest,
        reporter: &Reporter,
    ) -> Result<Permit, String> {
        check_group_name(name)?;
        let mut groups = self.lock();
        let at_limit = groups.len() >= MAX_GROUPS;
        match groups.get_mut(name) {
            Some(group) if group.order != *order || *exists == Some(false) => {
                return Err(mismatch(Some(group.order)));
            }
            Some(group) if group.permits >= Group::MAX_MEMBERS => {
                let limit = Group::MAX_MEMBERS;
                return Err(format!(
                    "{name} has its limit of {limit} members; wait for one to leave"
                ));
            }
            Some(group) => group.permits += 1,
            None if *exists == Some(true) => return Err(mismatch(None)),
            None if at_limit => {
                return Err(format!(
                    "it is home to its limit of {MAX_GROUPS} groups; use another node"
                ));
            }
            None => {
                let own = reporter.clone();
                let home = Home::new(name, move |problem| own.note(problem));
                let (home, handle) = home.map_err(|error| error.to_string())?;
                spawn("termline-home", "a group's home", reporter, || home.run())?;
                groups.insert(name.clone(), HostedGroup { order: *order, handle, permits: 1 });
            }
        }
        Ok(Permit { groups: self.clone(), name: name.clone() })
    }

    fn admit(
        &self,
        node: &str,
        request: Incoming,
        join_request: &JoinRequest,
        permit: Permit,
    ) -> Result<(), Error> {
        let options = join_request.circuit_options(false, request.peer() != node);
        let circuit = request.accept_with(options, SET_UP_TIMEOUT)?;
        let groups = self.lock();
        let refused = groups[&join_request.name].handle.admit(circuit, join_request.stream, permit);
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
pub(super) fn start(client: &Client, node: &str, reporter: &Reporter) -> Result<(), Error> {
    let listener = Listener::bind(client, PORT)?;
    let (node, own) = (node.to_owned(), reporter.clone());
    let body = move || serve(&listener, &node, &own);
    if let Err(problem) = spawn("termline-groups", "the service for groups", reporter, body) {
        reporter.note(problem);
    }
    Ok(())
}

fn serve(listener: &Listener, node: &str, reporter: &Reporter) -> Result<(), Error> {
    let groups = Groups::default();
    loop {
        let request = listener.accept(Duration::MAX)?;
        let Ok(join_request) = borsh::from_slice::<JoinRequest>(request.greeting()) else {
            request.reject("it is no request to join a group; use the same release on both nodes");
            continue;
        };
        match groups.reserve(&join_request, reporter) {
            Err(reason) => request.reject(&reason),
            Ok(permit) => {
                // Admit on a thread, so that a paused caller delays no other caller.
                let (groups, node) = (groups.clone(), node.to_owned());
                let admit = move || groups.admit(&node, request, &join_request, permit);
                spawn("termline-admit", "the admission of a group's member", reporter, admit)
                    .unwrap_or_else(|problem| reporter.note(problem));
            }
        }
    }
}
