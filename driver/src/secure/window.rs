//! Replay protection: tracks which of a session's datagrams have arrived, so that none is accepted
//! twice.

const WORDS: usize = 128;
/// A datagram is dropped if this many later datagrams have overtaken it.
const LENGTH: u64 = (WORDS as u64 - 1) * 64;

pub(super) struct ReplayWindow {
    /// One more than the highest number that has arrived.
    next: u64,
    /// A ring of bits.
    seen: Box<[u64; WORDS]>,
}

impl ReplayWindow {
    pub fn new() -> Self {
        Self { next: 0, seen: Box::new([0; WORDS]) }
    }

    #[inline]
    pub fn is_new(&self, number: u64) -> bool {
        let seen = || self.seen[(number / 64) as usize % WORDS] >> (number % 64) & 1 != 0;
        number >= self.next || (self.next - number <= LENGTH && !seen())
    }

    /// Records the number of a datagram that has been authenticated.
    #[inline]
    pub fn insert(&mut self, number: u64) {
        for word in (self.next.div_ceil(64)..=number / 64).take(WORDS) {
            self.seen[word as usize % WORDS] = 0;
        }
        self.next = self.next.max(number.saturating_add(1));
        self.seen[(number / 64) as usize % WORDS] |= 1 << (number % 64);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn each_number_is_new_once_unless_it_is_too_old(
            steps in prop::collection::vec(prop_oneof![-70..70i64, -9000..9000i64], 0..400),
        ) {
            let (mut window, mut seen, mut number) = (ReplayWindow::new(), std::collections::BTreeSet::new(), 0u64);
            for step in steps {
                number = number.saturating_add_signed(step);
                let recent = seen.last().is_none_or(|&highest| number + LENGTH > highest);
                let new = recent && !seen.contains(&number);
                prop_assert_eq!(window.is_new(number), new);
                if new {
                    window.insert(number);
                    seen.insert(number);
                }
            }
        }
    }
}
