//! Input for commands, and comparing it with their output.

use std::ops::Range;

/// `messages` in the `len32` format.
pub fn len32<M: AsRef<[u8]>>(messages: impl IntoIterator<Item = M>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for message in messages {
        bytes.extend((message.as_ref().len() as u32).to_le_bytes());
        bytes.extend(message.as_ref());
    }
    bytes
}

/// `length` random bytes.
pub fn noise(length: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// At least `total` bytes of random messages in the `len32` format. Every 10,000 messages hold
/// empty ones, ones around the length of a datagram, and one that is longer than a term.
pub fn mixed_messages(total: usize, seed: u64) -> Vec<u8> {
    let (mut random, mut written) = (fastrand::Rng::with_seed(seed), 0);
    len32((0..).map_while(|number| {
        let length = match number {
            _ if written >= total => return None,
            _ if number % 10_000 == 100 => random.usize(2 << 20..10 << 20),
            _ if number % 500 == 1 => random.usize(..200_000),
            _ if number % 50 == 0 => 0,
            _ if number % 5 == 2 => random.usize(1300..1500),
            _ => random.usize(..200),
        };
        written += 4 + length;
        Some(noise(length, random.u64(..)))
    }))
}

/// A line for each number: `prefix`, then the number.
pub fn numbered_lines(prefix: &str, numbers: Range<u64>) -> String {
    numbers.map(|number| format!("{prefix}{number}\n")).collect()
}

/// As `assert_eq!`, for runs of bytes that are too long to print.
#[track_caller]
pub fn assert_same(found: impl AsRef<[u8]>, expected: impl AsRef<[u8]>) {
    let (found, expected) = (found.as_ref(), expected.as_ref());
    if found != expected {
        let same = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!("{} bytes instead of {}, the first {same} alike", found.len(), expected.len());
    }
}
