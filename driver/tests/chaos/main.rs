//! Streams, topics, queues, requests and groups in a mesh whose processes are killed and paused at random.
//!
//! `TERMLINE_CHAOS_SEED` and `TERMLINE_CHAOS_SECONDS` choose the run. The seed fixes the schedule of
//! faults, but not where in its work each one finds a process. An odd seed encrypts every link.

#[path = "../support/mod.rs"]
mod support;

mod audit;
mod cast;
mod commands;
mod finale;
mod journal;
mod library;
mod message;
mod notebook;
mod order;
mod player;
mod role;
mod schedule;
mod stage;
mod topic_order;

use std::time::{Duration, Instant};

use schedule::Schedule;
use stage::Stage;

/// The test that a child process runs in order to play its role.
const TEST: &str = "no_message_is_repeated_reordered_corrupted_or_silently_lost";

fn setting(name: &str, default: u64) -> u64 {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} must be a number"));
    std::env::var(name).map_or(default, parse)
}

#[test]
fn no_message_is_repeated_reordered_corrupted_or_silently_lost() {
    if let Some(role) = library::role_of_this_process() {
        return library::play(&role);
    }
    let seed = setting("TERMLINE_CHAOS_SEED", 1);
    let seconds = setting("TERMLINE_CHAOS_SECONDS", 10);
    assert!(seconds >= 10, "TERMLINE_CHAOS_SECONDS must be 10 or more, to fit every kind of fault");
    eprintln!("TERMLINE_CHAOS_SEED={seed} TERMLINE_CHAOS_SECONDS={seconds}");

    let mut stage = Stage::start(seed, seconds);
    let schedule = Schedule::new(seed, seconds, &stage.commands());
    let started = Instant::now();
    for step in &schedule.steps {
        std::thread::sleep(Duration::from_millis(step.at_ms).saturating_sub(started.elapsed()));
        // The harness shows these lines if the test fails.
        eprintln!("{:8.3} s  {}", started.elapsed().as_secs_f64(), stage.describe(step));
        stage.perform(step);
    }
    stage.wait_until_every_stream_flows();
    stage.wind_down();
    audit::check(&stage, seconds);
    stage.stop_drivers();
    eprintln!("passed after {:.0?}, with {}", started.elapsed(), schedule.summary());
}
