//! Two vaults, joined by a wire that the tests can tamper with.

use super::*;

const SOCKET: SocketId = SocketId(0);

impl Wire for Vec<Vec<u8>> {
    fn send(
        &mut self,
        _: SocketId,
        _: Peer,
        prefix: &[u8],
        all: &mut dyn Iterator<Item = &[u8]>,
    ) -> usize {
        all.map(|datagram| self.push([prefix, datagram].concat())).count()
    }
}

struct Pair {
    vaults: [Vault; 2],
    /// What each has sent that has yet to arrive, and what each has opened.
    sent: [Vec<Vec<u8>>; 2],
    opened: [Vec<Vec<u8>>; 2],
    /// All that has been on the wire, with the end that it went to.
    overheard: Vec<(usize, Vec<u8>)>,
    now: Time,
}

fn keys(numbers: &[u8]) -> Keys {
    Keys(numbers.iter().map(|&number| [number; 32]).collect())
}

fn vault(numbers: &[u8]) -> Vault {
    Vault::new(keys(numbers), crate::random(), Arc::default())
}

fn address(end: usize) -> Peer {
    SocketAddr::from(([192, 0, 2, end as u8], 1)).into()
}

impl Pair {
    fn new(held: [&[u8]; 2]) -> Self {
        let (sent, opened, overheard) = Default::default();
        Self { vaults: held.map(vault), sent, opened, overheard, now: Time(1 << 40) }
    }

    fn post(&mut self, from: usize, text: &[u8]) {
        let (to, wire) = ((SOCKET, address(1 - from)), &mut self.sent[from]);
        self.vaults[from].send(to, &text[..1], &mut std::iter::once(&text[1..]), self.now, wire);
    }

    fn deliver(&mut self, to: usize, datagram: &[u8]) {
        let (from, mut out) = ((SOCKET, address(1 - to)), [0; 2048]);
        let opened = self.vaults[to].open(from, datagram, &mut out, self.now, &mut self.sent[to]);
        self.opened[to].extend(opened.map(|(length, _)| out[..length].to_vec()));
    }

    fn settle(&mut self) {
        while let Some(from) = (0..2).find(|&end| !self.sent[end].is_empty()) {
            for datagram in std::mem::take(&mut self.sent[from]) {
                self.deliver(1 - from, &datagram);
                self.overheard.push((1 - from, datagram));
            }
        }
    }

    /// Lets a tenth of a second pass, has both ends send, and returns whether both were heard.
    fn talk(&mut self) -> bool {
        self.now = self.now + Duration::from_millis(100);
        self.opened = Default::default();
        (0..2).for_each(|end| self.post(end, b"a secret message"));
        self.settle();
        self.opened.iter().all(|opened| opened.last().is_some_and(|it| it == b"a secret message"))
    }

    fn count(&self, end: usize, counter: Counter) -> u64 {
        self.vaults[end].counters.get(counter)
    }
}

#[test]
fn the_first_datagram_waits_for_the_handshake_and_nothing_travels_in_the_clear() {
    let mut pair = Pair::new([&[1], &[1]]);
    assert!(pair.talk() && pair.talk());
    assert!(pair.overheard.iter().all(|(_, bytes)| !bytes.windows(6).any(|it| it == b"secret")));
}

#[test]
fn no_altered_replayed_or_reflected_datagram_is_opened_or_does_harm() {
    let mut pair = Pair::new([&[1], &[1]]);
    assert!(pair.talk() && pair.talk());
    pair.opened = Default::default();
    for (to, datagram) in pair.overheard.clone() {
        pair.now = pair.now + HELLO_BUDGET.0;
        pair.deliver(to, &datagram);
        pair.deliver(1 - to, &datagram);
        pair.settle();
    }
    assert!(pair.count(0, Counter::Replayed) >= 2 && pair.count(1, Counter::Replayed) >= 2);

    pair.post(0, b"genuine");
    let genuine = pair.sent[0].pop().unwrap();
    for bit in 0..genuine.len() * 8 {
        let mut altered = genuine.clone();
        altered[bit / 8] ^= 1 << (bit % 8);
        pair.deliver(1, &altered);
        pair.deliver(1, &genuine[..bit / 8]);
    }
    assert_eq!(pair.opened, <[Vec<Vec<u8>>; 2]>::default());
    pair.deliver(1, &genuine);
    assert_eq!(pair.opened[1], [b"genuine"]);
}

#[test]
fn a_recorded_connection_is_worthless_against_a_restarted_peer_which_is_soon_called_again() {
    let mut pair = Pair::new([&[1], &[1]]);
    assert!(pair.talk());
    (pair.vaults[1], pair.opened) = (vault(&[1]), Default::default());
    for (_, datagram) in pair.overheard.clone().into_iter().filter(|(to, _)| *to == 1) {
        pair.deliver(1, &datagram);
    }
    pair.settle();
    assert!(pair.opened[1].is_empty());
    for _ in 0..15 {
        pair.now = pair.now + Duration::from_millis(100);
        pair.post(0, b"again");
        pair.settle();
    }
    assert_eq!(pair.opened[1].last().unwrap(), b"again");
}

#[test]
fn a_forged_welcome_does_not_spoil_the_call() {
    let mut pair = Pair::new([&[1], &[1]]);
    pair.post(0, b"first");
    let hello = pair.sent[0].pop().unwrap();
    pair.deliver(1, &hello);
    let mut forged = pair.sent[1][0].clone();
    forged[20] ^= 1;
    pair.deliver(0, &forged);
    pair.settle();
    assert_eq!(
        (pair.count(0, Counter::Unauthentic), &pair.opened[1][..]),
        (1, &[b"first".to_vec()][..])
    );
}

#[test]
fn a_wrong_key_is_named_at_both_ends() {
    let mut pair = Pair::new([&[1], &[2]]);
    pair.post(0, b"lost");
    pair.settle();
    assert!(pair.opened[1].is_empty());
    assert!(pair.vaults.iter().all(|vault| vault.problems[0].contains("wrong key")));
}

#[test]
fn keys_are_changed_and_sessions_renewed_without_losing_a_datagram() {
    let mut pair = Pair::new([&[1], &[1]]);
    assert!(pair.talk());
    for (end, held) in [(0, &[1, 2][..]), (1, &[1, 2]), (0, &[2]), (1, &[2])] {
        pair.vaults[end].set_keys(keys(held), pair.now);
        assert!((0..1300).all(|_| pair.talk()), "with {held:?} at end {end}");
    }
    assert!(pair.count(0, Counter::Handshakes) >= 5);
    assert!(pair.vaults.iter().all(|vault| vault.by_id.len() <= 8));
}

#[test]
fn a_peer_whose_key_is_removed_is_cut_off() {
    let mut pair = Pair::new([&[1, 2], &[1]]);
    assert!((0..3).any(|_| pair.talk()));
    pair.vaults[0].set_keys(keys(&[2]), pair.now);
    pair.now = pair.now + link::GRACE;
    for _ in 0..20 {
        pair.talk();
        assert!(pair.opened.iter().all(Vec::is_empty));
    }
}

#[test]
fn copies_of_a_hello_from_many_addresses_take_bounded_room_and_time() {
    let mut pair = Pair::new([&[1], &[1]]);
    assert!(pair.talk());
    let hello = pair.overheard[0].1.clone();
    for port in 0..20_000 {
        let from = (SOCKET, SocketAddr::from(([192, 0, 2, 9], port)).into());
        pair.vaults[1].open(from, &hello, &mut [], pair.now, &mut Vec::new());
    }
    assert!(pair.vaults[1].links.len() <= HELLO_BUDGET.1 as usize && pair.talk());
}
