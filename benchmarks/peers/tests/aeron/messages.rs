//! Messages of every shape, over unicast.

use rusteron_media_driver::bindings::aeron_threading_mode_enum::AERON_THREADING_MODE_INVOKER;
use termline_client::{Error, OfferError};
use termline_peers::aeron::{Client, Driver};

use crate::rig::Product::{self, Aeron, Termline};
use crate::rig::{
    LONGEST, Network, PATIENCE, Pair, Publisher, RECEIVER, STREAM, UNICAST, await_connection,
    drive, mixed,
};
use crate::support::noise;

both_ways!(
    every_length_arrives,
    terms_rotate_a_thousand_times,
    term_ids_wrap,
    long_terms_carry_long_messages,
    other_mtus_work,
    ipv6_works,
    shared_publications_with_abandoned_claims_keep_each_writers_order,
);

fn every_length_arrives(from: Product, to: Product) {
    let mut pair = Pair::connect(from, to, UNICAST);
    let lengths = (0..3000).chain(LONGEST - 100..=LONGEST);
    pair.transfer(&Vec::from_iter(lengths.map(|length| noise(length, length as u64))));
    // One at a time, each is a datagram of its own.
    (0..70).for_each(|length| pair.transfer(&[noise(length, 1)]));
    pair.assert_clean();
}

fn terms_rotate_a_thousand_times(from: Product, to: Product) {
    let mut pair = Pair::connect(from, to, UNICAST);
    pair.transfer(&mixed(85_000, LONGEST, 1));
    assert!(pair.publisher.position() > 1000 << 16);
    pair.assert_clean();
}

fn term_ids_wrap(from: Product, to: Product) {
    // Past the largest id, past 0, and the former with positions beyond 32 bits.
    for (initial, first) in [(i32::MAX - 2, i32::MAX - 2), (-3, -2), (1 << 30, i32::MAX - 1)] {
        let channel = format!("{UNICAST}|init-term-id={initial}|term-id={first}|term-offset=4096");
        let mut pair = Pair::on(Network::isolated(), (from, &channel), (to, UNICAST));
        let start = pair.publisher.position();
        assert_eq!(start, (((first - initial) as u64) << 16) + 4096);
        pair.transfer(&mixed(1000, LONGEST, 2));
        assert!(pair.publisher.position() > start + (8 << 16));
        pair.assert_clean();
    }
}

fn long_terms_carry_long_messages(from: Product, to: Product) {
    // These are Aeron's default.
    let terms = if from == Aeron { "" } else { "|term-length=16m" };
    let mut pair = Pair::connect(from, to, &format!("aeron:udp?endpoint={RECEIVER}{terms}"));
    pair.transfer(&[noise(2 << 20, 3)]);
    pair.transfer(&mixed(800, 2 << 20, 3));
    assert!(pair.publisher.position() > 4 * (16 << 20));
    pair.assert_clean();
}

fn other_mtus_work(from: Product, to: Product) {
    for mtu in [64, 96, 1440, 8192, 65504] {
        let channel = format!("aeron:udp?endpoint={RECEIVER}|term-length=1m|mtu={mtu}");
        let mut pair = Pair::connect(from, to, &channel);
        pair.transfer(&mixed(300, (100 * mtu).min(128 << 10), 4));
        pair.assert_clean();
    }
}

fn ipv6_works(from: Product, to: Product) {
    let mut pair = Pair::connect(from, to, "aeron:udp?endpoint=[::1]:7000");
    pair.transfer(&mixed(1000, LONGEST, 5));
    pair.assert_clean();
}

fn shared_publications_with_abandoned_claims_keep_each_writers_order(from: Product, to: Product) {
    let network = Network::isolated();
    let (sender, receiver) = (network.start(from), network.start(to));
    let mut subscriber = receiver.subscribe(UNICAST);
    let mut publishers = [0, 1].map(|_| sender.publish_shared(UNICAST));
    await_connection(&publishers[0], [&mut subscriber]);
    // The first byte names the writer.
    let written = [0, 1].map(|writer| {
        let messages = mixed(3000, LONGEST - 1, writer.into()).into_iter();
        Vec::from_iter(messages.map(|message| [vec![writer], message].concat()))
    });

    let (mut sent, mut random) = ([0, 0], fastrand::Rng::with_seed(1));
    drive("the messages", || {
        for _ in 0..100 {
            let writer = random.usize(..2);
            if random.u8(..4) == 0 {
                publishers[writer].abandon_claim(random.usize(..=1376));
            } else if let Some(message) = written[writer].get(sent[writer]) {
                sent[writer] += usize::from(publishers[writer].offer(message));
            }
        }
        subscriber.poll();
        (subscriber.messages.len() >= 6000, subscriber.messages.len())
    });

    assert_eq!(subscriber.sessions(), 1);
    for (writer, written) in (0..).zip(&written) {
        assert!(subscriber.messages.iter().filter(|message| message[0] == writer).eq(written));
    }
    sender.assert_clean();
    receiver.assert_clean();
}

#[test]
fn a_message_that_aeron_would_not_allow_is_refused_and_the_longest_arrives() {
    for (terms, limit) in [("|term-length=64k", LONGEST), ("", 256 << 10)] {
        let channel = format!("aeron:udp?endpoint={RECEIVER}{terms}");
        let mut pair = Pair::connect(Termline, Aeron, &channel);
        let (publication, over) = (pair.publisher.termline(), noise(limit + 1, 6));
        let is_limit = |error| matches!(error, OfferError::TooLong { limit: l, .. } if l == limit);
        assert_eq!(publication.max_message(), limit);
        assert!(publication.offer(&over).is_err_and(is_limit));
        assert!(publication.offer_batch(&[&over]).is_err_and(is_limit));
        let sent = publication.send(&over, PATIENCE);
        assert!(matches!(sent, Err(Error::Offer(error)) if is_limit(error)), "{sent:?}");
        // Enough of them that some meet the end of a term.
        pair.transfer(&Vec::from_iter((0..20).map(|seed| noise(limit, seed))));
        pair.assert_clean();
    }
}

#[test]
fn a_stepped_aeron_driver_echoes_over_two_channels() {
    const BACK: &str = "aeron:udp?endpoint=127.0.0.1:7001|term-length=64k";
    let (network, root) = (Network::isolated(), tempfile::tempdir().unwrap());
    let driver = Driver::start(&root.path().join("aeron"), |context| {
        context.set_threading_mode(AERON_THREADING_MODE_INVOKER)?;
        Ok(())
    });
    let aeron = Client::stepping(driver.unwrap()).unwrap();
    let mut requests = aeron.subscribe(UNICAST, STREAM).unwrap();
    let mut answers = Publisher::Aeron(aeron.publish(BACK, STREAM).unwrap());
    let termline = network.start(Termline);
    let (mut publisher, mut subscriber) = (termline.publish(UNICAST), termline.subscribe(BACK));

    let (messages, mut held) = (mixed(1000, LONGEST, 7), Vec::new());
    let (mut sent, mut echoed) = (0, 0);
    drive("the echoes", || {
        sent += publisher.offer_some(&messages[sent..]);
        (0..32).for_each(|_| _ = aeron.do_work().unwrap());
        requests.poll(100, |message| held.push(message.to_vec())).unwrap();
        echoed += answers.offer_some(&held[echoed..]);
        subscriber.poll();
        (subscriber.messages.len() >= messages.len(), subscriber.messages.len())
    });
    subscriber.expect(&messages);
    // Acknowledgements ride on data only between Termline drivers.
    assert_eq!(aeron.counters()["Invalid packets"], 0);
    termline.assert_clean();
}
