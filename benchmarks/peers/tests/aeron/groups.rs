//! Multicast and multi-destination-cast, to receivers of both products at once.

use termline_peers::aeron::End;

use crate::delivery::flush_while_polling;
use crate::rig::Product::{self, Aeron, Termline};
use crate::rig::{
    LONGEST, Network, Node, Publisher, Subscriber, await_connection, drive, mixed, transfer, until,
};
use crate::support::{LossyProxy, noise};

both_ways!(
    multicast_reaches_a_mixed_group,
    dynamic_destinations_reach_a_mixed_group,
    manual_destinations_reach_a_mixed_group,
    a_manual_destination_is_removed,
    a_mixed_group_repairs_each_members_losses,
    a_latecomer_to_multicast_gets_whole_messages_from_where_it_joins,
    a_dynamic_latecomer_gets_whole_messages_from_where_it_joins,
    tagged_flow_control_waits_only_for_the_tagged,
);

const MULTICAST: &str = "aeron:udp?endpoint=239.255.0.1:7000|interface=127.0.0.1";
const DYNAMIC: &str = "aeron:udp?control=127.0.0.1:7100|control-mode=dynamic";
const MANUAL: &str = "aeron:udp?control-mode=manual";
const ADDRESSES: [&str; 2] = ["127.0.0.1:7001", "127.0.0.1:7002"];

/// A publisher of one product, with a receiver of the other and then one of its own.
struct Group {
    publisher: Publisher,
    subscribers: [Subscriber; 2],
    nodes: [Node; 3],
}

impl Group {
    fn new(network: &Network, from: (Product, &str), to: Product, channels: [&str; 2]) -> Self {
        let nodes = [to, from.0, from.0].map(|product| network.start(product));
        // With a window of half a term, two Aeron drivers raise each other's counters of faults.
        let own = format!("{}{}", channels[1], if from.0 == Aeron { "|rcv-wnd=16k" } else { "" });
        let subscribers = [nodes[0].subscribe(channels[0]), nodes[1].subscribe(&own)];
        let publisher = nodes[2].publish(&format!("{}|term-length=64k", from.1));
        Self { publisher, subscribers, nodes }
    }

    /// One that waits for both receivers, and for the slower.
    fn sharing(channel: &str, from: Product, to: Product) -> Self {
        let publishing = format!("{channel}|fc=min,g:/2");
        Self::new(&Network::isolated(), (from, &publishing), to, [channel; 2])
    }

    fn manual(network: &Network, from: Product, to: Product, destinations: [&str; 2]) -> Self {
        let channels = ADDRESSES.map(|address| format!("aeron:udp?endpoint={address}"));
        let publishing = format!("{MANUAL}|fc=min,g:/2");
        let group = Self::new(network, (from, &publishing), to, [&channels[0], &channels[1]]);
        destinations.iter().for_each(|address| group.publisher.add_destination(address));
        group
    }

    /// Sends messages to both, and then the end.
    #[track_caller]
    fn run(self, count: usize) {
        let Self { mut publisher, mut subscribers, nodes } = self;
        await_connection(&publisher, &mut subscribers);
        transfer(&mut publisher, &mut subscribers, &mixed(count, LONGEST, 1));
        if matches!(publisher, Publisher::Termline(_)) {
            assert_eq!(publisher.termline().max_message(), LONGEST);
            assert_eq!(flush_while_polling(&mut publisher, &mut subscribers), 2);
        }
        drop(publisher);
        subscribers.iter_mut().for_each(|subscriber| subscriber.expect_end(End::Closed));
        nodes.iter().for_each(Node::assert_clean);
    }
}

fn multicast_reaches_a_mixed_group(from: Product, to: Product) {
    Group::sharing(MULTICAST, from, to).run(5000);
}

fn dynamic_destinations_reach_a_mixed_group(from: Product, to: Product) {
    Group::sharing(DYNAMIC, from, to).run(5000);
}

fn manual_destinations_reach_a_mixed_group(from: Product, to: Product) {
    Group::manual(&Network::isolated(), from, to, ADDRESSES).run(5000);
}

fn a_mixed_group_repairs_each_members_losses(from: Product, to: Product) {
    let network = Network::isolated();
    let proxies = [0, 1].map(|n| LossyProxy::start(ADDRESSES[n].parse().unwrap(), 0.05, n as u64));
    let addresses = proxies.each_ref().map(|proxy| proxy.address().to_string());
    Group::manual(&network, from, to, [&addresses[0], &addresses[1]]).run(1500);
    assert!(proxies.iter().all(|proxy| proxy.dropped()[0] > 10));
}

fn a_manual_destination_is_removed(from: Product, to: Product) {
    let channels = ADDRESSES.map(|address| format!("aeron:udp?endpoint={address}"));
    let Group { mut publisher, subscribers: [mut removed, mut kept], nodes } =
        Group::new(&Network::isolated(), (from, MANUAL), to, [&channels[0], &channels[1]]);
    ADDRESSES.iter().for_each(|address| publisher.add_destination(address));
    await_connection(&publisher, [&mut removed, &mut kept]);
    transfer(&mut publisher, [&mut removed, &mut kept], &mixed(10, 1000, 2));
    publisher.remove_destination(ADDRESSES[0]);
    // Aeron answers before its sender has heard of the removal, so these may still reach both.
    transfer(&mut publisher, [&mut kept], &mixed(10, 1000, 3));
    transfer(&mut publisher, [&mut kept], &vec![b"later".to_vec(); 5000]);
    removed.poll();
    assert!(removed.messages.iter().all(|message| message != b"later"));
    // The removed receiver goes on reporting.
    nodes.iter().for_each(|node| {
        node.assert_clean_but(&["stranger_datagrams", "Status Messages rejected"]);
    });
}

fn a_latecomer_to_multicast_gets_whole_messages_from_where_it_joins(from: Product, to: Product) {
    join_late(MULTICAST, from, to);
}

fn a_dynamic_latecomer_gets_whole_messages_from_where_it_joins(from: Product, to: Product) {
    join_late(DYNAMIC, from, to);
}

/// The first subscriber's window holds the stream inside a message while the second joins.
fn join_late(channel: &str, from: Product, to: Product) {
    let network = Network::isolated();
    let nodes = [from, from, to].map(|product| network.start(product));
    let mut early = nodes[1].subscribe(&format!("{channel}|rcv-wnd=12k"));
    let mut publisher = nodes[0].publish(&format!("{channel}|term-length=64k|fc=min"));
    await_connection(&publisher, [&mut early]);
    let messages = Vec::from_iter((0..300).map(|seed| noise(LONGEST, seed)));
    transfer(&mut publisher, [&mut early], &messages[..100]);
    publisher.send(&messages[100..103]);

    let mut late = nodes[2].subscribe(channel);
    await_connection(&publisher, [&mut late]);
    let mut sent = 103;
    drive("the last message", || {
        sent += publisher.offer_some(&messages[sent..]);
        early.poll();
        late.poll();
        ([&early, &late].iter().all(|it| it.messages.last() == messages.last()), sent)
    });
    early.expect(&messages[100..]);
    let first = messages.len() - late.messages.len();
    assert!((101..=103).contains(&first), "it joined at {first}");
    late.expect(&messages[first..]);
    nodes.iter().for_each(Node::assert_clean);
}

fn tagged_flow_control_waits_only_for_the_tagged(from: Product, to: Product) {
    let (publishing, tagged) = (format!("{DYNAMIC}|fc=tagged,g:7/1"), format!("{DYNAMIC}|gtag=7"));
    let Group { mut publisher, subscribers: [mut waited_for, mut other], nodes } =
        Group::new(&Network::isolated(), (from, &publishing), to, [&tagged, DYNAMIC]);
    await_connection(&publisher, [&mut waited_for, &mut other]);

    // While only the other reads, the stream stops within the log.
    let (messages, mut sent) = (mixed(3000, LONGEST, 4), 0);
    let reports = || nodes[0].count("control_datagrams_sent", "Status Messages sent");
    let before = reports();
    until("a few status messages", || {
        sent += publisher.offer_some(&messages[sent..]);
        other.poll();
        reports() > before + 5
    });
    assert!(publisher.position() < 6 << 16);
    // While only the tagged one reads, it runs to the end.
    waited_for.expect(&messages[..sent]);
    transfer(&mut publisher, [&mut waited_for], &messages[sent..]);
    nodes[0].assert_clean();
    nodes[2].assert_clean_but(&["Status Messages rejected"]);
}

#[test]
fn a_receiver_that_aeron_outruns_is_told_of_its_loss_and_catches_up() {
    let Group { mut publisher, subscribers: [mut slow, mut fast], nodes } =
        Group::new(&Network::isolated(), (Aeron, DYNAMIC), Termline, [DYNAMIC; 2]);
    await_connection(&publisher, [&mut slow, &mut fast]);
    let messages = Vec::from_iter((0..1000).map(|seed| noise(3000, seed)));
    transfer(&mut publisher, [&mut fast], &messages);

    let marker = b"caught up".to_vec();
    slow.poll_until("it to catch up", |slow| {
        transfer(&mut publisher, [&mut fast], std::slice::from_ref(&marker));
        slow.messages.last() == Some(&marker)
    });
    let mut rest = messages.iter();
    let mut found = slow.messages.iter().filter(|message| **message != marker);
    assert!(slow.losses > 0 && found.all(|found| rest.any(|message| message == found)));
    nodes[0].assert_clean_but(&["out_of_window_datagrams", "bytes_lost"]);
    nodes[2].assert_clean_but(&["Status Messages rejected"]);
}
