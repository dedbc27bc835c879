//! Which readers of a stream have which messages.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::message::{Reader, Writer};

#[derive(Default)]
pub struct Arrivals {
    numbers: BTreeMap<Writer, BTreeMap<Reader, BTreeSet<u64>>>,
    pub count: u64,
}

impl Arrivals {
    pub fn add(&mut self, reader: Reader, writer: Writer, number: u64) {
        self.pass(reader, writer, number);
        self.count += 1;
    }

    /// Credits a reader with a message, without counting it as traffic.
    pub fn pass(&mut self, reader: Reader, writer: Writer, number: u64) {
        self.numbers.entry(writer).or_default().entry(reader).or_default().insert(number);
    }

    fn of(&self, writer: Writer) -> impl Iterator<Item = &BTreeSet<u64>> {
        self.numbers.get(&writer).into_iter().flat_map(BTreeMap::values)
    }

    /// How many readers have this message.
    pub fn readers_with(&self, writer: Writer, number: u64) -> usize {
        self.of(writer).filter(|numbers| numbers.contains(&number)).count()
    }

    /// How many readers have all of these messages.
    pub fn readers_with_all(&self, writer: Writer, all: &Range<u64>) -> usize {
        let length = (all.end - all.start) as usize;
        self.of(writer).filter(|numbers| numbers.range(all.clone()).count() == length).count()
    }

    /// The first of these messages that any reader has.
    pub fn first_of(&self, writer: Writer, some: Range<u64>) -> Option<u64> {
        self.of(writer).filter_map(|numbers| numbers.range(some.clone()).next().copied()).min()
    }

    /// The message after the last that `reader` has.
    pub fn end(&self, reader: Reader, writer: Writer) -> Option<u64> {
        Some(self.numbers.get(&writer)?.get(&reader)?.last()? + 1)
    }

    /// What each reader has of `writer`, for the report of a failure.
    pub fn describe(&self, writer: Writer) -> String {
        let one = |(reader, numbers): (&Reader, &BTreeSet<u64>)| {
            let (first, last) = (numbers.first().unwrap(), numbers.last().unwrap());
            format!("{reader:?} has {} of {first}..={last}", numbers.len())
        };
        let readers = self.numbers.get(&writer).into_iter().flatten();
        format!("[{}]", Vec::from_iter(readers.map(one)).join(", "))
    }
}
