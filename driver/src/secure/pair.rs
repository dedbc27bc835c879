//! Two encrypting ends, joined by a wire that tests and the fuzzer can tamper with.

use super::*;

pub(super) const SOCKET: SocketId = SocketId(0);

impl Wire for Vec<Vec<u8>> {
    fn send(&mut self, _: SocketId, _: Peer, parts: &mut dyn Iterator<Item = Part>) -> usize {
        crate::sim::datagrams(parts).map(|datagram| self.push(datagram)).count()
    }
}

pub(super) struct Pair {
    pub ends: [Encryption; 2],
    /// For each end, the datagrams that it has sent and that have yet to arrive, and those that it
    /// has opened.
    pub sent: [Vec<Vec<u8>>; 2],
    pub opened: [Vec<Vec<u8>>; 2],
    /// All that has been on the wire, with the end that it went to.
    pub overheard: Vec<(usize, Vec<u8>)>,
    pub now: Time,
}

pub(super) fn keys(numbers: &[u8]) -> Keys {
    Keys(numbers.iter().map(|&number| [number; 32]).collect())
}

pub(super) fn encryption(numbers: &[u8]) -> Encryption {
    Encryption::new(keys(numbers), crate::random(), Arc::default())
}

pub(super) fn address(end: usize) -> Peer {
    SocketAddr::from(([192, 0, 2, end as u8], 1)).into()
}

impl Pair {
    pub fn new(held: [&[u8]; 2]) -> Self {
        let (sent, opened, overheard) = Default::default();
        Self { ends: held.map(encryption), sent, opened, overheard, now: Time(1 << 40) }
    }

    pub fn post(&mut self, from: usize, text: &[u8]) {
        let (to, wire) = ((SOCKET, address(1 - from)), &mut self.sent[from]);
        let parts =
            [Part { bytes: &text[..1], last: false }, Part { bytes: &text[1..], last: true }];
        self.ends[from].send(to, &mut parts.into_iter(), self.now, wire);
    }

    pub fn deliver(&mut self, to: usize, datagram: &[u8]) {
        let (from, mut out) = ((SOCKET, address(1 - to)), [0; 2048]);
        let opened = self.ends[to].open(from, datagram, &mut out, self.now, &mut self.sent[to]);
        self.opened[to].extend(opened.map(|(length, _)| out[..length].to_vec()));
    }

    pub fn settle(&mut self) {
        while let Some(from) = (0..2).find(|&end| !self.sent[end].is_empty()) {
            for datagram in std::mem::take(&mut self.sent[from]) {
                self.deliver(1 - from, &datagram);
                self.overheard.push((1 - from, datagram));
            }
        }
    }

    /// Lets a tenth of a second pass, has both ends send, and returns whether both were heard.
    pub fn talk(&mut self) -> bool {
        self.now = self.now + Duration::from_millis(100);
        self.opened = Default::default();
        (0..2).for_each(|end| self.post(end, b"a secret message"));
        self.settle();
        self.opened.iter().all(|opened| opened.last().is_some_and(|it| it == b"a secret message"))
    }
}

/// Delivers copies of what two peers have sent, and checks that no copy is opened or disconnects
/// the peers. Each forgery chooses a datagram and its receiver, and gives a new length and the bits
/// to flip.
pub fn forge_sealed(forgeries: &[(u8, Option<u16>, Vec<u8>)]) {
    let mut pair = Pair::new([&[1, 2], &[1]]);
    assert!(pair.talk());
    for (choice, length, flips) in forgeries {
        let (to, mut bytes) =
            pair.overheard[usize::from(choice / 2) % pair.overheard.len()].clone();
        bytes.resize(length.map_or(bytes.len(), usize::from), 0);
        bytes.iter_mut().zip(flips).for_each(|(byte, flip)| *byte ^= flip);
        pair.opened = Default::default();
        pair.deliver(to ^ usize::from(choice % 2), &bytes);
        pair.settle();
        assert!(pair.opened.iter().all(Vec::is_empty) && pair.talk());
    }
}
