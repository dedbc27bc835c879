//! Where a term's descriptions are: the writer's table, and a reader's cache.
//!
//! A term has every description that its messages need, so retention can remove any other term. A
//! label gives the offsets of two copies, so a seek reads only the descriptions that it meets, and
//! one damaged frame loses none.

use std::collections::BTreeMap;

use super::format::label::Places;
use super::term::Term;
use super::{Description, Result};

/// The most descriptions in a table. A full table is emptied: a writer then stores a description
/// again, and a reader reads it again.
pub const MAX_DESCRIPTIONS: usize = 65_536;
/// The most bytes of descriptions that a reader keeps.
pub const MAX_DESCRIPTION_BYTES: usize = 64 << 20;

/// The first two copies are adjacent, and one bad sector can take both. A third is stored this far
/// after them, and replaces the second in later labels.
const SPREAD: usize = 64 << 10;

#[derive(Clone, Copy, Debug)]
struct Copies {
    places: Places,
    /// The offset from which the third copy is due.
    third_at: usize,
}

/// The descriptions in the term that is being written.
#[derive(Debug, Default)]
pub(super) struct WrittenDescriptions(BTreeMap<u128, Copies>);

impl WrittenDescriptions {
    /// The places for a label at `offset`. `store` appends a copy, and returns its start and end.
    #[inline]
    pub fn places(
        &mut self,
        description: &Description,
        offset: usize,
        mut store: impl FnMut() -> (usize, usize),
    ) -> Places {
        if let Some(copies) = self.0.get_mut(&description.digest()) {
            if offset >= copies.third_at {
                (copies.places[1], copies.third_at) = (store().0 as u32, usize::MAX);
            }
            return copies.places;
        }
        if self.0.len() >= MAX_DESCRIPTIONS {
            self.0.clear();
        }
        let ((first, _), (second, end)) = (store(), store());
        let places = [first as u32, second as u32];
        self.0.insert(description.digest(), Copies { places, third_at: end + SPREAD });
        places
    }
}

/// The descriptions that a reader has met in its term.
#[derive(Debug, Default)]
pub(super) struct ReadDescriptions {
    /// `None` stands for a description of which no copy is left.
    known: BTreeMap<Places, Option<Description>>,
    bytes: usize,
    /// The places that were selected last, and what is there.
    selected: Option<(Places, Option<Description>)>,
}

impl ReadDescriptions {
    /// The description that was selected last.
    #[inline]
    pub fn selected(&self) -> Option<&Description> {
        self.selected.as_ref()?.1.as_ref()
    }

    /// Selects the description for the frame at `offset`. Returns false, the first time only, if no
    /// copy is left.
    #[inline]
    pub fn select(&mut self, places: Places, term: &mut Term, offset: usize) -> Result<bool> {
        if self.selected.as_ref().is_some_and(|(selected, _)| *selected == places) {
            return Ok(true);
        }
        let Some(known) = self.known.get(&places) else { return self.load(places, term, offset) };
        self.selected = Some((places, known.clone()));
        Ok(true)
    }

    #[cold]
    fn load(&mut self, places: Places, term: &mut Term, offset: usize) -> Result<bool> {
        let mut found = None;
        for place in places.map(|place| place as usize) {
            if found.is_none()
                && let Some(frame) = term.frame(place)?.filter(|frame| frame.is_mark)
            {
                found = Description::from_bytes(term.payload(place, &frame));
            }
        }
        term.reload(offset)?;
        let length = found.as_ref().map_or(0, |description| description.bytes().len());
        if self.known.len() >= MAX_DESCRIPTIONS || self.bytes + length > MAX_DESCRIPTION_BYTES {
            *self = Self::default();
        }
        self.bytes += length;
        self.known.insert(places, found.clone());
        Ok(self.selected.insert((places, found)).1.is_some())
    }
}
