//! The descriptions that a replay service has sent to a reader, as each side remembers them.
//!
//! The service numbers them from 0. When its table is full it starts again from 0, which empties
//! the reader's table too.

use std::collections::BTreeMap;

use termline_log::archive::{Description, MAX_DESCRIPTION_BYTES, MAX_DESCRIPTIONS};

/// Whether a table with `count` descriptions of `bytes` in all can take another.
fn has_room(count: usize, bytes: usize, description: &Description) -> bool {
    count < MAX_DESCRIPTIONS && bytes + description.bytes().len() <= MAX_DESCRIPTION_BYTES
}

#[derive(Default)]
pub(crate) struct SentDescriptions {
    numbers: BTreeMap<u128, u32>,
    bytes: usize,
}

impl SentDescriptions {
    /// The description's number, and whether the description must be sent first.
    #[inline]
    pub fn number(&mut self, description: &Description) -> (u32, bool) {
        if let Some(&number) = self.numbers.get(&description.digest()) {
            return (number, false);
        }
        if !has_room(self.numbers.len(), self.bytes, description) {
            *self = Self::default();
        }
        let number = self.numbers.len() as u32;
        self.numbers.insert(description.digest(), number);
        self.bytes += description.bytes().len();
        (number, true)
    }
}

#[derive(Default)]
pub(super) struct ReceivedDescriptions {
    all: Vec<Description>,
    bytes: usize,
}

impl ReceivedDescriptions {
    /// Returns `None` if the description is malformed, out of turn or beyond the limits.
    pub fn add(&mut self, number: u32, bytes: &[u8]) -> Option<()> {
        if number == 0 {
            *self = Self::default();
        }
        let (description, count) = (Description::from_bytes(bytes)?, self.all.len());
        (number as usize == count && has_room(count, self.bytes, &description)).then(|| {
            self.bytes += bytes.len();
            self.all.push(description);
        })
    }

    #[inline]
    pub fn get(&self, number: u32) -> Option<&Description> {
        self.all.get(number as usize)
    }
}

#[cfg(test)]
mod tests {
    use termline_log::Encoding;

    use super::*;

    #[test]
    fn both_sides_agree_past_the_limit() {
        let (mut sent, mut received) =
            (SentDescriptions::default(), ReceivedDescriptions::default());
        for name in (0..MAX_DESCRIPTIONS + 2).chain([0, 0]) {
            let description = Description::of(&Encoding::new(&name.to_string()).unwrap());
            let (number, is_new) = sent.number(&description);
            if is_new {
                received.add(number, description.bytes()).unwrap();
            }
            assert_eq!(received.get(number), Some(&description));
        }
        assert_eq!(received.all.len(), 3);
        assert_eq!(received.add(4, received.all[0].clone().bytes()), None);
    }
}
