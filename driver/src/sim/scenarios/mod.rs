//! What the protocol promises, a file per topic.

mod acknowledgement;
mod aeron;
mod congestion;
mod credit;
mod forgery;
mod groups;
mod life_cycle;
mod mesh;
mod migration;
mod random;
mod repair;
mod slices;
mod strangers;
mod successors;
mod two_paths;

use std::time::Duration;

#[cfg(fuzzing)]
pub use mesh::rig::Rig;

use super::network::{Link, is_data};
use super::{Stream, Traffic, World};

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

const MINUTE: Duration = Duration::from_secs(60);

/// Host 0 publishing `traffic` to host 1, with `link` both ways.
fn pair(seed: u64, link: Link, traffic: Traffic) -> World {
    let mut world = World::new(seed, 2);
    world.network.links.fill(link);
    world.subscribe(1, 1, traffic);
    world.publish(0, Stream::unicast(1), traffic);
    world
}
