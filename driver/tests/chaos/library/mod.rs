//! The clients that use the library. Each is this test program in a process of its own, and panics
//! at a broken promise that it can see by itself.
//!
//! A line on standard input says that the faults are over. Its end, or SIGTERM, says to stop.

mod groups;
mod queues;
mod requests;
mod streams;
mod topics;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{sleep, spawn};
use std::time::Duration;

use termline_client::group::GroupError;
use termline_client::{Error, QueueError, Reason};

use crate::cast::{Part, Path};
use crate::notebook::{Notebook, declare_calm};
use crate::role::Role;
use crate::support::Process;

const VARIABLE: &str = "TERMLINE_CHAOS_ROLE";
/// Shorter than some pauses, so that calls time out and are made again.
const PATIENCE: Duration = Duration::from_millis(700);

// A plain flag that publishes no other data, so its ordering pairs with nothing.
static STOP: AtomicBool = AtomicBool::new(false);

fn running() -> bool {
    !STOP.load(Relaxed)
}

pub fn role_of_this_process() -> Option<Role> {
    Some(serde_json::from_str(&std::env::var(VARIABLE).ok()?).unwrap())
}

pub fn start(role: &mut Role) -> Process {
    role.life += 1;
    let mut command = Process::command(std::env::current_exe().unwrap());
    // The name matches no test. It labels the process in a failure's report.
    command.args(["--exact", "--nocapture", crate::TEST, &role.name()]);
    Process::spawn(command.env(VARIABLE, serde_json::to_string(role).unwrap()))
}

pub fn play(role: &Role) {
    ctrlc::set_handler(|| STOP.store(true, Relaxed)).unwrap();
    spawn(|| {
        std::io::stdin().lines().for_each(|_| declare_calm());
        STOP.store(true, Relaxed);
    });
    let (book, mut follower) = (&mut Notebook::new(role), streams::Follower::default());
    while running() {
        let outcome = match (role.stream().path, role.part) {
            (Path::Group(home, order), _) => groups::take_part(role, book, home, order),
            (Path::Queue(_), Part::Sender) => queues::send(role, book),
            (Path::Queue(_), _) => queues::receive(role, book),
            (Path::Requests(_), Part::Sender) => requests::call(role, book),
            (Path::Requests(_), _) => requests::serve(role, book),
            (_, Part::Sender) => streams::publish(role, book),
            (_, Part::Follower) => follower.follow(role, book),
            (Path::Topic(topic), _) => topics::subscribe(role, book, topic),
            _ => streams::subscribe(role, book),
        };
        if let Err(error) = outcome {
            assert!(is_expected(role, &error), "unexpected: {error} ({error:?})");
            sleep(Duration::from_millis(100));
        }
    }
}

/// Whether a dead or paused process explains `error`.
fn is_expected(role: &Role, error: &Error) -> bool {
    let is_member = role.part == Part::Member;
    match error {
        Error::NoDriver { .. } | Error::DriverGone | Error::DriverUnresponsive => true,
        Error::Circuit(_) | Error::CircuitEnded(_) | Error::TimedOut(_) => {
            is_member || role.other_node().is_some()
        }
        Error::RemoteReplay { .. }
        | Error::Queue(QueueError::Disconnected { .. })
        | Error::Refused { reason: Reason::Unreachable, .. } => role.other_node().is_some(),
        // A queue is made again a moment after its driver has started.
        Error::Refused { reason: Reason::NotFound, .. } => role.stream().queue_node().is_some(),
        Error::Group(GroupError::HomeLost { .. }) => is_member,
        _ => false,
    }
}
