//! Real datagrams, altered and sent again from the peer's own address.
//!
//! Nothing is authenticated, so they can spoil a stream. They must not make a transport panic, spin
//! or grow, all of which the simulator checks as it runs.

use fastrand::Rng;

use super::random::{clean_link, for_each_seed, pick, set_up};
use super::{MINUTE, World, ms};
use crate::protocol::{Time, wire};
use crate::sim::network::Packet;

#[test]
fn altered_datagrams_cause_no_panic_no_livelock_and_no_leak() {
    for_each_seed(run);
}

fn run(seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let mut world = World::new(seed, 4);
    world.network.links.fill_with(|| super::Link { loss: 0.02, ..clean_link(rng) });
    set_up(&mut world, ms(500), rng);
    world
        .hosts
        .iter_mut()
        .flat_map(|host| &mut host.subscribers)
        .for_each(|app| app.credulous = true);

    // Sorted by kind, so that the rare ones are picked as often as data is.
    let mut heard: [Vec<Packet>; 10] = Default::default();
    world.network.overheard = Some(Vec::new());
    for _ in 0..500 {
        world.run_for(ms(1));
        for packet in world.network.overheard.replace(Vec::new()).unwrap() {
            heard[kind_of(&packet)].push(packet);
        }
        let kind = &heard[rng.usize(..heard.len())];
        if let Some(packet) = rng.choice(&kind[kind.len().saturating_sub(4)..]) {
            let mut packet = packet.clone();
            (0..rng.u8(..4)).for_each(|_| alter(&mut packet.bytes, rng));
            let copies = std::iter::repeat_n(packet.clone(), rng.usize(1..3));
            world.hosts[packet.host].inbox.extend(copies);
        }
    }
    world.network.overheard = None;
    // A forged status may have claimed that a host of the first release reads slices.
    world.network.released.clear();
    world.run_for(ms(2000));

    // Once the publishers' hosts are silent, whatever was made for a forgery must go too.
    let receives_only = |host: &&mut crate::sim::Host| host.publishers.is_empty();
    for host in world.hosts.iter_mut().filter(|host| !receives_only(host)) {
        host.paused_until = Time::NEVER;
    }
    let released = world.run_until(MINUTE, |world| {
        world.hosts.iter_mut().filter(receives_only).all(|host| host.logs.is_empty())
    });
    assert!(released, "a log is still held: {:#?}", world.hosts);
}

pub(super) fn kind_of(packet: &Packet) -> usize {
    match wire::parse(&packet.bytes) {
        Some(wire::Frame::Data(data)) => usize::from(data.ack.is_some()),
        Some(wire::Frame::Heartbeat(_)) => 2,
        Some(wire::Frame::Setup(_)) => 3,
        Some(wire::Frame::Status(_)) => 4,
        Some(wire::Frame::Nak(_)) => 5,
        Some(wire::Frame::Rttm(_)) => 6,
        Some(wire::Frame::Slice(slice)) => 7 + usize::from(slice.ack.is_some()),
        _ => 9,
    }
}

/// Cuts a datagram short, flips a bit, or gives one field a value that is nearly right or extreme.
pub(super) fn alter(bytes: &mut Vec<u8>, rng: &mut Rng) {
    let width = pick(rng, [4, 8]);
    if bytes.len() < width || rng.u8(..16) == 0 {
        return bytes.truncate(rng.usize(..=bytes.len()));
    }
    // Headers and extensions lie at the start, and an acknowledgement at the end.
    // The fields of a slice are not aligned.
    let alignment = if bytes.get(4).is_some_and(|&version| version != 0) { 1 } else { 4 };
    let offset = rng.usize(..=(bytes.len() - width).min(160)) / alignment * alignment;
    let at = if rng.u8(..4) == 0 { bytes.len() - width - offset } else { offset };
    let field = &mut bytes[at..at + width];
    let old = field.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte));
    let (bit, step) = (1u64 << rng.usize(..8 * width), 32 << rng.u8(..16));
    let values = [0, u64::MAX, u64::MAX - 31, bit, bit - 1, old ^ bit];
    let near = [old.wrapping_add(step), old.wrapping_sub(step), old.wrapping_add(1)];
    let new = if rng.bool() { pick(rng, values) } else { pick(rng, near) };
    field.copy_from_slice(&new.to_le_bytes()[..width]);
}
