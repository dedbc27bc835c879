//! A scripted receiver without extensions. `benchmarks/peers` has the real one.

use super::{Stream, Traffic, World, ms};
use crate::protocol::wire::{Ids, Place, Status};
use crate::sim::host::{ENDPOINT, SENDING, address};

/// Reports `position` with the widest window, and returns how far the sender then goes.
fn sent_after_report(world: &mut World, position: u64) -> u64 {
    let params = *world.publisher(0).log().params();
    let status = Status {
        ids: Ids::of(&params),
        place: Place::of(&params, position),
        window: params.term_length as u32 / 2,
        receiver: 1,
        ..Status::default()
    };
    world.network.send(address(1, ENDPOINT), address(0, SENDING), &status.encode(), world.now);
    world.run_for(ms(500));
    world.publisher(0).log().head().0
}

#[test]
fn padding_waits_until_it_ends_within_half_a_term_of_the_last_report() {
    let mut world = World::new(1, 2);
    // Seven of these take 58,688 bytes, and two PADs take the rest of the term.
    let traffic = Traffic { lengths: (8192, 8192), ..Traffic::bulk(100) };
    world.publish(0, Stream::unicast(1).term_length(64 << 10), traffic);
    assert_eq!(sent_after_report(&mut world, 0), 32_192);
    assert_eq!(sent_after_report(&mut world, 32_192), 61_440);
    assert_eq!(sent_after_report(&mut world, 33_536), 65_536);
}
