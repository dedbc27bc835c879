//! What the fuzz targets share: scripts of steps, changes to fields, and seeds.

use std::fmt::Display;
use std::path::Path;

use borsh::{BorshDeserialize, BorshSerialize};

/// Puts a target's first inputs where `cargo fuzz run` looks for them.
pub fn sow(seeds: impl IntoIterator<Item = impl AsRef<[u8]>>, target: &str) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    std::fs::create_dir_all(&corpus).unwrap();
    for (number, seed) in seeds.into_iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
}

/// An input that chooses a set-up, and then takes `steps`.
pub fn script<T: BorshSerialize>(set_up: u8, steps: &[T]) -> Vec<u8> {
    let steps = steps.iter().flat_map(|step| borsh::to_vec(step).unwrap());
    [set_up].into_iter().chain(steps).collect()
}

/// The set-up of a [`script`], and up to `limit` steps. Bytes that are no step are passed over.
pub fn steps<T: BorshDeserialize>(input: &[u8], limit: usize) -> (u8, Vec<T>) {
    let (&set_up, mut rest) = input.split_first().unwrap_or((&0, &[]));
    let attempts = (0..input.len()).filter_map(|_| T::deserialize(&mut rest).ok());
    (set_up, attempts.take(limit).collect())
}

/// A new value for a little-endian field.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub enum Change {
    Byte(u8),
    Half(u32),
    Word(u64),
    Add(i32),
    /// A word near a power of two, or near 0 from 2^64 up.
    Near(u8, i8),
}

impl Change {
    /// Changes the field at `offset`, as far as it lies in `bytes`.
    pub fn apply(self, bytes: &mut [u8], offset: usize) {
        let Some(field) = bytes.get_mut(offset..) else { return };
        let old = u64::from_le_bytes(std::array::from_fn(|at| *field.get(at).unwrap_or(&0)));
        let (new, width) = match self {
            Self::Byte(value) => (value.into(), 1),
            Self::Half(value) => (value.into(), 4),
            Self::Word(value) => (value, 8),
            Self::Add(step) => (old.wrapping_add_signed(step.into()), 8),
            Self::Near(bit, step) => {
                (1u64.unbounded_shl((bit % 80).into()).wrapping_add_signed(step.into()), 8)
            }
        };
        field.iter_mut().zip(&new.to_le_bytes()[..width]).for_each(|(to, from)| *to = *from);
    }
}

/// Checks that an error cannot break a log's line or steer a terminal.
#[track_caller]
pub fn assert_printable(error: impl Display) {
    let text = error.to_string();
    assert!(!text.contains(char::is_control), "{text:?}");
}
