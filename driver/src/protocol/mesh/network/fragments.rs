//! Cutting long packets into datagrams that every path carries, and putting them together again.
//!
//! This happens on each link. A packet with a lost fragment is lost, and is sent again like any other.

use std::collections::VecDeque;

use crate::protocol::mesh::message::{Fragment, MAX_PACKET, PREFIX_LENGTH, Packet};
use crate::protocol::stream::SAFE_LENGTH;
use crate::topology::NodeId;

/// How much of a packet fits in a datagram, after the prefix and a fragment's own fields.
const FRAGMENT_LENGTH: usize = SAFE_LENGTH - PREFIX_LENGTH - 15;
const MAX_FRAGMENTS: usize = MAX_PACKET.div_ceil(FRAGMENT_LENGTH);
/// The most packets that wait for fragments. The oldest is dropped first.
const MAX_PARTIAL: usize = 128;

/// The datagrams that carry an encoded packet. `id` tells them from those of other packets.
pub(super) fn cut(datagram: &[u8], id: u64) -> impl Iterator<Item = Vec<u8>> {
    let chunks = datagram[PREFIX_LENGTH..].chunks(FRAGMENT_LENGTH);
    let count = chunks.len() as u8;
    chunks.zip(0..).map(move |(bytes, index)| {
        Packet::Fragment(Fragment { id, index, count, bytes: bytes.into() }).encode()
    })
}

struct Partial {
    from: NodeId,
    id: u64,
    parts: [Vec<u8>; MAX_FRAGMENTS],
}

#[derive(Default)]
pub(in crate::protocol::mesh) struct Reassembly(VecDeque<Partial>);

impl Fragment {
    pub fn is_valid(&self) -> bool {
        self.index < self.count
            && usize::from(self.count) <= MAX_FRAGMENTS
            && (1..=FRAGMENT_LENGTH).contains(&self.bytes.len())
    }
}

impl Reassembly {
    /// Takes in a valid fragment, and returns the packet's bytes if it was the last to come.
    pub fn add(&mut self, from: NodeId, fragment: Fragment) -> Option<Vec<u8>> {
        let Fragment { id, index, count, bytes } = fragment;
        let at = self.0.iter().position(|it| (it.from, it.id) == (from, id)).unwrap_or_else(|| {
            self.0.truncate(MAX_PARTIAL - 1);
            self.0.push_front(Partial { from, id, parts: Default::default() });
            0
        });
        let parts = self.0[at].parts.get_mut(..count.into())?;
        *parts.get_mut(usize::from(index))? = bytes;
        let whole = parts.iter().all(|part| !part.is_empty()).then(|| parts.concat())?;
        self.0.remove(at);
        Some(whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fragments(datagram: &[u8], id: u64) -> Vec<Fragment> {
        let parse = |bytes: Vec<u8>| match Packet::parse(&bytes[PREFIX_LENGTH..]) {
            Some(Packet::Fragment(it)) if it.is_valid() && bytes.len() <= SAFE_LENGTH => it,
            other => panic!("{other:?} in {} bytes", bytes.len()),
        };
        cut(datagram, id).map(parse).collect()
    }

    #[test]
    fn packets_of_every_length_are_rebuilt_from_fragments_in_any_order() {
        let (mut reassembly, mut rng) = (Reassembly::default(), fastrand::Rng::with_seed(1));
        for length in 1..=MAX_PACKET {
            let datagram = Vec::from_iter((0..PREFIX_LENGTH + length).map(|_| rng.u8(..)));
            let mut parts = fragments(&datagram, length as u64);
            rng.shuffle(&mut parts);
            // Another neighbour's packet with the same id never gets its last fragment.
            for part in &parts[1..] {
                assert_eq!(reassembly.add(NodeId(2), part.clone()), None);
            }
            let whole = parts.into_iter().filter_map(|part| reassembly.add(NodeId(1), part));
            assert_eq!(Vec::from_iter(whole), [&datagram[PREFIX_LENGTH..]]);
            assert!(reassembly.0.len() <= MAX_PARTIAL);
        }
    }
}
