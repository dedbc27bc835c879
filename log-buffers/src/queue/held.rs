//! The messages that one receiver has taken and not released.

use std::collections::VecDeque;

use super::IDLE;

#[derive(Clone, Copy)]
pub(super) struct Held {
    pub position: u64,
    pub length: usize,
    pub redelivered: bool,
    /// How many earlier deliveries have failed.
    pub failures: u32,
}

/// The held messages, in the order taken. That order differs from position order after a
/// redelivery.
#[derive(Default)]
pub(super) struct HeldMessages {
    /// The message taken last. Most receivers hold only one message, and never touch `older`.
    newest: Option<Held>,
    /// For each older message: its position, and the lowest position of that message and all taken
    /// after it.
    older: VecDeque<(u64, u64)>,
}

impl HeldMessages {
    #[inline]
    pub fn len(&self) -> usize {
        self.older.len() + usize::from(self.newest.is_some())
    }

    #[inline]
    pub fn newest(&self) -> Option<&Held> {
        self.newest.as_ref()
    }

    /// The lowest position, or [`IDLE`].
    #[inline]
    pub fn lowest(&self) -> u64 {
        let Some(newest) = &self.newest else { return IDLE };
        self.older.front().map_or(newest.position, |&(_, lowest)| lowest)
    }

    #[inline]
    pub fn push(&mut self, held: Held) {
        if let Some(before) = &self.newest {
            self.age(before.position, held.position);
        }
        self.newest = Some(held);
    }

    fn age(&mut self, position: u64, next: u64) {
        self.older.push_back((position, position));
        let higher = self.older.iter_mut().rev().take_while(|(_, lowest)| *lowest > next);
        higher.for_each(|(_, lowest)| *lowest = next);
    }

    /// Removes the message that has been held longest, and returns its position.
    #[inline]
    pub fn pop(&mut self) -> Option<u64> {
        match self.older.pop_front() {
            Some((position, _)) => Some(position),
            None => self.newest.take().map(|held| held.position),
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_keeps_the_order_and_knows_the_lowest(steps: Vec<Option<u8>>) {
            let (mut held, mut model) = (HeldMessages::default(), VecDeque::new());
            for step in steps {
                match step.map(u64::from) {
                    Some(position) => {
                        held.push(Held { position, length: 0, redelivered: false, failures: 0 });
                        model.push_back(position);
                    }
                    None => prop_assert_eq!(held.pop(), model.pop_front()),
                }
                prop_assert_eq!(held.len(), model.len());
                prop_assert_eq!(held.newest().map(|held| held.position), model.back().copied());
                prop_assert_eq!(held.lowest(), model.iter().copied().min().unwrap_or(IDLE));
            }
        }
    }
}
