//! A subscription that receives one session at two addresses.

use termline_client::service::FlowControl;
use termline_log::EndReason;

use super::{MINUTE, Stream, Traffic, World, ms};
use crate::counters::Counter;
use crate::protocol::Destinations;
use crate::sim::host::{ENDPOINT, SECOND_ENDPOINT, SENDING, address};

#[test]
fn cutting_either_path_causes_no_pause_and_no_resend() {
    let paths = [address(1, ENDPOINT), address(1, SECOND_ENDPOINT)];
    for destinations in [Destinations::Manual(paths.into()), Destinations::Dynamic] {
        let mut world = World::new(1, 2);
        let traffic = Traffic { rest: (2, ms(1)), ..Traffic::bulk(64_000) };
        world.hosts[1].merges = true;
        if destinations == Destinations::Dynamic {
            world.hosts[1].answer_to(address(0, SENDING));
        }
        world.subscribe(1, 1, traffic);
        let mut stream = Stream::to(destinations).term_length(64 << 10);
        stream.config.flow = FlowControl::Min { tag: None, min_size: 0, timeout: None };
        world.publish(0, stream, traffic);
        world.run_for(ms(1000));

        // Each cut outlasts every timeout.
        for cut in paths {
            world.network.unplugged = [cut].into();
            for tick in 0..2600 {
                let delivered = world.subscriber(1).delivered;
                world.run_for(ms(5));
                assert!(
                    world.subscriber(1).delivered >= delivered + 8,
                    "{cut} {tick}: {:#?}",
                    world.hosts
                );
                assert_eq!(world.publisher(0).log().receivers().count(), 1);
                world.network.unplugged.retain(|_| tick < 2400);
            }
        }
        world.finish(MINUTE);
        assert_eq!(world.hosts[0].count(Counter::BytesResent), 0);
        let subscriber = world.subscriber(1);
        assert_eq!(
            (subscriber.delivered, &subscriber.ends[..]),
            (64_000, &[EndReason::Closed][..])
        );
    }
}
