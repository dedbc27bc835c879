//! The tests of the other files once more, with every driver on AF_XDP.

use std::cell::Cell;

use crate::lan::Machine;
use crate::{
    addresses, bottleneck, changes, destinations, links, loss, mesh_changes, migration, mtu,
};

thread_local! {
    static THROUGH_XDP: Cell<bool> = const { Cell::new(false) };
}

/// Whether the drivers that this test starts are given `eth0` for AF_XDP.
pub fn through_xdp() -> bool {
    THROUGH_XDP.get()
}

/// Gives `eth0` to every driver that this test starts from now on.
pub fn use_xdp() {
    THROUGH_XDP.set(true);
}

impl Drop for Machine {
    /// Fails a test that was meant for AF_XDP, and has passed on sockets alone.
    fn drop(&mut self) {
        if through_xdp() && !std::thread::panicking() {
            let xdp = self.stats().xdp.unwrap();
            assert!(xdp.sent > 0 && xdp.received > 0, "{xdp:?}");
        }
    }
}

macro_rules! rerun {
    ($($file:ident::$test:ident,)*) => {$(
        #[test]
        #[ignore = "needs root"]
        fn $test() {
            use_xdp();
            $file::$test();
        }
    )*};
}

rerun! {
    addresses::ipv6_is_repaired_between_global_and_between_link_local_addresses,
    addresses::an_ipv4_wildcard_replies_from_the_address_that_was_sent_to,
    addresses::an_ipv6_wildcard_replies_from_the_address_that_was_sent_to_in_either_family,
    bottleneck::a_shallow_queue_is_not_drowned,
    changes::a_sender_goes_on_from_its_new_address,
    changes::a_sender_follows_the_route_to_another_device,
    changes::link_local_addresses_follow_their_device_to_its_new_index,
    changes::sockets_at_an_address_that_goes_and_returns_say_so_and_go_on,
    destinations::dynamic_destinations_announce_themselves,
    destinations::manual_destinations_are_sent_to,
    links::a_long_outage_is_reported_at_both_ends_and_the_stream_then_goes_on,
    loss::twenty_percent_is_repaired,
    mesh_changes::a_node_is_followed_to_a_new_address_and_back,
    migration::a_receiver_follows_its_sender,
    mtu::a_stream_gets_through_a_path_that_drops_long_datagrams,
    mtu::datagrams_fit_a_narrow_route_whatever_the_channel_allows,
    mtu::datagrams_grow_to_jumbo_frames_only_if_the_whole_path_has_them,
    mtu::nothing_is_fragmented_when_the_mtu_falls_at_the_sender_or_further_on,
}
